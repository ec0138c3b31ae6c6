"""Conjugate gradients on the normal equations, preconditioned by the factor. It needs no law."""

from collections.abc import Iterator

import numpy as np

from solver.arrays import ratio
from solver.methods.run import Point, Run


def conjugate_gradients(run: Run) -> Iterator[Point]:
    point, delta = run.origin, np.zeros_like(run.origin.x)
    direction = point.white
    while True:
        p = run.factor.color(direction)
        pushed = run.system.normal(p)[0]
        curvature = np.einsum("ij,ij->j", direction.conj(), run.factor.whiten(pushed)).real
        length = ratio(point.error, np.maximum(curvature, 0))
        delta = delta + length * p
        before, point = point, run.inferred(delta, point.g - length * pushed)
        direction = point.white + ratio(point.error, before.error) * direction
        yield point
