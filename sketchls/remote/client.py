"""The client of a running service."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self, TypeVar, Unpack

from sketchls import solver
from sketchls.arguments import SolveKeywords, gather, shows_keywords
from sketchls.remote import calls
from sketchls.remote.connection import Bearer, Connection
from sketchls.remote.handles import RemoteJob, RemoteMatrix, address
from sketchls.remote.query import query_of
from sketchls.results import Solution
from sketchls.results.decoding import decoded
from sketchls.results.predicting import arguments_for, interval_options, intervals_of, predictions_of, refuse_interval
from sketchls.schemas.encoding import encode
from sketchls.schemas.model import Interval
from sketchls.schemas.options import DrawRequestOptions, InspectOptions, JobPageOptions, PageOptions, SolveOptions
from sketchls.schemas.records import State
from sketchls.schemas.replies import DrawReply
from sketchls.schemas.tables import Preview, TableOptions

T = TypeVar("T")


class Client:
    """A service, with the arguments, results and errors of the functions of the same names. Threads may share one.

    `timeout` bounds each wait for the service, in seconds. By default only connecting is bounded, as a solve may take
    any time. A request is tried up to `retries` more times where that is safe. `settings` go to `httpx.Client`, such as
    `verify` or `proxy`.
    """

    def __init__(
        self,
        url: str = "http://localhost:8000",
        key: str | None = None,
        *,
        timeout: float | None = None,
        retries: int = 4,
        **settings: Any,
    ) -> None:
        bearer = Bearer(key)
        del key  # some tracebacks show a frame's variables
        self.connection = Connection(str(url), bearer, timeout, retries, settings)

    @shows_keywords
    def solve(self, A: Any = None, b: Any = None, **options: Unpack[SolveKeywords]) -> Solution:
        """As `sketchls.solve`. A path is a file here, which is uploaded; `source` names one that the service has."""
        fit: Solution = calls.run(self.connection, "solve", gather(SolveOptions, options, A, b))
        return fit

    @shows_keywords
    def submit(
        self, A: Any = None, b: Any = None, *, idempotency_key: str | None = None, **options: Unpack[SolveKeywords]
    ) -> RemoteJob:
        """`solve` as a job, which outlives this client and a restart of the service."""
        return RemoteJob.submitted(self.connection, gather(SolveOptions, options, A, b), idempotency_key)

    def predict(self, model: Any, new: Any = None, **options: Any) -> solver.Array:
        """`model.predict(new)` on the service, where `matrix` or `source` may name the rows.

        `model` may also be a reply as a dict, or the path of its JSON.
        """
        refuse_interval(options)
        reply = calls.run(self.connection, "predict", arguments_for(model, new, options))
        return predictions_of(reply, stacklevel=3)

    def predict_interval(
        self,
        model: Any,
        new: Any = None,
        interval: Interval = "mean",
        *,
        confidence: float | None = None,
        **options: Any,
    ) -> solver.Array:
        """`model.predict_interval(new)` on the service. The model and the rows are as for `predict`."""
        arguments = arguments_for(model, new, interval_options(interval, confidence, options))
        return intervals_of(calls.run(self.connection, "predict", arguments), stacklevel=3)

    def store(self, A: Any, **options: Any) -> RemoteMatrix:
        """Upload A once, to solve against it many times."""
        reply = calls.post(self.connection, "/v1/matrices", gather(TableOptions, options, A), repeatable=False)
        return RemoteMatrix(self.connection, reply)

    def matrix(self, id: str) -> RemoteMatrix:
        return RemoteMatrix(self.connection, self.connection.request("GET", address("matrices", id)))

    def job(self, id: str) -> RemoteJob:
        return RemoteJob(self.connection, self.connection.request("GET", address("jobs", id)))

    def matrices(self) -> list[RemoteMatrix]:
        """All of this key's, newest first."""
        return [RemoteMatrix(self.connection, item) for item in self._items("/v1/matrices", PageOptions)]

    def jobs(self, state: State | None = None) -> list[RemoteJob]:
        """All of this key's, newest first."""
        return [RemoteJob(self.connection, item) for item in self._items("/v1/jobs", JobPageOptions, state=state)]

    def inspect(self, data: Any, **options: Any) -> Preview:
        preview: Preview = calls.run(self.connection, "inspect", gather(InspectOptions, options, data))
        return preview

    def draw_spectrum(self, A: Any = None, **options: Any) -> DrawReply:
        drawn: DrawReply = calls.run(self.connection, "spectrum", gather(DrawRequestOptions, options, A))
        return drawn

    def spectrum(self, **options: Any) -> solver.Spectrum:
        return self._ask(solver.Spectrum, "GET", "/v1/spectrum", query_of(gather(solver.SpectrumOptions, options)))

    def recurrence(self, **options: Any) -> solver.Recurrence:
        body = encode(solver.RecurrenceOptions.parse(options))
        return self._ask(solver.Recurrence, "POST", "/v1/spectrum/recurrence", (), body)

    def plan(self, **options: Any) -> solver.Plan:
        """What a solve would do and cost on the service's machine."""
        return self._ask(solver.Plan, "GET", "/v1/plan", query_of(gather(solver.PlanOptions, options)))

    def _ask(self, kind: type[T], *request: Any) -> T:
        return self.connection.read(partial(decoded, kind), self.connection.request(*request))

    def _items(self, path: str, model: type[PageOptions], **options: Any) -> Iterator[Any]:
        while True:
            page = self.connection.request("GET", path, query_of(gather(model, options)))
            yield from self.connection.read(lambda page: list(page["items"]), page)
            if not page.get("next_cursor"):
                return
            options["cursor"] = page["next_cursor"]

    def close(self) -> None:
        self.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self.connection.url!r})" if "connection" in vars(self) else "Client()"
