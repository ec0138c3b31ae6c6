"""Follows the planned routes until one gives a factor that can be trusted, or takes it from the cache."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from solver.arrays import Array
from solver.clock import Clock
from solver.context import Context
from solver.embeddings import EMBEDDINGS, Embedding
from solver.errors import InvalidProblem, LimitExceeded
from solver.factors.base import Factor
from solver.factors.cholesky import cholesky_factor, gram_of, least_condition
from solver.factors.condition import condition_as_sent
from solver.factors.rank import exact_factor, sketched_factor
from solver.factors.truncated import Truncated
from solver.kernels.householder import Householder
from solver.matrices.frame import Frame
from solver.planning.routes import Route
from solver.system import System

#: Draws of a sketch that lost rank before it is enlarged, and in all.
_SAME_SIZE, _MOST_DRAWS = 3, 12


@dataclass(frozen=True)
class Prepared:
    """All that depends on A but not on b."""

    route: Route
    factor: Factor
    frame: Frame = field(repr=False)
    embedding: Embedding | None = None
    #: What turns Sb̃ into the sketched solution: the QR of SÃ, or SÃ itself.
    basis: Householder | Array | None = None

    @cached_property
    def condition_number(self) -> float:
        return condition_as_sent(self.factor, self.frame)

    @property
    def nbytes(self) -> int:
        return self.factor.nbytes + (0 if self.basis is None else self.basis.nbytes)

    def sketched_solution(self, Sb: Array) -> Array:
        assert self.basis is not None
        if isinstance(self.basis, Householder):
            return self.factor.fit(self.basis.project(Sb))
        return self.factor.solve((Sb.conj().T @ self.basis).conj().T)


@dataclass
class Preparer:
    system: System
    seed: int
    rcond: float
    clock: Clock
    reused: bool = False
    #: Sb̃ after a sketch, or the solution after an exact QR, if it came along for free.
    _from_b: Array | None = None
    _draws: int = 0

    def cached(self, routes: Sequence[Route], context: Context, key: Hashable) -> Prepared:
        """`key` must hold everything but the routes, the seed and `rcond` that the factor depends on."""
        if context.cache is None or context.cache_key is None:
            return self.first_sound(routes)
        key = key, tuple(routes), self.seed if any(route.embedding for route in routes) else None, self.rcond
        prepared: Prepared | None = context.cache.get(context.cache_key, key)
        self.reused = prepared is not None
        if prepared is None:
            prepared = self.first_sound(routes)
            context.cache.put(context.cache_key, key, prepared, prepared.nbytes)
        if prepared.embedding is None or self.reused:
            # A later call will not have the Q of an exact QR, and both must give the same x.
            self._from_b = None
        self._draws = prepared.embedding.draw + 1 if prepared.embedding else 0
        return prepared

    def first_sound(self, routes: Sequence[Route]) -> Prepared:
        condition = 1.0
        if routes[0].probe:
            with self.clock.phase("factor"):
                single = routes[0].precision(self.system.dtype) if routes[0].single else None
                condition = least_condition(self.system, single, routes[0].max_condition)
        for route in routes:
            if condition > route.max_condition:
                continue
            if prepared := self._sketched(route) if route.embedding else self._whole(route):
                return prepared
            condition = 1.01 * route.max_condition
        raise LimitExceeded("memory_bytes", "A is ill-conditioned, and the QR that it needs does not fit in memory.")

    def start(self, prepared: Prepared) -> Array:
        """The sketched solution, or for a direct route the direct one."""
        system = self.system
        if prepared.embedding is None:
            if self._from_b is not None:
                return self._from_b
            zero = np.zeros((system.width, system.rows.outline.targets), system.dtype)
            return prepared.factor.solve(system.descent(zero)[0])
        if self._from_b is None:
            dtype = prepared.route.precision(system.dtype)
            self._from_b = prepared.embedding.sketch(system.rows, system.frame, dtype, design=False)[1]
        return prepared.sketched_solution(self._from_b)

    def another(self, prepared: Prepared) -> Factor:
        """The factor of the next sketch from the same seed."""
        fresh = self.first_sound([replace(prepared.route, factorization="qr", max_condition=np.inf, probe=False)])
        scaled = isinstance(prepared.factor, Truncated) and prepared.factor.scaled_norm
        return (self.with_scaled_norm(fresh) if scaled else fresh).factor

    def with_scaled_norm(self, prepared: Prepared) -> Prepared:
        """`prepared`, but with the minimum norm taken on unit-norm columns."""
        self._from_b = None
        if not isinstance(prepared.factor, Truncated):
            return prepared
        return replace(prepared, factor=prepared.factor.with_scaled_norm(self.system.frame))

    def _limit(self, route: Route) -> float:
        return min(route.max_condition, 0.1 / self.rcond)

    def _whole(self, route: Route) -> Prepared | None:
        system, self._from_b = self.system, None
        factor: Factor | None
        with self.clock.phase("factor"):
            if route.factorization == "qr":
                factor, self._from_b = exact_factor(system, self.rcond, targets=True)
            else:
                factor = cholesky_factor(system.gram(route.precision(system.dtype)), system, self._limit(route))
        return Prepared(route, factor, system.frame) if factor else None

    def _sketched(self, route: Route) -> Prepared | None:
        assert route.embedding is not None
        system, m = self.system, route.m
        for attempt in range(_MOST_DRAWS):
            embedding = EMBEDDINGS[route.embedding](system.rows.outline.block_rows, m, self.seed, self._draws)
            with self.clock.phase("sketch"):
                SA, self._from_b = embedding.sketch(system.rows, system.frame, route.precision(system.dtype))
            with self.clock.phase("factor"):
                if route.factorization != "qr":
                    quick = cholesky_factor(gram_of(SA), system, self._limit(route))
                    self._draws += quick is not None
                    return Prepared(route, quick, system.frame, embedding, SA) if quick else None
                if system.damped:
                    SA = np.concatenate([SA.T, np.diag(system.frame.damping)], axis=1).T
                basis = Householder(np.asfortranarray(SA))
                self._draws += 1
                if factor := sketched_factor(basis.triangle(), system, self.rcond):
                    return Prepared(route, factor, system.frame, embedding, basis)
            if attempt + 1 >= _SAME_SIZE:
                m = int(min(2 * m, embedding.most_rows))
        raise InvalidProblem("sketch_lost_rank", "Every sketch drawn lost rank that A has. Use method=direct.")
