"""The ASGI application."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial

from fastapi import FastAPI, Request
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware

from app import openapi, web
from app.jobs.runner import Runner
from app.keys import Keys
from app.middleware.guard import Guard
from app.middleware.observe import Observe
from app.middleware.refuse import Refuse
from app.routes import health, jobs, matrices, solve, spectrum
from app.service import Service


def create_app(service: Service, runner: Runner, keys: Keys) -> FastAPI:
    settings = service.settings

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, object]]:
        # Requests wait for memory on these threads, so there must be more than the queue can hold.
        threads = settings.max_queued_requests + settings.max_large_solves + settings.job_workers + 64
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(threads, "worker"))
        service.warm_up()
        await runner.start()
        yield {"service": service, "runner": runner}
        await runner.stop()

    app = FastAPIOffline(
        title="sketchls",
        summary="Tall least squares by randomized sketching.",
        version=health.HEALTHY.version,
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        lifespan=lifespan,
        exception_handlers={HTTPException: _pass_on},
        middleware=[Middleware(Observe, service.metrics), Middleware(Refuse), Middleware(Guard, settings, keys)],
    )
    for module in (solve, spectrum, matrices, jobs, health, web):
        app.include_router(module.router)
    app.openapi = partial(openapi.document, app)  # type: ignore[method-assign]
    return app


async def _pass_on(request: Request, error: Exception) -> None:
    """Leaves the router's own errors to `Refuse`, like all others."""
    raise error
