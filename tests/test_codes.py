"""docs/errors.md lists every code that the source can give, with its status, and no other."""

import pytest

from app.http.errors import STATUS, problem
from sketchls.core.limits import InputLimits
from sketchls.errors import LimitExceeded
from tests.codes import ERROR_SECTION, WARNING_SECTION, Source, listed, product

ERRORS = listed(ERROR_SECTION)
#: A limit whose errors are reported under the code `max_columns`.
RENAMED = "max_matrix_columns"

EXAMPLE = """
class Wrong(Root): pass
class Busy(Root):
    def __init__(self, size): super().__init__("in_a_subclass", size)
def refuse(detail, code): raise Wrong(code, detail)
def broken(): return "in_a_pair", "words"
def run(large):
    refuse("detail", "as_an_argument")
    refuse("detail", code="by_keyword")
    limit = "if_so" if large else "if_not"
    code, words = broken()
    raise Root(limit, Wrong(code, Busy(8)))
"""


def test_codes_are_found_however_they_are_passed():
    expected = {"in_a_subclass", "in_a_pair", "as_an_argument", "by_keyword", "if_so", "if_not"}
    assert Source([EXAMPLE]).codes_of("Root") == expected
    with pytest.raises(AssertionError, match="Cannot tell"):
        Source(["Root('a' + b)"]).codes_of("Root")


def test_the_errors_listed_are_those_of_the_source():
    raised = product().codes_of("SolverError")
    sent_by_the_service = product().arguments("Problem", 3, "code")
    made_by_the_client = product().arguments("from_reply", 1, "code")
    assert raised | sent_by_the_service | made_by_the_client == {*ERRORS, RENAMED}


def test_the_limit_on_a_matrixs_columns_has_the_code_of_a_tables():
    with pytest.raises(LimitExceeded) as raised:
        InputLimits(max_matrix_columns=1).enforce_matrix_columns(2, "A has")
    assert raised.value.code == "max_columns"


def test_each_error_has_the_status_listed():
    statuses = {code: status for code, status in ERRORS.items() if status}
    assert {code: problem(code, "").status for code in statuses} == statuses
    assert STATUS.keys() - statuses.keys() == {RENAMED}


def test_the_warnings_listed_are_those_of_the_source():
    assert product().codes_of("Notice") == listed(WARNING_SECTION).keys()
