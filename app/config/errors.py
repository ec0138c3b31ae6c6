"""What can go wrong with a request. An error has a code and no status: `app.http.errors` maps one to the other."""


class ServiceError(Exception):
    """`code` is stable and for programs; `detail` names the cause, its place and the cure."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class DamagedFile(ServiceError):
    """The bytes are cut off or break their own format."""


class TooLarge(ServiceError):
    """A stated limit was passed."""


class UnknownFormat(ServiceError):
    """The bytes are in no format that the service reads."""


class InvalidInput(ServiceError):
    """The request was read, but its data or options are wrong."""


class Unauthorized(ServiceError):
    """The key is missing or wrong."""


class NotFound(ServiceError):
    """There is no such thing, or it has another owner."""


class QueueFull(ServiceError):
    """Too much is waiting already. A later try may work."""


class Unavailable(ServiceError):
    """The service cannot take this now. A later try may work."""


class ShuttingDown(Unavailable):
    def __init__(self) -> None:
        super().__init__("shutting_down", "The service is shutting down. Try again shortly.")


class StartupError(Exception):
    """The service cannot start. The message is for its operator."""
