"""The paper's operation counts, with no constants. The planner's timed model is in `solver.planning`."""

import math

from solver.theory.law import Law
from solver.theory.schedules import schedule


def operation_counts(n: int, d: int, sampled_from: float, reduction: float) -> dict[str, float | None]:
    """What each method needs to multiply the squared error by `reduction`; None where no sketch exists.

    `optimal` and `refreshed` take the m that is best for them, and classical `cg` takes m = d·log d.
    """

    def count(method: str, m: int) -> float:
        plan = schedule(method, Law(d, m, sampled_from))
        if plan is None:
            return math.inf
        factor, steps = n * d * math.log2(m) + m * d * d, max(1, plan.steps_to(reduction))
        return (factor + n * d) * steps if method == "refreshed" else factor + n * d * steps

    counts: dict[str, float | None] = {"optimal": None, "refreshed": None, "cg": None}
    if n > d:
        most = int(min(sampled_from, max(n, d + 4)))
        classical = min(most, max(2 * d, math.ceil(d * math.log(d))))
        sizes = {classical, *(min(most, d + math.ceil(d / 8 * 1.1**step)) for step in range(400))}
        counts = {method: min(count(method, m) for m in sizes) for method in ("optimal", "refreshed")}
        counts["cg"] = count("cg", classical)
    return counts | {"direct": float(n * d * min(n, d))}
