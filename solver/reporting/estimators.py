"""The classical and the robust estimates of the noise, and what follows from each: errors, F test and covariance."""

from abc import ABC, abstractmethod

import numpy as np

from ..core.arrays import Array, norms, safe_divide
from ..core.options import Covariance, Options
from ..problem.system import System
from .covariances import UnitCovariance
from .sandwich import MeatOrder, cluster_sandwich, row_sandwich
from .wald import FTest, Hypothesis, NoTest, explained_squares


class Estimator(ABC):
    """`noise` is for all the right-hand sides. The methods are for those that it was given as `targets`."""

    #: Each standard error over that for a noise of variance 1, in b̃'s units, of shape (unknowns, k).
    noise: Array
    clusters: int | None = None

    @abstractmethod
    def f_test(self, hypothesis: Hypothesis, negligible_noise: Array) -> FTest:
        """`negligible_noise` is the size of a score that rounding alone could leave."""

    @abstractmethod
    def roots(self) -> Array:
        """Return a square L, in the caller's units, for each covariance LLᴴ. They are stacked on the last axis."""


class Classical(Estimator):
    """The noise has one variance in every row. `variances` has its estimate for each right-hand side."""

    def __init__(self, system: System, covariance: UnitCovariance, variances: Array, targets: Array) -> None:
        self._covariance = covariance
        self._variances = variances[targets]
        self._target_scales = system.targets.scale[targets]
        self.noise = np.broadcast_to(np.sqrt(variances), (system.width, len(variances)))

    def f_test(self, hypothesis: Hypothesis, negligible_noise: Array) -> FTest:
        restrictions = hypothesis.restrictions
        statistic = explained_squares(hypothesis.fitted, hypothesis.constant) / (restrictions * self._variances)
        return FTest(statistic, np.full(len(statistic), restrictions))

    def roots(self) -> Array:
        assert self._covariance.root is not None
        noise = np.sqrt(self._variances) / self._target_scales
        return np.asarray(_square(self._covariance.root())[:, :, None] * noise)


class Robust(Estimator):
    """A sandwich of the residuals at x, which have f degrees of freedom. `condition` is that of the factor.

    `hypothesis` is the one that `f_test` will be given, if it is to be called.
    """

    def __init__(
        self,
        system: System,
        covariance: UnitCovariance,
        x: Array,
        f: float,
        condition: float,
        options: Options,
        targets: Array,
        hypothesis: Hypothesis | None,
    ) -> None:
        self._meat = covariance.meat()
        self._target_scales = system.targets.scale[targets]
        order = MeatOrder(self._meat, targets[:0])
        if options.wants_covariance_matrix:
            order = MeatOrder(self._meat, targets)
        elif hypothesis and not np.isnan(f):
            order = MeatOrder(self._meat, targets, least_clusters=hypothesis.restrictions + 1)

        bread = covariance.bread()
        if options.covariance == "cluster":
            sandwich = cluster_sandwich(system, x, bread, order)
        else:
            sandwich = row_sandwich(system, x, bread, order, options.covariance, condition)
        self._sandwich = sandwich
        self.clusters = sandwich.clusters
        self._correction = _small_sample_correction(options.covariance, system.scaling.counted_rows, f, self.clusters)
        variances = bread.variances(sandwich.bread_sums)
        self.noise = np.sqrt(variances) * safe_divide(bread.scales, covariance.standard_errors)[:, None]
        self.noise *= self._correction**0.5

    def f_test(self, hypothesis: Hypothesis, negligible_noise: Array) -> FTest:
        k = len(negligible_noise)
        restrictions = hypothesis.restrictions
        statistic = np.full(k, np.nan)
        obstacles: set[NoTest] = set()
        for target in range(k):
            floor = negligible_noise[target] ** 2
            problem = self._meat.wald_problem(self._sandwich, target, hypothesis, floor)
            if isinstance(problem, str):
                obstacles.add(problem)
                continue
            statistic[target] = problem.statistic() / (restrictions * self._correction)
            if np.isnan(statistic[target]):
                obstacles.add("singular")
        return FTest(statistic, np.full(k, restrictions), frozenset(obstacles))

    def roots(self) -> Array:
        roots = np.stack([_square(self._meat.sandwich_root(total)) for total in self._sandwich.meats], axis=-1)
        roots *= self._correction**0.5 / self._target_scales
        return roots


def _small_sample_correction(kind: Covariance, n: int, f: float, clusters: int | None) -> float:
    """Return the factor by which a sandwich covariance is multiplied."""
    if np.isnan(f):
        return np.nan
    if clusters is not None:
        return clusters / (clusters - 1) * (n - 1) / f
    if kind == "hc1":
        return n / f
    return 1.0


def _square(L: Array) -> Array:
    """With columns of zeros added, so that its shape does not depend on the rank."""
    return np.pad(L, [(0, 0), (0, len(L) - L.shape[1])])


def covariance_matrices(roots: Array, standard_errors: Array) -> Array:
    """Return each LLᴴ, as the correlations times the standard errors. So it is NaN where either of those is."""
    matrices = np.empty_like(roots)
    for target in range(roots.shape[-1]):
        L = roots[:, :, target]
        row_norms = norms(L.T)
        unit_rows = L / np.where(row_norms > 0, row_norms, 1.0)[:, None]
        correlations = unit_rows @ unit_rows.conj().T
        np.fill_diagonal(correlations, 1.0)
        errors = standard_errors[:, target]
        matrices[:, :, target] = correlations * np.outer(errors, errors)
    return matrices
