"""A first look at a file, from which people choose the target and the features."""

from app.formats.frames import Frame
from app.intake.parts import Files
from app.intake.selection import DEFAULT_TARGET, Finder
from app.schemas.tables import ColumnPreview, Preview

MOST_CELLS = 200_000


def preview(frame: Frame, rows: int, has_b: bool, files: Files) -> Preview:
    visible = Finder(frame).visible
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
        needs_target=not has_b and DEFAULT_TARGET not in (name.strip() for name in frame.names or ()),
        warnings=files.warnings,
        input=files.report(),
    )
