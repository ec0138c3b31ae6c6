"""From files and tables to the arrays that the solver takes.

`open_files` gives a call's options and its `Files`. `uploaded`, `stored` or `source` gives the
`Origin` of A, and `assemble` makes a `Selection` on it and reads that as `Data`.
"""

from typing import TYPE_CHECKING

from sketchls.core.deferred import Deferred
from sketchls.tables.assembly import assemble
from sketchls.tables.data import Data
from sketchls.tables.origin import Origin, stored, uploaded
from sketchls.tables.parts import Files, open_files

#: The names that a fit of an upload does without, by the module that is loaded when one is first used.
_HOMES = {
    "bucket": ("BucketSession",),
    "new_rows": ("appending_options", "expected_to_append", "read_rows"),
    "own_columns": ("with_own_columns",),
    "prediction": ("expected_to_predict", "predict", "reading_options"),
    "preview": ("first_look",),
    "save": ("canonical", "save_matrix"),
    "sources": ("source",),
}

if TYPE_CHECKING:
    from sketchls.tables.bucket import BucketSession
    from sketchls.tables.new_rows import appending_options, expected_to_append, read_rows
    from sketchls.tables.own_columns import with_own_columns
    from sketchls.tables.prediction import expected_to_predict, predict, reading_options
    from sketchls.tables.preview import first_look
    from sketchls.tables.save import canonical, save_matrix
    from sketchls.tables.sources import source
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(Deferred(f"{__name__}.{home}"), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def load_all() -> None:
    """Import now what calls would import as they needed it, so that no request to a service waits for that."""
    for home in (*_HOMES, "row_labels", "shards"):
        Deferred(f"{__name__}.{home}").load()
    Deferred("sketchls.formats.label_reading").load()
    Deferred("sketchls.formats.detection").all_formats()


__all__ = [
    "BucketSession",
    "Data",
    "Files",
    "Origin",
    "appending_options",
    "assemble",
    "canonical",
    "expected_to_append",
    "expected_to_predict",
    "first_look",
    "load_all",
    "open_files",
    "predict",
    "read_rows",
    "reading_options",
    "save_matrix",
    "source",
    "stored",
    "uploaded",
    "with_own_columns",
]
