"""Offers to upgrade, which are passed over."""

import json
import re
import socket
import subprocess

import pytest

from tests.app.support import LINE, close, problem, raw_reply

OFFER = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABkAAQCAAAAAAIAAAAA"}
BODY = json.dumps(LINE).encode()


@pytest.mark.parametrize("expect", ["Expect:", "Expect: 100-continue"])
@pytest.mark.parametrize("framing", [(), ("-H", "Transfer-Encoding: chunked")])
def test_curl_with_http2(server, tmp_path, framing, expect):
    if b"HTTP2" not in subprocess.check_output(["curl", "--version"]):
        pytest.skip("this curl has no HTTP/2")
    _, _, x, files = problem(20_000)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    form = ("-F", f"A=@{tmp_path}/A", "-F", f"b=@{tmp_path}/b")
    status, reply = server.curl("/v1/solve", "--http2", "-H", expect, *framing, *form)
    assert status == 200, reply
    close(reply["x"], x)


def request(offer):
    fields = "".join(f"{name}: {value}\r\n" for name, value in offer.items())
    return f"POST /v1/solve HTTP/1.1\r\nHost: localhost\r\n{fields}Content-Length: {len(BODY)}\r\n\r\n".encode() + BODY


@pytest.mark.parametrize("piece", [1, 10**6])
def test_offers_on_one_connection_however_the_bytes_are_cut(server, piece):
    offers = [OFFER, {}, {"Connection": "upgrade", "Upgrade": "websocket"}, OFFER | {"Connection": "Upgrade, close"}]
    sent = b"".join(map(request, offers))
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(sent), piece):
            connection.sendall(sent[start : start + piece])
        replies = connection.makefile("rb").read()
    assert re.findall(rb"HTTP/1.1 (\d+)", replies) == [b"200"] * 4
    assert replies.count(b'"status":"converged"') == 4


def test_the_body_is_asked_for_once(server):
    with server.raw("/v1/solve", OFFER | {"Expect": "100-continue", "Content-Length": len(BODY)}) as connection:
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(BODY)
        assert connection.recv(12) == b"HTTP/1.1 200"


def test_an_offer_lifts_no_limit(server):
    with server.raw("/v1/solve", OFFER | {"Content-Length": 2**50}) as connection:
        assert raw_reply(connection) == (413, "max_upload_bytes")
    with server.raw("/v1/solve", OFFER | {"Transfer-Encoding": "chunked"}, b"not a size\r\n") as connection:
        assert raw_reply(connection) == (400, "bad_request")
