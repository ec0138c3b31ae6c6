"""Whether a plan has room for the F test of a robust covariance, which takes the meat of the sandwich whole.

Nobody asks for that test by name. So it gets the memory that a plan leaves over, and never causes a refusal.
"""

from dataclasses import replace

from ..kernels import pool
from .costs import CostModel
from .extras import meat_bytes, meat_values
from .fixed_effects import level_meat_bytes, level_meat_values
from .planner import SolvePlan

#: The bounds in `_is_worth_its_cost`: on the numbers held, on the right-hand sides, and on the operations for any more.
_MEAT_VALUES = 2**23
_FEW_TARGETS = 8
_MEAT_OPERATIONS = 1e10


def with_robust_f(plan: SolvePlan, model: CostModel, memory_limit: int) -> SolvePlan:
    """Return the plan with the memory for the meats, or else with the reason to do without them."""
    options = model.options
    if options.covariance == "classical" or options.wants_covariance_matrix:  # which has the meats in any plan
        return plan
    if options.ridge or model.outline.is_complex:  # which have no tests
        return plan
    if plan.routes[0].preconditioner == "fixed_effects":
        values = level_meat_values(model)
        memory = plan.memory + level_meat_bytes(model)
    else:
        values = meat_values(model.outline, options)
        memory = plan.memory + meat_bytes(model.outline, options, pool.threads())
    if not _is_worth_its_cost(model, values):
        return replace(plan, no_meat="many_targets")
    if memory > memory_limit:
        return replace(plan, no_meat="memory")
    return replace(plan, memory=memory)


def _is_worth_its_cost(model: CostModel, values: int) -> bool:
    """All else in a solve shares one Gram matrix, but each right-hand side has its own meat, of that many `values`."""
    outline = model.outline
    k = outline.targets
    if k == 1:
        return True
    if k * values > _MEAT_VALUES:
        return False
    if k <= _FEW_TARGETS or model.options.covariance == "cluster":  # whose standard errors cost as much
        return True
    return k * outline.rows * max(outline.row_entries, 32) ** 2 <= _MEAT_OPERATIONS
