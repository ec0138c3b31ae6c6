"""From the outcome of a solve to the `Solution`, in the caller's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bounds.box import Box
from ..core.arrays import Array, squared_norms
from ..core.clock import Clock
from ..core.errors import InvalidProblem
from ..core.options import Options
from ..core.solution import Diagnostics, Notice, Rates, Solution, Statistics, Step
from ..factorization.routes import Route
from ..methods import Method
from ..planning.planner import NoMeat
from ..preconditioners.free_set import FreeSetFactors
from ..problem.locate import Located
from .bounded_statistics import held_statistics
from .estimators import covariance_matrices
from .inference import Inference, infer
from .notices import notices, of_bounds, of_statistics
from .outcome import Outcome
from .statistics import FittedProblem, fit_statistics

_FACTORIZATIONS = {
    "cholesky32": "a single-precision Cholesky",
    "cholesky64": "a double-precision Cholesky",
    "qr": "a Householder QR",
}


@dataclass(frozen=True)
class _Coefficients:
    """In the caller's units, each with a last axis for the right-hand sides."""

    x: Array
    intercept: Array | None
    error_bounds: Array | None = None
    intercept_error_bound: Array | None = None

    @classmethod
    def of(cls, outcome: Outcome) -> "_Coefficients":
        extended = outcome.refined.extended
        if extended is None:
            return cls(*outcome.system.to_caller(outcome.point.x))
        if outcome.system.scaling.intercept:
            return cls(extended.x[:-1], extended.x[-1], extended.bounds[:-1], extended.bounds[-1])
        return cls(extended.x, None, extended.bounds)


@dataclass(frozen=True)
class Reporter:
    options: Options
    names: Sequence[str] | None
    located: Located
    clock: Clock
    box: Box | None = None
    no_meat: NoMeat | None = None

    def solution(self, outcome: Outcome, reference: Outcome | None, why: str) -> Solution:
        """`reference` is a direct solve, for the statistics and the true errors. `why` explains the route."""
        options = self.options
        system = outcome.system
        factorization = outcome.prepared.factorization
        embedding = factorization.embedding
        found = _Coefficients.of(outcome)
        if not np.isfinite(found.x).all() and outcome.status != "diverged":
            raise InvalidProblem("overflow", "The solution is past the range of a float. Scale b down or A up.")
        warnings = [*self.located.notices, *notices(outcome, options, self.names, self.located.roundoff)]

        active_bounds = None
        if self.box:
            x, active_bounds = self.box.placed(found.x, outcome.point.x, system)
            found = replace(found, x=x)
            warnings += of_bounds(outcome, active_bounds, options, self.names)
        statistics = None
        if reference and options.wants_statistics:
            statistics = self._statistics(outcome, reference, found, warnings)
        residuals = None
        if "residuals" in options.include:
            residuals = system.residuals(outcome.point.x)
        iterates = None
        if "iterates" in options.include:
            iterates = system.in_callers_units(np.array(outcome.history.iterates))[:, : len(found.x)]
        rates = Rates(None, None)
        if outcome.schedule:
            rates = Rates(outcome.schedule.rate, outcome.history.observed_rate())
        # A sketch that lost rank may have been enlarged.
        sketch_size = embedding.m if embedding else 0

        return Solution(
            x=self._shaped(found.x),
            column_names=None if self.names is None else list(self.names),
            intercept=self._shaped(found.intercept),
            status=outcome.status,
            method=outcome.method.name,
            embedding=embedding.name if embedding else None,
            sketch_size=embedding.m if embedding else None,
            seed=outcome.prepared.spec.seed,
            reason=reason(options, outcome.method, factorization.route, sketch_size, why),
            finished_by=outcome.method.name if outcome.rescued_at is None else "cg",
            rates=rates,
            history=self._history(outcome, reference),
            iterates=self._shaped(iterates),
            statistics=statistics,
            residuals=self._shaped(residuals),
            warnings=warnings,
            error_bounds=self._shaped(found.error_bounds),
            intercept_error_bound=self._shaped(found.intercept_error_bound),
            ridge=options.least_ridge,
            active_bounds=self._shaped(active_bounds),
            diagnostics=self._diagnostics(outcome),
        )

    def _shaped(self, values: Array | None) -> Any:
        """Without the last axis, which is for the right-hand sides, if b was given with one dimension."""
        if values is None:
            return None
        if not self.located.flat:
            return np.ascontiguousarray(values)
        if values.ndim == 1:
            return values[0].item()
        return np.ascontiguousarray(values[..., 0])

    def _diagnostics(self, outcome: Outcome) -> Diagnostics:
        system = outcome.system
        outline = system.rows.outline
        factorization = outcome.prepared.factorization
        preconditioner = outcome.preconditioner
        rank = None
        scaled_condition = None
        if preconditioner.rank_is_known:
            rank = preconditioner.rank - int(system.scaling.intercept)
            scaled_condition = preconditioner.condition
        return Diagnostics(
            rows=outline.rows,
            columns=outline.columns,
            rank=rank,
            condition_number=factorization.condition_number,
            scaled_condition_number=scaled_condition,
            residual_norm=self._shaped(np.sqrt(outcome.point.rss) / system.targets.scale),
            backward_error=self._shaped(outcome.criterion.backward_error(outcome.point)),
            iterations=outcome.history.steps,
            passes=system.rows.passes,
            factorization=factorization.route.factorization,
            factor_reused=outcome.prepared.reused,
            engine=outline.engine,
            seconds=self.clock.seconds(),
            copy=factorization.route.copy,
            exact_steps=sum(outcome.history.exact[1:]),
            preconditioner=factorization.route.preconditioner,
            effective_dimension=preconditioner.effective_dimension,
        )

    def _history(self, outcome: Outcome, reference: Outcome | None) -> list[Step]:
        history = outcome.history
        residual_norms = history.residual_norms().tolist()
        if history.last_clear_step is None:
            return [Step(t, residual, None, None, None) for t, residual in enumerate(residual_norms)]
        true_errors: Sequence[float | None] = [None] * len(residual_norms)
        if reference and "errors" in self.options.include:
            true_errors = _true_errors(outcome, reference)
        return [
            Step(t, residual, history.relative_error(t), history.predicted[t], true_errors[t])
            for t, residual in enumerate(residual_norms)
        ]

    def _statistics(
        self, outcome: Outcome, reference: Outcome, found: _Coefficients, warnings: list[Notice]
    ) -> Statistics:
        options = self.options
        d = len(found.x)
        has_intercept = found.intercept is not None
        factor = reference.preconditioner
        factorization = reference.prepared.factorization
        fitted = FittedProblem.of(outcome.system, factorization, outcome.point, reference.point, self.no_meat)
        if self.box and isinstance(factor, FreeSetFactors):
            inside = (self.box.lower < found.x) & (found.x < self.box.upper)
            fit = held_statistics(fitted, factor, inside, options)
        else:
            fit = fit_statistics(fitted, factor, options, np.arange(found.x.shape[1]))
        statistics = Statistics(
            standard_errors=self._shaped(fit.errors[:d]),
            intercept_standard_error=self._shaped(fit.errors[d]) if has_intercept else None,
            residual_std=self._shaped(fit.residual_std),
            r_squared=self._shaped(fit.r_squared),
            degrees_of_freedom=fit.degrees_of_freedom,
            adjusted_r_squared=self._shaped(fit.adjusted_r_squared),
            covariance=options.covariance,
            clusters=fit.clusters,
            confidence=options.confidence,
        )
        if fit.roots is not None:
            statistics = replace(statistics, covariance_matrix=self._shaped(covariance_matrices(fit.roots, fit.errors)))
        inference = None
        if fit.f_test:
            estimates = found.x if found.intercept is None else np.vstack([found.x, found.intercept])
            inference = infer(estimates, fit, options.confidence)
            statistics = replace(self._with_tests(statistics, inference, d), covariance_root=self._shaped(fit.roots))
        warnings += of_statistics(fit, inference, options, d, self.names)
        return statistics

    def _with_tests(self, statistics: Statistics, inference: Inference, d: int) -> Statistics:
        statistics = replace(
            statistics,
            t_values=self._shaped(inference.t[:d]),
            p_values=self._shaped(inference.p[:d]),
            confidence_intervals=self._shaped(inference.intervals[:d]),
            f_statistic=self._shaped(inference.f),
            f_p_value=self._shaped(inference.f_p),
            f_degrees_of_freedom=self._shaped(inference.f_freedom),
        )
        if not self.options.intercept:
            return statistics
        return replace(
            statistics,
            intercept_t_value=self._shaped(inference.t[d]),
            intercept_p_value=self._shaped(inference.p[d]),
            intercept_confidence_interval=self._shaped(inference.intervals[d]),
        )


def _true_errors(outcome: Outcome, reference: Outcome) -> list[float | None]:
    """‖A(xₜ − x*)‖² / ‖A(x₀ − x*)‖² for each t. The reference's R stands in for A, so this reads no rows."""
    factor = reference.prepared.factorization.factor
    errors = []
    for x in outcome.history.iterates:
        gap = factor.R @ ((x - reference.point.x) * factor.normalizers[:, None])
        errors.append(outcome.history.combined(squared_norms(gap)))
    return [error / errors[0] if errors[0] else None for error in errors]


def _what_is_factored(route: Route, m: int) -> str:
    if route.preconditioner == "diagonal":
        return "the norms of the columns as its preconditioner, and no factorization"
    if route.preconditioner == "fixed_effects":
        return f"{_FACTORIZATIONS[route.factorization]} factorization of the other columns, less their means by level"
    factored = f"a sketch of {m} rows" if m else "all of A"
    if route.preconditioner == "woodbury":
        factored += ", applied by the Woodbury identity"
    if route.preconditioner == "dual":
        factored = f"the rows of A, on a sketch of {m} columns" if m else "the rows of A"
    return f"{_FACTORIZATIONS[route.factorization]} factorization of {factored}"


def reason(options: Options, method: Method, route: Route, sketch_size: int, why: str) -> str:
    """The sentences that say which method ran, why, and on what."""
    how = f"It uses {_what_is_factored(route, sketch_size)}"
    if route.copy:
        how += f", and takes most steps on an {route.copy} copy of A"
    if options.method != "auto":
        return f"The {method.name} method was asked for. {how}."
    return f"The {method.name} method was chosen because {why or 'it is the fastest way to the accuracy asked'}. {how}."
