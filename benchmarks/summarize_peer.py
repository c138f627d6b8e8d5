"""DendroPy's majority-rule consensus, with supports and mean lengths: OUTPUT FILE...

It streams the trees into a TreeArray, as SumTrees does, which is DendroPy's quickest way.
"""

import sys

import dendropy

if __name__ == "__main__":
    output, *files = sys.argv[1:]
    trees = dendropy.TreeArray()
    trees.read_from_files(files, "nexus", preserve_underscores=True)
    tree = trees.consensus_tree(
        min_freq=0.5 + 1e-9,
        set_edge_lengths="mean-length",
        set_support_as_node_label=True,
        support_label_decimals=8,
    )
    tree.write(path=output, schema="newick", unquoted_underscores=True, suppress_annotations=True)
