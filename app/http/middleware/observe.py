"""Gives each request an id, a Server-Timing header, a log line and a count."""

import logging
import re
import secrets
import time
from http import HTTPMethod

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.config.logs import request_id
from app.runtime.metrics import Metrics

logger = logging.getLogger(__name__)

_PLAIN_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)
_PROBES = ("/health/live", "/health/ready", "/metrics")


class Observe:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app = app
        self.metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        start = time.perf_counter()
        given = Headers(scope=scope).get("x-request-id", "")
        identity = given if _PLAIN_ID.fullmatch(given) else secrets.token_hex(8)
        request_id.set(identity)
        status = 500

        async def stamp(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                total = f"total;dur={1000 * (time.perf_counter() - start):.2f}"
                phases = headers.get("server-timing")
                headers["server-timing"] = f"{phases}, {total}" if phases else total
                headers["x-request-id"] = identity
                headers["x-content-type-options"] = "nosniff"
            await send(message)

        try:
            await self.app(scope, receive, stamp)
        finally:
            self._record(scope, status, time.perf_counter() - start)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        route = getattr(scope.get("route"), "path", "other")
        method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
        self.metrics.requests.labels(method, route, status).inc()
        self.metrics.request_seconds.labels(route).observe(seconds)
        # The query string stays out of the log: it may hold a key sent there by mistake.
        fields = {"method": method, "path": scope["path"][:200], "status": status, "seconds": round(seconds, 6)}
        fields["owner"] = scope["state"].get("owner")
        logger.log(logging.DEBUG if route in _PROBES else logging.INFO, "request", extra={"fields": fields})
