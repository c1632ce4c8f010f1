"""The daemon's HTTP port, over real sockets."""

import base64
import gzip
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPConnection
from urllib.parse import quote

import pytest
from prometheus_client import CollectorRegistry, Gauge

from rdr_stream.daemon.http.routes import SHARE
from rdr_stream.daemon.http.server import MOST_CONNECTIONS
from rdr_stream.errors import InputError
from rdr_stream.web.board import Board
from tests.support.made_results import board_of, header, made_result, record, serving

TOKEN = "s3cr:ét"


def request(server, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", server.port, timeout=60)
    connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
    with connection.getresponse() as response:
        return response.status, response.headers, response.read()


def basic(pair: str) -> str:
    return "Basic " + base64.b64encode(pair.encode()).decode()


@pytest.fixture(scope="module")
def guarded():
    with serving(board_of(header()), TOKEN) as server:
        yield server


def test_probes_follow_their_callbacks():
    ready = threading.Event()
    with serving(Board(), ready=ready.is_set) as server:
        assert [request(server, path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
        ready.set()
        assert request(server, "/readyz")[0] == 200


def test_large_metrics_are_compressed_for_those_who_ask():
    registry = CollectorRegistry()
    gauge = Gauge("rdr_test", "A test.", ["n"], registry=registry)
    for number in range(1000):
        gauge.labels(number).set(number)
    with serving(Board(), registry=registry) as server:
        plain = request(server, "/metrics")[2]
        _, headers, packed = request(server, "/metrics", Accept_Encoding="gzip")
    assert b'rdr_test{n="7"} 7.0' in plain
    assert (headers["Content-Encoding"], gzip.decompress(packed)) == ("gzip", plain)


def test_the_latest_result_is_served_as_published_whatever_the_plant_is_called():
    plant = header("north/unit 2?é%20")
    board, result = board_of(plant), made_result(plant, 3)
    record(board, result)
    with serving(board) as server:
        status, _, body = request(server, f"/api/v1/plants/{quote(plant.name, safe='')}/latest")
    assert (status, body) == (200, result.to_json())


@pytest.mark.parametrize(
    "path", ["/", "/static/live.js", "/api/v1/plants", "/api/v1/plants/header"]
)
def test_the_token_guards_the_page_and_the_api(guarded, path):
    for wrong in ["", "Bearer", "Bearer s3cr", "Basic !", "Basic a", basic("me:"), basic("me:x")]:
        status, headers, body = request(guarded, path, Authorization=wrong)
        assert (status, headers["WWW-Authenticate"][:5]) == (401, "Basic")
        assert "Bearer TOKEN" in json.loads(body)["error"]
    for right in [f"Bearer {TOKEN}".encode(), basic(f"me:{TOKEN}"), basic(f"{TOKEN}:")]:
        assert request(guarded, path, Authorization=right)[0] == 200


def test_metrics_and_probes_need_no_token(guarded):
    assert {request(guarded, path)[0] for path in ("/metrics", "/healthz", "/readyz")} == {200}


def test_nothing_can_be_written_and_only_the_page_s_files_are_served(guarded):
    token = {"Authorization": basic(f":{TOKEN}")}
    assert request(guarded, "/api/v1/plants/header", "DELETE", **token)[0] == 405
    for path in ("/static/../board.py", "/static/", "/api/v2/plants", "/api/v1/plants/x"):
        assert request(guarded, path, **token)[0] == 404
    status, headers, body = request(guarded, "/", "HEAD", **token)
    assert (status, body) == (200, b"")
    assert headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")


def test_an_open_loopback_port_does_not_answer_to_a_site_s_name(guarded):
    with serving(Board()) as server:
        assert request(server, "/api/v1/plants", Host="example.test")[0] == 403
        assert request(server, "/metrics", Host="example.test")[0] == 200
        for host in ("localhost:9464", "[::1]:80", "127.0.0.1"):
            assert request(server, "/api/v1/plants", Host=host)[0] == 200
    assert request(guarded, "/", Host="example.test", Authorization=basic(f":{TOKEN}"))[0] == 200


@pytest.mark.parametrize(
    ("host", "token", "warned"),
    [("0.0.0.0", None, True), ("0.0.0.0", TOKEN, False), ("localhost", None, False)],
)
def test_listening_beyond_loopback_without_a_token_warns(caplog, host, token, warned):
    with serving(Board(), token, host=host):
        assert ("no token" in caplog.text) is warned


def test_a_taken_port_is_a_clear_error(guarded):
    message = f"port {guarded.port}: another program uses that port"
    with pytest.raises(InputError, match=message), serving(Board(), port=guarded.port):
        pass


def test_a_host_that_is_no_name_is_a_clear_error():
    with (
        pytest.raises(InputError, match="an address of this machine"),
        serving(Board(), host="a..b"),
    ):
        pass


def test_stalled_clients_lose_their_places_to_a_probe():
    with serving(Board()) as server, ExitStack() as stack:
        stalled = []
        for _ in range(MOST_CONNECTIONS):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 60))
            stalled.append(client)
        assert request(server, "/healthz")[0] == 200
        assert stalled[0].recv(1) == b""


def test_a_client_that_does_not_read_holds_up_neither_the_scans_nor_the_others():
    plant = header()
    board = board_of(plant)
    # More than the buffers of a socket hold, so that the server's write blocks.
    record(board, made_result(plant, 0, status="failed", reason="x" * 30_000_000))
    with serving(board) as server, socket.create_connection(("127.0.0.1", server.port)) as slow:
        slow.sendall(b"GET /api/v1/plants/header/latest HTTP/1.0\r\n\r\n")
        assert slow.recv(12).endswith(b" 200")
        record(board, made_result(plant, 1))
        assert json.loads(request(server, "/api/v1/plants/header/latest")[2])["seq"] == 1
        with slow.makefile("rb") as rest:
            assert len(rest.read()) > 30_000_000


def test_answers_take_no_more_than_their_share_of_the_time():
    registry, work = CollectorRegistry(), 0.02

    def costly():
        until = time.thread_time() + work
        while time.thread_time() < until:
            pass
        return 0

    Gauge("rdr_test", "A test.", registry=registry).set_function(costly)
    with serving(Board(), registry=registry) as server:
        began = time.monotonic()
        assert [request(server, "/metrics")[0] for _ in range(3)] == [200] * 3
        assert time.monotonic() - began >= 0.99 * 2 * work / SHARE


def test_a_probe_is_answered_while_the_metrics_are_worked_out():
    registry, started, release = CollectorRegistry(), threading.Event(), threading.Event()
    gauge = Gauge("rdr_test", "A test.", registry=registry)
    gauge.set_function(lambda: started.set() or release.wait(60))
    with serving(Board(), registry=registry) as server, ThreadPoolExecutor() as pool:
        scrape = pool.submit(request, server, "/metrics")
        assert started.wait(60)
        assert [request(server, path)[0] for path in ("/healthz", "/api/v1/plants")] == [200, 200]
        release.set()
        assert b"rdr_test 1.0" in scrape.result()[2]


def test_a_client_that_never_finishes_is_cut_at_its_deadline(monkeypatch):
    monkeypatch.setattr("rdr_stream.daemon.http.server.DEADLINE", 0.5)
    with (
        serving(Board()) as server,
        socket.create_connection(("127.0.0.1", server.port), 60) as client,
        pytest.raises(ConnectionError),
    ):
        client.sendall(b"GET /healthz HTTP/1.1\r\nDrip: ")
        for _ in range(3000):
            client.sendall(b"x")
            time.sleep(0.02)
