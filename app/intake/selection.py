"""Which columns of a table are A, b and the weights, and reading them. The same for every format and origin."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from app.config.errors import InvalidInput
from app.formats.reading import listed, quoted
from app.formats.tables import Grid, Groups, Numbers, Table, columns_in
from app.intake.data import Data, vector
from app.intake.finder import DEFAULT_TARGET, Finder
from app.intake.pairing import row_orders
from app.intake.parts import Roles
from app.schemas.tables import TableOptions
from solver import Array


@dataclass(frozen=True)
class Selection:
    """Positions of columns in a table, and what was sent apart from it to go with its rows."""

    features: Sequence[int]
    targets: Sequence[int] = ()
    weighting: Sequence[int] = ()
    b: Array | None = None
    weights: Array | None = None
    target_names: list[str] | None = None
    #: Whether rows with a missing value are left out.
    drop: bool = False
    #: The tables that b and the weights came from, until `fitted` has paired their rows with A's.
    apart: Mapping[str, Table] = field(default_factory=dict)

    @property
    def groups(self) -> Groups:
        return [self.features, *(group for group in (self.targets, self.weighting) if group)]

    @property
    def columns(self) -> list[int]:
        return columns_in(self.groups)

    def read(self, table: Table, start: int = 0, stop: int | None = None) -> Data:
        """All the rows, or those from `start` to `stop`."""
        with table.reading.decoding():
            matrices = table.load(self.groups, start, stop)
        if stop is None:  # only now is the length of every table known
            return self.fitted(table, matrices[0].shape)._data(table, matrices, slice(None))
        return self._data(table, matrices, slice(start, stop))

    def blocks(self, table: Table, block_bytes: int) -> Iterator[Data]:
        """All the rows in one pass, about `block_bytes` at a time."""
        start = 0
        with table.reading.decoding():
            for matrices in table.blocks(self.groups, block_bytes):
                stop = start + matrices[0].shape[0]
                yield self._data(table, matrices, slice(start, stop))
                start = stop

    def fitted(self, table: Table, shape_of_A: tuple[int, ...]) -> "Selection":
        """Checks that what was sent apart has A's rows, and puts them in A's order."""
        if not self.apart:
            return self
        b, weights = _upright("b", self.b, shape_of_A), _upright("weights", self.weights, shape_of_A)
        orders = row_orders(
            {role: each for role, each in {"A": table, **self.apart}.items() if each.rows == shape_of_A[0]}
        )
        if "weights" not in self.apart and "b" in orders:  # any weights are a column of b's table
            orders["weights"] = orders["b"]
        b, weights = (
            values if values is None or role not in orders else values[orders[role]]
            for role, values in (("b", b), ("weights", weights))
        )
        return replace(self, b=b, weights=weights, apart={})

    def _data(self, table: Table, matrices: list[Numbers], rows: slice) -> Data:
        memory, rest = table.reading.memory, iter(matrices[1:])
        b, weights = (
            vector(next(rest), memory) if columns else None if apart is None else apart[rows]
            for columns, apart in ((self.targets, self.b), (self.weighting, self.weights))
        )
        target_names = self.target_names or table.labels(self.targets) or None
        data = Data(matrices[0], b, weights, table.labels(self.features), target_names)
        return data.complete(memory) if self.drop else data


def _upright(name: str, values: Array | None, shape_of_A: tuple[int, ...]) -> Array | None:
    """A vector may be written as one row."""
    if values is None or len(values) == shape_of_A[0]:
        return values
    if shape_of_A[0] > 1 and values.shape == (1, shape_of_A[0]):
        return values.reshape(-1)
    detail = f"A has shape {shape_of_A} and {name} has shape {values.shape}. They need the same number of rows."
    raise InvalidInput("shape_mismatch", detail)


def select(table: Table, beside: Roles, options: TableOptions, need_b: bool) -> Selection:
    """What `options` mean for the table that holds A. `target` names columns of a b `beside` it, if there is one.

    Without `need_b`, columns that `target` or `weights` name are left out of A; one that is merely named b is not.
    """
    if options.weights and "weights" in beside:
        raise InvalidInput("conflicting_data", "The weights are given both as a column and as data. Give one.")
    b = weights = target_names = None
    apart: dict[str, Table] = {role: beside[role]() for role in ("b", "weights") if role in beside}
    if "b" in apart:
        b, weights, target_names = read_apart(apart["b"], "b", options)
    chosen = _choose(table, options, target=False if b is not None else need_b or None, weights=weights is None)
    if "weights" in apart:
        weights = read_apart(apart["weights"], "weights", options)[0]
    if b is not None and table.names:
        features = {table.names[j].strip() for j in chosen.features}
        if both := sorted(features.intersection(name.strip() for name in target_names or [DEFAULT_TARGET])):
            table.reading.warn(
                "target_among_features",
                f"b was sent apart, yet the features include {listed(both)}. If that is wrong, set exclude.",
            )
    targets, weighting = (chosen.targets, chosen.weighting) if need_b else ((), ())
    chosen = Selection(chosen.features, targets, weighting, b, weights, target_names, options.missing == "drop", apart)
    return chosen if table.rows is None else chosen.fitted(table, (table.rows, len(chosen.features)))


def read_apart(table: Table, role: str, options: TableOptions) -> tuple[Array, Array | None, list[str] | None]:
    """The values of a table that is b, the weights or x0; the column of weights that a b may hold; and their names."""
    finder, targets, weighting = Finder(table), [], []
    if role == "b":
        if options.weights and finder.named(options.weights):
            weighting = finder.find("weights", [options.weights])
        targets = finder.find("target", options.target) or finder.default_target()
    targets = targets or [j for j in finder.visible if j not in weighting]
    _checked(table, Selection((), targets, weighting))
    with table.reading.decoding():
        groups = [targets, weighting] if weighting else [targets]
        values, *weights = (vector(matrix, table.reading.memory) for matrix in table.load(groups))
    if role == "b" and isinstance(table, Grid) and table.width == 1 and not table.flat:
        values = values[:, None]
    return values, weights[0] if weights else None, table.labels(targets)


def _choose(table: Table, options: TableOptions, *, target: bool | None, weights: bool = True) -> Selection:
    """The columns of a table that holds A. `target`: True if b must be here too, None if it may be, False if not."""
    finder, reading = Finder(table), table.reading
    targets = [] if target is False else finder.find("target", options.target)
    if target and not targets:
        targets = finder.default_target(any_case=True)
    if target and not targets:
        raise reading.invalid(
            "missing_target",
            f"there is no right-hand side. Send a part b, or set target to one of its columns. {finder.inventory()}",
        )
    weighting = finder.find("weights", [options.weights] if weights and options.weights else None)
    left_out = {*targets, *weighting, *finder.find("exclude", options.exclude)}
    if options.features:
        features: Sequence[int] = finder.find("features", options.features)
        if both := set(targets).intersection(features):
            raise reading.invalid("invalid_option", f"{listed(map(table.label, both))} is both a target and a feature.")
        features = [j for j in features if j not in left_out or j in weighting]
    else:
        features = [j for j in finder.visible if j not in left_out] if left_out else finder.visible
        _refuse_duplicates(table, features)
    if table.width and not features:
        raise reading.invalid("no_features", f"no column is left for A. {finder.inventory()}")
    return _checked(table, Selection(features, targets, weighting))


def _refuse_duplicates(table: Table, features: Sequence[int]) -> None:
    counts = Counter(table.names[j] for j in features) if table.names else {}
    if twice := [name for name, count in counts.items() if count > 1]:
        raise table.reading.invalid(
            "duplicate_column",
            f"duplicate column names: {listed(twice)}. Rename them, or give indices in features or exclude.",
        )


def _checked(table: Table, chosen: Selection) -> Selection:
    reading = table.reading
    for j in (*chosen.targets, *chosen.weighting):
        if j in table.other:
            raise reading.invalid(
                "not_numeric",
                f"column {quoted(table.label(j))} holds {table.other[j]}, but a target or weights must be numbers. "
                "Choose another with target or weights.",
            )
    if table.other and (bad := [j for j in chosen.features if j in table.other]):
        also = f" The same goes for {listed(map(table.label, bad[1:]))}." if bad[1:] else ""
        raise reading.invalid(
            "not_numeric",
            f"column {quoted(table.label(bad[0]))} holds {table.other[bad[0]]}, not numbers.{also} "
            "Leave such columns out with exclude, or list the ones to use in features.",
        )
    if table.index and (unused := sorted(table.index.difference(chosen.columns))):
        reading.report.skipped_columns = [table.label(j) for j in unused]
        reading.warn(
            "index_left_out",
            f"the row index ({listed(reading.report.skipped_columns)}) was left out. To use it, name it in features.",
        )
    return chosen
