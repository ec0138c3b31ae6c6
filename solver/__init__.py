"""Tall least squares by randomized sketching. The names here are the public ones."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from solver.core.arrays import Array
from solver.core.cache import FactorCache
from solver.core.cgroup import memory_bytes as container_bytes
from solver.core.context import Context, Limits, Progress
from solver.core.errors import Cancelled, ClusterUnavailable, InvalidProblem, LimitExceeded, SolverError
from solver.core.options import Checked, DrawOptions, Options, PlanOptions, RecurrenceOptions, SpectrumOptions
from solver.core.solution import Diagnostics, Notice, Rates, RidgePath, Solution, Statistics, Step
from solver.matrices.columns import Columns
from solver.matrices.design import Design, Indicators
from solver.queries.answers import Draw, Plan, Recurrence, Spectrum

# A client or a --help needs only the names above. Any other program loads the rest now, and so may fork at any time.
if TYPE_CHECKING or "sketchls" not in sys.modules:
    from solver.compiled import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'solver' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module("solver.compiled"), name))


__all__ = [  # noqa: F405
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
    "RidgePath",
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
    "reduce_rows",
    "solve",
    "spectrum",
    "warm_up",
    "working_memory",
]
