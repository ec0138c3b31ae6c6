"""What the routes have in common."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable
from typing import TypeVar

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from app import body, compute, intake
from app.encoding import Json
from app.intake.parts import merge_options
from app.jobs.accept import accept
from app.jobs.runner import Runner
from app.replies import respond
from app.service import Service
from app.store.jobs import Kind
from app.work import Work
from solver.core.options import Checked

T = TypeVar("T")
Model = TypeVar("Model", bound=Checked)

_ASYNC = re.compile(r"(?:^|,)\s*respond-async\s*(?:$|[,;])", re.IGNORECASE)


class Call:
    """One HTTP request to the service."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.service: Service = request.state.service
        self.runner: Runner = request.state.runner
        self.owner: str = request.state.owner
        self.query = request.query_params.multi_items()

    def options(self, model: type[Model]) -> Model:
        """The options in the query string."""
        return model.parse(merge_options(self.query))

    def stream(self, work: Work) -> AsyncIterator[bytes]:
        return body.watched(self.request.stream(), work, self.service.settings)

    async def upload(self, work: Work, *, to_disk: bool = False) -> intake.Upload:
        return await body.receive(self.service, work, self.request.headers, self.stream(work), to_disk=to_disk)

    async def run(self, work: Work, function: Callable[[], T]) -> T:
        """Call `function` on a worker thread, and stop `work` if the client hangs up. The body must have been read."""

        async def watch() -> None:
            while (await self.request.receive())["type"] != "http.disconnect":
                pass
            work.stop(ClientDisconnect())

        watcher = asyncio.create_task(watch())
        try:
            return await work.run(function)
        finally:
            watcher.cancel()

    async def compute(self, kind: Kind) -> Response:
        """Answer now or, if the client prefers, take the request as a job."""
        headers = self.request.headers
        with self.service.work(self.owner) as work:
            if any(map(_ASYNC.search, headers.getlist("prefer"))):
                job = await accept(self.service, work, kind, headers, self.query, self.stream(work))
                self.runner.submit(self.owner, job)
                return Json(job, 202, {"Location": f"/v1/jobs/{job.id}", "Preference-Applied": "respond-async"})
            start = time.perf_counter()
            upload = await self.upload(work)
            seconds = {"upload": time.perf_counter() - start}
            await self.service.warm.wait()

            def answer() -> Response:
                reply = compute.answer(self.service, work, kind, upload, self.query)
                return respond(reply, headers.get("accept", ""), seconds)

            return await self.run(work, answer)
