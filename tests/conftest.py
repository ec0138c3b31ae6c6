import pytest

from tests.server import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One real service with the default settings, shared by all tests. `server.http` is an httpx client for it."""
    shared = Server(tmp_path_factory.mktemp("server"))
    try:
        yield shared.start()
    finally:
        shared.stop()


@pytest.fixture
def serve(tmp_path_factory):
    """Starts a service of the test's own: `serve(api_keys="ann:secret")`."""
    started = []

    def start(ready=True, folder=None, **settings):
        started.append(Server(folder or tmp_path_factory.mktemp("server"), **settings))
        return started[-1].start(ready)

    yield start
    for own in started:
        own.stop()
