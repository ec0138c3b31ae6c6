"""The optimal method and the heavy balls, which differ only in their `Schedule`."""

from collections.abc import Iterator

import numpy as np

from solver.methods.run import Point, Run
from solver.theory.schedules import Schedule


def momentum(run: Run, schedule: Schedule) -> Iterator[Point]:
    """xₜ = xₜ₋₁ + bₜ·H⁻¹∇(xₜ₋₁) + (1 − aₜ)(xₜ₋₂ − xₜ₋₁), where the gradient ∇ is −g."""
    point = run.origin
    delta = stride = np.zeros_like(point.x)
    for a, b in schedule.coefficients():
        stride = (a - 1) * stride - b * run.factor.color(point.white)
        delta = delta + stride
        point = run.at(delta)
        yield point
