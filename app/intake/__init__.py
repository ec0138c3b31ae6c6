"""From the bytes of a request to validated options and arrays: `receive`, then `read_request`."""

from app.intake.data import Data
from app.intake.request import Request, read_request
from app.intake.save import save_matrix
from app.intake.upload import Upload, receive

__all__ = ["Data", "Request", "Upload", "read_request", "receive", "save_matrix"]
