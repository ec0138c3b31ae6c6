"""The errors that the solver raises on purpose."""


class SolverError(Exception):
    """`code` is stable and for programs; `detail` names the cause and the cure."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class InvalidProblem(SolverError, ValueError):
    """The data or the options are wrong."""


class LimitExceeded(InvalidProblem):
    """The work would pass a field of `Limits`. `code` is that field's name."""


class Cancelled(SolverError):
    """`Context.cancel` was called."""


class ClusterUnavailable(SolverError):
    """The Dask cluster cannot be reached, or has no workers."""
