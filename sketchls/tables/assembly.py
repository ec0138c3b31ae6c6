"""Building the solver's arguments from an origin and the options, alike for uploads, stored matrices and sources."""

import hashlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sketchls.core.deferred import Deferred
from sketchls.core.memory import VALUE
from sketchls.errors import InvalidProblem, LimitExceeded
from sketchls.formats.tables import COLUMN_OR_DATA
from sketchls.solver import Array, Shards
from sketchls.tables.data import Data, complete_rows, describe_missing
from sketchls.tables.origin import Origin
from sketchls.tables.pairing import skip_spacers
from sketchls.tables.selection import Selection, read_separate, select

if TYPE_CHECKING:
    from sketchls.tables import design
    from sketchls.tables import shards as sharding
else:
    design = Deferred("sketchls.tables.design")
    sharding = Deferred("sketchls.tables.shards")


def assemble(origin: Origin, need_b: bool = True) -> Data:
    """Select the columns that the options name, and read them as `Data`: at once, or as shards."""
    files = origin.files
    table = origin.table
    options = origin.files.base.options
    selection, data = _read_paired(origin, need_b)
    if data.dropped and not data.A.shape[0]:
        cause = f"missing=drop left no row out of {data.dropped:,}.{describe_missing(data.missing)}"
        raise table.reading.invalid("no_rows", cause)
    x0 = None
    if "x0" in origin.beside:
        x0 = read_separate(origin.beside["x0"](), "x0", options).A
    if x0 is not None and data.A.shape[1] > 1 and x0.shape == (1, data.A.shape[1]):
        x0 = x0[0]
    report = origin.report(data.dropped, data.missing)
    key = _selection_key(selection, table.width, data)
    if origin.whole:
        data = replace(data, table=table)
    return replace(data, x0=x0, warnings=files.warnings, report=report, selection=key)


def _read_paired(origin: Origin, need_b: bool) -> tuple[Selection, Data]:
    """Read with each empty line as a row. If files that were sent apart do not pair so, try those lines as spacers."""
    try:
        return _read(origin, need_b)
    except InvalidProblem as error:
        apart = [origin.beside[role] for role in ("b", *COLUMN_OR_DATA) if role in origin.beside]
        # A stored matrix may have lost an empty row of its own, so its length settles nothing.
        may_have_lost_rows = origin.table.spellings is not None and origin.files.base.options.missing == "drop"
        if error.code not in ("missing_value", "shape_mismatch") or not apart or may_have_lost_rows:
            raise
        if not skip_spacers([origin.table, *(open_table() for open_table in apart)]):
            raise
        refusal = error.with_traceback(None)  # which would hold all that was read
    try:
        return _read(origin, need_b)
    except InvalidProblem as error:
        if error.code == "shape_mismatch":
            raise refusal from None
        raise


def _read(origin: Origin, need_b: bool) -> tuple[Selection, Data]:
    selection = select(origin.table, origin.beside, origin.files.base.options, need_b)
    if origin.whole:
        return selection, _read_whole(origin, selection)
    return selection, sharding.shards(origin, selection)


def _read_whole(origin: Origin, selection: Selection) -> Data:
    """Read all the rows at once. If a copy of them does not fit in memory, fall back to shards where there are any."""
    reading = origin.table.reading
    try:
        data = selection.read(origin.table)
        if isinstance(data.A, np.ndarray) and data.A.dtype not in (np.float32, np.float64):
            # The solver may convert it. That is claimed here, while there is still the choice of shards.
            value_bytes = 2 * VALUE if data.A.dtype.kind == "c" else VALUE
            reading.memory.claim(data.A.size * value_bytes)
        names_a_level = bool(getattr(origin.files.base.options, "reference", None))
        if not selection.labelled and not selection.codes and not names_a_level:
            return data
        return design.encode_design(origin, selection, data)
    except LimitExceeded as error:
        if not origin.segments or error.code in ("max_levels", "max_columns"):
            raise
    # A shard is held as it is stored and as it is chosen, and each row has a flag.
    reading.memory.claim(2 * origin.shard_bytes + origin.table.row_count())
    # A stored matrix is finite, so only what came with the request can be missing.
    sent = [selection.b, selection.weights, *selection.codes.values()]
    keep = None
    if selection.drop:
        keep = complete_rows([*sent], reading.memory)
    apart = Data(None, selection.b, selection.weights, target_names=selection.target_names, codes=selection.codes)
    missing = selection.count_missing(origin.table, apart)
    if keep is not None:
        selection = replace(selection, codes={role: _renumbered(each, keep) for role, each in selection.codes.items()})
    return replace(sharding.shards(origin, replace(selection, drop=keep is not None), keep), missing=missing)


def _renumbered(codes: Array, keep: Array) -> Array:
    """Shards number their groups with no gaps, which dropped rows could leave."""
    return np.where(keep, np.searchsorted(np.unique(codes[keep]), codes), np.nan)


def _selection_key(selection: Selection, width: int, data: Data) -> str:
    """Return a digest of the chosen columns, levels and rows, for the cache's key. It is empty if all are chosen.

    It stays the same when rows are appended, unless they add a level or some of them are dropped.
    """
    # The solver tells weights apart itself, but cannot see those inside shards.
    weights_in_shards = isinstance(data.A, Shards) and (bool(selection.weight_columns) or selection.weights is not None)
    if (
        data.keep is None
        and not data.categories
        and not weights_in_shards
        and list(selection.features) == list(range(width))
    ):
        return ""
    categories = [(name, category.reference, category.levels) for name, category in (data.categories or {}).items()]
    digest = hashlib.sha256(
        ascii((list(selection.features), categories, weights_in_shards and selection.weight_columns)).encode()
    )
    if data.keep is not None:
        digest.update(np.flatnonzero(~data.keep).tobytes())
    if weights_in_shards and selection.weights is not None:
        digest.update(np.asarray(selection.weights).real.astype(float).tobytes())
    return digest.hexdigest()
