"""From the bytes of a request to validated options and arrays.

`receive` reads a `Body`, and `read_request` sorts it into options and files. `uploaded`, `stored` or `source` gives the
`Origin` of A, and `assemble` makes a `Selection` on it and reads that as `Data`.
"""

from app.intake.assembly import assemble
from app.intake.data import Data
from app.intake.origin import stored, uploaded
from app.intake.parts import Query, read_request
from app.intake.preview import first_look
from app.intake.save import save_matrix
from app.intake.sources import source
from app.intake.upload import SPOOL_BATCH, Body, Upload, receive

__all__ = [
    "SPOOL_BATCH",
    "Body",
    "Data",
    "Query",
    "Upload",
    "assemble",
    "first_look",
    "read_request",
    "receive",
    "save_matrix",
    "source",
    "stored",
    "uploaded",
]
