"""Tall least squares by randomized sketching. The names here are the public ones."""

from solver.core.arrays import Array
from solver.core.cache import FactorCache
from solver.core.cgroup import memory_bytes as container_bytes
from solver.core.context import Context, Limits, Progress
from solver.core.errors import Cancelled, ClusterUnavailable, InvalidProblem, LimitExceeded, SolverError
from solver.core.options import Checked, DrawOptions, Options, PlanOptions, RecurrenceOptions, SpectrumOptions
from solver.core.solution import Diagnostics, Notice, Rates, Solution, Statistics, Step
from solver.driver import solve, working_memory
from solver.matrices.columns import Columns
from solver.matrices.design import Design, Indicators
from solver.problem.rows import Shard, Shards
from solver.queries.answers import Draw, Plan, Recurrence, Spectrum
from solver.queries.any_law import recurrence
from solver.queries.draw import draw_memory, draw_spectrum
from solver.queries.forecast import plan
from solver.queries.law import spectrum
from solver.warmup import warm_up

__all__ = [
    "Array",
    "Cancelled",
    "Checked",
    "ClusterUnavailable",
    "Columns",
    "Context",
    "Design",
    "Diagnostics",
    "Draw",
    "DrawOptions",
    "FactorCache",
    "Indicators",
    "InvalidProblem",
    "LimitExceeded",
    "Limits",
    "Notice",
    "Options",
    "Plan",
    "PlanOptions",
    "Progress",
    "Rates",
    "Recurrence",
    "RecurrenceOptions",
    "Shard",
    "Shards",
    "Solution",
    "SolverError",
    "Spectrum",
    "SpectrumOptions",
    "Statistics",
    "Step",
    "container_bytes",
    "draw_memory",
    "draw_spectrum",
    "plan",
    "recurrence",
    "solve",
    "spectrum",
    "warm_up",
    "working_memory",
]
