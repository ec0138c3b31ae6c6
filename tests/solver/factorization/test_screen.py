"""The screen that decides whether the condition number is estimated before the first route, after it, or never."""

import pytest

import solver
from benchmarks.problems import BackwardError, planted
from solver.factorization import factorize, prepare


@pytest.fixture
def events(monkeypatch):
    """Each estimate of the condition number, and the factorization of each sketch that is drawn, in order."""
    seen = []
    sample_condition, draw = prepare.sample_condition, factorize._RouteSearch._draw

    def sampling(*arguments):
        seen.append("estimate")
        return sample_condition(*arguments)

    def drawing(search, route, *arguments):
        seen.append(route.factorization)
        return draw(search, route, *arguments)

    monkeypatch.setattr(prepare, "sample_condition", sampling)
    monkeypatch.setattr(factorize._RouteSearch, "_draw", drawing)
    return seen


@pytest.mark.parametrize(
    ("condition", "dependent", "expected"),
    [
        (10, False, ["cholesky32"]),
        (1e5, False, ["estimate", "cholesky64"]),
        (1e10, False, ["estimate", "qr"]),
        (10, True, ["cholesky32", "estimate", "qr"]),
    ],
)
def test_at_most_one_sketch_is_wasted(condition, dependent, expected, events):
    A, b = planted(30_000, 200, condition)
    if dependent:
        A[:, 7] = A[:, 3] + A[:, 150]
    found = solver.solve(A, b, method="optimal", seed=0)
    assert events == expected
    assert (found.status, found.diagnostics.rank) == ("converged", 200 - dependent)
    assert BackwardError(A)(b, found.x) < 1e-15
