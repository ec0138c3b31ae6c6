"""Iterative refinement of an x that is already backward stable. Each of these goals is pursued where it applies:

1. If A has full rank, a forward error as small as Householder QR's.
2. For a small problem that was factored without a sketch, more digits, from residuals in more than double precision.
3. The coefficients of columns so lightly weighted that the backward error says nothing of them.
4. With precision=extended, the last digit of each coefficient, and a bound on its error.
"""

from ..core.options import Options
from ..iteration.iterate import Iterate
from ..iteration.loop import Iteration
from ..refinement import accurate_residual
from ..refinement.forward_error import reduce_forward_error
from ..refinement.last_digit import MOST_CONDITION, refine_to_last_digit
from ..refinement.weak_columns import refine_weak_columns
from ..reporting.outcome import Refined


def refine(iteration: Iteration, point: Iterate, options: Options, direct: bool) -> tuple[Iterate, Refined]:
    """Goals 1 to 4, in order. `direct` says that the preconditioner comes from all of A."""
    full_rank = iteration.preconditioner.rank == iteration.system.width
    if full_rank:
        point = reduce_forward_error(iteration, point, direct)
    if direct and accurate_residual.is_affordable(iteration):
        point = accurate_residual.polish(iteration, point)
    point, weak_columns = refine_weak_columns(iteration, point)
    if options.precision == "double":
        return point, Refined(weak_columns)

    if not full_rank:
        return point, Refined(weak_columns, obstacle="rank")
    if not iteration.preconditioner.condition <= MOST_CONDITION:
        return point, Refined(weak_columns, obstacle="condition")
    point, extended = refine_to_last_digit(iteration, point, options.least_ridge)
    if extended is None:
        return point, Refined(weak_columns, obstacle="no_contraction")
    return point, Refined(weak_columns, extended)


def unrefined(iteration: Iteration, options: Options) -> Refined:
    """For a solve that stopped at a `tol`, or did not converge."""
    if options.precision == "double":
        return Refined()
    if iteration.preconditioner.rank < iteration.system.width:
        return Refined(obstacle="rank")
    return Refined(obstacle="not_converged")
