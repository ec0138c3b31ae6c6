"""What every method provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from ..core.options import MethodName, Options
from ..core.solution import Status
from ..iteration.iterate import Iterate
from ..iteration.loop import Iteration
from ..iteration.run import Run
from ..theory.law import Law
from ..theory.schedule import Schedule


class Method(ABC):
    """A first-order method for the preconditioned problem. The defaults are those of a recurrence on one sketch."""

    name: ClassVar[MethodName]
    #: Whether its preconditioner comes from a sketch, and not from all of A.
    sketches: ClassVar[bool] = True
    #: Whether it takes any x₀ and has a predicted rate. If not, it starts from the solution that its factor gives.
    iterative: ClassVar[bool] = True
    #: Whether it finds its coefficients as it goes, like conjugate gradients. Its schedule is then only a bound.
    adaptive: ClassVar[bool] = False
    #: Whether the rounding of a Cholesky factor would show in its result.
    needs_qr: ClassVar[bool] = False

    @abstractmethod
    def schedule(self, law: Law, perturbation: float = 0.0, ridge: bool = False) -> Schedule | None:
        """Its coefficients and rate under this law, or None if the sketch is too small for it."""

    @abstractmethod
    def steps(self, run: Run, schedule: Schedule) -> Iterator[Iterate]:
        """Yield x₁, x₂, … from the origin of the run."""

    def solve(self, iteration: Iteration, start: Iterate, tol: float | None) -> tuple[Iterate, Status]:
        if tol == 0:
            return iteration.fixed_steps(start)
        return iteration.to_tolerance(start)

    def effective_options(self, options: Options) -> Options:
        """The options as this method understands them."""
        return options

    def spare_rows(self, orthogonal: bool) -> int:
        """How many more rows than columns its sketch must have."""
        return 1

    def sketches_drawn(self, steps: int) -> int:
        return 1

    def planned_steps(self, steps: int) -> int:
        """How many it takes of the `steps` that would reach the tolerance."""
        return steps

    def operations(self, n: int, d: int, sampled_from: float, reduction: float) -> dict[str, float | None]:
        """The paper's count, with no constants, for multiplying the squared error by `reduction`, if it gives one."""
        return {}

    def least_operations(self, n: int, d: int, sampled_from: float, reduction: float, sizes: set[int]) -> float | None:
        """The least of (nd·log m + md²)·sketches + nd·steps over these sketch sizes m. None where no sketch exists."""
        if n <= d:
            return None
        counts = []
        for size in sizes:
            m = int(min(size, sampled_from, max(n, d + 4)))
            schedule = self.schedule(Law(d, m, sampled_from))
            if schedule is not None:
                steps = max(1, schedule.steps_to(reduction))
                one_sketch = n * d * math.log2(m) + m * d * d
                counts.append(one_sketch * self.sketches_drawn(steps - 1) + n * d * steps)
        return min(counts, default=math.inf)


def classical_size(d: int) -> int:
    """The sketch size that subspace-embedding bounds call for, d·log d."""
    return max(2 * d, math.ceil(d * math.log(d)))


def all_sizes(d: int) -> set[int]:
    """Sketch sizes in geometric steps, from just over d to far past any n."""
    return {classical_size(d), *(d + math.ceil(d / 8 * 1.1**step) for step in range(400))}
