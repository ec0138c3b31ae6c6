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
from starlette.routing import Route

from app.config.keys import Keys
from app.http import openapi, web
from app.http.middleware.guard import Guard
from app.http.middleware.observe import Observe
from app.http.middleware.refuse import Refuse
from app.http.routes import health, jobs, matrices, solve, spectrum
from app.jobs.runner import Runner
from app.operations.service import Service

_ROUTERS = [module.router for module in (solve, spectrum, matrices, jobs, health, web)]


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
        # Left on, FastAPI looks for an OpenTelemetry provider on every request.
        telemetry={"tracing": False, "metrics": False, "logs": False},
        exception_handlers={HTTPException: _pass_on},
        middleware=[Middleware(Observe, service.metrics), Middleware(Refuse), Middleware(Guard, settings, keys)],
    )
    for router in _ROUTERS:
        app.include_router(router)
    app.openapi = partial(openapi.document, app)  # type: ignore[method-assign]
    return app


async def _pass_on(request: Request, error: HTTPException) -> None:
    """Leaves the router's own errors to `Refuse`, like all others."""
    if error.status_code == 405:  # the router lists the methods of only the first route with this path
        routes = (route for router in _ROUTERS for route in router.routes if isinstance(route, Route))
        here = [route for route in routes if route.path_regex.match(request.scope["path"])]
        if methods := sorted({method for route in here for method in route.methods or ()}):
            error.headers = {"Allow": ", ".join(methods)}
    raise error
