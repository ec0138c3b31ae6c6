"""The solver of another commit, in a process of its own, so that the two can be timed turn about."""

import json
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import numpy as np

_WORKER = """
import json, sys, time
import numpy as np
import solver
solver.warm_up()
for line in sys.stdin:
    options = json.loads(line)
    if "chunks" in options:
        A = None
        A, b = np.load("A.npy"), np.load("b.npy")
        if options["chunks"]:
            A = solver.Columns([np.array_split(column, options["chunks"]) for column in A.T])
        print(0, flush=True)
        continue
    began = time.perf_counter()
    solver.solve(A, b, **options)
    print(time.perf_counter() - began, flush=True)
"""


class Peer:
    def __init__(self, folder, process):
        self._folder, self._process = folder, process

    def load(self, A, b, chunks=0):
        """With `chunks`, A is held as Arrow would hold it."""
        np.save(self._folder / "A.npy", A)
        np.save(self._folder / "b.npy", b)
        self.seconds(chunks=chunks)
        (self._folder / "A.npy").unlink()  # or the kernel would write it out during the timings

    def seconds(self, **options):
        print(json.dumps(options), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


@contextmanager
def solver_of(commit):
    tree = subprocess.check_output(["git", "archive", commit, "solver"], cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(tree)) as archive:
            archive.extractall(folder, filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", _WORKER], cwd=folder, **pipes) as process:
            yield Peer(Path(folder), process)
