"""Questions that need no data: the limiting law, the optimal method for any law, and the plan."""

import math
from itertools import islice
from typing import Any

import numpy as np

from solver.answers import Atom, Coefficients, Curve, Plan, Recurrence, Spectrum
from solver.arrays import Array
from solver.context import Context
from solver.embeddings import EMBEDDINGS
from solver.errors import InvalidProblem
from solver.matrices.rows import Outline
from solver.options import CurveOptions, EmbeddingName, Options, PlanOptions, RecurrenceOptions, SpectrumOptions
from solver.planning.planner import plan_routes
from solver.report import reason
from solver.solution import Notice
from solver.theory.law import Law
from solver.theory.operations import operation_counts
from solver.theory.recurrence import optimal_for
from solver.theory.schedules import ITERATIVE, Schedule, schedule

_MOST_RECURRENCE_WORK = 2e9


def spectrum(**options: Any) -> Spectrum:
    """The limiting law of UᵀSᵀSU. `options` are the fields of `SpectrumOptions`."""
    asked = SpectrumOptions.parse(options)
    n, d, m, kind = asked.n, asked.d, asked.m, EMBEDDINGS[asked.embedding]
    if m <= d:
        raise InvalidProblem("no_sketch", f"m must be greater than d, but m is {m} and d is {d}.")
    if d > n or (kind.orthogonal and m > n):
        name, value = ("d", d) if d > n else ("m", m)
        raise InvalidProblem("no_sketch", f"{name} must be at most n, but {name} is {value} and n is {n}.")
    law = Law(d, m, n if kind.orthogonal else math.inf)
    return describe(law, asked.embedding, n, kind((n,), m).padded_rows, asked)


def scale_of(law: Law, asked: CurveOptions) -> float:
    """What takes an eigenvalue from the mean-one scale to the one asked for."""
    if asked.scale == "orthonormal" and not law.xi:
        raise InvalidProblem("invalid_option", "scale=orthonormal applies to srht and haar only. Use scale=mean_one.")
    return law.xi if asked.scale == "orthonormal" else 1.0


def describe(law: Law, embedding: EmbeddingName, n: int, padded_rows: int, asked: CurveOptions) -> Spectrum:
    unit, (low, high), warnings = scale_of(law, asked), law.edges, []
    # Denser toward the edges, where the density changes fastest.
    x = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, asked.points)) ** 2
    x[-1] = high
    z = _points(asked.stieltjes_at)
    transform = law.stieltjes(z / unit) / unit
    if not np.isfinite(transform).all():
        warnings.append(Notice("on_support", "The Stieltjes transform is undefined at real points of the support."))
    plans = {method: schedule(method, law) for method in ITERATIVE}
    if plans["refreshed"] is None:
        warnings.append(Notice("no_such_method", "refreshed needs m > d + 3 with this embedding, so its rate is null."))
    curves = {method: _curve(plan, asked.steps) if plan else None for method, plan in plans.items()}
    optimal, predicted = plans["optimal"], curves["optimal"]
    assert optimal is not None and predicted is not None
    a, b = np.array(list(islice(optimal.coefficients(), asked.steps))).T
    return Spectrum(
        embedding=embedding,
        scale=asked.scale,
        n=n,
        d=law.d,
        m=law.m,
        padded_rows=padded_rows,
        gamma=law.d / n,
        xi=law.m / n,
        rho=law.rho,
        edges=(low * unit, high * unit),
        atoms=[Atom(unit / law.xi, law.atom)] if law.atom else [],
        density=Curve(x * unit, law.density(x) / unit),
        stieltjes=transform if z.imag.any() else transform.real.copy(),
        rates={method: plan.rate if plan else None for method, plan in plans.items()},
        coefficients=Coefficients(a.copy(), b * unit),
        predicted_error=predicted,
        error_curves=curves,
        warnings=warnings,
    )


def _curve(plan: Schedule, steps: int) -> Array:
    return np.fromiter(plan.errors(points=min(4096, 512 + 2 * steps)), np.float64, steps)


def _points(text: str) -> Array:
    points = []
    for word in filter(None, map(str.strip, text.split(","))):
        try:
            # In a query string an unescaped + arrives as a space.
            points.append(complex(word if "+" in word[1:] else word.replace(" ", "+")))
        except ValueError:
            points.append(complex(math.nan))
        if not np.isfinite(points[-1]):
            detail = f"stieltjes_at has {word[:80]!r}, which is not a finite number such as -1 or 0.5+0.1j."
            raise InvalidProblem("invalid_option", detail)
    return np.array(points, np.complex128)


def recurrence(**options: Any) -> Recurrence:
    """The optimal method for a discrete law. `options` are the fields of `RecurrenceOptions`.

    The lists end early if the law has fewer distinct points than `steps`, as the error is then zero.
    """
    asked = RecurrenceOptions.parse({name: _listed(value) for name, value in options.items()})
    mass = np.ones(len(asked.eigenvalues)) if asked.weights is None else np.array(asked.weights)
    if len(mass) != len(asked.eigenvalues):
        raise InvalidProblem(
            "shape_mismatch", f"There are {len(asked.eigenvalues)} eigenvalues and {len(mass)} weights."
        )
    if not mass.any():
        raise InvalidProblem("invalid_weights", "Every weight is zero.")
    mass /= mass.max()
    points, place = np.unique(np.array(asked.eigenvalues)[mass > 0], return_inverse=True)
    if points[-1] / 1e30 > points[0] or points[-1] > 1e300 or points[0] < 1e-300:
        raise InvalidProblem("invalid_option", "The eigenvalues must lie in 1e-300…1e300, within 1e30 of each other.")
    if (most := int((_MOST_RECURRENCE_WORK / len(points)) ** 0.5)) < min(asked.steps, len(points)):
        raise InvalidProblem("invalid_option", f"With {len(points)} distinct eigenvalues, steps can be at most {most}.")
    a, b, error = optimal_for(points, np.bincount(place, mass[mass > 0]), asked.steps)
    return Recurrence(Coefficients(a, b), error)


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def plan(*, context: Context | None = None, **options: Any) -> Plan:
    """What `solve` would do with a well-conditioned dense matrix. `options` are the fields of `PlanOptions`."""
    asked = PlanOptions.parse(options)
    n, d = asked.n, asked.d
    settings = Options(method=asked.method, embedding=asked.embedding, tol=asked.tol)
    itinerary = plan_routes(Outline((n,), d, asked.targets), settings, (context or Context()).limits)
    route = itinerary.routes[0]
    method, kind = route.method(asked.method), EMBEDDINGS[asked.embedding or "srht"]
    embedding = kind((n,), route.m or d + 1)
    steps = schedule(method, embedding.law(d)) if route.embedding and method != "sketch_and_solve" else None
    rows = embedding.padded_rows if kind.orthogonal else math.inf
    return Plan(
        method=method,
        embedding=route.embedding,
        sketch_size=route.m or None,
        padded_rows=embedding.padded_rows,
        factorization=route.factorization,
        rate=steps.rate if steps else None,
        iterations=0 if method == "sketch_and_solve" else route.steps,
        memory_bytes=itinerary.memory + 8 * n * (d + asked.targets),
        seconds=route.seconds,
        costs=operation_counts(n, d, rows, max(min(asked.tol or 0, 1), 1e-15) ** 2),
        reason=reason(settings, method, route.factorization, route.m, itinerary.constraint),
    )
