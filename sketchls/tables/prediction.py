"""Predicting from a fitted model: matching new rows' columns to its terms, and computing each row's prediction."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sketchls.core.memory import VALUE, Memory
from sketchls.errors import InvalidProblem
from sketchls.formats.columns import missing_value
from sketchls.formats.labels import Labels
from sketchls.formats.reading import Expected, counted, listed, quoted
from sketchls.formats.tables import NumericMatrix, Table, row_spans
from sketchls.formats.totals import like_totals
from sketchls.schemas.model import FittedModel, Term
from sketchls.schemas.replies import PredictReply
from sketchls.schemas.tables import TableOptions
from sketchls.schemas.uncertainty import Uncertainty
from sketchls.solver import Array, Columns, Design, Notice
from sketchls.tables.data import complete_rows
from sketchls.tables.finder import ColumnFinder
from sketchls.tables.intervals import CodedRows, half_widths_of, with_intervals
from sketchls.tables.known_levels import find_levels
from sketchls.tables.levels import typed_labels
from sketchls.tables.origin import Origin
from sketchls.tables.stored_spellings import as_written

_LIST_ENTRY = re.compile(r"(.*)\[[0-9]+\]", re.DOTALL)
#: What is held for each prediction while it is made: itself, one term of it, and a place and a flag for its row.
_COPIES = 4
#: Each label is held as the row of x for its level.
_PLACE_BYTES = 4


def reading_options(options: TableOptions, model: FittedModel) -> TableOptions:
    """Set `categorical` to the model's categorical terms, which helps to find the header of a CSV."""
    return options.model_copy(update={"categorical": tuple(term.name for term in model.terms if term.levels) or None})


def expected_to_predict(model: FittedModel) -> Expected:
    """What the reader of rows for this model may count on."""
    names = tuple(term.name for term in model.terms if model.named)
    levels = (level for term in model.terms for level in term.levels or ())
    return Expected("predicted", names, like_totals(levels))


def predict(
    origin: Origin, model: FittedModel, uncertainty: Uncertainty | None, allow: Callable[[int], None]
) -> PredictReply:
    """Predict for every row of `origin`, with intervals if `uncertainty` is given.

    `allow` is called with the least number of values that the reply will hold, as that grows, and may raise.
    """
    files = origin.files
    blocks = []
    half_widths = []
    rows = 0
    values_per_row = model.intercept.size * (3 if uncertainty else 1)
    if origin.beside:
        files.warnings.append(Notice("unused_data", f"Only the new rows are used here, not {listed(origin.beside)}."))
    null_causes: Counter[str] = Counter()
    files.base.memory.claim(2 * origin.shard_bytes)
    for table, spans in _tables_and_spans(origin):
        allow((rows + (table.rows or 0)) * values_per_row)
        predictor = _Predictor(table, model, files.base.options, files.base.memory, null_causes)
        for start, stop in spans:
            block, new_rows = predictor.predictions(start, stop)
            blocks.append(block)
            rows += len(block)
            allow(rows * values_per_row)
            if uncertainty and new_rows:
                half_widths.append(half_widths_of(new_rows, uncertainty, files.base.memory))
        if not origin.whole:
            files.warnings.extend(table.reading.warnings[: max(0, 10 - len(files.warnings))])
    if not rows:
        raise origin.table.reading.invalid("no_rows", "there are no rows to predict for.")
    predictions = np.concatenate(blocks)
    nulls = int(np.isnan(predictions.reshape(rows, -1)[:, 0]).sum())
    if nulls:
        causes = "; ".join(f"{count:,} with {cause}" for cause, count in null_causes.most_common(10))
        files.warnings.append(
            Notice("null_predictions", f"The prediction is null for {counted(nulls, 'row')}: {causes}.")
        )
    report = origin.report().model_copy(update={"dropped_rows": nulls})
    reply = PredictReply(predictions, model.target_names, [*files.warnings, *model.warnings], report)
    if uncertainty is None:
        return reply
    return with_intervals(reply, np.concatenate(half_widths), uncertainty)


def _tables_and_spans(origin: Origin) -> Iterator[tuple[Table, Iterator[tuple[int, int | None]]]]:
    """Yield each table with its spans of rows. An upload is one span, and anything else has one for each shard."""
    if not origin.shard_bytes:
        yield origin.table, iter([(0, None)])
    for segment in origin.segments:
        table = segment.open()
        if table.row_count():
            step = table.block_rows(range(table.width), origin.shard_bytes)
            yield table, row_spans(table.row_count(), step, table.batch_starts())


def _mismatch(table: Table, cause: str) -> InvalidProblem:
    return table.reading.invalid("model_mismatch", cause)


def _by_name(finder: ColumnFinder, model: FittedModel, left_out: set[int]) -> list[int] | None:
    """Return the table's column for each term, or None if they match by position. A list column serves several."""
    table = finder.table
    if not table.names or not model.named:
        return None
    term_matches = [finder.named(term.name) or _list_columns_for(finder, term) for term in model.terms]
    lacking = [term.name for term, matches in zip(model.terms, term_matches, strict=True) if not matches]
    if lacking:
        if _are_positions(model.terms, table.names):
            return None
        raise _mismatch(table, f"the model needs {listed(lacking)}, which the rows lack. {finder.describe_columns()}")
    names = Counter(term.name for term in model.terms)
    for term, matches in zip(model.terms, term_matches, strict=True):
        if len(matches) > 1 or names[term.name] > 1:
            raise _mismatch(table, f"more than one column, here or in the model, is named {quoted(term.name)}.")
        if matches[0] in left_out:
            raise _mismatch(
                table, f"the model needs {quoted(term.name)}, which target, exclude or features leaves out."
            )
    return [matches[0] for matches in term_matches]


def _are_positions(terms: Sequence[Term], sent_names: Sequence[str]) -> bool:
    """Whether a model's names only number its columns, as pandas' own do, and those of a plain array with labels."""
    if not all(re.fullmatch("[0-9]{1,6}", term.name) for term in terms):
        return False
    sent_numbers = [name for name in sent_names if name.isdigit()]
    if sent_numbers != [str(j) for j in range(len(sent_numbers))]:
        return False
    return any(term.levels for term in terms) or all(int(term.name) <= len(terms) for term in terms)


def _list_columns_for(finder: ColumnFinder, term: Term) -> list[int]:
    """Return the list columns that a term such as `x[3]` is an entry of."""
    entry = _LIST_ENTRY.fullmatch(term.name)
    if not entry or term.levels:
        return []
    return [j for j in finder.named(entry[1]) if j in finder.table.list_columns]


class _Predictor:
    """Predicts for the rows of one table. `null_causes` counts the rows that get no prediction, by cause."""

    def __init__(
        self, table: Table, model: FittedModel, options: TableOptions, memory: Memory, null_causes: Counter[str]
    ) -> None:
        self._table = table
        self._model = model
        self._memory = memory
        self._null_causes = null_causes
        self._drop = options.missing == "drop"
        finder = ColumnFinder(table)
        left_out = {*finder.find("target", options.target), *finder.find("exclude", options.exclude)}
        offered = [j for j in finder.find("features", options.features) or finder.visible if j not in left_out]
        if options.features:
            left_out = set(range(table.width)).difference(offered)
        columns = _by_name(finder, model, left_out)
        if columns is None:
            columns = self._by_position(offered)
        pairs = list(zip(columns, model.terms, strict=True))
        self._labelled = [(j, term) for j, term in pairs if term.levels]
        #: The rows of x that go with each column of numbers, of which a column of lists has several.
        self._coefficient_rows: dict[int, list[int]] = {}
        for j, term in pairs:
            if not term.levels:
                self._coefficient_rows.setdefault(j, []).extend(term.places)
        self._numeric = list(self._coefficient_rows)
        bad = [j for j in self._numeric if j in table.non_numeric]
        if bad:
            name = quoted(table.column_name(bad[0]))
            detail = f"column {name} holds {table.non_numeric[bad[0]]}, but in the model it is numbers."
            raise table.reading.invalid("not_numeric", detail)

    def _by_position(self, offered: list[int]) -> list[int]:
        """Match columns to terms by position. A list column is repeated for each of its entries."""
        table = self._table
        term_count = len(self._model.terms)
        lists = sorted(table.list_columns.intersection(offered))
        if lists:  # only a row shows their lengths
            with table.reading.decoding():
                table.load([lists], 0, 1)
        columns = offered
        if lists:
            columns = []
            for j in offered:
                entries = len(table.expanded_names([j]) or [j])
                columns += [j] * entries
        if len(columns) != term_count:
            raise _mismatch(
                table,
                f"the rows have {counted(len(columns), 'column')} and the model has {term_count:,}. "
                "Without names on both sides they are matched by position. "
                "Send just those, or choose them with features or exclude.",
            )
        return columns

    def _numeric_places(self) -> list[int]:
        """Return the rows of x for the numeric columns. Reading must first have shown the lengths of any lists."""
        table = self._table
        for j, places in self._coefficient_rows.items():
            length = len(table.expanded_names([j]) or [j])
            if length != len(places):
                detail = f"column {quoted(table.column_name(j))} has {counted(length, 'value')} in each row"
                raise _mismatch(table, f"{detail}, but stands for {len(places):,} of the model's columns.")
        return [place for places in self._coefficient_rows.values() for place in places]

    def predictions(self, start: int, stop: int | None) -> tuple[Array, CodedRows | None]:
        """Return Ax + intercept for rows `start` to `stop`, with NaN for a row that gets none, and the rows."""
        table = self._table
        model = self._model
        with table.reading.decoding():
            (numbers,), labels = table.load_with_labels([self._numeric], [j for j, _ in self._labelled], start, stop)
        rows = numbers.shape[0]
        if not rows:
            return np.empty((0, *model.intercept.shape)), None
        self._memory.claim(rows * (_COPIES * VALUE * model.intercept.size + _PLACE_BYTES * len(labels)))
        places = self._numeric_places()
        level_places = []
        predictable = self._complete(numbers, start)
        if table.untyped and not self._numeric and not self._drop:  # an empty line among labels alone
            predictable = np.logical_or.reduce([column.codes >= 0 for column in labels])
            self._null_causes += Counter({"no value": int((~predictable).sum())})
        may_be_null = ~predictable
        # The row of zeros at the end is the coefficient of a reference level.
        padded = np.concatenate([model.x, np.zeros((1, *model.x.shape[1:]))])
        with np.errstate(all="ignore"):
            A = Design([numbers]) if isinstance(numbers, np.ndarray | Columns) else numbers
            total = A @ model.x[places] + model.intercept
            for (column, term), column_labels in zip(self._labelled, labels, strict=True):
                levels = self._levels(column, term, column_labels, start, may_be_null)
                level_places.append(np.array(term.places, np.int32)[levels])
                total += padded[level_places[-1]]
                predictable &= levels >= 0
        bad = predictable & ~np.isfinite(total).all(axis=tuple(range(1, total.ndim)))
        if bad.any():
            row = start + int(bad.argmax())
            detail = f"row {row} (data rows count from 0) holds an infinity, or its prediction overflows. Correct it."
            raise table.with_sheet_row(table.reading.invalid("not_finite", detail), row)
        total[~predictable] = complex(np.nan, np.nan) if total.dtype.kind == "c" else np.nan
        return np.asarray(total), CodedRows(numbers, places, level_places)

    def _complete(self, numbers: NumericMatrix, start: int) -> Array:
        """Return a mask of the rows with no missing number. Raises at the first other row, unless those are dropped.

        The reader of a CSV or a sheet has done that already, and has let only the rows that hold a place through.
        """
        complete = complete_rows([numbers], self._table.reading.memory)
        if complete is None:
            return np.ones(numbers.shape[0], bool)
        if not self._drop and not self._table.untyped:
            row = int(complete.argmin())
            cells = numbers[row : row + 1]
            dense_cells = cells if isinstance(cells, np.ndarray) else cells.toarray()
            k = int(np.isnan(dense_cells).argmax())
            name = (self._table.expanded_names(self._numeric) or self._numeric)[k]
            raise missing_value(self._table.reading, str(name), start + row)
        self._null_causes["a missing number"] += int((~complete).sum())
        return complete

    def _levels(self, column: int, term: Term, labels: Labels, start: int, may_be_null: Array) -> Array:
        """Return each row's index among the term's levels, or -1 for a missing or unseen label that is dropped."""
        table = self._table
        name = quoted(self._table.column_name(column))
        labels = as_written(table, column, labels)
        indices = labels.map_codes(find_levels(table, column, labels, term.levels or ()))
        unknown = indices < 0
        if not self._drop:
            unknown &= ~may_be_null
        if not unknown.any():
            return indices
        labels = typed_labels(table, labels)
        row = int(unknown.argmax())
        missing_count = int((unknown & (labels.codes < 0)).sum())
        if self._drop:
            self._null_causes += Counter(
                {f"no value in {name}": missing_count, f"an unseen level in {name}": int(unknown.sum()) - missing_count}
            )
            return indices
        if labels.codes[row] < 0:
            error = missing_value(table.reading, table.column_name(column), start + row)
            raise table.with_sheet_row(error, start + row)
        error = table.reading.invalid(
            "unseen_level",
            f"column {name} has {quoted(labels.values[int(labels.codes[row])].as_py())} in row {start + row} "
            f"(data rows count from 0), which the model has not seen. Its levels are {listed(term.levels or (), 10)}. "
            "Correct it, or set missing=drop for a null prediction.",
        )
        raise table.with_sheet_row(error, start + row)
