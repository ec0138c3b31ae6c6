"""A first look at a file, from which people choose the target and the features."""

from contextlib import suppress

from app.config.errors import InvalidInput
from app.intake.finder import Finder
from app.intake.origin import Origin
from app.schemas.tables import ColumnPreview, Preview

MOST_CELLS = 200_000


def first_look(origin: Origin, rows: int) -> Preview:
    files, table, has_b = origin.files, origin.table, "b" in origin.beside
    finder = Finder(table)
    visible = finder.visible
    targets = [] if has_b else finder.find("target", table.reading.options.target)
    if not has_b and not targets:
        with suppress(InvalidInput):  # two columns named b, which the caller is about to see
            targets = finder.default_target(any_case=True)
    table.reading.report.skipped_columns = [table.label(j) for j in sorted(table.index)]
    with table.reading.decoding():
        cells = table.head(min(rows, MOST_CELLS // max(table.width, 1)))
        count = table.count()
    columns = [
        ColumnPreview(
            name=table.names[j] if table.names else None,
            numeric=j not in table.other,
            kind=table.other.get(j, "numbers"),
        )
        for j in visible
    ]
    return Preview(
        rows=count,
        columns=columns,
        first_rows=[list(row) for row in zip(*(cells[j] for j in visible), strict=False)],
        separate_b=has_b,
        target_columns=[visible.index(j) for j in targets if j in visible],
        warnings=files.warnings,
        input=files.report(),
    )
