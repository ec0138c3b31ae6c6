"""What other libraries' objects know and their values do not: their kind, gaps, column names and row labels.

No library is imported to ask. If the caller has not imported it, nothing can be one of its objects.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InvalidProblem
from ..core.solution import Notice
from .pairing import pair_rows


def loaded_classes(module: str, *names: str) -> tuple[type[Any], ...]:
    """Those classes, for `isinstance`. There are none until the module has been imported far enough to hold them."""
    loaded = sys.modules.get(module)
    if loaded is None:
        return ()
    return tuple([getattr(loaded, name) for name in names if hasattr(loaded, name)])


def is_sparse(values: Any) -> bool:
    return isinstance(values, loaded_classes("scipy.sparse", "sparray", "spmatrix"))


def _is_frame(values: Any) -> bool:
    return isinstance(values, loaded_classes("pandas", "DataFrame") + loaded_classes("polars", "DataFrame"))


def _is_arrow_table(values: Any) -> bool:
    return isinstance(values, loaded_classes("pyarrow", "Table", "RecordBatch"))


def is_missing(cell: Any) -> bool:
    """Whether one cell is a marker for no value, other than NaN."""
    if cell is None or cell is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    if pandas is not None and (cell is pandas.NA or cell is pandas.NaT):
        return True
    return isinstance(cell, np.datetime64 | np.timedelta64) and bool(np.isnat(cell))


def is_missing_or_nan(cell: Any) -> bool:
    return is_missing(cell) or (isinstance(cell, float) and cell != cell)


def has_masked_rows(values: Any) -> bool:
    """Whether it is a list that holds masked arrays, whose masks `np.asanyarray` would drop."""
    if not isinstance(values, list | tuple):
        return False
    return any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values)))


def column_names(values: Any) -> list[str] | None:
    """Those of a pandas or polars frame, or of an Arrow table."""
    if _is_frame(values):
        return [str(name) for name in values.columns]
    if _is_arrow_table(values):
        return list(values.column_names)
    return None


def column_label(values: Any, column: int) -> str:
    """How a message names that column."""
    if _is_frame(values):
        label = values.columns[column]
    elif getattr(values, "column_names", None) is not None:
        label = values.column_names[column]
    else:
        label = getattr(values, "name", None)
    return repr(label[:80]) if isinstance(label, str) else str(column)


def refuse_categories_and_dates(values: Any, name: str) -> None:
    """In an array, categories turn into their values, which may be numbers, and polars' dates into counts of a unit."""
    if isinstance(values, np.ndarray):
        return
    categorical = loaded_classes("pandas", "CategoricalDtype")
    temporal = loaded_classes("polars", "Date", "Datetime", "Duration", "Time")
    for column, dtype in enumerate(_column_types(values)):
        is_arrow_dictionary = hasattr(getattr(dtype, "pyarrow_dtype", dtype), "index_type")
        if isinstance(dtype, categorical) or is_arrow_dictionary:
            raise InvalidProblem(
                "not_numeric",
                f"Column {column_label(values, column)} of {name} is categorical. Make an indicator column for each "
                "level, or convert it to numbers if its values are quantities.",
            )
        if isinstance(dtype, temporal):
            detail = f"Column {column_label(values, column)} of {name} holds dates or times."
            raise InvalidProblem("not_numeric", f"{detail} Convert it to numbers, in the unit that you mean.")


def _column_types(values: Any) -> Any:
    if _is_frame(values):
        return values.dtypes
    if _is_arrow_table(values):
        return values.schema.types
    if isinstance(values, loaded_classes("pyarrow", "Array", "ChunkedArray")):
        return [values.type]
    return [getattr(values, "dtype", None)]


def with_common_type(values: Any) -> Any:
    """A frame of numbers of mixed types as one array, which spares making an object of each. Anything else as it is."""
    if not isinstance(values, loaded_classes("pandas", "DataFrame")):
        return values
    dtypes = set(values.dtypes)
    if len(dtypes) > 1 and all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return values.to_numpy(np.result_type(*dtypes))
    return values


def aligned(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """The arguments, by name, with their rows in the order of the first one that has a pandas index."""
    given = dict(arguments)
    indexed = loaded_classes("pandas", "DataFrame", "Series")
    indexes = {name: values.index for name, values in given.items() if isinstance(values, indexed)}
    orders, notices = pair_rows(indexes, _find_in_index, "Pass {name}.to_numpy()")
    for name, order in orders.items():
        given[name] = given[name].iloc[order]
    return given, notices


def _find_in_index(wanted: Any, found: Any) -> Array | None:
    if len(wanted) != len(found) or wanted.equals(found):
        return None
    nowhere = np.full(len(wanted), -1)
    try:
        if not (wanted.is_unique and found.is_unique):
            return nowhere
        return np.asarray(found.get_indexer(wanted))
    except (TypeError, ValueError):
        return nowhere
