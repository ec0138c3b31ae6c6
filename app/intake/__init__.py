"""From the bytes of a request to validated options and arrays.

`receive` reads a `Body`, and `read_request` sorts it into options and files. `uploaded`, `stored` or `source` gives the
`Origin` of A, and `assemble` makes a `Selection` on it and reads that as `Data`.
"""

from app.intake.assembly import assemble
from app.intake.bucket import Visit
from app.intake.data import Data
from app.intake.new_rows import appending_options, read_rows
from app.intake.origin import Origin, stored, uploaded
from app.intake.parts import Files, Query, read_request
from app.intake.prediction import predict, reading_options
from app.intake.preview import first_look
from app.intake.save import canonical, save_matrix
from app.intake.sources import source
from app.intake.upload import SPOOL_BATCH, Body, FormPart, Upload, receive

__all__ = [
    "SPOOL_BATCH",
    "Body",
    "Data",
    "Files",
    "FormPart",
    "Origin",
    "Query",
    "Upload",
    "Visit",
    "appending_options",
    "assemble",
    "canonical",
    "first_look",
    "predict",
    "read_request",
    "read_rows",
    "reading_options",
    "receive",
    "save_matrix",
    "source",
    "stored",
    "uploaded",
]
