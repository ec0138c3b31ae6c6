"""The cost model: the time and the memory that a route will take.

For A of shape (n, d) and k right-hand sides, a route takes

    seconds = one pass to scale the columns + setup + passes × the time of a step

                 setup                                       steps
    direct       factor all n rows                           those that the factor's rounding calls for
    sketched     form SA, of shape (m, d), and factor it     those that the method's rate for m predicts

Factoring m rows takes md² + d³/3 operations by Cholesky and 2md² by QR. A step is one pass over A, which memory
bandwidth limits, and two triangular solves. So a larger m makes the setup dearer and the steps fewer.

The rates come from `Machine`, and the other constants are empirical. Nothing is timed during a solve, so that the same
problem on the same machine always takes the same route.
"""

import math
from dataclasses import dataclass

from ..core.arrays import ROUNDOFF
from ..core.lazy import lazy
from ..core.machine import PASS_SECONDS, Machine
from ..core.options import Options
from ..core.solution import CopyType, FactorizationName
from ..embeddings import Embedding
from ..factorization.condition_estimate import SAMPLE_ROWS
from ..factorization.routes import MAX_CONDITION, MAX_COPY_CONDITION, Route
from ..kernels import pool
from ..kernels.cholesky import THREADED_ORDER
from ..matrices.compact import compact_bytes
from ..matrices.sparse import slab_bytes
from ..methods import Method, chosen
from ..problem.block import qr_slab_rows, qr_span_rows
from ..problem.cross_products import THIN_COLUMNS
from ..problem.rows import Outline

#: A sketch reads its source in strips of 16 columns, which takes this many times as long as reading whole rows.
_STRIP_READS = 2.0
#: A stored matrix is expected to be solved against again, so its setup counts for this much.
_REUSED_SHARE = 0.25
#: Steps on a compact copy lower the squared error by about this many digits between two passes over A itself.
_DIGITS_PER_EXACT_PASS = 8
#: The digits that a step gains with a factor of all of A, which only its rounding limits.
_DIGITS_PER_STEP: dict[FactorizationName, float] = {"cholesky32": 6.5, "cholesky64": 10, "qr": 20}
#: The d×d matrices that are held at once, from measured peaks. The first is for an SVD. The second is for a triangular
#: factor with the work on it: condition numbers, the backward error, statistics. The last is for the same where a
#: second factor stays beside it.
_SVD_SQUARES = 9
_FACTOR_SQUARES = 6
_TWO_FACTORS_SQUARES = 8
#: From this many right-hand sides on, a pass over A is dear enough to do without where a bound on the rounding allows.
_MANY_TARGETS = 8
#: The least `tol` that such a bound is expected to meet.
_BOUNDED_TOL = 1e-9


def may_skip_refinement(options: Options, targets: int) -> bool:
    """Whether a double-precision Cholesky factor of all of A may be enough. See `stages/normal_equations.py`."""
    return bool(options.tol) and targets >= _MANY_TARGETS and not options.needs_exact


@dataclass(frozen=True)
class CostModel:
    """Prices the routes for one problem on one machine."""

    outline: Outline
    options: Options
    machine: Machine
    #: Whether the factor will be cached.
    reuse: bool = False

    def direct(self, factorization: FactorizationName) -> Route:
        """Return the route that factors all of A, with its costs."""
        steps = self._refinement_steps(factorization)
        setup = self._direct_setup_seconds(factorization) + self._wide_seconds
        passes = steps + 1.5
        if factorization == "cholesky64" and self.expects_no_refinement:
            passes = 0.5
        seconds = self.amortized(setup) + passes * self.step_seconds + self.read_seconds
        one_pass = factorization == "cholesky64" and self._sums_in_one_pass
        if one_pass:  # it does without the passes for the scaling and for Aᴴb
            seconds -= self.read_seconds + 0.5 * self.step_seconds
        memory = self._factor_bytes(factorization, self._direct_bytes(factorization)) + self._common_bytes(steps)
        max_condition = MAX_CONDITION[factorization]
        return Route(factorization, max_condition, one_pass=one_pass, steps=steps, seconds=seconds, memory=memory)

    def sketched(self, embedding: Embedding, factorization: FactorizationName, copy: CopyType | None = None) -> Route:
        """Return the route that factors a sketch of A, or of a compact `copy` of A, with its costs."""
        steps = max(self._sketched_steps(embedding), self._refinement_steps(factorization))
        passes: float = steps + 1
        if factorization == "qr":  # an ill-conditioned matrix is what calls for it, and that needs a restart or two
            passes = 1.15 * steps + 2
        single = factorization == "cholesky32" or copy == "int16"
        draws = self.method.sketches_drawn(steps)
        setup = draws * self._sketch_setup_seconds(embedding, factorization, copy, single)
        seconds = self.amortized(setup) + self._iteration_seconds(passes, copy) + self.read_seconds
        memory = self._sketched_bytes(embedding, factorization, single, draws) + self._common_bytes(steps)
        max_condition = MAX_CONDITION[factorization]
        if copy:
            n = self.outline.rows
            d = self.outline.columns
            seconds += self.amortized(self.machine.copy_seconds(self.entries))
            memory += compact_bytes(n, d, copy) + n * d // 16
            max_condition = min(max_condition, MAX_COPY_CONDITION[copy])
        return Route(
            factorization, max_condition, embedding.name, embedding.m, copy, steps=steps, seconds=seconds, memory=memory
        )

    def probe_seconds(self) -> float:
        """Return the time to estimate the condition number from a sample of the rows."""
        return self._factor_seconds(SAMPLE_ROWS * self.width, "cholesky64") + 2e-3

    # The problem

    @lazy
    def width(self) -> int:
        """The number of unknowns: the columns of A, and the intercept."""
        return self.outline.columns + self.options.intercept

    @lazy
    def method(self) -> Method:
        """The method that a sketched route would run."""
        return chosen(self.options.method, sketched=True)

    @lazy
    def entries(self) -> int:
        """The number of stored entries of A."""
        if self.outline.nonzeros is not None:
            return self.outline.nonzeros
        return self.outline.rows * self.outline.columns

    @lazy
    def is_thin(self) -> bool:
        """Whether its Gram matrix comes from `cross_products`, which is always in double precision."""
        return self.width <= THIN_COLUMNS and self.outline.nonzeros is None and not self.outline.is_complex

    @lazy
    def _sums_in_one_pass(self) -> bool:
        """See `problem/thin.py`. With a cache, later calls sum b apart from A, and all must give the same x."""
        return self.is_thin and not self.reuse and 0 < self.outline.targets < _MANY_TARGETS

    # Steps

    @lazy
    def reduction(self) -> float:
        """The factor by which the squared error must fall, from a start as far off as b is long."""
        requested = min(self.options.tol or 0.0, 1.0)
        attainable = 2 * ROUNDOFF * math.sqrt(self.width)
        return max(requested, attainable) ** 2

    @lazy
    def expects_no_refinement(self) -> bool:
        """Whether a direct Cholesky route in double precision is likely to read A only for AᴴA and AᴴB."""
        is_loose = (self.options.tol or 0.0) >= _BOUNDED_TOL
        return is_loose and may_skip_refinement(self.options, self.outline.targets)

    def _refinement_steps(self, factorization: FactorizationName) -> int:
        """Return the steps that the factor's rounding costs, even with every row in it."""
        digits = -math.log10(self.reduction) / 2
        solves = math.ceil(digits / _DIGITS_PER_STEP[factorization])
        return max(0, solves - 1)

    def _sketched_steps(self, embedding: Embedding) -> int:
        """Return the steps that the limiting spectrum of this embedding predicts."""
        law = embedding.law(self.width)
        schedule = self.method.schedule(law, self.options.perturbation)
        assert schedule is not None
        initial_error = 1.0
        if self.options.start == "sketch":  # the sketched problem's solution is nearer than zero is
            initial_error = min(max(law.tau / (1 - law.rho), 1e-12), 1.0)
        return schedule.steps_to(self.reduction / initial_error)

    # Time

    @lazy
    def read_seconds(self) -> float:
        """The time of one pass over A."""
        outline = self.outline
        size = self.entries * outline.itemsize
        if outline.nonzeros is not None:
            size *= 5  # for the indices, and the scattered access
        size += 100 * outline.rows
        seconds = size / self.machine.bandwidth + PASS_SECONDS[outline.engine]
        if outline.engine == "disk":
            seconds += size / self.machine.speeds.disk_bytes
        if outline.engine == "dask":
            seconds += self.machine.speeds.task_seconds * self.machine.threads
        return seconds

    @lazy
    def step_seconds(self) -> float:
        """The time of one step on A itself: a gradient, and a solve with the factor."""
        k = self.outline.targets
        seconds = self.read_seconds
        if k > 1 or self.outline.is_complex:  # slabs are copied out and multiplied
            seconds += self.read_seconds + 6 * self.entries * k / self._flops
        return seconds + self._solve_seconds

    @lazy
    def _flops(self) -> float:
        """Operations each second, on numbers of the problem's type."""
        if self.outline.is_complex:
            return self.machine.flops / 4
        return self.machine.flops

    @lazy
    def _solve_seconds(self) -> float:
        return 8 * self.width**2 * math.sqrt(self.outline.targets) / self.machine.speeds.solve_bytes

    def amortized(self, setup_seconds: float) -> float:
        if self.reuse:
            return setup_seconds * _REUSED_SHARE
        return setup_seconds

    def _factor_seconds(self, rows: float, factorization: FactorizationName) -> float:
        """Return the time to factor a dense matrix of this many rows."""
        d = self.width
        if factorization == "qr":
            operations = 2 * rows * d * min(d, rows)
            # Narrow panels keep a small QR well below the speed of a matrix product.
            panel_overhead = 1 + 120 / d
            return operations * panel_overhead / self._flops / self.machine.speeds.qr_share
        gram_seconds = rows * d * (d + 60) / self._flops
        cholesky_seconds = d**3 / 3 / self.machine.speeds.flops
        if d >= THREADED_ORDER:
            cholesky_seconds /= self.machine.threads**0.8
        seconds = gram_seconds + cholesky_seconds
        if factorization == "cholesky32":
            return seconds / 2
        return seconds

    @lazy
    def _wide_seconds(self) -> float:
        """What a dense factor of a wide A costs beyond its QR: the ridge rows, or else SVDs and the null space."""
        n = self.outline.rows
        d = self.width
        if n >= d:
            return 0.0
        if self.options.ridge:
            return 2 * d**3 / self._flops + 200 * d**2 / self._flops
        return 60 * n * d * (n + 60) / self._flops

    def _direct_setup_seconds(self, factorization: FactorizationName) -> float:
        n = self.outline.rows
        if self.is_thin and factorization != "qr":
            return n * (self.width + 4) ** 2 / self._flops + 1.5 * self.read_seconds
        if self.outline.nonzeros is None or factorization == "qr":
            return self._factor_seconds(n, factorization) + self.read_seconds
        sparse_gram_seconds = self.machine.vector_seconds(4.5 * self.entries**2 / n + 22 * self.entries)
        sparse_gram_seconds += self.machine.vector_seconds(20 * self.width**2)  # to clear, add and copy the squares
        return sparse_gram_seconds + self._factor_seconds(0, factorization)

    def _sketch_setup_seconds(
        self, embedding: Embedding, factorization: FactorizationName, copy: CopyType | None, single: bool
    ) -> float:
        """Return the time to form one sketch, factor it, and solve the sketched problem."""
        outline = self.outline
        machine = self.machine
        k = outline.targets
        factor_seconds = self._factor_seconds(embedding.m, factorization)
        sketch_bytes = self._sketch_bytes(embedding, single)

        seconds = self._source_read_seconds(copy)
        if outline.engine == "memory":
            seconds *= _STRIP_READS
        seconds += factor_seconds
        seconds += 2 * embedding.m * self.width * k / self._flops
        seconds += embedding.seconds(self.entries, self.width + k, single, machine)
        blocks = len(outline.block_rows)
        if blocks > 1:  # the blocks' sketches are added up
            seconds += machine.vector_seconds(blocks * sketch_bytes / 4)
        if outline.engine == "dask":
            seconds += (2 + math.log2(machine.threads)) * sketch_bytes / machine.speeds.network_bytes
            # The sketch is factored by this process's threads, not by the cluster's.
            seconds += factor_seconds * max(0, machine.threads / pool.threads() - 1)
        return seconds

    def _source_read_seconds(self, copy: CopyType | None) -> float:
        """Return the time of one pass over the compact copy, or over A if there is none."""
        if copy is None:
            return self.read_seconds
        size = compact_bytes(self.outline.rows, self.outline.columns, copy) + 150 * self.outline.rows
        return size / self.machine.bandwidth + PASS_SECONDS["memory"]

    def _iteration_seconds(self, passes: float, copy: CopyType | None) -> float:
        if copy is None:
            return passes * self.step_seconds
        digits = -math.log10(self.reduction)
        exact_passes = min(passes, 2 + digits / _DIGITS_PER_EXACT_PASS)
        copy_step_seconds = self.outline.targets * self._source_read_seconds(copy) + self._solve_seconds
        return passes * copy_step_seconds + exact_passes * self.step_seconds

    # Memory

    def _common_bytes(self, steps: int) -> int:
        """Return the memory that any route takes."""
        outline = self.outline
        options = self.options
        itemsize = outline.dtype.itemsize
        threads = self.machine.threads
        n = outline.rows
        d = self.width
        k = outline.targets
        x_bytes = d * k * itemsize

        row_vectors = max(outline.block_rows) * (40 + itemsize * k)
        column_vectors = (16 + 3 * threads) * x_bytes
        slabs = min(threads * 2**22, 4 * itemsize * n * (d + k))
        total = row_vectors + column_vectors + slabs
        if options.keeps_iterates:
            max_steps = 3 * steps + 50
            if options.max_iterations:
                max_steps = min(max_steps, options.max_iterations)
            total += 4 * (max_steps + 1) * x_bytes
        if "residuals" in options.include:
            total += 2 * n * k * itemsize
        return total

    def _factor_bytes(self, factorization: FactorizationName, workspace: int) -> int:
        """Return the peak of making a factor in that much `workspace`, and then of using it.

        A QR finds the rank, which may take an SVD, and a ridge path always takes one. A Cholesky factor that would need
        one is given up for the next route.
        """
        outline = self.outline
        options = self.options
        d = self.width
        factor_rows = d if options.ridge else min(d, outline.rows)
        square = factor_rows * d * outline.dtype.itemsize
        if factorization == "qr" or options.ridge_path:
            return workspace + _SVD_SQUARES * square
        if options.ridge and options.wants_statistics:  # they take a QR of A without the ridge, and its rank
            return max(workspace, self._direct_bytes("qr") + 3 * square, (_SVD_SQUARES + 3) * square)
        # A second factor is one that was deflated or cached, or that gives another right-hand side's backward error.
        may_deflate = factorization == "cholesky64" and not options.ridge
        squares = _FACTOR_SQUARES
        if may_deflate or self.reuse or outline.targets > 1:
            squares = _TWO_FACTORS_SQUARES
        return max(workspace, squares * square)

    def _direct_bytes(self, factorization: FactorizationName) -> int:
        """Return the memory to factor all of A. Each thread has its slabs, and its own sums."""
        outline = self.outline
        itemsize = outline.dtype.itemsize
        d = self.width
        block_rows = max(outline.block_rows)
        columns = d + outline.targets
        least_rows = qr_span_rows(columns) if factorization == "qr" else 256
        threads = max(1, min(self.machine.threads, block_rows // least_rows))
        if factorization == "qr":
            slab_rows = min(block_rows, threads * qr_slab_rows(columns))
            r_factor_rows = min(threads * columns, outline.rows)
            total = 2 * (slab_rows + r_factor_rows) * columns * itemsize
        else:
            total = threads * d * (2 * d + min(block_rows, 1024)) * itemsize
        if outline.nonzeros is not None:
            total += slab_bytes(outline.rows, outline.nonzeros, itemsize, self.machine.threads)
        return total

    def _sketch_bytes(self, embedding: Embedding, single: bool) -> int:
        """Return the size of S[A b]."""
        size = embedding.m * (self.width + self.outline.targets) * self.outline.dtype.itemsize
        if single:
            return size // 2
        return size

    def _sketched_bytes(self, embedding: Embedding, factorization: FactorizationName, single: bool, draws: int) -> int:
        """Return the memory to form and factor the sketches."""
        outline = self.outline
        threads = self.machine.threads
        d = self.width
        sketches_held = 1
        stacks_ridge_rows = factorization == "qr" and self.options.ridge
        if len(outline.block_rows) > 1 or outline.is_complex or stacks_ridge_rows:
            sketches_held += 1
        if draws > 1:
            sketches_held += 1
        sketches = sketches_held * self._sketch_bytes(embedding, single)
        gram_workspace = threads * d * (d + 512) * outline.dtype.itemsize
        return sketches + self._factor_bytes(factorization, embedding.scratch_bytes(d, threads) + gram_workspace)
