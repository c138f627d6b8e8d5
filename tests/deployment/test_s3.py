"""Inputs, outputs, indexes and checkpoints on S3, against moto's server on loopback."""

import os
import socket
import sys

import pytest
import s3fs

from tests.deployment.jobs import FIVE, OTHERS, RUNS, SEARCH, on_none, results
from tests.deployment.processes import free_port, running, wait_until
from tests.files import EXAMPLES


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """A bucket with the examples, and an environment that reaches only this server."""
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_ENDPOINT_URL": endpoint,
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "no_proxy": "127.0.0.1",
        "NO_PROXY": "127.0.0.1",
    }

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        with running(command, tmp_path_factory.mktemp("moto") / "log") as server:
            wait_until(listening, server, every=0.2)
            system = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)
            system.mkdir("lab")
            for path in EXAMPLES.glob("*.*"):
                system.pipe(f"lab/in/{path.name}", path.read_bytes())
            yield system


def remote(arguments):
    return [str(argument).replace(str(EXAMPLES), "s3://lab/in") for argument in arguments]


def succeed(process, *command, master="local[2]"):
    done = process(*remote(command), "--master", master)
    assert done.code == 0, done.err
    return done.out


def test_every_job_reads_and_writes_urls(s3, process, cli, tmp_path):
    jobs = FIVE | OTHERS
    for job, (arguments, output) in jobs.items():
        succeed(process, job, *arguments, "-o", f"s3://lab/all/{output}")
    s3.get("lab/all", str(tmp_path / "s3"), recursive=True)
    ours, local = results(tmp_path / "s3"), on_none(cli, jobs, tmp_path / "none")
    assert ours.keys() == local.keys()
    assert [name for name in ours if ours[name] != local[name]] == []


def test_stored_tables_and_indexes_serve_from_urls(s3, process, cli):
    for _ in range(2):  # the second run replaces both outputs
        outputs = ["--save-splits", "s3://lab/table", "-o", "s3://lab/m.tsv"]
        succeed(process, "rf", "s3://lab/in/run?.t", *outputs, master="none")
    assert succeed(process, "rf", "s3://lab/table") == cli("rf", *RUNS).out
    assert s3.cat("lab/m.tsv").decode() == cli("rf", *RUNS).out

    tree, *selection = FIVE["prune"][0]
    succeed(process, "index", tree, "-o", "s3://lab/index", master="none")
    assert (
        succeed(process, "prune", "s3://lab/index", *selection)
        == cli("prune", tree, *selection).out
    )
    assert not [key for key in s3.find("lab") if ".partial" in key or ".earlier" in key]


def test_a_search_resumes_from_a_url(s3, process, cli):
    search = ["mp", EXAMPLES / "alignment.fasta", *SEARCH]
    succeed(process, *search, "-o", "s3://lab/mp.nwk", master="none")
    done = process(
        *remote(search), "--iterations", 4, "--resume", "-o", "s3://lab/mp.nwk", "--master", "none"
    )
    assert done.code == 0 and "esuming" in done.err
    assert s3.cat("lab/mp.nwk").decode() == cli(*search, "--iterations", 4).out


def test_missing_keys_and_buckets_are_named(s3, process):
    for arguments in (["s3://lab/absent.t"], [RUNS[0], "-o", "s3://absent/m.npy"]):
        done = process("rf", *arguments, "--master", "none")
        assert done.code == 2 and f"error: {arguments[-1]}" in done.err
