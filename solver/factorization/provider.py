"""Gives a solve its factorizations. This is the only code that reads or writes the cache.

With no cache, `FactorProvider.prepare` only calls `prepare.build`, which is the place to read next.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from ..core.arrays import Array
from ..core.cache import FactorCache
from ..core.clock import Clock
from ..core.context import Context
from ..core.errors import InvalidProblem
from ..matrices.compact import Compact
from ..preconditioners.shifted import FactorProducts
from ..problem.compact_copy import Copier
from ..problem.equilibration import equilibrate_targets, with_ridge
from ..problem.rows import Rows
from ..problem.system import System
from .cache_keys import FactorKey, find_ancestor, find_scaling
from .prepare import PreparedProblem, build
from .result import Factorization, FactorSpec
from .ridge_update import damped
from .row_update import updated
from .solve_cache import COPY_SHARE, RIDGE_SHARE, SolveCache

#: Factoring without the ridge helps later ridges, but may need a slower route. That route may take this many seconds,
#: or this many times as long as the quickest if that is more.
_MOST_UNDAMPED_SECONDS = 1.0
_MOST_UNDAMPED_SLOWDOWN = 10.0


@dataclass(frozen=True)
class FactorProvider:
    """The source of every factorization of one problem, which is given by its rows and weights."""

    rows: Rows
    weights: Any
    context: Context
    clock: Clock
    #: What the batches of this solve share, if it has any.
    shared: SolveCache | None = None
    #: What `products` last returned, as a list of at most one.
    _products: list[FactorProducts] = field(default_factory=list)
    #: The problem scaled for no ridge, if an earlier stage has done that.
    scaled: System | None = None

    def prepare(self, spec: FactorSpec, system: System | None = None) -> PreparedProblem:
        """Get the factorization from the cache; or else update one that is there; or else build it.

        Give `system` for a second factorization of one problem, which must be in the same coordinates as the first.
        """
        if system is None and self.scaled:
            system = with_ridge(self.scaled, spec.ridge)
        if self.shared is not None:
            return _CachedMatrix(self, self.shared, self._name).prepare(spec, system)
        cache = self.context.cache
        name = self.context.cache_key
        if cache is None or name is None:
            return build(self.rows, spec, system, Copier(self.rows, self.clock), self.clock, self.context.column_names)
        return _CachedMatrix(self, cache, name).prepare(spec, system)

    def sharing(self, many_ridges: bool) -> "FactorProvider":
        """Return a provider that keeps its factorizations for the next batch. `many_ridges` is as in `SolveCache`."""
        if self.shared is not None:
            return self
        lasting = None if self.context.cache_key is None else self.context.cache
        return replace(self, shared=SolveCache(lasting, many_ridges))

    def for_targets(self, rows: Rows, targets: Array) -> "FactorProvider":
        """Return the provider for a batch, whose `rows` have only these right-hand sides."""
        scaled = self.scaled.for_targets(rows, targets) if self.scaled else None
        return replace(self, rows=rows, scaled=scaled)

    def keep_only(self, ridge: float) -> None:
        """Let go of what was kept for the batches with other ridges."""
        self._products.clear()
        if self.shared is not None:
            self.shared.keep_only(self._name, ridge)

    def products(self, factorization: Factorization) -> FactorProducts:
        """Return what many right-hand sides share of this factor, such as H. It is kept until the factor changes."""
        if not self._products or self._products[0].factor is not factorization.factor:
            self._products[:] = [FactorProducts(factorization.factor, factorization.scaling.damping)]
        return self._products[0]

    @property
    def _name(self) -> str:
        return self.context.cache_key or ""


class _CachedMatrix:
    """The entries of the cache for one matrix: its factorizations by `FactorKey`, and its compact copies."""

    def __init__(self, provider: FactorProvider, cache: FactorCache, name: str) -> None:
        self._rows = provider.rows
        self._weights = provider.weights
        self._context = provider.context
        self._clock = provider.clock
        self._cache = cache
        self._name = name

    def prepare(self, spec: FactorSpec, system: System | None) -> PreparedProblem:
        key = FactorKey.of(self._rows.outline, self._weights, spec)
        prepared = self._get(key, spec, system)
        can_update = spec.routes[0].preconditioner == "dense"
        if prepared is None and can_update and spec.ridge and self._cache.expects_other_ridges:
            prepared = self._update_ridge(key, spec, system)
        if prepared is None and can_update and self._context.grows and not spec.ridge:
            system = system or self._shared_system(key)
            prepared = self._update_rows(key, spec, system)
        return prepared or self._build(key, spec, system)

    def _get(self, key: FactorKey, spec: FactorSpec, system: System | None) -> PreparedProblem | None:
        factorization: Factorization | None = self._cache.get(self._name, key)
        if factorization is None:
            return None
        if system is None:
            with self._clock.phase("read"):
                system = equilibrate_targets(self._rows, factorization.scaling)
        if system is None or not factorization.scaling.agrees(system.scaling):
            self._cache.drop(self._name, key)
            return None
        return self._reused(system, spec, factorization, self._copier())

    def _update_ridge(self, key: FactorKey, spec: FactorSpec, system: System | None) -> PreparedProblem | None:
        """Add the ridge to the factorization with none, which is cached so that the next ridge can start from it."""
        undamped_spec = replace(spec, ridge=0.0)
        most_seconds = max(_MOST_UNDAMPED_SECONDS, _MOST_UNDAMPED_SLOWDOWN * spec.routes[0].seconds)
        cheap_routes = tuple(route for route in spec.routes if route.seconds <= most_seconds)
        known = self._cache.get(self._name, FactorKey.of(self._rows.outline, self._weights, undamped_spec))
        if known is None or known.route not in cheap_routes:
            undamped_spec = replace(undamped_spec, routes=cheap_routes)
        try:
            undamped = self.prepare(undamped_spec, None)
            with self._clock.phase("factor"):
                prepared = replace(damped(undamped, spec.ridge), spec=spec)
        except InvalidProblem:  # without its ridge, A may need a route that is not open to it
            return None
        if system and not prepared.system.scaling.agrees(system.scaling):
            return None
        if prepared.factorization.nbytes <= RIDGE_SHARE * self._cache.max_bytes:
            self._put(key, prepared.factorization)
        return prepared

    def _shared_system(self, key: FactorKey) -> System | None:
        """Return the problem in the scaling of a cached factorization of these rows, if a new one could differ."""
        cached = self._factorizations()
        scaling = find_scaling(cached, key)
        if scaling is None or not (scaling.grown or find_ancestor(cached, key, self._weights)):
            return None
        with self._clock.phase("read"):
            return equilibrate_targets(self._rows, scaling)

    def _update_rows(self, key: FactorKey, spec: FactorSpec, system: System | None) -> PreparedProblem | None:
        """Add the appended rows to the factorization of the earlier ones, and drop that if this one replaces it."""
        ancestor = find_ancestor(self._factorizations(), key, self._weights)
        if ancestor is None:
            return None
        copier = self._copier()
        update = updated(ancestor, self._rows, spec, copier, self._clock, system)
        if key.has_same_routes(ancestor.key):
            self._drop_with_its_ridges(ancestor.key)
        if update is None:
            return None
        system, factorization = update
        self._put(key, factorization)
        return self._reused(system, spec, factorization, copier)

    def _build(self, key: FactorKey, spec: FactorSpec, system: System | None) -> PreparedProblem:
        copier = self._copier()
        prepared = build(self._rows, spec, system, copier, self._clock, self._context.column_names)
        self._put_copy(copier.matrix)
        self._put(key, prepared.factorization)
        if prepared.factorization.embedding:
            return prepared
        # A later call will not have the Q of this QR, and both must give the same x.
        return replace(prepared, start=None)

    def _reused(
        self, system: System, spec: FactorSpec, factorization: Factorization, copier: Copier
    ) -> PreparedProblem:
        copy = copier.of(system, factorization.route.copy)
        self._put_copy(copier.matrix)
        return PreparedProblem(system, spec, factorization, copy, reused=True)

    def _factorizations(self) -> dict[FactorKey, Factorization]:
        return {key: value for key, value in self._cache.under(self._name) if isinstance(key, FactorKey)}

    def _put(self, key: FactorKey, factorization: Factorization) -> None:
        self._cache.put(self._name, key, factorization, factorization.nbytes)

    def _drop_with_its_ridges(self, key: FactorKey) -> None:
        for other in self._factorizations():
            if other == key or (other.outline == key.outline and other.spec.ridge):
                self._cache.drop(self._name, other)

    def _copier(self) -> Copier:
        return Copier(self._rows, self._clock, self._usable_copies())

    def _usable_copies(self) -> list[Compact]:
        """Return the cached compact copies of these rows and, if the matrix grows, of its first rows."""
        rows = self._rows.outline.rows
        copies = [value for _, value in self._cache.under(self._name) if isinstance(value, Compact)]
        return [copy for copy in copies if copy.shape[0] == rows or (self._context.grows and copy.shape[0] < rows)]

    def _put_copy(self, copy: Compact | None) -> None:
        if copy is None or copy.nbytes > COPY_SHARE * self._cache.max_bytes:
            return
        key = copy.kind, copy.shape[0]
        if self._cache.get(self._name, key) is not None:
            return
        for shorter in self._usable_copies():
            if shorter.kind == copy.kind:
                self._cache.drop(self._name, (shorter.kind, shorter.shape[0]))
        self._cache.put(self._name, key, copy, copy.nbytes)
