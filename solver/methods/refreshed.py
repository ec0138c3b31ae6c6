"""Gradient steps, each preconditioned by a new sketch."""

from collections.abc import Callable, Iterator

import numpy as np

from solver.factors.base import Factor
from solver.methods.run import Point, Run
from solver.theory.schedules import Schedule


def refreshed(run: Run, schedule: Schedule, draw: Callable[[], Factor]) -> Iterator[Point]:
    """The run's own factor only measures, so that the estimates of all steps are on one scale."""
    point, delta = run.origin, np.zeros_like(run.origin.x)
    while True:
        delta = delta - schedule.b * draw().solve(point.g)
        point = run.at(delta)
        yield point
