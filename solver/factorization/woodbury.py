"""Sets up the Woodbury preconditioner, with a sketch that is sized by the effective dimension d_λ.

The planner knows neither the ridge nor A, so it gives a ladder of sketch sizes, each for d_λ up to some value.

1. Where it is cheap, estimate d_λ from a sample of the rows, before A is read. A sample misses rare rows, so this can
   only rule the route out.
2. Draw the smallest sketch, and estimate d_λ from it.
3. Unless that sketch will do, draw the one for the estimate. Repeat while the estimate is near m.

`FallsShort` is raised once no sketch on the ladder is large enough, or if the ridge is too small for the formula.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.clock import Clock
from ..embeddings import EMBEDDINGS, Embedding
from ..preconditioners.base import FallsShort, Preconditioner
from ..preconditioners.rank_tolerance import RankTolerance, magnification, smallest_singular_vector
from ..preconditioners.wide_algebra import WideMatrix
from ..preconditioners.woodbury import (
    RIDGE_TOO_SMALL,
    WoodburyPreconditioner,
    damping_with_intercept,
    spectral_radius,
)
from ..problem.compact_copy import Copier
from ..problem.rows import Rows
from ..problem.scaling import ColumnScaling
from ..problem.system import System
from ..theory.law import Law
from .condition_estimate import sampled_problem
from .factorize import SINGLE_NOISE
from .result import Factorization, FactorSpec
from .routes import Route, single_of

#: The greatest d_λ/m at which a sketch is used, and the rows that it must have to spare beyond that.
WORST_RATE = 0.75
_SPARE_ROWS = 4
#: Up to this condition number, rounding leaves six digits of x, and a dense factor would find nothing to warn of.
_RIDGE_CONDITION = 8e4
#: With no other plan, the formula is tried up to this one, at which double precision leaves it no digit.
_LAST_CONDITION = 1e8
#: Noise of this share of the least singular value moves the least eigenvalue by about 1%.
_MAX_NOISE_SHARE = 0.1
#: How far above the cut-off for the rank the least singular value must be.
_RANK_MARGIN = 16.0
_MOST_SAMPLED_ROWS = 512


@dataclass(frozen=True)
class WoodburyFactorization(Factorization):
    preconditioner: WoodburyPreconditioner

    @property
    def law(self) -> Law:
        """That of a matrix whose rank is the effective dimension. It bounds the true spectrum."""
        assert self.embedding is not None and self.preconditioner.effective_dimension is not None
        dimension = self.preconditioner.effective_dimension + self.scaling.intercept
        return self.embedding.law(max(1, round(dimension)))

    def start(self, system: System) -> Array:
        assert self.embedding is not None
        _, Sb = self.embedding.sketch(system, self.preconditioner.sketch.values.dtype, with_A=False)
        return self.preconditioner.sketched_solution(Sb)

    def redraws(self, system: System, clock: Clock) -> Iterator[Preconditioner]:
        """The preconditioners of the sketches that follow this one from the same seed."""
        embedding = self.embedding
        while embedding:
            embedding = replace(embedding, draw=embedding.draw + 1)
            with clock.phase("sketch"):
                SA, _ = embedding.sketch(system.without_b(), system.dtype)
            with clock.phase("factor"):
                sketch = WideMatrix(SA, system.rows.outline.loops)
                fresh = WoodburyPreconditioner(sketch, self.preconditioner.damping, self.scaling.normalizers)
            yield fresh


def rule_out_by_sample(rows: Rows, spec: FactorSpec) -> None:
    """Step 1, for rows that are in memory."""
    route = spec.routes[0]
    count = min(_MOST_SAMPLED_ROWS, rows.outline.columns // 12)
    sampled = sampled_problem(rows, count, spec.intercept, spec.ridge)
    if sampled is None:
        return
    sample, B = sampled
    _check_ridge(sample.scaling, 1.0, route)
    sketch = WideMatrix(np.asfortranarray(B), rows.outline.loops)
    preconditioner = _factored(sketch, sample.scaling, route, single=False)
    dimension = min(preconditioner.estimate_dimension(rows.outline.rows), sample.width)
    if dimension > route.ladder[-1].max_dimension:
        raise _too_many_dimensions(dimension)


def build_woodbury(system: System, spec: FactorSpec, clock: Clock, copier: Copier) -> tuple[Factorization, Array]:
    """Steps 2 and 3."""
    route = spec.routes[0]
    scaling = system.scaling
    _check_ridge(scaling, 1.0, route)
    rung = route.ladder[0]
    while True:
        assert rung.embedding is not None
        embedding = EMBEDDINGS[rung.embedding](system.rows.outline.block_rows, rung.m, spec.seed)
        SA, Sb, has_copy = _draw(system, embedding, route, clock, copier)
        with clock.phase("factor"):
            sketch = WideMatrix(SA, system.rows.outline.loops)
            preconditioner = _factored(sketch, scaling, route, single=SA.dtype != system.dtype)
            estimate = preconditioner.estimate_dimension(embedding.law(1).n)
        dimension = min(estimate, system.width, scaling.counted_rows)
        larger = _next_rung(route, rung, dimension)
        if larger is None:
            break
        rung = larger
        del SA, Sb, preconditioner  # or they would stay while the next is made

    with clock.phase("factor"):
        preconditioner.effective_dimension = max(dimension - scaling.intercept, 0.0)
        _estimate_conditioning(preconditioner, scaling)
        _check_rank(preconditioner, scaling, spec)
        taken = replace(
            route,
            factorization="cholesky32" if preconditioner.single else "cholesky64",
            m=rung.m,
            copy=route.copy if has_copy else None,
        )
        return WoodburyFactorization(scaling, taken, preconditioner, embedding), preconditioner.sketched_solution(Sb)


def _next_rung(route: Route, rung: Route, dimension: float) -> Route | None:
    """Return the sketch to draw next, or None to keep that of `rung`."""
    is_usable = dimension <= WORST_RATE * rung.m - _SPARE_ROWS
    # The first sketch is cheap to throw away, but a later one is kept even if another size would have been better.
    if is_usable and (dimension <= rung.max_dimension or rung is not route.ladder[0]):
        return None
    larger = [each for each in route.ladder if each.m > rung.m]
    for each in larger:
        if dimension <= each.max_dimension:
            return each
    if larger and route.last_resort:
        return larger[-1]
    if is_usable:
        return None
    raise _too_many_dimensions(dimension)


def _too_many_dimensions(dimension: float) -> FallsShort:
    return FallsShort(f"the ridge leaves an effective dimension of about {dimension:.0f}, too much for a small sketch")


def _draw(
    system: System, embedding: Embedding, route: Route, clock: Clock, copier: Copier
) -> tuple[Array, Array, bool]:
    """Return SÃ, Sb̃ and whether they are of the compact copy. Rounding is allowed where it is well under the ridge."""
    scaling = system.scaling
    d = len(scaling.shift)
    least_damping = float((scaling.damping / scaling.normalizers)[:d].min())
    # Noise of norm ε in each column of an m×d matrix has a 2-norm of ε(1 + √(d/m)).
    allowed_noise = _MAX_NOISE_SHARE * least_damping / (1 + math.sqrt(d / embedding.m))
    copy = None if scaling.extreme else copier.of(system, route.copy)
    if copy and not copy.noise <= allowed_noise:
        copy = None
    dtype = system.dtype
    if route.single and allowed_noise >= SINGLE_NOISE:
        dtype = single_of(dtype)
    with clock.phase("sketch"):
        SA, Sb = embedding.sketch(copy.system if copy else system, dtype)
    return SA, Sb, copy is not None


def _factored(sketch: WideMatrix, scaling: ColumnScaling, route: Route, single: bool) -> WoodburyPreconditioner:
    normalizers = scaling.normalizers[:, None]

    def gram_product(v: Array) -> Array:
        return np.asarray(sketch.adjoint_times(sketch.times(v / normalizers)) / normalizers)

    sigma_max = max(spectral_radius(gram_product, sketch.columns, sketch.dtype), 1.0) ** 0.5
    _check_ridge(scaling, sigma_max, route)
    preconditioner = WoodburyPreconditioner(sketch, damping_with_intercept(scaling), scaling.normalizers, single)
    preconditioner.sigma_max = sigma_max
    return preconditioner


def _check_ridge(scaling: ColumnScaling, sigma_max: float, route: Route) -> None:
    """The ridge must be large beside A, and beside the rounding of A's values, which centring magnifies."""
    d = len(scaling.shift)
    damping = scaling.damping / scaling.normalizers / magnification(scaling, scaling.normalizers)
    if not sigma_max <= _most_condition(route) * damping[:d].min():
        raise FallsShort(RIDGE_TOO_SMALL)


def _most_condition(route: Route) -> float:
    return _LAST_CONDITION if route.last_resort else _RIDGE_CONDITION


def _check_rank(preconditioner: WoodburyPreconditioner, scaling: ColumnScaling, spec: FactorSpec) -> None:
    if not preconditioner.condition <= _most_condition(spec.routes[0]):
        raise FallsShort(RIDGE_TOO_SMALL)
    cut_off = RankTolerance(scaling, scaling.normalizers, spec.rcond).cut_off(preconditioner.sigma_max)
    if not preconditioner.sigma_min > _RANK_MARGIN * cut_off.max():
        raise FallsShort("only a factor can drop the directions under rcond")


def _estimate_conditioning(preconditioner: WoodburyPreconditioner, scaling: ColumnScaling) -> None:
    """As d_λ is well under d, the least singular value of A as it was sent, with its ridge rows, is near √λ."""
    sketch = preconditioner.sketch
    d = len(scaling.shift)
    preconditioner.sigma_min, _ = smallest_singular_vector(preconditioner, np.ones(sketch.columns))
    # A itself is not centred: each column has its mean times the intercept's column.
    means = scaling.shift * (scaling.scale[:d] / scaling.scale[-1])
    D = scaling.damping[:d, None]

    def gram_product(v: Array) -> Array:
        """(SA)ᴴ(SA)v/λ."""
        x = v / D
        if scaling.intercept:
            x = np.vstack([x, means @ x])
        product = sketch.adjoint_times(sketch.times(x))
        if scaling.intercept:
            product = product[:d] + means.conj()[:, None] * product[d]
        return np.asarray(product / D)

    preconditioner.unscaled_condition = math.sqrt(1 + spectral_radius(gram_product, d, sketch.dtype))
