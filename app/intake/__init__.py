"""From the bytes of a request to validated options and arrays: `receive`, then `read_request`."""

from app.intake.data import Data
from app.intake.parts import merge_options
from app.intake.request import Query, Request, read_request
from app.intake.save import save_matrix
from app.intake.upload import SPOOL_BATCH, Body, Upload, receive

__all__ = [
    "SPOOL_BATCH",
    "Body",
    "Data",
    "Query",
    "Request",
    "Upload",
    "merge_options",
    "read_request",
    "receive",
    "save_matrix",
]
