"""Which columns of a table are A, b, the weights and the labels, and reading them, for any format and origin."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from sketchls.core.deferred import Deferred
from sketchls.core.memory import VALUE
from sketchls.errors import InvalidProblem
from sketchls.formats.reading import listed, quoted
from sketchls.formats.tables import (
    COLUMN_OR_DATA,
    LABEL_ROLES,
    ColumnGroups,
    DenseTable,
    NumericMatrix,
    Table,
    columns_in,
)
from sketchls.schemas.tables import TableOptions
from sketchls.solver import Array
from sketchls.tables.categorical import categorical_among, group_codes, named_categorical, read_groups
from sketchls.tables.data import Data, count_nan, rows_of, vector
from sketchls.tables.finder import DEFAULT_TARGET, ColumnFinder
from sketchls.tables.pairing import row_orders, with_spare_rows
from sketchls.tables.parts import Roles

if TYPE_CHECKING:
    from sketchls.formats.labels import Labels
    from sketchls.tables import levels
else:
    levels = Deferred("sketchls.tables.levels")


@dataclass(frozen=True)
class Selection:
    """Which columns of a table play each role, and any b, weights or labels that were sent as separate files."""

    features: Sequence[int]
    targets: Sequence[int] = ()
    weight_columns: Sequence[int] = ()
    b: Array | None = None
    weights: Array | None = None
    target_names: list[str] | None = None
    #: Whether rows with a missing value are left out.
    drop: bool = False
    #: The tables that b, the weights and the labels come from, until `align_rows` has paired their rows with A's.
    separate: Mapping[str, Table] = field(default_factory=dict)
    #: Those of the features that are labels.
    categorical: Sequence[int] = ()
    #: For each of `LABEL_ROLES` that is given, its column or, if it was sent apart, each row's code.
    label_columns: Mapping[str, int] = field(default_factory=dict)
    codes: Mapping[str, Array] = field(default_factory=dict)

    def has_labels(self, role: str) -> bool:
        return role in self.label_columns or role in self.codes

    @property
    def numeric(self) -> Sequence[int]:
        """The features that are not categorical."""
        labelled = set(self.categorical)
        if labelled:
            return [j for j in self.features if j not in labelled]
        return self.features

    @property
    def labelled(self) -> list[int]:
        """The columns that are read as labels: the categorical features, and then the groups and the folds."""
        return [*self.categorical, *self.label_columns.values()]

    @property
    def numeric_groups(self) -> ColumnGroups:
        """The columns that are read as numbers, as one list for each matrix: A, and then any b and weights."""
        return [self.numeric, *(group for group in (self.targets, self.weight_columns) if group)]

    @property
    def columns(self) -> list[int]:
        return columns_in([*self.numeric_groups, self.labelled])

    def read(self, table: Table, start: int = 0, stop: int | None = None) -> Data:
        """Read all the rows, or those from `start` to `stop`."""
        with table.reading.decoding():
            matrices, labels = table.load_with_labels(self.numeric_groups, self.labelled, start, stop)
        labels = [
            levels.prepare_labels(table, j, column, start) for j, column in zip(self.labelled, labels, strict=True)
        ]
        if stop is None:  # only now is the length of every table known
            longest = max((len(part) for part in (self.b, self.weights) if part is not None), default=0)
            spare = longest - matrices[0].shape[0]
            if self.drop and 0 < spare <= table.spare_rows:
                matrices = [with_spare_rows(table, np.asarray(matrix), longest) for matrix in matrices]
                labels = [
                    replace(column, codes=np.pad(column.codes, (0, spare), constant_values=-1)) for column in labels
                ]
            shape = (matrices[0].shape[0], matrices[0].shape[1] + len(self.categorical))
            return self.align_rows(table, shape)._data(table, matrices, labels, slice(None))
        return self._data(table, matrices, labels, slice(start, stop))

    def read_labels(self, table: Table, start: int, stop: int) -> list["Labels"]:
        """Read only the columns of labels, in rows `start` to `stop`."""
        with table.reading.decoding():
            labels = table.load_with_labels([], self.labelled, start, stop)[1]
        return [levels.prepare_labels(table, j, column, start) for j, column in zip(self.labelled, labels, strict=True)]

    def blocks(self, table: Table, block_bytes: int, labels: Sequence["Labels"] = ()) -> Iterator[Data]:
        """Yield all the rows in one pass, about `block_bytes` at a time. Their `labels` have been read before."""
        start = 0
        with table.reading.decoding():
            blocks = (
                table.blocks(self.numeric_groups, block_bytes)
                if any(self.numeric_groups)
                else _empty_blocks(labels, block_bytes)
            )
            for matrices in blocks:
                stop = start + matrices[0].shape[0]
                yield self._data(table, matrices, [column[start:stop] for column in labels], slice(start, stop))
                start = stop

    def align_rows(self, table: Table, shape_of_A: tuple[int, ...]) -> "Selection":
        """Check that the separate files have A's number of rows, and put their rows in A's order."""
        if not self.separate:
            return self
        sent = {"b": self.b, "weights": self.weights, **self.codes}
        paired = {role: self._paired(role, values, shape_of_A) for role, values in sent.items() if values is not None}
        for role in LABEL_ROLES:
            if role in self.separate:
                paired[role] = read_groups(self.separate[role], shape_of_A[0], role)
        tables = {"A": table, **self.separate}
        orders = row_orders({role: part for role, part in tables.items() if part.rows == shape_of_A[0]})
        for role in paired:
            # What has no file of its own is a column of b's table.
            order = orders.get(role if role in self.separate else "b")
            if order is not None:
                paired[role] = paired[role][order]
        b = paired.pop("b", None)
        weights = paired.pop("weights", None)
        return replace(self, b=b, weights=weights, codes=paired, separate={})

    def _paired(self, role: str, values: Array, shape_of_A: tuple[int, ...]) -> Array:
        """Return a separate file's values with A's number of rows, or raise."""
        if self.drop:
            table = self.separate.get(role) or self.separate["b"]
            values = with_spare_rows(table, values, shape_of_A[0])
        return _with_rows_of_A(role, values, shape_of_A)

    def count_missing(self, table: Table, data: Data) -> Counter[str]:
        """Count the missing values of `data` by the name of their column, or by their role if that has none."""

        def names_of(columns: Sequence[int]) -> list[str]:
            return table.expanded_names(columns) or [str(j) for j in columns]

        missing: Counter[str] = Counter()
        for role, matrix, names in (
            ("A", data.A, names_of(self.numeric)),
            ("b", data.b, data.target_names or names_of(self.targets)),
            ("weights", data.weights, names_of(self.weight_columns)),
            *((role, codes, []) for role, codes in data.codes.items()),
        ):
            if matrix is not None:
                counts = count_nan(matrix)
                for k in np.flatnonzero(counts):
                    missing[names[k] if len(names) == len(counts) else role] += int(counts[k])
        for j, labels in dict(zip(self.labelled, data.labels, strict=False)).items():
            missing[table.column_name(j)] += int(np.count_nonzero(labels.codes < 0))
        return +missing

    def _data(self, table: Table, matrices: list[NumericMatrix], labels: Sequence["Labels"], rows: slice) -> Data:
        """Build `Data` from the matrices read for `numeric_groups`, and the same `rows` of the separate files."""
        memory = table.reading.memory
        rest = iter(matrices[1:])
        b = vector(next(rest), memory) if self.targets else rows_of(self.b, rows)
        weights = vector(next(rest), memory) if self.weight_columns else rows_of(self.weights, rows)
        target_names = self.target_names or table.expanded_names(self.targets) or None
        codes = {role: each[rows] for role, each in self.codes.items()}
        data = Data(matrices[0], b, weights, table.expanded_names(self.features), target_names, codes, labels)
        if not self.drop:
            return data
        complete = data.complete(memory)
        if not complete.dropped:
            return complete
        return replace(complete, missing=self.count_missing(table, data))


def _empty_blocks(labels: Sequence["Labels"], block_bytes: int) -> Iterator[list[NumericMatrix]]:
    """Yield blocks with no columns, for rows that have nothing but labels."""
    rows = len(labels[0].codes) if labels else 0
    step = max(1, block_bytes // (VALUE * max(len(labels), 1)))
    return ([np.empty((min(step, rows - start), 0))] for start in range(0, rows, step))


def _with_rows_of_A(name: str, values: Array, shape_of_A: tuple[int, ...]) -> Array:
    """Check that `values` have A's number of rows. A vector that was written as one row is transposed."""
    if len(values) == shape_of_A[0]:
        return values
    if shape_of_A[0] > 1 and values.shape == (1, shape_of_A[0]):
        return values.reshape(-1)
    detail = f"A has shape {shape_of_A} and {name} has shape {values.shape}. They need the same number of rows."
    raise InvalidProblem("shape_mismatch", detail)


#: Whether the table that holds A must hold b too, may hold it, or need not because b came in another file.
_TargetRule = Literal["required", "optional", "elsewhere"]


def select(table: Table, beside: Roles, options: TableOptions, need_b: bool) -> Selection:
    """Resolve `options` to columns of the table that holds A. If a b came `beside` it, `target` names columns of that.

    Without `need_b`, the columns that the options name for other roles are left out of A; one merely named b is not.
    """
    for role in COLUMN_OR_DATA:
        option = getattr(options, role)
        if option and role in beside:
            kind = "column" if isinstance(option, str) else "number"
            raise InvalidProblem("conflicting_data", f"The {role} are given both as a {kind} and as data. Give one.")
    b = None
    weights = None
    codes: Mapping[str, Array] = {}
    target_names = None
    separate: dict[str, Table] = {role: beside[role]() for role in ("b", *COLUMN_OR_DATA) if role in beside}
    if "b" in separate:
        not_in_A = {role: name for role, name in options.label_columns().items() if not ColumnFinder(table).named(name)}
        sent = read_separate(separate["b"], "b", options, not_in_A)
        b = sent.A
        weights = sent.weights
        codes = sent.codes
        target_names = sent.column_names
    target: _TargetRule
    if b is not None:
        target = "elsewhere"
    elif need_b:
        target = "required"
    else:
        target = "optional"
    chosen = _choose(table, options, target=target, weights=weights is None, labels_with_b=codes)
    if "weights" in separate:
        weights = read_separate(separate["weights"], "weights", options).A
    if b is not None and table.names:
        features = {table.names[j].strip() for j in chosen.features}
        both = sorted(features.intersection(name.strip() for name in target_names or [DEFAULT_TARGET]))
        if both:
            table.reading.warn(
                "target_among_features",
                f"b was sent apart, yet the features include {listed(both)}. If that is wrong, set exclude.",
            )
    with table.reading.decoding():
        table.check_for_totals(columns_in(chosen.numeric_groups))
    if not need_b:
        chosen = replace(chosen, targets=(), weight_columns=(), label_columns={})
    drop = options.missing == "drop"
    chosen = replace(chosen, b=b, weights=weights, codes=codes, target_names=target_names, drop=drop, separate=separate)
    if table.rows is None:
        return chosen
    return chosen.align_rows(table, (table.rows, len(chosen.features)))


def read_separate(table: Table, role: str, options: TableOptions, labels: Mapping[str, str] | None = None) -> Data:
    """Read a separate file of b, the weights or x0, with its values as `A`.

    A b may hold the weights too, and the columns that `labels` names by their role.
    """
    finder = ColumnFinder(table)
    targets = []
    weight_columns = []
    label_columns = _find_labels(finder, {role: name for role, name in (labels or {}).items() if finder.named(name)})
    labelled = list(label_columns.values())
    if role == "b":
        if options.weights and finder.named(options.weights):
            weight_columns = finder.find("weights", [options.weights])
        targets = finder.find("target", options.target) or finder.default_target()
    targets = targets or [j for j in finder.visible if j not in weight_columns and j not in labelled]
    _validated(table, Selection((), targets, weight_columns, label_columns=label_columns))
    with table.reading.decoding():
        matrices, loaded = table.load_with_labels([targets, weight_columns] if weight_columns else [targets], labelled)
        values, *weights = (vector(matrix, table.reading.memory) for matrix in matrices)
    if role == "b" and isinstance(table, DenseTable) and table.width == 1 and not table.flat:
        values = values[:, None]
    codes = {role: group_codes(table, j, each) for (role, j), each in zip(label_columns.items(), loaded, strict=True)}
    return Data(values, None, weights[0] if weights else None, table.expanded_names(targets), codes=codes)


def _find_labels(finder: ColumnFinder, names: Mapping[str, str]) -> dict[str, int]:
    """Return the column of each role, given its name."""
    return {role: j for role, name in names.items() for j in finder.find_optional(role, name)}


def _choose(
    table: Table, options: TableOptions, *, target: _TargetRule, weights: bool, labels_with_b: Collection[str]
) -> Selection:
    """Choose the columns of the table that holds A. `weights` says whether to look for those in it."""
    finder = ColumnFinder(table)
    reading = table.reading
    targets = [] if target == "elsewhere" else finder.find("target", options.target)
    if target == "required" and not targets:
        targets = finder.default_target(any_case=True)
    if target == "required" and not targets:
        raise reading.invalid(
            "missing_target",
            "there is no right-hand side. Send a part b, or set target to one of its columns. "
            f"{finder.describe_columns()}",
        )
    weight_columns = finder.find_optional("weights", options.weights) if weights else []
    label_names = {role: name for role, name in options.label_columns().items() if role not in labels_with_b}
    label_columns = _find_labels(finder, label_names)
    excluded = finder.find("exclude", options.exclude)
    left_out = {*targets, *weight_columns, *excluded}
    taken = {"target": targets, "weights": weight_columns, "exclude": excluded}
    named = named_categorical(finder, options.categorical, taken)
    if options.features:
        features: Sequence[int] = finder.find("features", options.features)
        both = set(targets).intersection(features)
        if both:
            raise reading.invalid(
                "invalid_option", f"{listed(map(table.column_name, both))} is both a target and a feature."
            )
        features = [j for j in features if j not in left_out or j in weight_columns]
        features = list(dict.fromkeys([*features, *named]))
    else:
        left_out.update(label_columns.values())
        features = [j for j in finder.visible if j not in left_out] if left_out else finder.visible
        if named:
            features = sorted({*features, *named})
        _refuse_duplicates(table, features)
    if table.width and not features:
        raise reading.invalid("no_features", f"no column is left for A. {finder.describe_columns()}")
    categorical = categorical_among(table, features, named, options.categorical or ())
    return _validated(
        table, Selection(features, targets, weight_columns, categorical=categorical, label_columns=label_columns)
    )


def _refuse_duplicates(table: Table, features: Sequence[int]) -> None:
    counts = Counter(table.names[j] for j in features) if table.names else {}
    duplicates = [name for name, count in counts.items() if count > 1]
    if duplicates:
        raise table.reading.invalid(
            "duplicate_column",
            f"duplicate column names: {listed(duplicates)}. Rename them, or give indices in features or exclude.",
        )


def _validated(table: Table, chosen: Selection) -> Selection:
    """Refuse a selection that reads text as numbers, and warn if it leaves out the row index."""
    reading = table.reading
    for j in (*chosen.targets, *chosen.weight_columns):
        if j in table.non_numeric:
            raise reading.invalid(
                "not_numeric",
                f"column {quoted(table.column_name(j))} holds {table.non_numeric[j]}, "
                "but a target or weights must be numbers. Choose another with target or weights.",
            )
    bad = [j for j in chosen.numeric if j in table.non_numeric] if table.non_numeric else []
    if bad:
        also = f" The same goes for {listed(map(table.column_name, bad[1:]))}." if bad[1:] else ""
        raise reading.invalid(
            "not_numeric",
            f"column {quoted(table.column_name(bad[0]))} holds {table.non_numeric[bad[0]]}, not numbers.{also} "
            "Name columns of labels in categorical. Leave others out with exclude, or list those to use in features.",
        )
    unused = sorted(table.index.difference(chosen.columns)) if table.index else []
    if unused:
        reading.report.skipped_columns = [table.column_name(j) for j in unused]
        reading.warn(
            "index_left_out",
            f"the row index ({listed(reading.report.skipped_columns)}) was left out. To use it, name it in features.",
        )
    return chosen
