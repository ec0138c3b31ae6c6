"""From files and options to what the solver is called with: data, a context and its own options."""

import copy
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from sketchls import tables
from sketchls.core.machine import memory_limit
from sketchls.errors import InvalidProblem
from sketchls.operations.resources import MemoryBudget, Storage, StoredMatrix
from sketchls.schemas.options import DataOptions, SolveOptions
from sketchls.solver import Checked, Context
from sketchls.tables import Data, Files, Origin

#: A source's shard has at most these bytes, and at most this share of the memory that one call may have.
_SHARD_BYTES = 2**28
_SHARD_SHARE = 1 / 16


@contextmanager
def open_origin(
    files: Files, options: DataOptions, context: Context, budget: MemoryBudget | None, storage: Storage, *, alone: bool
) -> Iterator[Origin]:
    """A, from wherever the options say that it is. If it is wanted `alone`, a warning names whatever else came.

    A source in a bucket is checked for changes as `context` reports progress, and again on the way out.
    """
    with ExitStack() as opened:
        if options.matrix is not None:
            if storage.matrix is None:
                raise no_store()
            description = storage.matrix.description
            yield tables.stored(
                files, storage.matrix.values, description.column_names, description.categories, storage.matrix.spellings
            )
        elif options.source is not None:
            yield _open_source(files, options.source, context, budget, storage, opened)
        else:
            yield tables.uploaded(files, alone=alone)


def no_store() -> InvalidProblem:
    return InvalidProblem("invalid_option", "matrix needs the service that stores it. Use a Client, or --url.")


def _open_source(
    files: Files, name: str, context: Context, budget: MemoryBudget | None, storage: Storage, opened: ExitStack
) -> Origin:
    root = storage.sources.source_root
    if root is None:
        detail = "source is off: SKETCHLS_SOURCE_ROOT is not set. Upload the data instead."
        raise InvalidProblem("source_disabled", detail)
    ceiling = memory_limit() if budget is None else budget.ceiling
    shard_bytes = min(_SHARD_BYTES, int(_SHARD_SHARE * ceiling))
    if not isinstance(root, str):
        return tables.source(files, root, name, shard_bytes)
    session = opened.enter_context(tables.BucketSession(storage.sources, storage.scratch_folder))
    session.watch(context)
    if storage.cluster is not None:
        opened.callback(storage.cluster.tell_workers, session.release_on_worker)
    return tables.source(files, session, name, shard_bytes)


@contextmanager
def open_problem(
    files: Files, options: DataOptions, context: Context, budget: MemoryBudget | None, storage: Storage, *, need_b: bool
) -> Iterator[tuple[Data, Context]]:
    """The data, and the context to solve them in. That is a copy of `context`, and is cancelled with it."""
    context = copy.copy(context)
    with context.active(), open_origin(files, options, context, budget, storage, alone=not need_b) as origin:
        data = tables.assemble(origin, need_b)
        if options.source is not None and storage.cluster is not None:
            data = replace(data, A=replace(data.A, client=storage.cluster.client()))
        if storage.matrix is not None:
            context.cache = storage.matrix.cache
            context.cache_key = storage.matrix.description.id
            context.grows = True
        if context.cache_key:  # it names the whole table, of which A may be a part
            context.cache_key += data.selection
        context.column_names = data.column_names
        if isinstance(options, SolveOptions) and options.bounded:  # only a bound can name a column of labels
            categories = data.categories or {}
            context.indicator_names = {name: category.indicator_names(name) for name, category in categories.items()}
        if budget is not None:
            context.limits = budget.limits()
            context.admit = partial(budget.admit, entries=math.prod(data.A.shape))
        with _naming_sheet_rows(origin), data.numbered_as_sent():
            yield data, context


@contextmanager
def _naming_sheet_rows(origin: Origin) -> Iterator[None]:
    """Add a spreadsheet's number for the row in a solver's error."""
    try:
        yield
    except InvalidProblem as error:
        if error.place is None or not origin.whole:
            raise
        table = origin.table_of(role=error.detail.partition(" ")[0])
        if table is not origin.table and table.has_row_labels and origin.table.has_row_labels:
            raise  # its rows may have been put in A's order
        raise table.with_sheet_row(error, error.place.first_row + error.place.row) from None


def solver_options(options: DataOptions, model: type[Checked], matrix: StoredMatrix | None = None) -> dict[str, Any]:
    """Those fields of `model` that the caller set. Calls on a stored `matrix` share its seed, and so its sketch."""
    given = {name: getattr(options, name) for name in options.model_fields_set & model.model_fields.keys()}
    if matrix is not None and given.get("seed") is None:
        given["seed"] = matrix.description.seed
    return given
