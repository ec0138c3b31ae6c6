"""The plans of a solve whose right-hand sides go in batches, so that its memory does not grow with their number."""

from dataclasses import replace

from ..core.context import Limits
from ..core.errors import LimitExceeded
from ..core.options import Options
from ..problem.rows import Outline
from .offers import Plans, plan_solve

#: A batch holds about this many numbers, within these counts of right-hand sides. With fewer, reading A for each batch
#: would cost as much as the products. With more, so would the columns of b in a QR factorization of [A b].
_BATCH_VALUES = 2**25
_LEAST_BATCH = 128
_MOST_BATCH = 1024
#: The vectors of d numbers that the steps hold for each right-hand side.
_VECTORS = 24


def plan_batches(outline: Outline, options: Options, limits: Limits, reuse: bool) -> Plans:
    """As `plan_solve`, but each plan has a `batch_size` if the right-hand sides are many or have their own ridges.

    Batches are halved until they fit. A ridge path is not batched, as its choice rests on all the right-hand sides.
    """
    size = batch_size(outline)
    is_one_batch = size == outline.targets and not isinstance(options.ridge, tuple)
    if is_one_batch or options.ridge_path:
        return plan_solve(outline, options, limits, reuse)
    while True:
        try:
            return _plan_for_size(outline, options, limits, size)
        except LimitExceeded as error:
            if error.code != "memory_bytes" or size == 1:
                raise
            size //= 2


def batch_size(outline: Outline) -> int:
    """Return the most right-hand sides that are solved at once, where memory is plentiful."""
    size = _BATCH_VALUES // (max(outline.block_rows) + _VECTORS * outline.columns)
    return min(max(size, _LEAST_BATCH), _MOST_BATCH, outline.targets)


def _plan_for_size(outline: Outline, options: Options, limits: Limits, size: int) -> Plans:
    """The batches share their factor, as solves on a stored matrix do."""
    batch_of_b = max(outline.block_rows) * size * outline.dtype.itemsize
    overhead = outline.overhead + batch_of_b + _answer_bytes(outline, options)
    batch = replace(outline, targets=size, overhead=overhead)
    ridges = options.ridge if isinstance(options.ridge, tuple) else (options.ridge,)

    def plans_for(ridge: float) -> Plans:
        return plan_solve(batch, options.model_copy(update={"ridge": ridge}), limits, reuse=True)

    planned = plans_for(min(ridges))
    if min(ridges) == 0 < max(ridges):
        planned = _for_both(planned, plans_for(max(ridges)))
    return replace(planned, plans=tuple(replace(plan, batch_size=size) for plan in planned.plans))


def _for_both(undamped: Plans, damped: Plans) -> Plans:
    """The plans for no ridge whose kind of preconditioner also fits with one, each with the greater memory."""
    damped_memory = {plan.routes[0].preconditioner: plan.memory for plan in damped.plans}
    plans = []
    for plan in undamped.plans:
        kind = plan.routes[0].preconditioner
        if kind in damped_memory:
            plans.append(replace(plan, memory=max(plan.memory, damped_memory[kind])))
    refusal = undamped.refusal or damped.refusal
    if not plans:
        assert refusal is not None
        raise refusal
    return Plans(tuple(plans), refusal)


def _answer_bytes(outline: Outline, options: Options) -> int:
    """Return the size of the arrays that the batches fill."""
    copies_of_x = 1 + options.bounded + (options.precision == "extended")
    if options.wants_statistics:
        copies_of_x += 5
    if "iterates" in options.include:
        copies_of_x += 2 * ((options.max_iterations or 200) + 1)  # twice, while a longer run lengthens them
    values = copies_of_x * (outline.columns + 1) + 16
    if options.wants_covariance_matrix:
        values += 2 * (outline.columns + 1) ** 2
    if "residuals" in options.include:
        values += outline.rows
    return values * outline.targets * outline.dtype.itemsize
