"""What a solve would do, from its shape alone."""

import math
from typing import Any

from solver.core.context import Context
from solver.core.options import Options, PlanOptions
from solver.embeddings import EMBEDDINGS
from solver.methods import METHODS, chosen
from solver.planning.planner import plan_routes
from solver.problem.rows import Outline
from solver.queries.answers import Plan
from solver.reporting.report import reason


def plan(*, context: Context | None = None, **options: Any) -> Plan:
    """What `solve` would do with a well-conditioned dense matrix. `options` are the fields of `PlanOptions`."""
    asked = PlanOptions.parse(options)
    n, d = asked.n, asked.d
    settings = Options(method=asked.method, embedding=asked.embedding, tol=asked.tol)
    itinerary = plan_routes(Outline((n,), d, asked.targets), settings, (context or Context()).limits)
    route = itinerary.routes[0]
    method = chosen(asked.method, sketched=route.embedding is not None)
    embedding = EMBEDDINGS[asked.embedding or "srht"]((n,), route.m or d + 1)
    schedule = method.schedule(embedding.law(d)) if method.iterative else None
    rows, reduction = (
        embedding.padded_rows if embedding.orthogonal else math.inf,
        max(min(asked.tol or 0, 1), 1e-15) ** 2,
    )
    return Plan(
        method=method.name,
        embedding=route.embedding,
        sketch_size=route.m or None,
        padded_rows=embedding.padded_rows,
        factorization=route.factorization,
        rate=schedule.rate if schedule else None,
        iterations=method.planned_steps(route.steps),
        memory_bytes=itinerary.memory + 8 * n * (d + asked.targets),
        seconds=route.seconds,
        costs={
            name: count for each in METHODS.values() for name, count in each.operations(n, d, rows, reduction).items()
        },
        reason=reason(settings, method, route, itinerary.constraint),
    )
