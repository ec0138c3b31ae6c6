"""Columns of labels on the New York flights, sent by curl to a real service.

speed      beside pyfixest, and with tailnum beside one dense Cholesky of that size. It needs the extra `bench`.
agreement  every covariance and both methods against statsmodels, on all the flights and on wagepan
"""

import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import scipy.linalg

from benchmarks.flights import flights_table
from benchmarks.measure import best_of, header, row, sections
from tests import real_tables
from tests.server import Server

NUMBERS = ["dep_delay", "air_time", "distance"]
LABELS = ["carrier", "origin", "dest", "month", "hour"]


@contextmanager
def service():
    with tempfile.TemporaryDirectory() as folder:
        server = Server(folder)
        try:
            yield server.start(), Path(folder)
        finally:
            server.stop()


def cholesky_seconds(size):
    root = np.random.default_rng(0).standard_normal((size, 50))
    gram = np.asfortranarray(root @ root.T + np.eye(size))
    factor = partial(scipy.linalg.cholesky, overwrite_a=True, check_finite=False)
    return best_of(3, factor, lambda: (gram.copy("F"),))[0]


def _posted(server, path, labels, *more):
    options = ["target=arr_delay", f"categorical={','.join(labels)}", "intercept=true", *more]
    status, reply = server.curl(
        "/v1/solve", "-F", f"data=@{path}", *(word for each in options for word in ("-F", each))
    )
    assert status == 200 and reply["status"] == "converged", reply
    return reply


def _absorbed(frame, labels):
    import pyfixest

    with warnings.catch_warnings(action="ignore"):
        return pyfixest.feols(f"arr_delay ~ {' + '.join(NUMBERS)} | {' + '.join(labels)}", frame, vcov="iid")


def _timed(server, folder, labels):
    """The rows, and for each way to send them its name, the best time and the reply."""
    frame = flights_table().select([*NUMBERS, *labels, "arr_delay"]).drop_null().to_pandas()
    frame.to_parquet(folder / "rows.parquet")
    frame.to_csv(folder / "rows.csv", index=False)
    ways = [("parquet",), ("parquet", "include=statistics"), ("csv",)]
    repeats = 3 if labels == LABELS else 2
    calls = {", ".join(way): partial(_posted, server, folder / f"rows.{way[0]}", labels, *way[1:]) for way in ways}
    return frame, [(name, *best_of(repeats, call)[:2]) for name, call in calls.items()]


def speed():
    with service() as (server, folder):
        header("Beside pyfixest", "Sent as", "Columns", "Seconds", "pyfixest", "Speed-up", "Slopes differ by")
        frame, runs = _timed(server, folder, LABELS)
        theirs, fit, _ = best_of(3, partial(_absorbed, frame, LABELS))
        for name, ours, reply in runs:
            apart = np.max(abs(reply["x"][: len(NUMBERS)] / fit.coef().to_numpy() - 1))
            row(name, len(reply["x"]), f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}×", f"{apart:.0e}")
        header("With tailnum", "Sent as", "Columns", "Rank", "Seconds", "One Cholesky", "Choleskys")
        runs = _timed(server, folder, [*LABELS, "tailnum"])[1]
        one = cholesky_seconds(len(runs[0][2]["x"]))
        for name, ours, reply in runs:
            row(name, len(reply["x"]), reply["diagnostics"]["rank"], f"{ours:.2f}", f"{one:.2f}", f"{ours / one:.1f}")


def agreement():
    header("Largest relative error against statsmodels", "Table", "Intercept", "Weights", *real_tables.LIMITS)
    with service() as (server, folder):
        for table in (real_tables.wagepan, real_tables.flights):
            for intercept, weighted in product((False, True), repeat=2):
                errors = real_tables.compare(server, table(), folder, intercept, weighted)
                row(table.__name__, intercept, weighted, *(f"{error:.0e}" for error in errors.values()))


if __name__ == "__main__":
    sections(__doc__, speed, agreement)
