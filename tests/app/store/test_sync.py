"""What is asked of macOS, whose fsync stops at the drive's cache. Its F_FULLFSYNC is stood in for."""

import errno
import fcntl
import os

import pytest

from app.store.database import Database
from app.store.directory import sync


@pytest.fixture
def calls_of(monkeypatch, tmp_path):
    def run(failure=None):
        calls = []

        def control(descriptor, command):
            calls.append(command)
            if failure:
                raise OSError(failure, os.strerror(failure))

        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", control)
        monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
        sync(tmp_path)
        return calls

    return run


def test_the_drive_is_flushed_where_the_file_system_can(calls_of):
    assert calls_of() == [51]
    assert calls_of(errno.ENOTSUP) == [51, "fsync"]
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        calls_of(errno.EIO)


def test_sqlite_flushes_it_too(tmp_path):
    database = Database(tmp_path / "db")
    assert [database.read(f"PRAGMA {name}")[0][0] for name in ("fullfsync", "synchronous")] == [1, 2]
    database.close()
