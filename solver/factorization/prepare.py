"""Scales a problem and builds its preconditioner. The steps are in `problem/equilibration.py` and `factorize.py`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ..core.arrays import Array
from ..core.clock import Clock
from ..core.solution import PreconditionerName
from ..preconditioners.base import Preconditioner
from ..preconditioners.dense import DenseFactor
from ..problem.compact_copy import CompactCopy, Copier
from ..problem.equilibration import equilibrate
from ..problem.rows import Rows
from ..problem.system import System
from ..problem.thin import equilibrate_thin
from .condition_estimate import ConditionEstimate, SampledCondition, passes_screen, sample_condition
from .diagonal import build_diagonal
from .dual import build_dual
from .factorize import factorize
from .fixed_effects import build_fixed_effects
from .result import Factorization, FactorSpec
from .routes import Route
from .woodbury import build_woodbury, rule_out_by_sample

#: Builds a kind of preconditioner by `spec.routes[0]`, with the first iterate if that comes for free. It may raise
#: `FallsShort`.
Builder = Callable[[System, FactorSpec, Clock, Copier], tuple[Factorization, Array | None]]

_BUILDERS: dict[PreconditionerName, Builder] = {
    "diagonal": build_diagonal,
    "fixed_effects": build_fixed_effects,
    "dual": build_dual,
    "woodbury": build_woodbury,
}


@dataclass(frozen=True)
class PreparedProblem:
    """A problem that is ready for its steps."""

    system: System
    spec: FactorSpec
    factorization: Factorization
    copy: CompactCopy | None = None
    #: The first iterate, if it is known already. Otherwise it is `Factorization.start`.
    start: Array | None = None
    #: Whether the factorization came from the cache.
    reused: bool = False

    @property
    def preconditioner(self) -> Preconditioner:
        return self.factorization.preconditioner

    def with_factor(self, factor: DenseFactor, start: Array) -> "PreparedProblem":
        return replace(self, factorization=replace(self.factorization, preconditioner=factor), start=start)


def build(
    rows: Rows, spec: FactorSpec, system: System | None, copier: Copier, clock: Clock, names: Sequence[str] | None
) -> PreparedProblem:
    """Scale the problem, unless `system` has done so, and factor it by the first route that can be trusted.

    Where it is cheap, a sample of the rows first guesses the condition number, so that no compact copy is written and
    no route is tried that is sure to fail. If a smaller sample, the screen, looks well-conditioned, that guess is put
    off until a route has failed. `copier` makes the compact copy, which is A rounded to integers so that steps read
    less memory. `names` are those of the columns, for messages.
    """
    first_route = spec.routes[0]
    if first_route.preconditioner != "dense":
        return _build_other_kind(rows, spec, system, copier, clock, names)
    if first_route.one_pass and system is None:
        return _build_thin(rows, spec, clock, copier, names)
    sample = None
    is_put_off = False
    if first_route.probe:
        with clock.phase("factor"):
            is_put_off = passes_screen(rows, spec.intercept, spec.ridge)
            if not is_put_off:
                sample = sample_condition(rows, spec.intercept, spec.ridge)
    system = system or _scaled(rows, spec, _likely_route(spec, sample), copier, clock, names)
    estimate = _confirmed_estimate(sample, system, spec, copier, clock)
    after_failure = partial(_late_estimate, system, spec, copier, clock) if is_put_off else None
    factorization, start = factorize(system, spec, clock, copier, estimate, after_failure)
    return PreparedProblem(system, spec, factorization, copier.of(system, factorization.route.copy), start)


def _build_other_kind(
    rows: Rows, spec: FactorSpec, system: System | None, copier: Copier, clock: Clock, names: Sequence[str] | None
) -> PreparedProblem:
    """`build`, for a preconditioner with no dense factor."""
    route = spec.routes[0]
    if route.probe:  # only Woodbury's asks for that
        with clock.phase("factor"):
            rule_out_by_sample(rows, spec)
    system = system or _scaled(rows, spec, route, copier, clock, names)
    factorization, start = _BUILDERS[route.preconditioner](system, spec, clock, copier)
    return PreparedProblem(system, spec, factorization, copier.of(system, factorization.route.copy), start)


def _build_thin(
    rows: Rows, spec: FactorSpec, clock: Clock, copier: Copier, names: Sequence[str] | None
) -> PreparedProblem:
    """`build`, where one pass gives the scaling, the Gram matrix and Ãᴴb̃, and so the first iterate."""
    with clock.phase("read"):
        system, with_sums = equilibrate_thin(rows, spec.intercept, spec.ridge, names)
    factorization, start = factorize(with_sums, spec, clock, copier)
    if start is None:
        start = factorization.start(with_sums)
    return PreparedProblem(system, spec, factorization, copier.of(system, factorization.route.copy), start)


def _likely_route(spec: FactorSpec, sample: SampledCondition | None) -> Route:
    """Return the first route that is trusted at the condition number that the sample suggests."""
    for route in spec.routes:
        if sample is None or sample.guess <= route.max_condition:
            return route
    return spec.routes[0]


def _scaled(
    rows: Rows, spec: FactorSpec, route: Route, copier: Copier, clock: Clock, names: Sequence[str] | None
) -> System:
    """Equilibrate, in a pass that also writes the route's compact copy."""
    blank_copy = copier.blank(route.copy)
    with clock.phase("read"):
        return equilibrate(rows, spec.intercept, spec.ridge, names, blank_copy)


def _late_estimate(system: System, spec: FactorSpec, copier: Copier, clock: Clock) -> ConditionEstimate:
    """Take the sample that was put off, now that the first route has failed."""
    with clock.phase("factor"):
        sample = sample_condition(system.rows, spec.intercept, spec.ridge)
    if _likely_route(spec, sample).copy != spec.routes[0].copy:
        copier.blank(None)  # drops the compact copy, whose rounding would hide a small singular value
    return _confirmed_estimate(sample, system, spec, copier, clock)


def _confirmed_estimate(
    sample: SampledCondition | None, system: System, spec: FactorSpec, copier: Copier, clock: Clock
) -> ConditionEstimate:
    """Confirm the sample's guess on all the rows, if it would rule out the first route."""
    if sample is None or sample.guess <= spec.routes[0].max_condition / 2:
        return ConditionEstimate()
    doubtful_limits = [route.max_condition for route in spec.routes if route.max_condition / 2 < sample.guess]
    with clock.phase("factor"):
        return sample.bounds(_quickest_to_read(system, copier), enough=max(doubtful_limits))


def _quickest_to_read(system: System, copier: Copier) -> System:
    if system.scaling.extreme:
        return system
    copy = copier.current(system)
    return copy.system if copy else system
