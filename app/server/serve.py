"""Running the application under uvicorn."""

import logging
import signal
import socket
import sys

import uvicorn

from app.config import logs
from app.config.errors import StartupError
from app.config.keys import Keys
from app.config.machine import return_freed_memory
from app.config.settings import Settings
from app.http.errors import describe
from app.http.middleware.guard import is_loopback
from app.jobs.runner import Runner
from app.operations.service import Service
from app.server.asgi import create_app
from app.server.protocol import BoundedHttp

logger = logging.getLogger(__name__)

#: The event loop takes the GIL many times for one request, and each time waits this long for a worker that decodes.
_SWITCH_SECONDS = 1e-3


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, runner: Runner) -> None:
        super().__init__(config)
        self._runner = runner

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if not self.started:  # older versions of uvicorn return from a failed start, where newer ones exit
            raise StartupError("The service failed to start. The log above has the cause.")
        host, port = self.servers[0].sockets[0].getsockname()[:2]
        service = self._runner.service
        fields = {
            "url": f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}",
            "data_dir": str(service.directory.root),
            "memory_budget_bytes": service.settings.memory_budget_bytes,
        }
        logger.info("listening", extra={"fields": fields})

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # uvicorn tells the application only after the last request has ended, which an event stream might never do.
        logger.info("draining")
        self._runner.service.drain()
        self._runner.drain()
        await super().shutdown(sockets)


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, then drain."""
    keys = Keys(settings.api_keys.get_secret_value())
    if not (keys or settings.allow_unauthenticated or is_loopback(settings.host)):
        raise StartupError(
            f"Without keys the service listens only on loopback, not on {settings.host}. Set SKETCHLS_API_KEYS or, "
            "if the network is trusted, SKETCHLS_ALLOW_UNAUTHENTICATED=true."
        )
    logs.configure(settings.log_level)
    return_freed_memory()
    sys.setswitchinterval(_SWITCH_SECONDS)
    listener = _listen(settings.host, settings.port)
    service = Service(settings)
    runner = Runner(service, describe)
    config = uvicorn.Config(
        create_app(service, runner, keys),
        http=BoundedHttp,
        lifespan="on",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=int(settings.drain_seconds) + 3,
    )
    # Having drained, uvicorn raises the signal again. An orderly stop should end with status 0.
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda number, frame: None)
    try:
        _Server(config, runner).run([listener])
    finally:
        service.close()


def _listen(host: str, port: int) -> socket.socket:
    """Bind before anything else starts, so that a taken port costs no job an attempt."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise StartupError(f"Cannot listen on {host}, port {port}: {error.strerror}. Choose another.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
