from tests.server import Server

FAILING = """
from app.cli import main
from app.store.jobs import Jobs

def recover(self):
    raise OSError("the true cause")

Jobs.recover = recover
main(["serve"])
"""


def test_a_failed_start_shows_its_cause(tmp_path):
    server = Server(tmp_path, command=("-c", FAILING))
    server.launch()
    try:
        assert server.process.wait(120) > 0
    finally:
        server.stop()
    log = server.log.read_text()
    assert "OSError: the true cause" in log and "AttributeError" not in log
