"""One call of an operation in this process."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from sketchls import operations, solver
from sketchls.arguments import Arguments, is_native, with_notices
from sketchls.core.limits import InputLimits
from sketchls.core.machine import memory_limit
from sketchls.core.memory import Memory
from sketchls.core.settings import SourceSettings
from sketchls.errors import InvalidProblem, LimitExceeded
from sketchls.formats.reading import listed
from sketchls.local.parts import content_of
from sketchls.operations import Storage
from sketchls.operations.loading import no_store, solver_options
from sketchls.schemas.merging import merge_options
from sketchls.schemas.replies import DrawReply, SolveReply
from sketchls.schemas.tables import InputReport
from sketchls.solver import Context
from sketchls.tables import open_files

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "solve": operations.fit,
    "spectrum": operations.draw,
    "predict": operations.predict,
}
_SOLVER_OPTIONS: dict[str, type[solver.Checked]] = {"solve": solver.Options, "spectrum": solver.DrawOptions}

#: No variable that was set for a service limits a call.
_LIMITS = InputLimits.lifted()
_NO_STORAGE = Storage()
#: Read once, as it comes from several files.
_machine_bytes = cache(memory_limit)


def run(kind: str, arguments: Arguments, context: Context) -> Any:
    if getattr(arguments.options, "matrix", None) is not None:
        raise no_store()
    parts = dict(arguments.parts)
    main = "data" if "data" in parts else "A"
    if is_native(parts.get(main)):
        return _run_on_native(kind, arguments, context)

    model = type(arguments.options)
    given = merge_options(model, arguments.given.items())
    storage = _NO_STORAGE
    if "source" in given:
        storage = Storage(sources=SourceSettings.from_environment())
    if kind != "inspect" and _is_folder(parts.get(main)):
        folder = parts.pop(main).resolve()
        storage = Storage(sources=SourceSettings.model_construct(source_root=folder.parent))
        given = merge_options(model, given.items(), [("source", folder.name)])

    contents = {role: content_of(part, context.column_names if role == main else None) for role, part in parts.items()}
    with context.active():
        options, files = open_files(contents, given, model, _LIMITS, Memory(_MachineMemory().claim))
        if kind == "inspect":
            return operations.inspect(files, options)
        reply = _OPERATIONS[kind](files, options, context, storage=storage)
    return with_notices(reply, arguments.notices)


def _is_folder(part: Any) -> bool:
    return isinstance(part, Path) and part.is_dir()


class _MachineMemory:
    """Refuses a small file that unpacks to more than the machine holds, as the process would be killed."""

    def __init__(self) -> None:
        self._claimed = 0

    def claim(self, nbytes: int) -> None:
        total = self._claimed + nbytes
        available = _machine_bytes()
        if total > available:
            raise LimitExceeded(
                "memory_budget_bytes",
                f"Reading the data takes at least {total:,} bytes of memory, and this machine has {available:,}. "
                "Put them in a folder as Parquet, Arrow or npy, and pass the folder: it is read a block at a time.",
            )
        self._claimed = total


def _run_on_native(kind: str, arguments: Arguments, context: Context) -> SolveReply | DrawReply:
    """The solver's own matrices are no tables, so there is nothing for an operation to choose or to read."""
    A = arguments.parts["A"]
    what = type(A).__name__
    model = _SOLVER_OPTIONS.get(kind)
    if model is None:
        raise InvalidProblem("invalid_option", f"{kind} takes an array, a table or a file, not {what}.")
    table_options = sorted(arguments.options.model_fields_set - model.model_fields.keys())
    if table_options:
        detail = f"{listed(table_options)} is for tables, and conflicts with an A that is {what}."
        raise InvalidProblem("invalid_option", detail)
    options = solver_options(arguments.options, model)
    if kind == "spectrum":
        drawn = solver.draw_spectrum(A, context=context, **options)
        return DrawReply(**vars(drawn), input=InputReport())
    solution = solver.solve(**arguments.parts, context=context, **options)
    return SolveReply(**vars(solution), target_names=None, input=InputReport())
