"""Tall least squares by randomized sketching. The names here are the public ones."""

from solver.answers import Draw, Plan, Recurrence, Spectrum
from solver.cache import FactorCache
from solver.context import Context, Limits, Progress
from solver.draw import draw_memory, draw_spectrum
from solver.driver import solve, working_memory
from solver.errors import Cancelled, ClusterUnavailable, InvalidProblem, LimitExceeded, SolverError
from solver.matrices.columns import Columns
from solver.matrices.rows import Shard, Shards
from solver.options import DrawOptions, Options, PlanOptions, RecurrenceOptions, SpectrumOptions
from solver.queries import plan, recurrence, spectrum
from solver.solution import Diagnostics, Notice, Rates, Solution, Statistics, Step
from solver.warmup import warm_up

__all__ = [
    "Cancelled",
    "ClusterUnavailable",
    "Columns",
    "Context",
    "Diagnostics",
    "Draw",
    "DrawOptions",
    "FactorCache",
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
    "draw_memory",
    "draw_spectrum",
    "plan",
    "recurrence",
    "solve",
    "spectrum",
    "warm_up",
    "working_memory",
]
