"""Follows the planned routes until one gives a factor that can be trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from solver.core.arrays import Array
from solver.core.clock import Clock
from solver.core.errors import InvalidProblem, LimitExceeded
from solver.embeddings import EMBEDDINGS
from solver.factors.base import Factor
from solver.factors.cholesky import cholesky_factor, gram_of, least_condition
from solver.factors.factored import Factored, Recipe
from solver.factors.rank import exact_factor, sketched_factor
from solver.factors.routes import Route
from solver.factors.truncated import Truncated
from solver.kernels.householder import Householder
from solver.problem.system import System

#: Draws of a sketch that lost rank before it is enlarged, and in all.
_SAME_SIZE, _MOST_DRAWS = 3, 12

Result = tuple[Factored, Array | None]


def factorize(system: System, recipe: Recipe, clock: Clock, first_draw: int = 0) -> Result:
    """The factor of A. If the system has a b that could share the passes, its `Factored.start` comes beside it."""
    condition, first = 1.0, recipe.routes[0]
    if first.probe:
        with clock.phase("factor"):
            single = first.precision(system.dtype) if first.single else None
            condition = least_condition(system, single, first.max_condition)
    for route in recipe.routes:
        if condition > route.max_condition:
            continue
        found = (
            _sketched(system, route, recipe, clock, first_draw)
            if route.embedding
            else _whole(system, route, recipe, clock)
        )
        if found:
            return found
        condition = 1.01 * route.max_condition
    raise LimitExceeded("memory_bytes", "A is ill-conditioned, and the QR that it needs does not fit in memory.")


def redraws(system: System, recipe: Recipe, first: Factored, clock: Clock) -> Iterator[Factor]:
    """The factors of the sketches that follow `first` from the same seed."""
    recipe = replace(recipe, routes=(replace(first.route, factorization="qr", max_condition=np.inf, probe=False),))
    scaled, latest = isinstance(first.factor, Truncated) and first.factor.scaled_norm, first.embedding
    while latest:
        fresh = factorize(system.without_b(), recipe, clock, latest.draw + 1)[0]
        factor, latest = (fresh.with_scaled_norm() if scaled else fresh).factor, fresh.embedding
        del fresh  # or its sketch would stay while the next is made
        yield factor


def _limit(route: Route, recipe: Recipe) -> float:
    return min(route.max_condition, 0.1 / recipe.rcond)


def _whole(system: System, route: Route, recipe: Recipe, clock: Clock) -> Result | None:
    with clock.phase("factor"):
        if route.factorization == "qr":
            exact, x = exact_factor(system, recipe.rcond)
            return Factored(system.survey, route, exact), x
        factor = cholesky_factor(system.gram(route.precision(system.dtype)), system, _limit(route, recipe))
    return (Factored(system.survey, route, factor), None) if factor else None


def _sketched(system: System, route: Route, recipe: Recipe, clock: Clock, first_draw: int) -> Result | None:
    assert route.embedding is not None
    m = route.m
    for tries in range(_MOST_DRAWS):
        embedding = EMBEDDINGS[route.embedding](system.rows.outline.block_rows, m, recipe.seed, first_draw + tries)
        with clock.phase("sketch"):
            SA, Sb = embedding.sketch(system, route.precision(system.dtype))
        with clock.phase("factor"):
            basis: Householder | Array
            factor: Factor | None
            if route.factorization == "qr":
                if system.damped:
                    SA = np.concatenate([SA.T, np.diag(system.survey.damping)], axis=1).T
                basis = Householder(np.asfortranarray(SA))
                factor = sketched_factor(basis.triangle(), system, recipe.rcond)
            else:
                basis, factor = SA, cholesky_factor(gram_of(SA), system, _limit(route, recipe))
                if factor is None:
                    return None
            if factor:
                factored = Factored(system.survey, route, factor, embedding, basis)
                return factored, factored.sketched_solution(Sb) if Sb.size else None
        if tries + 1 >= _SAME_SIZE:
            m = int(min(2 * m, embedding.most_rows))
    raise InvalidProblem("sketch_lost_rank", "Every sketch drawn lost rank that A has. Use method=direct.")
