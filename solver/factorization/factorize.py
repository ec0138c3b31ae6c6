"""Computes the dense factor R, with RᴴR near ÃᴴÃ + D², by the quickest planned route that is accurate enough.

Ã is A once it is centred, weighted and scaled, and the diagonal D is the ridge, as in `problem/system.py`.

Cholesky is quicker than QR, and single precision than double, but each is trusted only up to some condition number,
which is not known beforehand. So for each route, quickest first:

1. Skip it if the condition number of Ã is already known to be past its limit.
2. Factor all of Ã, or a sketch of it. The previous route's sketch is used again if it will serve.
3. Check that rounding cannot have spoilt the factor. If it may have, raise the lower bound on the condition number by
   what the failure showed, and go on.

The last route is by QR, if that fits in memory. It finds the rank, so it needs no such check. If its sketch loses
rank, it draws another.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.clock import Clock
from ..core.errors import InvalidProblem, LimitExceeded
from ..core.solution import CopyType
from ..embeddings import EMBEDDINGS, Embedding
from ..kernels.householder import Householder
from ..preconditioners.dense import DenseFactor
from ..preconditioners.rank_tolerance import RankTolerance, needs_rank
from ..preconditioners.triangular import TriangularFactor
from ..problem.compact_copy import Copier
from ..problem.system import System
from .cholesky import gram_of
from .condition_estimate import ConditionEstimate
from .from_qr import exact_factor, sketched_factor
from .pivoted_cholesky import cholesky_skipping_zero_columns, deflated_factor, drop_zero_columns, may_deflate
from .restorable_qr import RestorableQr
from .result import Factorization, FactorSpec
from .routes import MAX_CONDITION, Route, single_of

#: A QR factorization of [A b] grows as the square of the number of right-hand sides. With more, b is left out of it.
_MOST_TARGETS_IN_QR = 1024

#: Draws of a sketch that lost rank before it is enlarged, and in all.
_DRAWS_BEFORE_ENLARGING = 3
_MAX_DRAWS = 12
#: What a transform in single precision leaves in each column, relative to its norm.
SINGLE_NOISE = 1.2e-7
#: Noise of this share of the least singular value moves the least eigenvalue by well under 1%.
_MAX_NOISE_SHARE = 0.05
#: A Cholesky factorization breaks down only past this many times the condition number that it is trusted to.
_BREAKDOWN = 10.0
#: The factor by which a sketch is allowed to overstate the condition number of Ã.
_DISTORTION = 1.5

#: A factorization, and the first iterate if that came from the same passes over A.
Result = tuple[Factorization, Array | None]


def factorize(
    system: System,
    spec: FactorSpec,
    clock: Clock,
    copier: Copier | None = None,
    estimate: ConditionEstimate | None = None,
    after_failure: Callable[[], ConditionEstimate] | None = None,
) -> Result:
    """Factor by the first of `spec.routes` that can be trusted.

    `estimate` may rule some out beforehand. `after_failure` gives another, for when the first route has failed.
    """
    estimate = estimate or ConditionEstimate()
    search = _RouteSearch(system, spec, clock, copier, estimate.condition, estimate.sigma_min)
    for route in spec.routes:
        found = search.follow(route)
        if found:
            return found
        if after_failure and route is spec.routes[0] and search.has_choice():
            search.learn(after_failure())
    detail = "A is ill-conditioned or has dependent columns, and the QR that it needs does not fit in memory."
    cure = "Raise the ridge" if spec.ridge else "Add a ridge"
    raise LimitExceeded("memory_bytes", f"{detail} {cure}, leave out columns, or allow more memory.")


def refactorize(
    system: System, spec: FactorSpec, route: Route, clock: Clock, sketch: "Sketch | None" = None
) -> Factorization | None:
    """Factor `sketch`, or else all of the system, by one route. Return None if the factor cannot be trusted."""
    found = _RouteSearch(system, spec, clock, _sketch=sketch).try_without_drawing(route)
    if found is None:
        return None
    factorization, _ = found
    return factorization


def redraws(system: System, spec: FactorSpec, first: Factorization, clock: Clock) -> Iterator[DenseFactor]:
    """The factors of the sketches that follow `first` from the same seed."""
    route = replace(first.route, factorization="qr", max_condition=np.inf, copy=None)
    latest = first.embedding
    while latest:
        fresh, _ = _RouteSearch(system.without_b(), spec, clock).draw_until_rank_is_kept(route, latest.draw + 1)
        if first.factor.scaled_norm:
            fresh = fresh.with_scaled_norm()
        factor = fresh.factor
        latest = fresh.embedding
        del fresh  # or its sketch would stay while the next is made
        yield factor


@dataclass(frozen=True)
class Sketch:
    """SÃ, of shape (m, d), and Sb̃, of shape (m, k). `copy` is the kind of compact copy that was read, if any."""

    embedding: Embedding
    SA: Array
    Sb: Array
    copy: CopyType | None
    #: The largest rounding error of a column, relative to its norm, from the copy and from single precision.
    noise: float


@dataclass
class _RouteSearch:
    """Tries routes, and keeps from each that fails a lower bound on the condition number, and its sketch."""

    system: System
    spec: FactorSpec
    clock: Clock
    copier: Copier | None = None
    #: A lower bound on the condition number, and an estimate of σ_min, as in `ConditionEstimate`.
    condition: float = 1.0
    sigma_min: float = 0.0
    _sketch: Sketch | None = None
    #: The kinds of copy that proved too coarse.
    _coarse_copies: tuple[CopyType | None, ...] = ()

    def follow(self, route: Route) -> Result | None:
        """Steps 1 to 3 for one route. Return None if the next must be tried."""
        # A route stays open after a failure only if its sketch was too coarse, and a finer one can be drawn.
        for _ in range(2):
            if not self._is_open(route):
                break
            if not self._can_reuse(route):
                self._sketch = None
            if route.embedding is None:
                return self._from_all_rows(route)
            if route.finds_rank:
                return self.draw_until_rank_is_kept(route)
            found = self._from_sketch(route)
            if found:
                return found
        return None

    def has_choice(self) -> bool:
        """Whether more than one route is still open."""
        return sum(map(self._is_open, self.spec.routes)) > 1

    def learn(self, estimate: ConditionEstimate) -> None:
        """Take in an estimate that was made after the search began."""
        self._raise_condition(estimate.condition)
        self.sigma_min = estimate.sigma_min

    def try_without_drawing(self, route: Route) -> Result | None:
        """Steps 2 and 3, on the sketch that is held or, with none, on all of Ã."""
        if self._sketch is None:
            return self._from_all_rows(route)
        if route.finds_rank:
            return self._rank_revealing_qr(route, self._sketch)
        return self._from_sketch(route)

    def _is_open(self, route: Route) -> bool:
        """Step 1: whether nothing that is known so far rules the route out."""
        if route.copy and (route.copy in self._coarse_copies or self.system.scaling.extreme):
            return False
        return self.condition <= route.max_condition

    def _can_reuse(self, route: Route) -> bool:
        sketch = self._sketch
        if sketch is None or sketch.embedding.name != route.embedding or sketch.copy != route.copy:
            return False
        return route.factorization != "qr" or sketch.SA.dtype == self.system.dtype

    def _draw(self, route: Route, m: int, number: int) -> Sketch:
        """Apply the sketch of m rows that has this `number` in the seed's sequence, in one pass."""
        assert route.embedding is not None
        copy = self.copier.of(self.system, route.copy) if self.copier else None
        embedding = EMBEDDINGS[route.embedding](self.system.rows.outline.block_rows, m, self.spec.seed, number)
        # The transform takes half the time in single precision, which may serve a Cholesky factor in double.
        tolerates_single = _MAX_NOISE_SHARE * self.sigma_min > 2.5 * SINGLE_NOISE
        dtype = self.system.dtype
        if route.factorization != "qr" and (route.single or route.copy == "int16" or tolerates_single):
            dtype = single_of(dtype)
        with self.clock.phase("sketch"):
            SA, Sb = embedding.sketch(copy.system if copy else self.system, dtype)
        noise = copy.noise if copy else 0.0
        if dtype != self.system.dtype:
            noise = max(noise, SINGLE_NOISE)
        return Sketch(embedding, SA, Sb, route.copy, noise)

    def _from_all_rows(self, route: Route) -> Result | None:
        """Factor Ã by QR, or ÃᴴÃ by Cholesky. If the columns are dependent, pivoted Cholesky may still spare a QR."""
        system = self.system
        if self.copier:
            self.copier.blank(None)  # frees the compact copy, which this route does not read
        with self.clock.phase("factor"):
            if route.factorization == "qr" and len(system.targets.scale) > _MOST_TARGETS_IN_QR:
                exact, _ = exact_factor(system.without_b(), self.spec.rcond)
                return Factorization(system.scaling, route, exact), None
            if route.factorization == "qr":
                exact, x = exact_factor(system, self.spec.rcond)
                return Factorization(system.scaling, route, exact), x
            G = system.gram(route.precision(system.dtype))
            gram_copy = None
            if not route.single and may_deflate(system):
                gram_copy = G.copy("F")  # Cholesky overwrites G, and may break down on dependent columns
            factor = self._trusted(cholesky_skipping_zero_columns(G, system.scaling), route)
            if factor is None and gram_copy is not None and self.condition > MAX_CONDITION["cholesky64"]:
                factor = deflated_factor(gram_copy, system, self._tolerance, self._condition_limit(route))
            if factor is None:
                return None
            return Factorization(system.scaling, route, factor), None

    def _from_sketch(self, route: Route) -> Result | None:
        """Factor SÃ by QR, or its Gram matrix by Cholesky, on the assumption that it has full rank."""
        sketch = self._sketch or self._draw(route, route.m, 0)
        self._sketch = sketch
        scaling = self.system.scaling
        with self.clock.phase("factor"):
            basis: Householder | Array = sketch.SA
            factor: TriangularFactor | None
            if route.factorization == "qr":
                self._sketch = None  # the QR overwrites it
                basis = self._householder(sketch.SA)
                factor = TriangularFactor(basis.r_factor() / scaling.normalizers, scaling.normalizers)
            else:
                dtype = route.precision(self.system.dtype)
                factor = cholesky_skipping_zero_columns(gram_of(sketch.SA, dtype), scaling)
            trusted = self._trusted(factor, route, sketch.noise)
            if trusted is None:
                return None
            return self._result(route, sketch, trusted, basis)

    def draw_until_rank_is_kept(self, route: Route, first_draw: int = 0) -> Result:
        """Draw sketches, and factor each by rank-revealing QR, until one has the rank of Ã."""
        m = route.m
        for tries in range(_MAX_DRAWS):
            sketch = self._sketch or self._draw(route, m, first_draw + tries)
            self._sketch = None
            found = self._rank_revealing_qr(route, sketch)
            if found:
                return found
            if tries + 1 >= _DRAWS_BEFORE_ENLARGING:
                m = int(min(2 * m, sketch.embedding.most_rows))
            del sketch
        raise InvalidProblem("sketch_lost_rank", "Every sketch drawn lost rank that A has. Use method=direct.")

    def _rank_revealing_qr(self, route: Route, sketch: Sketch) -> Result | None:
        with self.clock.phase("factor"):
            basis = self._householder(sketch.SA)
            factor = sketched_factor(basis.r_factor(), self.system, self.spec.rcond)
            if factor is None:
                return None
            return self._result(route, sketch, factor, basis)

    def _householder(self, SA: Array) -> Householder:
        """The QR factorization of [SÃ; D]. The transposes keep it in column order."""
        if self.system.damped:
            SA = np.concatenate([SA.T, np.diag(self.system.scaling.damping)], axis=1).T
        return RestorableQr(np.asfortranarray(SA))

    def _result(self, route: Route, sketch: Sketch, factor: DenseFactor, basis: Householder | Array) -> Result:
        factorization = Factorization(self.system.scaling, route, factor, sketch.embedding, basis)
        if not sketch.Sb.size:
            return factorization, None
        return factorization, factorization.sketched_solution(sketch.Sb)

    @property
    def _tolerance(self) -> RankTolerance:
        return RankTolerance(self.system.scaling, self.system.scaling.normalizers, self.spec.rcond)

    def _condition_limit(self, route: Route) -> float:
        """The route's limit or, if it is less, a tenth of the condition number at which `rcond` drops a direction."""
        return min(route.max_condition, 0.1 / self.spec.rcond)

    def _trusted(self, factor: TriangularFactor | None, route: Route, noise: float = 0.0) -> DenseFactor | None:
        """Step 3: return the factor if it is sound. `factor` is None after a breakdown, and `noise` is the sketch's."""
        if factor is None:
            self._raise_condition(_BREAKDOWN * MAX_CONDITION[route.factorization])
            return None
        condition = self._condition_if_spoilt(factor, route, noise)
        if condition is not None:
            self._raise_condition(condition)
            return None
        return drop_zero_columns(factor, self._tolerance)

    def _raise_condition(self, lower_bound: float) -> None:
        self.condition = max(self.condition, lower_bound)

    def _condition_if_spoilt(self, factor: TriangularFactor, route: Route, noise: float) -> float | None:
        """Return None for a sound factor, or else a lower bound on the condition number. A factor is sound if:

        1. the sketch's rounding, `noise`, is well under σ_min. If not, the sketch is dropped too;
        2. its condition number is within the route's limit;
        3. it keeps no direction that `rcond` would drop;
        4. ‖Ãv‖ is near σ_min for its last singular vector v. That takes a pass, so it is checked only in doubt.
        """
        limit = self._condition_limit(route)
        past_this_route = 1.01 * route.max_condition
        if not noise <= _MAX_NOISE_SHARE * factor.sigma_min:
            self._sketch = None
            self.sigma_min = 0.0
            if noise != SINGLE_NOISE:
                self._coarse_copies = (*self._coarse_copies, route.copy)
            return factor.condition / _DISTORTION
        if not factor.condition <= limit:
            return max(past_this_route, factor.condition / _DISTORTION)
        has_qr = self.spec.routes[-1].finds_rank
        if needs_rank(factor, self.system, self.spec.rcond, has_qr):
            return np.inf
        if factor.condition < limit / 10 and 2 * noise * self.system.width**0.5 < factor.sigma_min:
            return None
        # Near the limit, or if many columns were rounded alike, noise could pass for the least singular value of a
        # matrix that has a null space. So measure that direction on A itself.
        _, squared_norms = self.system.normal_product(factor.smallest_singular_vector())
        measured_sigma = float(np.sqrt(squared_norms[0]))
        if measured_sigma >= factor.sigma_min / 3:
            return None
        return max(past_this_route, factor.sigma_max / max(_DISTORTION * measured_sigma, 1e-300))
