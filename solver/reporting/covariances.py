"""What the statistics ask of an exact factor of H = ÃᴴÃ + D². Each kind of factor answers in a file of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..core.arrays import Array
from ..preconditioners.base import Preconditioner
from ..problem.block import Block
from .wald import Hypothesis, NoTest, WaldProblem

#: Terms of the variances that add up over the rows, entry by entry.
Sums = tuple[Any, ...]


class Bread(ABC):
    """H⁺, as the bread of a sandwich covariance: the variance of coefficient j is Σ |sH⁺|ⱼ², over the scores s.

    Rows of Ã, and scores, come a slab at a time, and are sparse if Ã is. It must pickle, as it goes to the rows.
    """

    #: What the root of each variance is to be multiplied by, for the caller's units. No square then overflows.
    scales: Array
    #: The rows or scores to give it at a time, and about the operations that it spends on each of their entries.
    slab_rows: int
    work: int
    #: How many numbers the clusters' scores of one pass may hold.
    score_values: int

    @abstractmethod
    def leverages(self, A: Any) -> Array:
        """Return ãᵢH⁺ãᵢᴴ for each row."""

    @abstractmethod
    def row_sums(self, A: Any, omega: Array) -> Sums:
        """For the scores √ωᵢ·ãᵢ. `omega` has a column for each right-hand side."""

    @abstractmethod
    def score_sums(self, scores: Any, k: int) -> Sums:
        """For scores that come in runs of k, one for each right-hand side."""

    @abstractmethod
    def variances(self, sums: Sums) -> Array:
        """Return the variances, of shape (unknowns, k), from the sums over all the scores."""


@dataclass(frozen=True)
class Sandwich:
    """The sums over all the scores."""

    bread_sums: Sums
    #: The meat's sum for each right-hand side that it was asked for, or none.
    meats: Sums
    clusters: int | None = None


class SharedSums(ABC):
    """Sums over the rows that give both the variances and the meats, for much less than the two cost apart."""

    @abstractmethod
    def row_sums(self, A: Any, omega: Array) -> Sums:
        """As `Bread.row_sums`."""

    @abstractmethod
    def split(self, sums: Sums) -> tuple[Sums | None, Sums]:
        """Return the bread's sums, or None if they would lack digits, and the meat of each right-hand side."""


class Meat(ABC):
    """Σ sᴴs over the scores s of one right-hand side, in whatever form suits the factor. It must pickle.

    The standard errors do without it. Its terms add up with `+`.
    """

    @abstractmethod
    def of_rows(self, block: Block) -> Any:
        """Return the term of a block that is so weighted that its rows of Ã are the scores."""

    @abstractmethod
    def of_scores(self, scores: Any) -> Any:
        """Return the term of these scores, which are sparse if Ã is."""

    @abstractmethod
    def wald_problem(
        self, sandwich: Sandwich, place: int, hypothesis: Hypothesis, floor: float
    ) -> WaldProblem | NoTest:
        """Return the F test for the right-hand side at `place` among the meats, or why there is none.

        `floor` is the variance that the rounding of the residuals could leave.
        """

    def shared_with(self, bread: Any) -> SharedSums | None:
        """Return the sums that serve this meat and its factor's `bread` at once, where there are such."""
        return None

    def sandwich_root(self, total: Any) -> Array:
        """Return L, in the caller's units, where LLᴴ = H⁺(Σ sᴴs)H⁺."""
        raise TypeError("Only a dense factor gives the covariance matrix.")


@dataclass(frozen=True)
class UnitCovariance:
    """The classical covariance H⁺ÃᴴÃH⁺, which is that for a noise of variance 1."""

    #: The roots of its diagonal, in the caller's units.
    standard_errors: Array
    #: How far a rounding of A's columns could move each of those, relative to its size.
    relative_errors: Array
    #: The sum of the leverages.
    hat_trace: float
    #: Make the bread and the meat of the other covariances.
    bread: Callable[[], Bread]
    meat: Callable[[], Meat]
    #: With no ridge, takes x to the coordinates of Ãx in an orthonormal basis of Ã's range, of shape (rank, k).
    whiten: Callable[[Array], Array]
    #: Makes L, in the caller's units, where LLᴴ is this covariance. Only a dense factor can.
    root: Callable[[], Array] | None = None


class Covariances(ABC):
    """For one problem, with a factor of all of its rows and columns."""

    #: The norms of the columns of Ã, without the ridge rows.
    column_norms: Array

    @abstractmethod
    def norms_about_means(self) -> Array:
        """With a ridge and an intercept, return the norms of A's columns in Ã, less their parts along the ones."""

    @abstractmethod
    def without_ridge(self) -> Preconditioner:
        """Return the factor of Ã alone."""

    @abstractmethod
    def of(self, factor: Any) -> UnitCovariance:
        """For the coefficients that `factor` lets move. It is the problem's own or, with bounds, a free set's."""
