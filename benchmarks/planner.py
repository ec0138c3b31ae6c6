"""The route that `auto` takes, beside the best of those that it could be forced to take.

    python -m benchmarks.planner [thin] [middling] [broad] [routes]

The rivals are every direct factorization that suits the condition number, and every sketched one, with and without a
compact copy, at the planned sketch size and at 0.6 and 1.6 times that. One that the cost model expects to take over
twice as long as the best is left out. The three quickest then race `auto`, turn about, for the best of three.

Each runs in two ways. Forced by `method` and `sketch_size`, it must find out the condition number as `auto` does. Run
alone, it is told that it will work, so the last column includes what finding out costs. `routes` prints every rival's
predicted and measured time, from which the constants in solver/planning/costs.py are set.
"""

import time
from collections import defaultdict
from dataclasses import replace
from unittest.mock import patch

import solver
from benchmarks.measure import header, row, sections
from benchmarks.problems import planted
from solver import driver
from solver.core.machine import Machine, vector_bits
from solver.embeddings.srht import Srht
from solver.kernels import pool
from solver.planning.costs import CostModel
from solver.planning.planner import may_copy, sketched_routes
from solver.problem.rows import Outline

KINDS = ["cholesky32", "cholesky64", "qr"]
THIN = [(8_000_000, 2), (2_000_000, 10), (20_000, 30), (1_000_000, 50), (500_000, 100), (400_000, 150)]
MIDDLING = [(300_000, 200), (10_000, 300), (262_144, 300), (30_000, 500), (131_072, 500), (20_000, 1000), (3000, 1500)]
BROAD = [(131_072, 1000), (30_000, 2000), (131_072, 2000), (24_000, 4000)]


def rivals(n, d, condition):
    outline = Outline((n,), d)
    model = CostModel(outline, solver.Options(), Machine(pool.threads(), vector_bits()))
    routes = [model.direct(kind) for kind in KINDS]
    for planned in sketched_routes(model, KINDS, solver.Limits(), 2**40):
        assert planned.copy is None or may_copy(outline, model.options)
        sizes = {round(planned.m * factor) for factor in (0.6, 1, 1.6)}
        sketches = [Srht((n,), m) for m in sorted(sizes) if 2 * d <= m <= n]
        routes += [model.sketched(sketch, planned.factorization, planned.copy) for sketch in sketches]
    routes = [route for route in routes if route.max_condition >= condition]
    least = min(route.seconds for route in routes)
    return [route for route in routes if route.seconds <= 2 * least]


def timed(A, b, route=None, **options):
    """The seconds and the solution, by that route alone or else as planned."""
    plan = driver.plan

    def forced_plan(problem, context):
        planned = plan(problem, context)
        return replace(planned, plans=(replace(planned.plans[-1], routes=(route,), exact=()),))

    with patch.object(driver, "plan", forced_plan if route else plan):
        began = time.perf_counter()
        found = solver.solve(A, b, seed=0, **options)
        seconds = time.perf_counter() - began
    assert found.status == "converged"
    return seconds, found


def words(factorization, m, copy):
    return ", ".join([factorization, f"m = {m}" if m else "all of A", *[copy] * bool(copy)])


def options_for(route):
    """What a caller would pass to force it."""
    return {"method": "optimal", "sketch_size": route.m} if route.m else {"method": "direct"}


def race(n, d, condition):
    """Return the route of `auto`, the best rival, and the times of `auto`, of the best options and of that rival."""
    A, b = planted(n, d, condition)
    _, found = timed(A, b)
    first_times = {route: timed(A, b, route)[0] for route in rivals(n, d, condition)}
    leaders = sorted(first_times, key=first_times.get)[:3]
    forced_options = {str(options): options for options in map(options_for, leaders)}
    times = defaultdict(list)
    for _ in range(3):
        times["auto"].append(timed(A, b)[0])
        for options in forced_options.values():
            times["options"].append(timed(A, b, **options)[0])
        for route in leaders:
            times[route].append(timed(A, b, route)[0])
    winner = min(leaders, key=lambda route: min(times[route]))
    taken = words(found.diagnostics.factorization, found.sketch_size, found.diagnostics.copy)
    return (
        taken,
        words(winner.factorization, winner.m, winner.copy),
        [min(times[key]) for key in ("auto", "options", winner)],
    )


def sweep(shapes, conditions=(10, 1e5)):
    names = "A", "Condition", "auto", "Seconds", "Over the best options", "Best route", "Over that route alone"
    header("auto beside the best forced route", *names)
    for n, d in shapes:
        for condition in conditions:
            taken, best, (auto, by_options, alone) = race(n, d, condition)
            ratios = f"{auto / by_options:.2f}", f"{auto / alone:.2f}"
            row(f"{n}×{d}", f"{condition:g}", taken, f"{auto:.3g}", ratios[0], best, ratios[1])


def thin():
    sweep(THIN)


def middling():
    sweep(MIDDLING)


def broad():
    sweep(BROAD)


def routes(shapes=((500_000, 100), (131_072, 500)), condition=10):
    for n, d in shapes:
        header(f"{n}×{d}", "Route", "Predicted, s", "Measured, s", "Read + sketch + factor + steps, s", "Passes")
        A, b = planted(n, d, condition)
        for route in rivals(n, d, condition):
            seconds, found = min((timed(A, b, route) for _ in range(2)), key=lambda run: run[0])
            facts = found.diagnostics
            phases = " + ".join(f"{facts.seconds[phase]:.3f}" for phase in ("read", "sketch", "factor", "iterate"))
            name = words(route.factorization, route.m, route.copy)
            row(name, f"{route.seconds:.3f}", f"{seconds:.3f}", phases, facts.passes)


if __name__ == "__main__":
    solver.warm_up()
    sections(__doc__, thin, middling, broad, routes)
