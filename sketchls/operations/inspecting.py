"""A look at a file before it is solved."""

from sketchls import tables
from sketchls.schemas.options import InspectOptions
from sketchls.schemas.tables import Preview
from sketchls.tables import Files


def inspect(files: Files, options: InspectOptions) -> Preview:
    """The columns, what each holds, and the first rows."""
    return tables.first_look(tables.uploaded(files), options.rows, options.gaps)
