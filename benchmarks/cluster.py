"""Problems in shards: speed and traffic on two local Dask workers, and how well the law survives sharding.

python -m benchmarks.cluster [speed] [traffic] [law]
"""

from contextlib import contextmanager
from functools import partial

import dask.array
import numpy as np
import psutil
from distributed import Client, LocalCluster, wait

import solver
from benchmarks.measure import best_of, header, row, sections
from benchmarks.problems import planted

D = 500


@contextmanager
def two_workers():
    solver.warm_up()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
    with LocalCluster(2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        client.run(solver.warm_up)
        yield


def on_workers(n):
    """A of condition 10 and b, made on the workers and held there."""
    rng = dask.array.random.default_rng(0)
    mix = np.geomspace(1, 0.1, D)[:, None] * np.linalg.qr(np.random.default_rng(0).standard_normal((D, D)))[0]
    A = rng.standard_normal((n, D), chunks=(32_768, D)).map_blocks(np.dot, mix).persist()
    b = (A.sum(axis=1) + rng.standard_normal(n, chunks=32_768)).persist()
    wait([A, b])
    return A, b


def speed():
    with two_workers():
        A, b = on_workers(524_288)
        peer, x, _ = best_of(1, lambda: dask.array.linalg.lstsq(A, b)[0].compute())
        header("524288×500 on two workers of one thread", "Solver", "Seconds", "× Dask's", "Distance from its x")
        row("dask.array.linalg.lstsq", f"{peer:.1f}", "1.0", "")
        for method in ("auto", "optimal"):
            seconds, found, _ = best_of(2, partial(solver.solve, A, b, method=method, seed=0))
            assert found.status == "converged"
            row(
                method,
                f"{seconds:.1f}",
                f"{peer / seconds:.1f}",
                f"{np.linalg.norm(found.x - x) / np.linalg.norm(x):.0e}",
            )


def traffic():
    header("Bytes on loopback for one step, Dask's own messages included", "n", "A, MB", "Median step, kB")
    with two_workers():
        for n in (65_536, 262_144, 1_048_576):
            marks = []

            def mark(progress, marks=marks):
                if progress.step is not None:
                    marks.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)

            solver.solve(*on_workers(n), method="optimal", sketch_size=8 * D, context=solver.Context(on_progress=mark))
            row(n, n * D * 8 // 10**6, f"{np.median(np.diff(marks)) / 1e3:.0f}")


def law():
    n, d, m = 65_536, 500, 4000
    incoherent, b = planted(n, d)
    dummies = np.eye(d)[np.arange(n) * d // n]
    matrices = {"incoherent": incoherent, "sorted dummies": dummies, "coherent": planted(n, d, coherent=True)[0]}
    layouts = {"1 block": [], "16 even shards": 16, "5 uneven shards": [600, 3000, 10_000, 50_000]}
    header(
        f"{n}×{d}, m = {m}: medians of 5 draws",
        *("A", "Rows in", "KS distance", "Least eigenvalue / edge", "Observed / predicted rate", "Rescued by cg"),
    )
    for name, A in matrices.items():
        for layout, cuts in layouts.items():
            pieces = zip(np.split(A, cuts), np.split(b, cuts), strict=True)
            shards = solver.Shards([solver.Shard(len(y), partial(tuple, (X, y, None))) for X, y in pieces], d)
            context, found = solver.Context(cache=solver.FactorCache(2**28), cache_key="A"), []
            for seed in range(5):
                draw = solver.draw_spectrum(shards, sketch_size=m, seed=seed, context=context)
                solved = solver.solve(shards, method="optimal", sketch_size=m, seed=seed)
                edge, rate = draw.eigenvalues[0] / draw.theory.edges[0], solved.rates.observed / solved.rates.predicted
                found.append((draw.ks_distance, edge, rate, solved.finished_by == "cg"))
            row(name, layout, *(f"{value:.3f}" for value in np.median(found, axis=0)[:3]), sum(f[3] for f in found))


if __name__ == "__main__":
    sections(__doc__, speed, traffic, law)
