"""Serving under SKETCHLS_ROOT_PATH, whether or not the proxy in front strips it."""

from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send


class Prefix:
    """Gives every path the prefix once, and names it in `root_path`, as ASGI asks."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self.app = app
        self.root_path = root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        root = self.root_path
        if scope["type"] == "http":
            if scope["path"] == root:  # the page's addresses are relative, so its own must end in a slash
                await Response(status_code=308, headers={"Location": f"{root}/"})(scope, receive, send)
                return
            if not scope["path"].startswith(f"{root}/"):
                scope["path"] = f"{root}/{scope['path'].removeprefix('/')}"
                scope["raw_path"] = root.encode() + scope["raw_path"]
            scope["root_path"] = root
        await self.app(scope, receive, send)
