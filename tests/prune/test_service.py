"""phylospark serve, as a real server on loopback."""

import gzip
import random
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from phylospark import to_newick
from phylospark.prune.api import index_tree, prune_tree
from tests.prune.trees import PAPER, parse, random_tree

httpx = pytest.importorskip("httpx")
pytest.importorskip("fastapi")
BIG = random_tree(0, 2000)
PRUNE = "/indexes/paper/prune"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    index_tree(parse(PAPER), folder / "paper")
    index_tree(parse("(A,B);"), folder / "private")
    index_tree(BIG, folder / "other")
    return folder


@pytest.fixture(scope="module")
def client(folder):
    options = ["--port", "0", "--max-bytes", "20000", "--max-tips", "500"]
    served = [str(folder / "paper"), f"big={folder / 'other'}"]
    command = [sys.executable, "-m", "phylospark", "serve", *served, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", server.stderr.readline())[0]
            with httpx.Client(base_url=url, timeout=60, trust_env=False) as client:
                yield client
            server.send_signal(signal.SIGTERM)
            assert (server.wait(30), server.stderr.read()) == (130, "")
        finally:
            server.kill()


def test_indexes_are_listed_without_their_paths(client):
    listed = client.get("/indexes").json()
    assert [index["name"] for index in listed] == ["paper", "big"]
    assert listed[0] == {"name": "paper", "tree_name": "", "tips": 7, "nodes": 13, "rooted": None}
    assert client.get("/indexes/big").json() == listed[1]


def test_names_as_json(client):
    answer = client.post(PRUNE, json={"taxa": ["A", "C", "F", "G", "Ax"]}).json()
    missing = [{"name": "Ax", "near": ["A"]}]
    assert answer == {"tree": "((A,C),(F,G));", "format": "newick", "tips": 4, "missing": missing}
    answer = client.post(PRUNE + "?format=nexml", json={"taxa": ["A", "A"], "report": True}).json()
    assert "<nex:nexml" in answer["tree"]
    assert [fate["status"] for fate in answer["report"]] == ["tip", "repeat"]


def test_names_as_a_file(client):
    body = "plot;species\r\n1;A\r\n1;F\r\n2;Z\r\n".encode("utf-16")
    answer = client.post(PRUNE, content=body, headers={"Accept": "text/plain"})
    assert (answer.text, answer.headers["X-Missing-Names"]) == ("(A,F);\n", "1")
    assert client.post(PRUNE, content=gzip.compress(b"A\n")).status_code == 415


@pytest.mark.parametrize(
    "body",
    [
        '{"taxa": []}',
        '{"taxa": "A"}',
        '{"taxa": [1]}',
        '{"taxa": ["Z"]}',
        '{"taxa": ["A", "Z"], "strict": true}',
        '{"taxa": ["A"], "format": "svg"}',
        '{"taxa": ["A"], "index": "private"}',
        '{"taxa": ["\\ud800"]}',
        '{"taxa": ' + "[" * 5000,
        "",
    ],
    ids=lambda body: body[:40],
)
def test_a_bad_request_gets_its_reason(client, folder, body):
    answer = client.post(PRUNE, content=body, headers={"Content-Type": "application/json"})
    assert answer.status_code == 422
    assert answer.json()["detail"].endswith(".") and str(folder) not in answer.text


def test_an_index_that_is_not_served_cannot_be_named(client, folder):
    for name in ("private", "other", "..%2Fprivate", str(folder / "paper").replace("/", "%2F")):
        assert client.post(f"/indexes/{name}/prune", json={"taxa": ["A"]}).status_code == 404


def test_large_requests_get_a_413(client):
    assert client.post(PRUNE, content=iter([b"A\n" * 6000] * 2)).status_code == 413
    assert "501 names" in client.post(PRUNE, json={"taxa": ["A"] * 501}).json()["detail"]
    assert client.post(PRUNE, json={"taxa": ["A"] * 500}).status_code == 200
    named = [label for label in BIG.labels if label.startswith("c")]
    answer = client.post("/indexes/big/prune", json={"taxa": named[-400:]})
    assert answer.status_code == 413 and "These names select" in answer.text


def test_a_declared_size_is_refused_before_the_body_is_sent(client):
    with socket.create_connection((client.base_url.host, client.base_url.port), 10) as connection:
        head = f"POST {PRUNE} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {10**10}\r\n\r\n"
        connection.sendall(head.encode())
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_twenty_clients_at_once_get_their_own_trees(client):
    lists = [random.Random(seed).sample(BIG.tip_names, 1 + 4 * seed) for seed in range(100)]

    def ask(taxa):
        return client.post("/indexes/big/prune", json={"taxa": taxa}).json()["tree"]

    with ThreadPoolExecutor(20) as clients:
        answers = list(clients.map(ask, lists))
    assert answers == [to_newick(prune_tree(BIG, taxa).tree) for taxa in lists]


def test_the_server_documents_itself(client):
    assert client.get("/", follow_redirects=True).url.path == "/docs"
    route = client.get("/openapi.json").json()["paths"]["/indexes/{name}/prune"]["post"]
    assert "taxa" in route["requestBody"]["content"]["application/json"]["schema"]["properties"]
    assert "20,000 bytes" in route["responses"]["413"]["description"]


def test_the_command_explains_why_it_cannot_start(cli, client, folder):
    assert "no tree index is there" in cli("serve", folder).err
    assert "two indexes are named 'paper'" in cli("serve", folder / "paper", folder / "paper").err
    busy = cli("serve", folder / "paper", "--port", client.base_url.port)
    assert busy.code == 1 and "cannot listen" in busy.err
