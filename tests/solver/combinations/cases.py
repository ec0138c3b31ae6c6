"""Seeded problems, with their options and the way in which they reach the solver.

A new option is one more function in `DRAWERS`. A new way to hold or to reuse a matrix is one more entry in `STORAGES`
or `HISTORIES`. Each drawer has its own random stream, so adding one leaves the other draws of a seed as they were.
"""

import zlib
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse

import solver
from solver.planning import dual, offers, path, planner
from tests.solver.labelled import eliminating

SKETCHING_METHODS = ["optimal", "heavy_ball", "refreshed", "cg", "sketch_and_solve"]


@dataclass
class Case:
    seed: int
    #: Dense and in float64, whatever the solver is given. b always has two dimensions.
    A: np.ndarray = None
    b: np.ndarray = None
    weights: np.ndarray = None
    groups: np.ndarray = None
    #: Each row's fold. It is sent as labels unless the options have a number of folds.
    folds: np.ndarray = None
    #: The (codes, width) of each set of indicators. They are A's last columns.
    labels: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    #: What was drawn, other than options.
    traits: dict = field(default_factory=dict)

    def __str__(self):
        return f"seed {self.seed}: A {self.A.shape}, b {self.b.shape}, {self.traits}, {self.options}"

    @property
    def intercept(self):
        return self.options.get("intercept", False)

    @property
    def bounded(self):
        return "lower" in self.options

    @property
    def sketches(self):
        return self.options.get("method") in SKETCHING_METHODS

    def pick(self, rng, trait, choices):
        self.traits[trait] = one_of(rng, choices)
        return self.traits[trait]


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_numbers(case, rng):
    d = int(rng.integers(1, 8))
    shape = case.pick(rng, "shape", ["tall"] * 5 + ["barely tall", "square", "wide"])
    rows = {"tall": int(rng.integers(30, 120)), "barely tall": d + 3, "square": d, "wide": max(1, d - 2)}
    n = rows[shape]
    entries = case.pick(rng, "entries", ["spectrum"] * 3 + ["integers", "scattered"])
    if entries == "integers":
        case.A = rng.integers(-2, 4, (n, d)).astype(float)
    elif entries == "scattered":
        case.A = rng.standard_normal((n, d)) * (rng.random((n, d)) < rng.uniform(0.3, 1.2, d))
    else:
        condition = case.pick(rng, "condition", [1, 1e2, 1e4, 1e6, 1e8, 1e10, 1e11, 1e12])
        U, values, Vh = np.linalg.svd(rng.standard_normal((n, d)), full_matrices=False)
        case.A = U * np.geomspace(1, 1 / condition, len(values)) @ Vh * n**0.5
    case.A += case.pick(rng, "mean", [0, 0, 0, 1, 1000]) * rng.integers(0, 3, d)
    decades = case.pick(rng, "decades of scale", [0, 0, 1, 4])
    case.A *= 10 ** rng.uniform(-decades, decades, d)


def draw_dependence(case, rng):
    """Each is exact in floating point, so that the rank is beyond doubt."""
    kind = case.pick(rng, "dependence", [None] * 7 + ["multiple", "multiple", "zero", "constant"])
    n, d = case.A.shape
    if kind is None:
        return
    multiple = case.A[:, rng.integers(d)] * one_of(rng, [1, -2, 2.0**-10, 2.0**20])
    column = {"multiple": multiple, "zero": np.zeros(n), "constant": np.full(n, 3.0)}[kind]
    case.A = np.insert(case.A, rng.integers(d + 1), column, axis=1)


def draw_storage(case, rng):
    storage = case.pick(rng, "storage", list(STORAGES))
    if storage == "float32":
        case.A = case.A.astype(np.float32).astype(float)
    case.pick(rng, "shards", [0, 0, 1, 3])
    case.pick(rng, "history", ["cold"] * 3 + list(HISTORIES))
    case.pick(rng, "planned as large", [False, True])


def draw_labels(case, rng):
    if case.traits["storage"] != "labels" and rng.random() < 0.8:
        return
    for _ in range(rng.integers(1, 3)):
        levels = int(rng.integers(2, 5))
        references = int(rng.random() < 0.7)
        codes = rng.choice(levels, len(case.A), p=rng.dirichlet(np.full(levels, 2.0))) - references
        width = levels - references
        case.labels.append((codes, width))
        case.A = np.hstack([case.A, codes[:, None] == np.arange(width)])
    case.traits["indicators"] = [width for _, width in case.labels]


def draw_targets(case, rng):
    n, d = case.A.shape
    k = one_of(rng, [1, 1, 1, 2, 3])
    case.options["intercept"] = bool(rng.random() < 0.5)
    x = rng.standard_normal((d, k)) * (rng.random((d, k)) < 0.85) / _column_sizes(case.A)[:, None]
    noise = case.pick(rng, "noise", [0, 1e-9, 1e-4, 0.1, 1, 1])
    case.b = case.A @ x + noise * rng.standard_normal((n, k)) + case.intercept * one_of(rng, [0, 1.7, 1000])
    if case.pick(rng, "constant target", [False] * 19 + [True]):
        case.b[:, 0] = one_of(rng, [0, 0.1, 5])
    case.b *= one_of(rng, [1, 1, 1e-5, 1e5])


def _column_sizes(A):
    sizes = np.abs(A).max(axis=0)
    return np.where(sizes > 0, sizes, 1)


def draw_weights(case, rng):
    n = len(case.A)
    kind = case.pick(rng, "weights", [None, None, None, "mild", "graded", "some zero", "some zero"])
    if kind is None:
        return
    case.weights = rng.uniform(0.2, 3, n)
    if kind == "graded":
        case.weights = 10 ** rng.uniform(-3, 3, n)
    if kind == "some zero":
        absent = rng.random(n) < 0.2
        absent[rng.integers(n)] = False
        case.weights[absent] = 0
        # An absent row may hold anything, such as a gap in a column that is otherwise stored in full.
        numbers = case.A.shape[1] - sum(width for _, width in case.labels)
        case.A[absent, :numbers] *= rng.random((absent.sum(), numbers)) < 0.5


def draw_ridge(case, rng):
    kind = one_of(rng, [None] * 4 + ["ridge", "ridge", "path"])
    if kind == "ridge":
        case.options["ridge"] = float(10 ** rng.uniform(-8, 3))
    if kind == "path":
        case.options["ridge_path"] = one_of(rng, ["auto", *[(10 ** rng.uniform(-8, 4, 3)).tolist()] * 3])


def draw_ridge_list(case, rng):
    """Some lists have a zero, and some have ridges near enough to share a factor."""
    if "ridge" not in case.options or rng.random() < 0.3:
        return
    factors = [one_of(rng, [0, 1, 3, 1e-3, 1e2, 1e4]) for _ in case.b.T]
    case.options["ridge"] = [max(case.options["ridge"] * factor, 1e-8) if factor else 0.0 for factor in factors]


def draw_bounds(case, rng):
    if "ridge_path" in case.options or rng.random() < 0.6:
        return
    d = case.A.shape[1]
    size = (np.abs(case.b).max() or 1) / _column_sizes(case.A)
    lower = np.full(d, -np.inf)
    upper = np.full(d, np.inf)
    kind = case.pick(rng, "bounds", ["nonnegative", "loose", "box", "mixed"])
    if kind == "nonnegative":
        lower[:] = 0
    elif kind == "loose":
        lower[:] = -1e30
    else:
        lower = size * rng.uniform(-0.5, 0.1, d)
        upper = lower + size * rng.uniform(0, 0.8, d) * (rng.random(d) < 0.9)
    if kind == "mixed":
        lower[rng.random(d) < 0.5] = -np.inf
        upper[rng.random(d) < 0.5] = np.inf
    case.options |= {"lower": lower.tolist(), "upper": upper.tolist()}


def draw_extras(case, rng):
    case.options["include"] = ["residuals"]
    covariance = one_of(rng, [None] * 4 + ["classical"] * 3 + ["hc0", "hc1", "hc2", "hc3", "cluster", "cluster"])
    if covariance is None:
        return
    case.options["include"].append("statistics")
    case.options["covariance"] = covariance
    if covariance == "cluster":
        case.groups = rng.integers(0, rng.integers(2, 12), len(case.A))
    if covariance == "cluster" and case.labels and rng.random() < 0.5:
        case.groups = case.labels[0][0]


def draw_covariance_matrix(case, rng):
    if "covariance" in case.options and rng.random() < 0.5:
        case.options["include"][-1] = "covariance_matrix"


def draw_folds(case, rng):
    n = len(case.A)
    if "ridge_path" not in case.options or n < 2 or rng.random() < 0.4:
        return
    count = int(rng.integers(2, min(n, 4) + 1))
    case.folds = np.repeat(np.arange(count), [len(run) for run in np.array_split(range(n), count)])
    case.options["include"].append("fold_errors")
    if rng.random() < 0.5:
        case.options["folds"] = count
    else:
        case.folds = rng.permutation(case.folds) * 5 - 3


def draw_ridge_per_target(case, rng):
    if "ridge_path" in case.options and rng.random() < 0.4:
        case.options["ridge_per_target"] = True


def draw_method(case, rng):
    n, d = case.A.shape
    method = one_of(rng, ["auto"] * 4 + ["direct", *SKETCHING_METHODS])
    # A sketch of a matrix that is not tall is refused, which need not be seen often.
    if n <= d + 1 and rng.random() < 0.9:
        method = "auto"
    case.options |= {"method": method, "seed": int(rng.integers(2**32))}
    if case.sketches and rng.random() < 0.5:
        case.options["embedding"] = one_of(rng, ["srht", "gaussian", "sparse_sign"])


def draw_accuracy(case, rng):
    goal = one_of(rng, [None, None, None, "tol", "extended"])
    if goal == "tol":
        case.options["tol"] = one_of(rng, [1e-2, 1e-5, 1e-9])
    if goal == "extended" and case.options["method"] != "sketch_and_solve":
        case.options["precision"] = "extended"


def draw_elimination(case, rng):
    """One more set, perhaps nested, for the route that eliminates it. Options that rule that route out are dropped."""
    n = len(case.A)
    if case.traits["storage"] != "labels" or n < 30 or "ridge_path" in case.options or rng.random() < 0.3:
        return
    levels = int(rng.integers(5, 11))
    references = int(rng.random() < 0.7)
    codes = rng.integers(0, levels, n)
    if case.pick(rng, "nested", [False, False, True]):
        codes = 2 * (case.labels[0][0] + 1) + codes % 2
        levels = max(5, int(codes.max()) + 1)
    case.labels.append((codes - references, levels - references))
    case.A = np.hstack([case.A, codes[:, None] - references == np.arange(levels - references)])
    case.b += np.abs(case.b).max() * rng.standard_normal((levels, 1))[codes] * rng.integers(2)
    for option in ["lower", "upper", "precision", "embedding"]:
        case.options.pop(option, None)
    case.options["include"] = [word.replace("covariance_matrix", "statistics") for word in case.options["include"]]
    case.options["method"] = one_of(rng, ["auto", "direct"])
    case.traits["eliminated"] = levels


DRAWERS = [
    draw_numbers,
    draw_dependence,
    draw_storage,
    draw_labels,
    draw_targets,
    draw_weights,
    draw_ridge,
    draw_ridge_list,
    draw_bounds,
    draw_extras,
    draw_covariance_matrix,
    draw_folds,
    draw_ridge_per_target,
    draw_method,
    draw_accuracy,
    draw_elimination,
]


def draw_for_the_dual(case, rng):
    """A wide A, perhaps with rows that depend on one another, and only the options that the dual takes."""
    n = int(rng.integers(2, 7))
    d = n + int(rng.integers(4, 10))
    condition = case.pick(rng, "condition", [1, 1, 1e2, 1e4, 1e6, 1e8, 1e10])
    U, values, Vh = np.linalg.svd(rng.standard_normal((n, d)), full_matrices=False)
    case.A = U * np.geomspace(1, 1 / condition, len(values)) @ Vh
    case.A += case.pick(rng, "mean", [0, 0, 0, 1, 1000]) * rng.integers(0, 3, d)
    decades = case.pick(rng, "decades of scale", [0, 0, 1, 4])
    case.A *= 10 ** rng.uniform(-decades, decades, d) * (rng.random(case.A.shape) < one_of(rng, [1, 1, 1, 0.5]))
    multiple = case.pick(rng, "multiple of a row", [None] * 4 + [1, 1, 0, -4])
    if multiple is not None:
        case.A = np.vstack([case.A, multiple * case.A[0]])
    case.traits["dual"] = True


def draw_dual_options(case, rng):
    method = one_of(rng, ["auto"] * 5 + ["direct", "optimal", "cg"])
    case.options |= {"include": ["residuals"], "method": method, "seed": int(rng.integers(2**32))}
    if rng.random() < 0.4:
        case.options["ridge"] = float(10 ** rng.uniform(-8, 3))
    if rng.random() < 0.2:
        case.options["tol"] = one_of(rng, [1e-2, 1e-5, 1e-9])


DUAL_DRAWERS = [
    draw_for_the_dual,
    draw_dependence,
    draw_storage,
    draw_labels,
    draw_targets,
    draw_weights,
    draw_dual_options,
    draw_ridge_list,
]


def draw_for_woodbury(case, rng):
    """A few strong directions among many weak ones."""
    d = int(rng.integers(14, 18))
    n = d + one_of(rng, [-2, 3, 30, 30])
    strong = int(rng.integers(1, 4))
    case.A = rng.standard_normal((n, strong)) @ rng.standard_normal((strong, d))
    case.A += case.pick(rng, "weak directions", [1e-8, 1e-5, 1e-3]) * rng.standard_normal((n, d))
    case.A += case.pick(rng, "mean", [0, 0, 0, 1, 1000]) * rng.integers(0, 3, d)
    decades = case.pick(rng, "decades of scale", [0, 0, 1])
    case.A *= 10 ** rng.uniform(-decades, decades, d)


def draw_woodbury_options(case, rng):
    """A ridge, and a sketch of no more rows than columns."""
    case.options |= {
        "include": ["residuals"],
        "method": one_of(rng, ["auto"] * 4 + SKETCHING_METHODS),
        "embedding": one_of(rng, [None, None, "srht", "gaussian", "sparse_sign"]),
        "sketch_size": min(case.A.shape) - int(rng.integers(1, 3)),
        "ridge": float(10 ** rng.uniform(-6, 4)),
        "seed": int(rng.integers(2**32)),
    }
    if rng.random() < 0.2:
        case.options["tol"] = one_of(rng, [1e-2, 1e-5, 1e-9])


WOODBURY_DRAWERS = [
    draw_for_woodbury,
    draw_dependence,
    draw_storage,
    draw_labels,
    draw_targets,
    draw_weights,
    draw_woodbury_options,
]


def draw(seed, attempt=0, drawers=DRAWERS):
    case = Case(seed)
    for drawer in drawers:
        drawer(case, np.random.default_rng([seed, attempt, zlib.crc32(drawer.__name__.encode())]))
    return case


def _as_design(case, rows):
    numbers = case.A.shape[1] - sum(width for _, width in case.labels)
    indicators = [solver.Indicators(codes[rows], width) for codes, width in case.labels]
    return solver.Design([case.A[rows, :numbers], *indicators])


#: Each gives some rows of A, as the solver is to receive them.
STORAGES = {
    "by rows": lambda case, rows: np.ascontiguousarray(case.A[rows]),
    "by columns": lambda case, rows: np.asfortranarray(case.A[rows]),
    "float32": lambda case, rows: case.A[rows].astype(np.float32),
    "csr": lambda case, rows: scipy.sparse.csr_array(case.A[rows]),
    "csc": lambda case, rows: scipy.sparse.csc_array(case.A[rows]),
    "labels": _as_design,
}


def _arguments(case, n, b, weights, storage=None):
    """The arguments of `solve` for the first n rows."""
    store = STORAGES[storage or case.traits["storage"]]
    k = b.shape[1]
    if k == 1:
        b = b[:, 0]

    folds = None if "folds" in case.options else case.folds

    def load(rows):
        return store(case, rows), *(None if each is None else each[rows] for each in (b, weights, case.groups, folds))

    if not case.traits["shards"]:
        arguments = zip(["A", "b", "weights", "groups", "folds"], load(slice(n)), strict=True)
        return {name: value for name, value in arguments if value is not None}
    edges = np.unique(np.linspace(0, len(case.A), case.traits["shards"] + 1).astype(int).clip(max=n)).tolist()
    spans = map(slice, edges, edges[1:])
    parts = [solver.Shard(rows.stop - rows.start, partial(load, rows), first_row=rows.start) for rows in spans]
    indicators = getattr(store(case, slice(1)), "indicators", ())
    targets = None if k == 1 else k
    labelled = {"grouped": case.groups is not None, "folded": folds is not None}
    nonzeros = case.traits.get("nonzeros")
    return {"A": solver.Shards(parts, case.A.shape[1], targets, nonzeros=nonzeros, indicators=indicators, **labelled)}


def _other_weights(case):
    return np.linspace(1, 9, len(case.A))


#: Each gives the arguments of an earlier call that shared the cache and its key.
HISTORIES = {
    "cached": lambda case: _arguments(case, len(case.A), case.b[::-1] + 1, case.weights),
    "cached with other weights": lambda case: _arguments(case, len(case.A), case.b, _other_weights(case)),
    "cached when dense": lambda case: _arguments(case, len(case.A), case.b, case.weights, "by rows"),
    "grown": lambda case: _arguments(case, len(case.A) * 2 // 3 + 1, case.b, case.weights),
    "grown by a row": lambda case: _arguments(case, max(1, len(case.A) - 1), case.b, case.weights),
    "grown with other weights": lambda case: _arguments(case, len(case.A) // 2 + 1, case.b, _other_weights(case)),
    "grown from dense": lambda case: _arguments(case, len(case.A) // 2 + 1, case.b, case.weights, "by rows"),
}


@contextmanager
def _planned_as_large():
    """Open the routes that a small problem is not offered, as QR is quick enough for it."""
    planner._plan.cache_clear()
    offers._plan_solve.cache_clear()
    try:
        with mock.patch.object(planner, "_TRIVIAL_SECONDS", 0.0), mock.patch.object(path, "_TRIVIAL_OPERATIONS", 0):
            yield
    finally:
        planner._plan.cache_clear()
        offers._plan_solve.cache_clear()


@contextmanager
def _dual_first():
    """Offer the dual however small the problem is, and whatever else may be quicker."""
    offers._plan_solve.cache_clear()
    try:
        with (
            mock.patch.object(dual, "_LEAST_ENTRIES", 0),
            mock.patch.multiple(offers, PRICINGS=[dual.price_dual], _RISK=0.0),
        ):
            yield
    finally:
        offers._plan_solve.cache_clear()


def solve(case):
    if "eliminated" in case.traits:
        with eliminating():
            return _solve_after_history(case)
    if case.traits.get("dual"):
        with _dual_first():
            return _solve_after_history(case)
    if not case.traits["planned as large"]:
        return _solve_after_history(case)
    with _planned_as_large():
        return _solve_after_history(case)


def _solve_after_history(case):
    history = case.traits["history"]
    context = solver.Context()
    if history != "cold":
        context = solver.Context(cache=solver.FactorCache(2**26), cache_key="A", grows=history.startswith("grown"))
        try:  # noqa: SIM105
            solver.solve(**HISTORIES[history](case), context=context, **case.options)
        except solver.InvalidProblem:  # fewer rows may be too few for the options
            pass
    return solver.solve(**_arguments(case, len(case.A), case.b, case.weights), context=context, **case.options)
