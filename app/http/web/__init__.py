"""The page at `/`. It is static, holds no data, and calls only the public routes, so it needs no key to load."""

from pathlib import Path

from fastapi import APIRouter, Response
from starlette.exceptions import HTTPException

router = APIRouter(include_in_schema=False)

#: Trusted Types with no policy turn innerHTML and its kin into errors, so a name from a file can only be text.
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {"Content-Security-Policy": POLICY, "Cache-Control": "no-cache", "Referrer-Policy": "same-origin"}
# Not from `mimetypes`, which takes them from the machine: a browser refuses a module that is sent as text/plain.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_FILES = {path.name: path for path in (Path(__file__).parent / "static").iterdir() if path.suffix in _TYPES}
_PAGE = _FILES.pop("index.html")


@router.get("/")
def page() -> Response:
    return _send(_PAGE)


@router.get("/static/{name}")
def asset(name: str) -> Response:
    if name not in _FILES:
        raise HTTPException(404)
    return _send(_FILES[name])


def _send(path: Path) -> Response:
    return Response(path.read_bytes(), headers=_HEADERS, media_type=_TYPES[path.suffix])
