"""Detecting the rows of totals and subtotals that a spreadsheet may hold.

A label is not enough to drop a row, as a firm may be named Total: its numbers must add up too.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchls.formats.reading import Expected, Reading, quoted
from sketchls.solver import Array

_SUBTOTALS = "sub[- ]?totals?|grand[- ]total|sous-total|zwischensumme|gesamtsumme|gesamtergebnis"
_SUMS = f"{_SUBTOTALS}|total[es]?|totaal|sum|summe|suma|gesamt|insgesamt"
_MEANS = "average|mean|mittelwert|moyenne"
_UNSPACED = "合計|小計|総計|合计|小计|总计|итого|всего"
#: In a label, as in "North Total". It suits both `re` and Arrow's RE2.
_TOTAL_WORD = rf"(?i)\b(?:{_SUMS}|{_MEANS}|ergebnis)\b|{_UNSPACED}|^all$"
_WHOLE_LABEL = re.compile(f"(?i)(?:{_SUMS}|{_MEANS}|{_UNSPACED}):?")
#: A sheet saves its numbers as it shows them, rounded.
TOLERANCE = 1e-3
#: After so many labelled rows that do not add up, the word is taken to be part of a name.
MOST_MISSES = 200
MOST_NAMED = 5
#: How many columns are searched for a word such as Total.
LABEL_COLUMNS = 3
#: The first and last of the three spans of `_TotalsDetector`.
_SINCE_TOTAL = 0
_SINCE_TOP = 2


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows of a table, with what is needed to tell whether each is a total."""

    #: The chosen columns, with NaN for what is missing.
    values: Array
    #: Columns of text that may say what a row is, with no space around a cell.
    labels: list[pa.Array]
    #: Maps a row of the block to its line in the file. It may be slow.
    line: Callable[[int], int | str]
    #: Which rows have a word for a total in a label, and which have no label.
    has_total_word: Array
    unlabelled: Array
    #: The columns that were asked for as text.
    cells: Sequence[pa.Array] = ()
    #: Rows whose label stands in a column of numbers, each with that label and the error to raise if it is no total.
    labels_in_numbers: Mapping[int, tuple[str, Callable[[], Exception]]] = field(default_factory=dict)
    #: Which rows have only empty cells in the chosen columns, as opposed to NA. None if the parser cannot tell.
    lacks_numbers: Array | None = None
    #: The bytes of the file that the rows were read from.
    extent: range = range(0)
    #: Once totals have been removed, which of the rows in those bytes are left.
    kept: Array | None = None

    @classmethod
    def of(cls, values: Array, texts: Sequence[pa.Array], line: Callable[[int], int | str]) -> "RowBlock":
        """Build a block, and flag its rows by their labels in `texts`."""
        labels = [pc.utf8_trim_whitespace(text) for text in texts]
        has_total_word = np.zeros(len(values), bool)
        unlabelled = np.full(len(values), bool(labels))
        for label in labels:
            has_total_word |= pc.match_substring_regex(label, _TOTAL_WORD).to_numpy(zero_copy_only=False)
            unlabelled &= pc.binary_length(label).to_numpy() == 0
        return cls(values, labels, line, has_total_word, unlabelled)

    def label(self, row: int) -> str:
        """Return a row's label: the one that names a total, or else the first that is not empty."""
        if row in self.labels_in_numbers:
            return self.labels_in_numbers[row][0]
        cells = [str(label[row].as_py()) for label in self.labels]
        for cell in cells:
            if re.search(_TOTAL_WORD, cell):
                return cell
        return next(filter(None, cells), "")


def like_totals(labels: Iterable[str]) -> frozenset[str]:
    """Return the labels that hold a word such as Total or Mean."""
    return frozenset(filter(re.compile(_TOTAL_WORD).search, labels))


def is_total_label(cell: str) -> bool:
    """Whether the whole cell is a word such as Total or Mean."""
    return bool(_WHOLE_LABEL.fullmatch(cell))


def warn_of_totals(texts: Sequence[pa.Array], numbers: Callable[[], Array], reading: Reading) -> None:
    """Warn of totals in a typed table, whose rows are all kept. `numbers` is called only if a label gives cause."""
    block = RowBlock.of(np.empty((len(texts[0]), 0)), texts, int)
    if block.has_total_word.any() or block.unlabelled[-1]:
        values = numbers()
        detector = _TotalsDetector(values.shape[1], reading, unit="row")
        detector.remove_totals(replace(block, values=values), is_last_block=True)
        detector.report(reading, "read as data. Remove totals before you send the table")


def without_totals(blocks: Iterable[RowBlock], reading: Reading) -> Iterator[RowBlock]:
    """Yield the blocks without their totals. `line` still counts the rows as they were."""
    detector = None
    previous = None
    for block in blocks:
        if len(block.values):
            detector = detector or _TotalsDetector(block.values.shape[1], reading)
            if previous:
                yield detector.remove_totals(previous, is_last_block=False)
            previous = block
    if detector and previous:
        previous = detector.remove_totals(previous, is_last_block=True)
        detector.report(reading)
        yield previous


class _TotalsDetector:
    """Finds totals by comparing rows with running sums of the data.

    The sums cover three spans: since the last total, since the last total of totals, and since the top of the table.
    """

    def __init__(self, width: int, reading: Reading, unit: str = "line") -> None:
        self._expected: Expected = reading.expected
        self._is_sheet = reading.is_sheet
        self._unit = unit
        self._sums = np.zeros((3, width))
        self._counts = np.zeros(3, int)
        self._dropped = 0
        self._misses = 0
        #: Whether a row of data has had no label, so that the lack of one says nothing.
        self._has_unlabelled_data = False
        self._total_names: list[str] = []
        self._warnings: list[str] = []

    def _add(self, values: Array) -> None:
        sums = np.einsum("ij->j", values)
        count = len(values)
        if np.isnan(sums).any():
            sums = np.nansum(values, axis=0)
            count -= int(np.isnan(values).all(axis=1).sum())
        self._sums += sums
        self._counts += count

    def _agreement(self, row: Array, means: bool) -> tuple[Array, Array]:
        """For each span, count the row's numbers that match its sums (or `means`), and those that can be compared.

        A zero that matches a zero shows nothing, and is not counted.
        """
        comparable = np.isfinite(row) & ((row != 0) | (self._sums != 0))
        agrees = abs(self._sums - row) <= TOLERANCE * abs(row)
        if means:
            agrees |= abs(self._sums / self._counts[:, None] - row) <= TOLERANCE * abs(row)
        return (agrees & comparable).sum(axis=1), comparable.sum(axis=1)

    def _is_total(self, row: Array, label: str, last: bool) -> bool:
        """Whether the row's numbers sum up one of the spans."""
        is_total_word = is_total_label(label)
        if is_total_word and np.isnan(row).all():  # as where its formulas were never computed
            return True
        may_be_mean = (is_total_word and last) or bool(re.search(f"(?i){_MEANS}", label))
        agreeing, comparable = self._agreement(row, may_be_mean)
        # A total may hold a ratio or a mean among its sums. A group may be one row, which it then repeats.
        majority = 2 * agreeing >= comparable if is_total_word else 2 * agreeing > comparable
        sums_up = majority & (self._counts > 1)
        repeats = (agreeing == comparable) & (self._counts == 1) & bool(label or self._dropped)
        # One number that adds up may be chance, and a row whose label is only missing must not lose its place.
        fewest = 2 if self._expected.keeps_places and not label else 1
        return bool(((sums_up | repeats) & (agreeing >= fewest)).any())

    def _warning_for(self, row: Array, label: str, last: bool) -> str | None:
        """Return a warning for a row that is kept but may well be a total, or else None."""
        edge = last or not self._counts[_SINCE_TOP] or self._dropped
        if re.search(f"(?i){_SUBTOTALS}", label) or (edge and is_total_label(label)):
            return "does not sum up the rows above it, and was read as data"
        agreeing, comparable = self._agreement(row, means=False)
        matches = agreeing[_SINCE_TOP]
        holds_sums = matches > 1 and 2 * matches > comparable[_SINCE_TOP]
        if last and self._counts[_SINCE_TOP] > 3 and holds_sums:
            return "holds the sums of the rows above it, but was read as data. If it is their total, remove it"
        return None

    def remove_totals(self, block: RowBlock, is_last_block: bool) -> RowBlock:
        """Return the block without its totals, and add its other rows to the sums."""
        values = block.values
        start = 0
        totals = []
        suspects = block.has_total_word | block.unlabelled
        suspects[-1] |= is_last_block
        is_empty = np.zeros(len(values), bool)
        if self._expected.keeps_places:
            is_empty[block.unlabelled] = np.isnan(values[block.unlabelled]).all(axis=1)
            suspects &= block.has_total_word | ~is_empty
        with np.errstate(all="ignore"):
            for i in np.flatnonzero(suspects).tolist():
                last = is_last_block and i == len(values) - 1
                has_total_word = block.has_total_word[i]
                no_longer_suspect = self._misses > MOST_MISSES if has_total_word else self._has_unlabelled_data
                if no_longer_suspect and not last:
                    continue
                self._add(values[start:i])
                label = block.label(i)
                start = i
                if label in self._expected.levels:
                    continue
                lack_of_label_tells = not self._has_unlabelled_data or self._counts[_SINCE_TOP] > 9
                is_candidate = has_total_word or (block.unlabelled[i] and lack_of_label_tells)
                if is_candidate and self._is_total(values[i], label, last):
                    self._record_total(block, i)
                    totals.append(i)
                    start = i + 1
                else:
                    self._record_kept(block, i, label, last)
            self._add(values[start:])
        not_totals = block.labels_in_numbers.keys() - totals
        if not_totals:
            _, make_error = block.labels_in_numbers[min(not_totals)]
            raise make_error()
        if not totals:
            return block
        keep = np.ones(len(values), bool)
        keep[totals] = False
        if self._is_sheet and is_last_block:  # empty rows above the last totals are a gap, and no row follows them
            rows_of_data = np.flatnonzero(keep & ~is_empty)
            keep[rows_of_data.max(initial=-1) + 1 :] = False
        labels = [text.filter(keep) for text in block.labels]
        cells = [text.filter(keep) for text in block.cells]
        lacks_numbers = None if block.lacks_numbers is None else block.lacks_numbers[keep]
        return replace(block, values=values[keep], labels=labels, cells=cells, lacks_numbers=lacks_numbers, kept=keep)

    def _record_total(self, block: RowBlock, row: int) -> None:
        """Count a total, and restart the spans that it closes. One that follows another is a total of totals."""
        if len(self._total_names) < MOST_NAMED:
            self._total_names.append(self._describe_row(block, row))
        closed_spans = 1 if self._counts[_SINCE_TOTAL] else 2
        self._sums[:closed_spans] = 0
        self._counts[:closed_spans] = 0
        self._dropped += 1

    def _record_kept(self, block: RowBlock, row: int, label: str, last: bool) -> None:
        """Count a suspect row that proved to be data, and keep a warning if it is still in doubt."""
        if block.has_total_word[row]:
            self._misses += 1
        if block.unlabelled[row]:
            self._has_unlabelled_data = True
        if len(self._warnings) < MOST_NAMED:
            warning = self._warning_for(block.values[row], label, last)
            if warning:
                self._warnings.append(f"{self._describe_row(block, row)} {warning}.")

    def report(self, reading: Reading, outcome: str = "left out") -> None:
        """Warn of the totals that were found, saying what became of them, and of the rows in doubt."""
        if self._dropped == 1:
            reading.warn("total_row", f"{self._total_names[0]} sums up the rows above it, and was {outcome}.")
        elif self._dropped:
            names = ", ".join(self._total_names)
            if self._dropped > MOST_NAMED:
                names += f" and {self._dropped - MOST_NAMED:,} more"
            reading.warn("total_row", f"{names} sum up the rows above them, and were {outcome}.")
        for warning in self._warnings:
            reading.warn("total_row", warning)

    def _describe_row(self, block: RowBlock, row: int) -> str:
        label = block.label(row)
        description = f"{self._unit} {block.line(row)}"
        if label:
            description += f" ({quoted(label)})"
        return description
