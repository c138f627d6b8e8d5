"""A paragraph of methods for an analysis, and the papers that it cites."""

import re
from collections.abc import Iterator

from phylospark.core.errors import counted
from phylospark.core.version import VERSION
from phylospark.likelihood.results import LikelihoodResult

#: Each paper as the text cites it, and where it is.
PAPERS = {
    "Abascal et al. 2007": "Molecular Biology and Evolution 24: 1-5",
    "Adachi and Hasegawa 1996": "Journal of Molecular Evolution 42: 459-468",
    "Adachi et al. 2000": "Journal of Molecular Evolution 50: 348-358",
    "Akaike 1974": "IEEE Transactions on Automatic Control 19: 716-723",
    "Bishop and Friday 1987": "Molecules and Morphology in Evolution: 123-139",
    "Chernomor et al. 2016": "Systematic Biology 65: 997-1008",
    "Dang et al. 2010": "BMC Evolutionary Biology 10: 99",
    "Dayhoff et al. 1978": "Atlas of Protein Sequence and Structure 5, supplement 3: 345-352",
    "Dimmic et al. 2002": "Journal of Molecular Evolution 55: 65-73",
    "Felsenstein 1981": "Journal of Molecular Evolution 17: 368-376",
    "Felsenstein 1985": "Evolution 39: 783-791",
    "Guindon et al. 2010": "Systematic Biology 59: 307-321",
    "Hasegawa et al. 1985": "Journal of Molecular Evolution 22: 160-174",
    "Henikoff and Henikoff 1992": "PNAS 89: 10915-10919",
    "Hoang et al. 2018": "Molecular Biology and Evolution 35: 518-522",
    "Hurvich and Tsai 1989": "Biometrika 76: 297-307",
    "Jones et al. 1992": "Computer Applications in the Biosciences 8: 275-282",
    "Jukes and Cantor 1969": "Mammalian Protein Metabolism 3: 21-132",
    "Kalyaanamoorthy et al. 2017": "Nature Methods 14: 587-589",
    "Kimura 1980": "Journal of Molecular Evolution 16: 111-120",
    "Kimura 1981": "PNAS 78: 454-458",
    "Kosiol and Goldman 2005": "Molecular Biology and Evolution 22: 193-199",
    "Lanfear et al. 2012": "Molecular Biology and Evolution 29: 1695-1701",
    "Le and Gascuel 2008": "Molecular Biology and Evolution 25: 1307-1320",
    "Le and Vinh 2020": "Journal of Molecular Evolution 88: 445-452",
    "Le et al. 2017": "BMC Evolutionary Biology 17: 136",
    "Lewis 2001": "Systematic Biology 50: 913-925",
    "Minh et al. 2005": "Bioinformatics 21: 3794-3796",
    "Minh et al. 2021": "Systematic Biology 70: 1046-1060",
    "Müller and Vingron 2000": "Journal of Computational Biology 7: 761-776",
    "Nickle et al. 2007": "PLoS ONE 2: e503",
    "Posada 2008": "Molecular Biology and Evolution 25: 1253-1256",
    "Rota-Stabelli et al. 2009": "Molecular Phylogenetics and Evolution 52: 268-272",
    "Schwarz 1978": "Annals of Statistics 6: 461-464",
    "Tamura and Nei 1993": "Molecular Biology and Evolution 10: 512-526",
    "Tavaré 1986": "Lectures on Mathematics in the Life Sciences 17: 57-86",
    "Veerassamy et al. 2003": "Journal of Computational Biology 10: 997-1010",
    "Vinh and von Haeseler 2004": "Molecular Biology and Evolution 21: 1565-1571",
    "Whelan and Goldman 2001": "Molecular Biology and Evolution 18: 691-699",
    "Yang 1994": "Journal of Molecular Evolution 39: 306-314",
    "Yang 1995": "Genetics 139: 993-1005",
    "Yang et al. 1998": "Molecular Biology and Evolution 15: 1600-1611",
    "Zharkikh 1994": "Journal of Molecular Evolution 39: 315-329",
}
#: A pattern for the names of matrices, and their paper.
_MATRICES = {
    "JC": "Jukes and Cantor 1969",
    "K80": "Kimura 1980",
    "F81": "Felsenstein 1981",
    "HKY": "Hasegawa et al. 1985",
    "TNe?": "Tamura and Nei 1993",
    "K3Pu?": "Kimura 1981",
    r"T(PM|IM|VM)\w*": "Posada 2008",
    "SYM": "Zharkikh 1994",
    "GTR": "Tavaré 1986",
    "MK|ORDERED|JC2|GTR2": "Lewis 2001",
    "JTT": "Jones et al. 1992",
    "WAG": "Whelan and Goldman 2001",
    "LG": "Le and Gascuel 2008",
    "Dayhoff": "Dayhoff et al. 1978",
    "(JTT)?DCMut": "Kosiol and Goldman 2005",
    "VT": "Müller and Vingron 2000",
    "Blosum62": "Henikoff and Henikoff 1992",
    "PMB": "Veerassamy et al. 2003",
    "mtREV": "Adachi and Hasegawa 1996",
    "mtMAM": "Yang et al. 1998",
    "mtART": "Abascal et al. 2007",
    "mtZOA": "Rota-Stabelli et al. 2009",
    "mtMet|mtVer|mtInv": "Le et al. 2017",
    "cpREV": "Adachi et al. 2000",
    "rtREV": "Dimmic et al. 2002",
    "HIV[bw]": "Nickle et al. 2007",
    "FLU": "Dang et al. 2010",
    "FLAVI": "Le and Vinh 2020",
    r"Q\.\w+": "Minh et al. 2021",
    "Poisson": "Bishop and Friday 1987",
}
_SUFFIXES = {
    r"\+I\b": "+I is a share of invariable sites",
    r"\+G": "+G is a discrete gamma distribution of rates (Yang 1994)",
    r"\+R": "+R is a free distribution of rates (Yang 1995)",
    r"\+ASC": "+ASC corrects for the absence of constant sites (Lewis 2001)",
}
CRITERIA = {
    "aic": ("AIC", "Akaike 1974"),
    "aicc": ("AICc", "Hurvich and Tsai 1989"),
    "bic": ("BIC", "Schwarz 1978"),
}
#: Each kind of support's name and paper.
SUPPORTS = {
    "alrt": ("SH-like approximate likelihood-ratio test", "Guindon et al. 2010"),
    "ufboot": ("ultrafast bootstrap", "Hoang et al. 2018"),
    "bootstrap": ("standard bootstrap", "Felsenstein 1985"),
}
KINDS = {"dna": "DNA", "protein": "protein", "standard": "discrete characters"}


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def matrix_paper(name: str) -> str | None:
    return next((paper for names, paper in _MATRICES.items() if re.fullmatch(names, name)), None)


def _models(result: LikelihoodResult) -> Iterator[str]:
    parts = result.partitions
    criterion, paper = CRITERIA[result.criterion or "bic"]
    if result.candidates and len(result.candidates) > len(parts):
        yield (
            f"{'Models were' if len(parts) > 1 else 'The model was'} chosen by {criterion} "
            f"({paper}), in the manner of ModelFinder (Kalyaanamoorthy et al. 2017)."
        )
    if result.merged:
        yield (
            f"The {sum(len(part.members) for part in parts):,} given partitions were merged "
            f"greedily while {criterion} improved (Lanfear et al. 2012), which left {len(parts):,}."
        )
    if len(parts) > 1:
        yield (
            f"The {len(parts):,} partitions shared their branch lengths, and each had its own "
            "model and relative rate (Chernomor et al. 2016)."
        )
    names = list(dict.fromkeys(part.model.partition("+")[0] for part in parts))
    shown = [parts[0].model] if len(parts) == 1 else names
    papers = map(matrix_paper, names)
    cited = [f"{n} ({paper})" if paper else n for n, paper in zip(shown, papers, strict=True)]
    yield f"The substitution {'models were' if len(cited) > 1 else 'model was'} {_listed(cited)}."
    spelled = " ".join(part.model for part in parts)
    if used := [meaning for sign, meaning in _SUFFIXES.items() if re.search(sign, spelled)]:
        yield f"In the names of models, {_listed(used)}."


def _sentences(result: LikelihoodResult) -> Iterator[str]:
    sites = sum(len(part.sites) for part in result.partitions)
    kinds = _listed([*dict.fromkeys(KINDS[part.kind] for part in result.partitions)])
    yield (
        f"We inferred a tree of {counted(len(result.names), 'taxon', 'taxa')} from "
        f"{counted(sites, 'site')} ({kinds}) by maximum likelihood (Felsenstein 1981) in "
        f"phylospark {VERSION}, with gaps treated as missing data."
    )
    yield from _models(result)
    search = (
        "a variant of parallel IQPNNI (Vinh and von Haeseler 2004; Minh et al. 2005)"
        if result.strategy == "iqpnni"
        else "repeated perturbation and hill climbing, after parallel IQPNNI (Minh et al. 2005)"
    )
    yield (
        f"The search used {search}, for {counted(len(result.trace) - 1, 'iteration')} of "
        f"{counted(result.width, 'task')} with the seed {result.seed}"
        f"{', under a topological constraint' * result.constrained}."
    )
    if result.supports:
        measures = [
            f"the {SUPPORTS[name][0]} ({SUPPORTS[name][1]}) with {counted(count, 'replicate')}"
            for name, count in result.supports.items()
        ]
        yield f"Branch support was measured by {_listed(measures)}."
    if "ufboot" in result.supports:
        yield (
            "An ultrafast replicate did not count for a branch if it clearly preferred a "
            "nearest-neighbour interchange there."
        )


def methods(result: LikelihoodResult) -> tuple[str, dict[str, str]]:
    """The paragraph, and those of PAPERS that it cites."""
    text = " ".join(_sentences(result))
    return text, {paper: place for paper, place in PAPERS.items() if paper in text}
