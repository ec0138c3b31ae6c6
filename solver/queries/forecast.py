"""What a solve would do, from its shape alone."""

import math
from typing import Any

from ..core.context import Context
from ..core.errors import InvalidProblem
from ..core.options import Options, PlanOptions
from ..embeddings import EMBEDDINGS
from ..methods import METHODS, chosen, chosen_for_small_sketch
from ..planning.offers import plan_solve
from ..problem.rows import Outline
from ..reporting.report import reason
from .answers import Plan


def plan(*, context: Context | None = None, **options: Any) -> Plan:
    """What `solve` would do with a well-conditioned matrix. `options` are the fields of `PlanOptions`."""
    asked = PlanOptions.parse(options)
    n = asked.n
    d = asked.d
    if (asked.nonzeros or 0) > n * d:
        raise InvalidProblem("invalid_option", f"nonzeros is {asked.nonzeros}, but A has only n·d = {n * d} entries.")
    settings = Options(method=asked.method, embedding=asked.embedding, tol=asked.tol, ridge=asked.ridge)
    outline = Outline((n,), d, asked.targets, nonzeros=asked.nonzeros)
    solve_plan = plan_solve(outline, settings, (context or Context()).limits).plans[0]
    route = solve_plan.routes[0]
    method = chosen(asked.method, sketched=route.embedding is not None)
    if route.preconditioner == "diagonal":
        method = METHODS["cg"]
    if route.preconditioner == "woodbury":  # its size depends on A, so this is the largest that it would take
        route = route.ladder[-1]
        method = chosen_for_small_sketch(settings)

    # The dual problem is the tall one on Aᴴ.
    long_side, short_side = (d, n) if route.preconditioner == "dual" else (n, d)
    embedding = EMBEDDINGS[route.embedding or asked.embedding or "srht"]((long_side,), route.m or short_side + 1)
    schedule = None
    if method.iterative and route.m > short_side:  # the rate of a smaller sketch depends on A
        schedule = method.schedule(embedding.law(short_side), ridge=asked.ridge > 0)
    rows = embedding.padded_rows if embedding.orthogonal else math.inf
    reduction = max(min(asked.tol or 0, 1), 1e-15) ** 2
    costs: dict[str, float | None] = {}
    for candidate in METHODS.values():
        costs |= candidate.operations(long_side, short_side, rows, reduction)
    matrix_bytes = 8 * n * d if asked.nonzeros is None else 12 * asked.nonzeros + 8 * n
    return Plan(
        method=method.name,
        embedding=route.embedding,
        sketch_size=route.m or None,
        padded_rows=embedding.padded_rows,
        factorization=route.factorization,
        rate=schedule.rate if schedule else None,
        iterations=method.planned_steps(route.steps),
        memory_bytes=solve_plan.memory + matrix_bytes + 8 * n * asked.targets,
        seconds=route.seconds,
        costs=costs,
        reason=reason(settings, method, route, route.m, solve_plan.constraint),
        preconditioner=route.preconditioner,
    )
