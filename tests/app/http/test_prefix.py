"""SKETCHLS_ROOT_PATH, behind a real nginx that strips the prefix and one that keeps it."""

import os
import re
import shutil
import socket
import subprocess

import httpx
import pytest
from playwright.sync_api import expect

from tests.app.http.swagger import TABLE, try_solve
from tests.app.support import LINE, close, ok, refused, result
from tests.server import ASYNC, ROOT, Server, until

PREFIX = "/tools/sketchls"
NGINX = """daemon off; master_process off; pid nginx.pid; events {}
http { access_log off; %s server { listen 127.0.0.1:%d; %s } }"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    own = Server(tmp_path_factory.mktemp("server"), root_path=f"{PREFIX}/")
    try:
        yield own.start()
    finally:
        own.stop()


@pytest.fixture(scope="module", params=["/", ""], ids=["stripped", "kept"])
def proxy(request, service, tmp_path_factory):
    """A client of nginx, set up as the manual says."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        pytest.skip("nginx is not installed")
    folder = tmp_path_factory.mktemp("nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    location = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)[1]
    location = location.replace("http://127.0.0.1:8000", service.url + request.param)
    temporary = " ".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(NGINX % (temporary, port, location))

    def listening():
        assert nginx.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            until(listening)
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client:
                yield client
        finally:
            nginx.terminate()


def test_locations_lead_through_the_proxy(proxy):
    matrix = proxy.post(f"{PREFIX}/v1/matrices", json={"A": LINE["A"]}).headers["location"]
    assert ok(proxy.get(matrix))["rows"] == 4
    job = proxy.post(f"{PREFIX}/v1/solve", json=LINE, headers=ASYNC).headers["location"]
    close(result(proxy, job)["x"], [1, 2])
    assert "succeeded" in proxy.get(f"{job}/events").text
    assert ok(proxy.get(f"{PREFIX}/openapi.json"))["servers"] == [{"url": PREFIX}]
    assert proxy.put(matrix).headers["allow"] == "DELETE, GET, HEAD"
    assert f"{PREFIX}/docs" in refused(proxy.get(f"{PREFIX}/absent"), 404, "not_found")


def test_the_page_and_the_docs_work_through_the_proxy(proxy, browser):
    with browser.new_page() as page:
        failed = []
        page.on("response", lambda reply: reply.status < 400 or failed.append(reply.url))
        page.goto(str(proxy.base_url.join(PREFIX)))
        page.click("#example")
        expect(page.locator("#status")).to_have_text("converged")
        assert f"{PREFIX}/v1/solve" in page.text_content("#curl")
        page.click("a[href=docs]")
        close(try_solve(page, page.url, file=TABLE).json()["x"], [2])
        assert not failed


def test_keys_are_asked_for_with_and_without_the_prefix(serve):
    server = serve(ready=False, root_path="api", api_keys="ann:secret")
    assert server.http.get("/api").headers["location"] == "/api/"
    for prefix in ("", "/api"):
        ok(server.http.get(f"{prefix}/health/live"))
        for path in ("/v1/jobs", "/metrics"):
            refused(server.http.get(prefix + path), 401, "missing_key")
            assert server.http.head(prefix + path).status_code == 401
            assert server.http.get(prefix + path, headers={"Authorization": "Bearer secret"}).status_code == 200
    for path in ("/api/api/v1/jobs", "/apiv1/jobs", "/api//v1/jobs"):
        refused(server.http.get(path), 404, "not_found")
    assert server.metric('sketchls_requests_total{method="GET",route="/v1/jobs",status="200"}', "secret") == 2


@pytest.mark.parametrize("path", ["https://example.org/x", "/a b", "/a/../b", "/'", "/v1", "/docs/static"])
def test_a_prefix_that_cannot_work_stops_the_start(tmp_path, path):
    server = Server(tmp_path, root_path=path)
    server.launch()
    try:
        assert server.process.wait(60) == 1
    finally:
        server.stop()
    assert server.log.read_text().startswith("sketchls: SKETCHLS_ROOT_PATH")
