"""Solve a problem whose preconditioner is ready, in the way that suits that preconditioner."""

from dataclasses import replace

from ..factorization.prepare import PreparedProblem
from ..factorization.provider import FactorProvider
from ..factorization.result import Factorization
from ..reporting.outcome import Outcome
from .check import CheckedProblem
from .iterate import iterate_and_refine
from .iterate_dual import iterate_dual
from .normal_equations import holds_normal_matrix, solve_normal_equations
from .own_ridges import with_own_ridges


def solve_prepared(prepared: PreparedProblem, problem: CheckedProblem, provider: FactorProvider) -> Outcome:
    """Take the steps, and refine.

    Where the right-hand sides have ridges of their own, `prepared` has the factorization for the least of them, and
    that is the one that the outcome reports.
    """
    least = prepared.factorization
    if problem.ridge_ratios is None:
        return _solve_with_factor(prepared, least, problem, provider)
    shifted = with_own_ridges(prepared, problem.ridge_ratios, provider)
    outcome = _solve_with_factor(shifted, least, problem, provider)
    return replace(outcome, prepared=replace(prepared, copy=None))


def _solve_with_factor(
    prepared: PreparedProblem, least: Factorization, problem: CheckedProblem, provider: FactorProvider
) -> Outcome:
    """`least` is the factorization for the least ridge, which as a rule is just `prepared.factorization`."""
    options = problem.options
    # Many right-hand sides and a loose `tol` may need no steps. If they do, the attempt gives their start.
    if holds_normal_matrix(least, options, prepared.system.rows.outline.targets):
        result = solve_normal_equations(prepared, least, options, provider)
        if isinstance(result, Outcome):
            return result
        prepared = result
    iterate = iterate_dual if least.route.preconditioner == "dual" else iterate_and_refine
    return iterate(prepared, options, problem.x0, provider.context.limits, provider.clock)
