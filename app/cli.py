"""The `sketchls` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import ValidationError

from app.config.errors import StartupError


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="sketchls", description="Tall least squares by randomized sketching.")
    parser.add_argument("--version", action="version", version=f"sketchls {version('sketchls')}")
    serve = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "serve",
        help="run the web service",
        description="Run the web service. Every setting is also a SKETCHLS_* variable; docs/deployment.md lists them.",
        argument_default=argparse.SUPPRESS,
    )
    serve.add_argument("--host", help="address to listen on (default: 127.0.0.1)")
    serve.add_argument("--port", type=int, help="port to listen on; 0 picks a free one (default: 8000)")
    serve.add_argument("--data-dir", help="folder for stored matrices and jobs (default: ~/.local/share/sketchls)")
    _serve(vars(parser.parse_args(arguments)))


def _serve(flags: dict[str, Any]) -> None:
    # Imported late, so that --help does not wait for numba.
    from app.config.settings import Settings
    from app.server.serve import serve

    try:
        settings = Settings(**flags)
    except ValidationError as error:
        sys.exit("\n".join(f"sketchls: SKETCHLS_{str(e['loc'][0]).upper()}: {e['msg']}." for e in error.errors()))
    try:
        serve(settings)
    except StartupError as error:
        sys.exit(f"sketchls: {error}")
