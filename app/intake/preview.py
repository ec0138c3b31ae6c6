"""A first look at a file, from which people choose the target and the features."""

from contextlib import suppress

from app.config.errors import InvalidInput
from app.formats.frames import Frame
from app.intake.parts import Files
from app.intake.selection import Finder
from app.schemas.tables import ColumnPreview, Preview

MOST_CELLS = 200_000


def preview(frame: Frame, rows: int, has_b: bool, files: Files) -> Preview:
    finder = Finder(frame)
    visible = finder.visible
    targets = [] if has_b else finder.find("target", frame.reading.options.target)
    if not has_b and not targets:
        with suppress(InvalidInput):  # two columns named b, which the caller is about to see
            targets = finder.default_target(any_case=True)
    frame.reading.report.skipped_columns = [frame.label(j) for j in sorted(frame.index)]
    with frame.reading.decoding():
        cells = frame.head(min(rows, MOST_CELLS // max(frame.width, 1)))
        count = frame.count()
    columns = [
        ColumnPreview(
            name=frame.names[j] if frame.names else None,
            numeric=j not in frame.other,
            kind=frame.other.get(j, "numbers"),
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
