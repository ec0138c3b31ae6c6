"""The spectrum of one real sketch of one real matrix, beside the theory."""

from dataclasses import replace
from typing import Any

import numpy as np

from solver.answers import Draw, Histogram
from solver.clock import Clock
from solver.context import Context, Limits
from solver.driver import factor_key, opened, surveyed
from solver.embeddings import EMBEDDINGS
from solver.errors import InvalidProblem
from solver.factors.base import singular_values
from solver.factors.condition import root_as_sent
from solver.matrices.rows import Outline
from solver.matrices.source import locate
from solver.notices import CONDITION_OVERFLOWS
from solver.options import DrawOptions, Options
from solver.planning.planner import Itinerary, plan_routes
from solver.queries import describe, scale_of
from solver.solution import Notice


def _as_solve(options: DrawOptions) -> Options:
    return Options(method="optimal", embedding=options.embedding, sketch_size=options.sketch_size, include=("errors",))


def _itinerary(outline: Outline, options: DrawOptions, limits: Limits, reuse: bool, held: int) -> Itinerary:
    return plan_routes(replace(outline, targets=1), _as_solve(options), limits, reuse, held)


def draw_memory(A: Any, options: DrawOptions, limit: int | None = None, reuse: bool = False) -> int:
    """`working_memory` for `draw_spectrum`."""
    limits = Limits(limit, limit, max_sketch_size=2**62, max_sketch_flops=np.inf)
    source = locate(A, None, None, limits)
    itinerary = _itinerary(source.outline, options, limits, reuse, source.overhead)
    return itinerary.memory + 3 * itinerary.routes[0].m * source.outline.columns * source.outline.dtype.itemsize


def draw_spectrum(A: Any, *, context: Context | None = None, **options: Any) -> Draw:
    """The eigenvalues of UᴴSᵀSU for the S that a solve with the same seed draws. `options` are as in `DrawOptions`."""
    asked, context = DrawOptions.parse(options), context or Context()
    clock, source = Clock(context), locate(A, None, None, context.limits)
    with opened(source, context) as rows:
        itinerary = _itinerary(rows.outline, asked, context.limits, context.cache is not None, source.overhead)
        route = itinerary.routes[0]
        assert route.embedding is not None
        preparer = surveyed(rows, asked, context, clock)
        embedding = EMBEDDINGS[route.embedding](rows.outline.block_rows, route.m, preparer.seed)
        unit = scale_of(embedding.law(1), asked)
        exact = preparer.cached(itinerary.exact[-1:], context, factor_key(rows, Options(), None))
        factor, frame = exact.factor, preparer.system.frame
        if not factor.rank:
            raise InvalidProblem("empty", "A is all zero, so it has no column space to sketch.")
        with clock.phase("sketch"):
            SA = embedding.sketch(rows, frame, rows.outline.dtype, targets=False)[0]
        with clock.phase("report"):
            eigenvalues = singular_values(factor.whiten(SA.conj().T))[::-1] ** 2
            root, size = root_as_sent(factor, frame)
            values = singular_values(root) * size
    law, full = embedding.law(factor.rank), factor.rank == rows.outline.columns
    low, high = eigenvalues[0] * unit, eigenvalues[-1] * unit
    span = (low, high) if high - low > 1e-6 * high else (0.99 * low, 1.01 * high + 1e-9)
    bins = asked.bins or min(60, int(2 * factor.rank**0.5))
    density, edges = np.histogram(eigenvalues * unit, bins, span, density=True)
    condition, warnings = float(values[0]) / float(values[-1]) if full and values[-1] else np.inf, []
    if not full:
        detail = f"A has rank {factor.rank}, which the law takes as d, and an infinite condition number."
        warnings.append(Notice("rank_deficient", detail))
    elif not np.isfinite(condition):
        warnings.append(CONDITION_OVERFLOWS)
    return Draw(
        embedding=embedding.name,
        sketch_size=embedding.m,
        seed=preparer.seed,
        padded_rows=embedding.padded_rows,
        eigenvalues=eigenvalues * unit,
        histogram=Histogram(edges, density),
        theory=describe(law, embedding.name, embedding.padded_rows, embedding.padded_rows, asked),
        ks_distance=law.ks_distance(eigenvalues),
        singular_values=values,
        rank=factor.rank,
        condition_number=condition,
        factor_reused=preparer.reused,
        warnings=warnings,
    )
