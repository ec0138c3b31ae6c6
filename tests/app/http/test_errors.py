"""The table of statuses against the errors that the source raises. tests/test_codes.py holds the docs to both."""

import re

from app.http.errors import STATUS
from tests.server import ROOT


def test_only_wrong_input_falls_to_the_default():
    source = "".join(path.read_text() for package in ("app", "sketchls") for path in (ROOT / package).rglob("*.py"))
    kinds = "SolverError|DamagedFile|LimitExceeded|UnknownFormat|AccessDenied|DoesNotExist|QueueFull|Unavailable"
    codes = set(re.findall(rf'(?:{kinds})\(\s*"(\w+)"', source))
    assert len(codes) > 15 and codes - STATUS.keys() == {"job_crashed"}
