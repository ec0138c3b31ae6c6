"""Those of the public names that take a second to import, as they bring in numba and SciPy."""

from solver.driver import solve, working_memory
from solver.problem.rows import Shard, Shards
from solver.queries.any_law import recurrence
from solver.queries.draw import draw_memory, draw_spectrum
from solver.queries.forecast import plan
from solver.queries.law import spectrum
from solver.queries.reduction import reduce_rows
from solver.warmup import warm_up

__all__ = [
    "Shard",
    "Shards",
    "draw_memory",
    "draw_spectrum",
    "plan",
    "recurrence",
    "reduce_rows",
    "solve",
    "spectrum",
    "warm_up",
    "working_memory",
]
