"""What `sketchls inspect` shows. A file's columns are its rows, as a terminal is longer than it is wide."""

from sketchls.results.layout import Facts, Listing, as_text, shortened
from sketchls.schemas.tables import ColumnPreview, Preview

_LONGEST_CELL = 24
#: Numbers with no more values than this may well be labels.
_FEW = 30


def preview_text(preview: Preview, width: int | None) -> str:
    names = [str(j) if column.name is None else column.name for j, column in enumerate(preview.columns)]
    rows = [(f"row {i}", [_cell(value) for value in row]) for i, row in enumerate(preview.first_rows)]
    columns = [("column", names), ("holds", [_holds(column) for column in preview.columns])]
    if preview.gaps:
        columns.append(("missing", [f"{count:,}" for count in preview.gaps.missing]))
    if width is not None:
        while len(rows) > 1 and len(Listing("", columns + rows).lines(width)) > len(names) + 1:
            rows.pop()
    report = next(iter(preview.input.parts.values()))
    facts = [("rows", f"{preview.rows:,}"), ("columns", f"{len(names):,}")]
    facts += [("format", report.format + (f", in {report.compression}" if report.compression else ""))]
    if report.guessed:
        facts += [("guessed", ", ".join(f"{name} {_guess(value)}" for name, value in report.guessed.items()))]
    if report.skipped_lines:
        facts += [("lines skipped", f"{report.skipped_lines:,}")]
    if report.skipped_columns:
        facts += [("index", ", ".join(report.skipped_columns))]
    targets = ", ".join(names[j] for j in preview.target_columns)
    facts += [("target", "the file's own b" if preview.separate_b else targets or "none yet: name one with --target")]
    return as_text([Listing("", columns + rows, left=2), Facts(facts)], width)


def _holds(column: ColumnPreview) -> str:
    kind = column.kind.removeprefix("values of type ").partition(", such as")[0]
    if column.levels and (not column.numeric or column.levels <= _FEW):
        return f"{kind}, {column.levels:,} distinct"
    return kind


def _guess(value: str | bool) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if value[:1].isalnum() else repr(value)


def _cell(value: float | str | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return shortened(value, _LONGEST_CELL)
    return f"{value:.7g}"
