"""Appends and the migration to storage format 2, against kills and full disks."""

import io
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing

import numpy as np
import pytest
from scipy import sparse

from app.config.errors import StartupError
from app.config.settings import Settings
from app.store.appends import Addition, Appends
from app.store.database import MIGRATIONS, Database
from app.store.directory import Directory
from app.store.matrices import Matrices, save_sparse
from benchmarks.kills import survive
from tests.app.support import busy, close, ok, problem, refused, result, store, submit
from tests.server import ROOT, npy

#: Kills a migration after 1, 2, 3… hundreds of SQLite's instructions, each in its own copy, until one gets through.
KILLED_MIGRATIONS = """
import itertools, os, pathlib, shutil, sqlite3, sys
from app.store.database import Database

folder, connect = pathlib.Path(sys.argv[1]), sqlite3.connect
for moment in itertools.count():
    copy = shutil.copytree(folder / "data", folder / f"killed-{moment}", ignore=shutil.ignore_patterns("jobs"))
    if not os.fork():
        ticks = itertools.count()
        def doomed(*arguments, **options):
            connection = connect(*arguments, **options)
            tick = lambda *_: next(ticks) == moment and os.kill(os.getpid(), 9)
            connection.set_progress_handler(tick, 100)
            connection.set_trace_callback(tick)
            return connection
        sqlite3.connect = doomed
        Database(copy / "sketchls.db")
        os._exit(0)
    if os.wait()[1] != 9:
        break
"""


def unpacked(name, folder):
    with zipfile.ZipFile(ROOT / "tests/app/released" / name) as archive:
        archive.extractall(folder)
    return folder / "data"


def contents(file):
    with closing(sqlite3.connect(file)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0], list(connection.iterdump())


def test_the_migration_from_1_0_0_survives_a_kill_at_any_point(tmp_path):
    file = unpacked("1.0.0.zip", tmp_path) / "sketchls.db"
    subprocess.run([sys.executable, "-c", KILLED_MIGRATIONS, tmp_path], cwd=ROOT, check=True, timeout=120)
    before = contents(file)
    Database(file).close()
    after, killed = contents(file), list(tmp_path.glob("killed-*/sketchls.db"))
    assert len(killed) > 15 and (before[0], after[0]) == (1, len(MIGRATIONS))
    assert contents(tmp_path / f"killed-{len(killed) - 1}/sketchls.db") == after
    for copy in killed:
        assert contents(copy) in (before, after)
        Database(copy).close()
        assert contents(copy) == after


def test_a_reader_of_format_1_refuses_format_2(tmp_path):
    with pytest.raises(StartupError, match="storage format is version 2, and this one reads up to 1"):
        Database(unpacked("format-2.zip", tmp_path) / "sketchls.db", MIGRATIONS[:1])


def test_kills_during_appends_lose_and_double_nothing(tmp_path):
    assert survive(tmp_path, kills=2).rows > 1000


def test_a_job_keeps_its_rows_over_a_restart_and_a_failed_write_leaves_none(serve):
    resource = pytest.importorskip("resource")
    A, b, x, _ = problem(10_000)
    server = serve(job_workers=1)
    matrix, blocker = store(server.http, A[:5000]), busy(server.http)
    path, file = f"/v1/matrices/{matrix}", server.data / "matrices" / matrix / "A.npy"
    ok(server.http.post(f"{path}/rows", content=npy(A[5000:])))
    job = submit(server.http, params={"matrix": matrix}, content=npy(b))
    size = ok(server.http.post(f"{path}/rows", content=npy(A[:100])))["size_bytes"]
    if hasattr(resource, "prlimit"):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10**6, resource.RLIM_INFINITY))
        refused(server.http.post(f"{path}/rows", content=npy(A)), 507, "disk_full")
        assert file.stat().st_size == size
    server.stop()
    with file.open("ab") as torn:
        torn.write(b"half a row")
    server.start().http.delete(blocker)
    assert file.stat().st_size == size
    close(result(server.http, job)["x"], x)
    assert ok(server.http.get(job))["matrix_version"] == 2
    np.testing.assert_array_equal(np.load(io.BytesIO(server.http.get(f"{path}/data").content)), [*A, *A[:100]])


def test_sparse_indices_widen_when_they_must(tmp_path, monkeypatch):
    A = sparse.random_array((40, 5), density=0.4, rng=0, format="csr")
    with closing(Directory(Settings(data_dir=tmp_path))) as directory:
        matrices = Matrices(directory)
        with directory.draft() as draft:
            save_sparse(A[:30], draft)
            old = matrices.add("", draft, (30, 5), None)
        mapped = matrices.open(old)
        monkeypatch.setattr(sparse, "get_index_dtype", lambda maxval: np.int64)  # as past 2³¹ entries
        with directory.draft() as draft:
            new = Appends(directory, matrices).add("", old, Addition(10, [A[30:]], A[30:].nnz), None, draft)
        assert (mapped.indptr.dtype, matrices.open(new).indptr.dtype) == (np.int32, np.int64)
        for found, rows in ((mapped, 30), (matrices.open(old), 30), (matrices.open(new), 40)):
            assert (found != A[:rows]).nnz == 0
        shutil.rmtree(tmp_path / "matrices" / new.id)
        Matrices(directory)  # a lost folder does not stop the start
