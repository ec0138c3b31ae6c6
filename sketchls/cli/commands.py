"""Running a command, and how each way of ending becomes one line and an exit status."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sketchls import local
from sketchls.arguments import Arguments, gather
from sketchls.cli import flags
from sketchls.cli.output import as_csv, as_json, check_output, write_output
from sketchls.cli.preview import preview_text
from sketchls.cli.terminal import Ticker, say, show, width_of
from sketchls.errors import (
    AccessDenied,
    ClusterUnavailable,
    InvalidProblem,
    ServiceUnavailable,
    SolverError,
)
from sketchls.results.layout import as_text
from sketchls.results.summary import blocks_of, covariances, estimates, row_names, target_names
from sketchls.schemas.encoding import as_npy
from sketchls.schemas.merging import merge_options
from sketchls.schemas.options import PredictOptions, SolveOptions
from sketchls.schemas.replies import PredictReply, SolveReply
from sketchls.solver import Context

FELL_SHORT = 1
BAD_INPUT = 2
NO_SERVICE = 3
#: As sysexits.h has it.
BUG = 70
#: As a shell reports a program that SIGPIPE ended.
CLOSED_PIPE = 141


def run(words: Sequence[str]) -> int:
    """Returns the exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # --help has Greek letters
    try:
        found = _parse(words)
        return _COMMANDS[found.command](found)
    except BrokenPipeError:
        return CLOSED_PIPE
    except Exception as error:
        message, status = _explain(error)
        say(message)
        return status


def _parse(words: Sequence[str]) -> Namespace:
    try:
        return flags.parse(words)
    except SystemExit:  # after --help or --version, whose text is yet to be flushed
        show(b"")
        raise


def _explain(error: Exception) -> tuple[str, int]:
    """The message and the exit status."""
    if isinstance(error, ServiceUnavailable | ClusterUnavailable):
        return error.detail, NO_SERVICE
    if isinstance(error, AccessDenied) and error.code == "missing_key":
        return "This service needs a key. Put it in SKETCHLS_API_KEY.", BAD_INPUT
    if isinstance(error, SolverError):
        return error.detail, BAD_INPUT
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}.", BAD_INPUT
    if isinstance(error, OSError):
        return str(error), BAD_INPUT
    if isinstance(error, MemoryError):
        return "This machine has too little memory for the problem.", BAD_INPUT
    return f"Internal error: {type(error).__name__}: {error}", BUG


def _solve(found: Namespace) -> int:
    fit: SolveReply = _call(found, A=found.data, b=found.b, x0=found.x0)
    if found.output:
        write_output(found.output, _saved(fit, found.output, _coefficients(fit), "npy"))
    if found.json:
        show(as_json(fit))
    else:
        show(as_text(blocks_of(fit), width_of(sys.stdout)) + "\n")
    _warn(fit, found)
    return 0 if fit.status in ("converged", "approximate") else FELL_SHORT


def _predict(found: Namespace) -> int:
    reply: PredictReply = _call(found, A=found.data, model=found.model)
    table = _predictions(reply)
    if found.output:
        write_output(found.output, _saved(reply, found.output, table, "csv"))
    if found.json:
        show(as_json(reply))
    elif not found.output:
        for piece in table:
            show(piece)
    _warn(reply, found)
    return 0


def _inspect(found: Namespace) -> int:
    preview = _call(found, A=found.data)
    if found.json:
        show(as_json(preview))
    else:
        show(preview_text(preview, width_of(sys.stdout)) + "\n")
    _warn(preview, found)
    return 0


_COMMANDS: dict[str, Callable[[Namespace], int]] = {"solve": _solve, "predict": _predict, "inspect": _inspect}


def _call(found: Namespace, **files: str | None) -> Any:
    """The reply of the command's operation, from this process or from --url."""
    if found.data is None and not {"matrix", "source"} & dict(found.query).keys():
        raise InvalidProblem("missing_data", f"Name the file of data. See sketchls {found.command} --help.")
    arguments = _arguments(found, {role: name for role, name in files.items() if name is not None})
    _check_shown(arguments.options, found)
    if found.output is not None:
        check_output(found.output, arguments.parts.values())
    try:
        with Ticker("reading" if found.url is None else "connecting", found.quiet) as ticker:
            if found.url is None:
                return local.run(found.command, arguments, Context(on_progress=ticker.on_progress))
            from sketchls.remote import Client, calls

            with Client(found.url, os.environ.get("SKETCHLS_API_KEY")) as client:
                client.connection.on_upload = ticker.on_upload
                return calls.run(client.connection, found.command, arguments)
    except SolverError as error:
        raise type(error)(error.code, _reworded(error.detail, found)) from None


def _check_shown(options: object, found: Namespace) -> None:
    """Refuse an option whose only effect would be on a part of the reply that is neither printed nor saved."""
    ending = Path(found.output or "").suffix.lower()
    if found.json or ending == ".json":
        return
    if isinstance(options, SolveOptions) and options.sample:
        detail = "--sample conflicts with the summary, which does not show it. Add --json, or an --output in .json."
        raise InvalidProblem("invalid_option", detail)
    if isinstance(options, PredictOptions) and options.keep_columns and ending == ".npy":
        detail = "--keep-columns conflicts with an --output in .npy, which holds only numbers. Use .csv or .json."
        raise InvalidProblem("invalid_option", detail)


def _arguments(found: Namespace, files: dict[str, str]) -> Arguments:
    model = flags.MODELS[found.command]
    options = merge_options(model, found.query)
    for role in flags.COLUMN_OR_FILE:
        if role in options and Path(options[role]).suffix and os.path.isfile(options[role]):  # noqa: PTH113
            files[role] = options.pop(role)
    if list(files.values()).count("-") > 1:
        raise InvalidProblem("invalid_option", "Only one file can be standard input.")
    found.files = files | {"data": files.get("A", files.get("b", ""))}
    data = {role: _standard_input() if name == "-" else Path(name) for role, name in files.items()}
    A = data.pop("A", None)
    b = data.pop("b", None)
    return gather(model, options | data, A, b)


def _standard_input() -> bytes:
    if sys.stdin is None:
        raise InvalidProblem("missing_data", "Standard input is closed.")
    return sys.stdin.buffer.read()


def _reworded(message: str, found: Namespace) -> str:
    """With the caller's files for the parts of a request."""

    def name(part: re.Match[str]) -> str:
        file = found.files.get(part[1]) or part[0]
        return "Standard input" if file == "-" else file

    message = re.sub(r"^Part '(\w+)'", name, message)
    return message.replace("Send a part b, or set target to", "Give a file for b, or set --target to")


def _warn(reply: Any, found: Namespace) -> None:
    for notice in reply.warnings:
        say(f"warning: {_reworded(notice.message, found)}")


def _saved(reply: Any, name: str, table: Iterable[bytes], usual: str) -> Iterable[bytes]:
    """In the format that the file's name ends with."""
    kind = Path(name).suffix.lower()[1:]
    if kind not in ("csv", "json", "npy"):
        kind = usual
    if kind == "csv":
        return table
    if kind == "json":
        return [as_json(reply)]
    return [as_npy(reply)]


def _predictions(reply: PredictReply) -> Iterable[bytes]:
    """A CSV with a column for each target, which is followed by the ends of any intervals, after any own columns."""
    rows = len(reply.predictions)
    predictions = reply.predictions.reshape(rows, -1)
    count = predictions.shape[1]
    unnamed = ["prediction"] if count == 1 else [f"prediction_{k}" for k in range(count)]
    names = reply.target_names or unnamed
    own_names = {column.name for column in reply.columns or ()}
    while own_names.intersection(f"{name}{end}" for name in names for end in ("", "_low", "_high")):
        names = [f"predicted_{name}" for name in names]
    columns = []
    for k, name in enumerate(names):
        columns.append((name, predictions[:, k]))
        if reply.intervals is not None:
            ends = reply.intervals.reshape(rows, 2, count)
            columns += [(f"{name}_low", ends[:, 0, k]), (f"{name}_high", ends[:, 1, k])]
    return as_csv({}, columns, reply.columns or ())


def _coefficients(fit: SolveReply) -> Iterable[bytes]:
    """A CSV with a row for each coefficient of each target. Any covariance matrix is its last columns."""
    targets = target_names(fit)
    names = row_names(fit)
    texts = {}
    if len(targets) > 1:
        texts["target"] = [target for target in targets for _ in names]
    texts["name"] = names * len(targets)
    by_target = [estimates(fit, k) for k in range(len(targets))]
    numbers = [
        (heading.replace(" ", "_"), np.concatenate([columns[heading] for columns in by_target]))
        for heading in by_target[0]
    ]
    if fit.statistics is not None and fit.statistics.covariance_matrix is not None:
        stacked = np.vstack([covariances(fit, k) for k in range(len(targets))])
        numbers += [(f"covariance[{name}]", column) for name, column in zip(names, stacked.T, strict=True)]
    return as_csv(texts, numbers)
