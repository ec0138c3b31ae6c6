"""Where errors become RFC 9457 replies. No other module knows an error's HTTP status."""

import errno
import logging
import sqlite3
from dataclasses import dataclass
from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

import solver
from app import errors
from app.encoding import encode

logger = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"
RETRY_SECONDS = 2
#: nginx's status for a client that hung up. It reaches the log and the metrics, never a client.
HUNG_UP = 499

_STATUS: dict[type[Exception], int] = {
    errors.DamagedFile: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Stalled: 408,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.UnknownFormat: 415,
    errors.InvalidInput: 422,
    solver.InvalidProblem: 422,
    errors.QueueFull: 429,
    errors.Unavailable: 503,
    solver.ClusterUnavailable: 503,
    errors.StorageFull: 507,
}

#: The fields of `solver.Limits` that are about size, and their settings. The others share their setting's name.
_SIZE_LIMITS = {"memory_bytes": "memory_budget_bytes", "max_reply_values": "max_reply_values"}

_ROUTING = {
    404: ("not_found", "There is no such route. /docs lists them."),
    405: ("method_not_allowed", "This route does not take that method. /docs lists the routes."),
}


@dataclass(frozen=True)
class Problem:
    """`code` is stable and for programs. `detail` names the cause, its place and the cure."""

    title: str
    status: int
    detail: str
    code: str

    def response(self, headers: dict[str, str] | None = None) -> Response:
        headers = dict(headers or {})
        if self.status in (429, 503):
            headers["Retry-After"] = str(RETRY_SECONDS)
        if self.status == 401:
            headers["WWW-Authenticate"] = "Bearer"
        return Response(encode(self), self.status, headers, MEDIA_TYPE)


def problem(status: int, code: str, detail: str) -> Problem:
    title = "Client Closed Request" if status == HUNG_UP else HTTPStatus(status).phrase
    # A detail may quote the user's text, and half a surrogate pair has no UTF-8 form.
    return Problem(title, status, detail.encode(errors="backslashreplace").decode(), code)


def describe(error: Exception) -> Problem:
    """What to tell the client about `error`. One that nobody foresaw is logged."""
    if isinstance(error, solver.LimitExceeded):
        setting = _SIZE_LIMITS.get(error.code, error.code)
        status = 413 if error.code in _SIZE_LIMITS else 422
        return problem(status, setting, f"{error.detail} The setting is SKETCHLS_{setting.upper()}.")
    if isinstance(error, ClientDisconnect | solver.Cancelled):
        return problem(HUNG_UP, "cancelled", "The client hung up.")
    if isinstance(error, errors.ServiceError | solver.SolverError):
        for kind, status in _STATUS.items():
            if isinstance(error, kind):
                return problem(status, error.code, error.detail)
    if isinstance(error, HTTPException):
        return problem(error.status_code, *_ROUTING.get(error.status_code, ("bad_request", error.detail)))
    if _is_full_disk(error):
        return problem(507, "disk_full", "The service's disk is full. Delete matrices or jobs, or try again later.")
    if isinstance(error, MemoryError):
        return problem(503, "out_of_memory", "The machine has no memory left for this request. Try again later.")
    logger.error("unexpected error", exc_info=error)
    return problem(500, "internal_error", "The service failed. Its log has the cause.")


def _is_full_disk(error: Exception) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        return error.sqlite_errorcode in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE)
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
