"""Adds a release's pickles to the fixtures. Run it from the root of that release, so that its code writes them:

PYTHONPATH=. python PATH/TO/write.py VERSION
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import solver


def problem():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 3))
    return A, A @ [1.0, -2.0, 3.0] + 0.5 + 0.1 * rng.standard_normal(40)


def table():
    A, b = problem()
    return {"area": A[:, 0], "age": A[:, 1], "town": ["Bath", "York", "Hull", "York"] * 10, "price": b}


def raised(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except solver.SolverError as error:
        return error
    raise AssertionError(f"{function.__name__} did not raise")


def solver_objects():
    A, b = problem()
    with_gap = A.copy()
    with_gap[5, 1] = np.nan
    return {
        "solution": solver.solve(A, b, intercept=True, include=["statistics", "residuals"], seed=1),
        "deficient_solution": solver.solve(A[:, [0, 1, 1]], b, seed=1),
        "spectrum": solver.spectrum(n=1000, d=300, m=900, points=3, steps=2),
        "recurrence": solver.recurrence(eigenvalues=[0.5, 1.0, 2.0], steps=2),
        "plan": solver.plan(n=10_000, d=10),
        "draw": solver.draw_spectrum(A, embedding="gaussian", sketch_size=12, seed=1, points=3, steps=2),
        "options": solver.Options(ridge=0.5, intercept=True, seed=1),
        "query_options": [
            solver.DrawOptions(bins=4),
            solver.PlanOptions(n=100, d=2),
            solver.RecurrenceOptions(eigenvalues=[1.0], steps=1),
            solver.SpectrumOptions(n=100, d=2, m=10),
        ],
        "limits": solver.Limits(max_iterations=7),
        "progress": solver.Progress("iterate", 2, 0.1, 0.2),
        "columns": solver.Columns(list(A.T)),
        "shards": solver.Shards([solver.Shard(40, tuple)], 3),
        "solver_errors": [
            raised(solver.solve, with_gap, b),
            solver.LimitExceeded("max_iterations", "Too many."),
            solver.Cancelled("cancelled", "It was cancelled."),
            solver.ClusterUnavailable("cluster_unavailable", "No workers."),
        ],
    }


def library_objects():
    import sketchls
    from sketchls.sklearn import LinearRegression, Ridge, RidgeCV
    from tests.server import Server

    A, b = problem()
    labelled = {"target": "price", "categorical": "town", "intercept": True, "seed": 1}
    fits = {
        "fit": sketchls.solve(A, b, intercept=True, include=["statistics", "residuals"], seed=1),
        "labelled_fit": sketchls.solve(table(), covariance="hc1", **labelled),
        "path_fit": sketchls.solve(A, b, ridge_path=[0.01, 1.0], seed=1),
        "bounded_fit": sketchls.solve(A, b, lower=0, seed=1),
        "linear_regression": LinearRegression().fit(A, b),
        "ridge": Ridge(alpha=0.5).fit(A, b),
        "ridge_cv": RidgeCV().fit(A, b),
    }
    if hasattr(sketchls.Solution, "predict_interval"):
        fits["labelled_fit_with_matrix"] = sketchls.solve(
            table(), include="covariance_matrix", reference="town:York", sample=5, **labelled
        )
    others = {
        "preview": sketchls.inspect(table()),
        "summary": fits["fit"].summary(),
        "library_draw": sketchls.draw_spectrum(A, embedding="gaussian", sketch_size=12, seed=1, points=3, steps=2),
        "design": solver.Design([A, solver.Indicators(np.arange(40) % 2, 2)]),
    }
    with tempfile.TemporaryDirectory() as folder:
        server = Server(folder)
        try:
            with sketchls.Client(server.start().url) as client:
                job = client.submit(table(), **labelled)
                fits["labelled_client_fit"] = job.result()
                others["job"] = job.describe()
                others["matrix"] = client.store(table(), categorical="town").description
                others["library_errors"] = [raised(client.matrix, "0" * 32), raised(sketchls.solve, table())]
        finally:
            server.stop()
    predictions = {name: fit.predict(table() if "labelled" in name else A) for name, fit in fits.items()}
    return fits | others | {"predictions": predictions, "reply": fits["labelled_fit"].to_dict()}


def main(version):
    assert Path(solver.__file__).is_relative_to(Path.cwd()), "this is another version's code"
    objects = solver_objects()
    if version != "1.0.0":
        objects |= library_objects()
    with zipfile.ZipFile(Path(__file__).with_name(f"{version}.zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in objects.items():
            archive.writestr(name, pickle.dumps(value))


if __name__ == "__main__":
    main(*sys.argv[1:])
