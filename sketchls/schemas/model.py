"""A solve's reply, read back as a model. Only what a prediction uses is kept, and all of that is checked."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, get_args, get_type_hints

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from sketchls.errors import InvalidProblem
from sketchls.schemas.replies import SolveReply
from sketchls.schemas.tables import Category
from sketchls.solver import Array, Notice

#: A reply may gain fields, so they are taken from its own definition.
_FIELDS = frozenset(field.name for field in fields(SolveReply))
_STATUSES = get_args(get_type_hints(SolveReply)["status"])
Interval = Literal["mean", "observation"]
_UNDETERMINED = ("rank_deficient", "underdetermined")
#: A coefficient is held in x, and in the copies that a prediction picks from it.
NUMBER_BYTES = 32
#: A level has a slot in three dictionaries and a set, and its row of x.
LEVEL_BYTES = 300
#: A column of numbers has those slots, a name, a `Term` with its list, and its match among the table's columns.
TERM_BYTES = 700


class _Members(BaseModel):
    """The first three are required even where null, or a model that had lost one would still predict, and wrongly."""

    model_config = ConfigDict(strict=True)

    x: Any
    intercept: Any
    column_names: list[str] | None
    target_names: list[str] | None = None
    categories: dict[str, dict[str, Any]] | None = None
    status: str = "converged"
    warnings: list[dict[str, str]] = []
    diagnostics: dict[str, Any] = {}
    statistics: Any = None
    ridge: Any = 0


def used_members(with_intervals: bool) -> frozenset[str]:
    """Return the members of a reply that are looked at. The others, such as residuals, can be long."""
    used = frozenset([*_Members.model_fields, "detail"])
    if with_intervals:
        return used
    return used - {"statistics", "ridge"}


def invalid_model(cause: str) -> InvalidProblem:
    return InvalidProblem("invalid_model", f"The model {cause}. Send the JSON reply of a solve, unchanged.")


def shown(value: object) -> str:
    return ascii(value)[:80]


def model_bytes(reply: object) -> int:
    """Return the memory that it takes to make a `FittedModel` of a reply and to match it to a table's columns."""
    if not isinstance(reply, Mapping):
        return 0
    x = reply.get("x")
    parts = list(x.values()) if isinstance(x, dict) else [x]
    lists = [part for part in parts if isinstance(part, list)]
    rows = max(map(len, lists), default=0)
    numbers = sum(len(row) if isinstance(row, list) else 1 for part in lists for row in part)
    levels = 0
    categories = reply.get("categories")
    for category in categories.values() if isinstance(categories, dict) else ():
        if isinstance(category, dict) and isinstance(category.get("levels"), list):
            levels += len(category["levels"])
    return NUMBER_BYTES * numbers + LEVEL_BYTES * levels + TERM_BYTES * max(rows - levels, 0)


@dataclass(frozen=True, slots=True)
class Term:
    """One column of the table that a model was fitted on."""

    name: str
    #: Its row of x or, for labels, that of each level, with -1 for the reference.
    places: list[int]
    levels: list[str] | None = None


@dataclass(frozen=True, eq=False)
class FittedModel:
    x: Array
    intercept: Array
    terms: list[Term]
    #: Whether the terms have names of their own, and not just positions.
    named: bool
    target_names: list[str] | None
    #: What its solve said that bears on a prediction.
    warnings: list[Notice]
    has_intercept: bool
    #: The reply's own, unchecked until `Uncertainty` reads them for an interval.
    statistics: dict[str, Any]
    ridge: Any
    warning_codes: frozenset[str]

    @classmethod
    def of(cls, reply: object) -> Self:
        """From the reply as plain lists and dicts. Raises `InvalidProblem`."""
        members = _members(reply)
        x = _numbers(members.x, "x")
        if x.ndim not in (1, 2) or not x.size:
            raise invalid_model(f"has an x of shape {x.shape}, which is neither a vector nor a matrix")
        intercept = np.zeros(x.shape[1:]) if members.intercept is None else _numbers(members.intercept, "intercept")
        if intercept.shape != x.shape[1:]:
            raise invalid_model(f"has an intercept of shape {intercept.shape} for an x of shape {x.shape}")
        names = members.column_names
        targets = members.target_names
        for what, count, expected in (
            ("column_names", len(x) if names is None else len(names), len(x)),
            ("diagnostics.columns", members.diagnostics.get("columns", len(x)), len(x)),
            ("target_names", intercept.size if targets is None else len(targets), intercept.size),
        ):
            if count != expected:
                raise invalid_model(f"has {shown(count)} in {what}, but an x of shape {x.shape}")
        if members.categories and names is None:
            raise invalid_model("has categories, but no column_names")
        terms = _terms(names or [str(j) for j in range(len(x))], members.categories or {})
        return cls(
            x=x,
            intercept=intercept,
            terms=terms,
            named=names is not None,
            target_names=targets,
            warnings=_warnings(members),
            has_intercept=members.intercept is not None,
            statistics=members.statistics if isinstance(members.statistics, dict) else {},
            ridge=members.ridge,
            warning_codes=frozenset(warning.get("code", "") for warning in members.warnings),
        )


def _members(reply: object) -> _Members:
    if not isinstance(reply, Mapping):
        raise invalid_model(f"is not a JSON object, but {shown(reply)}")
    if {"code", "detail"} <= reply.keys():
        raise invalid_model(f"is the reply of a request that failed: {ascii(reply['detail'])[:300]}")
    unknown = [name for name in reply if name not in _FIELDS]
    if unknown:
        raise invalid_model(f"has a member {shown(unknown[0])}, which no solve's reply has")
    try:
        members = _Members.model_validate(reply)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        wrong = f"has {shown(first['input'])} as {shown(place)}: {first['msg']}"
        raise invalid_model(f"has no {place}" if first["type"] == "missing" else wrong) from None
    if members.status not in _STATUSES:
        raise invalid_model(f"has the status {shown(members.status)}, which no solve gives")
    return members


def _numbers(value: Any, name: str) -> Array:
    if isinstance(value, dict) and value.keys() == {"real", "imag"}:
        real = _real(value["real"], name)
        imag = _real(value["imag"], name)
        if real.shape != imag.shape:
            raise invalid_model(f"has an {name} whose real and imag differ in shape")
        return np.asarray(real + 1j * imag)
    return _real(value, name)


def _real(value: Any, name: str) -> Array:
    entries = value if isinstance(value, list) else [value]
    rows = entries if all(isinstance(row, list) for row in entries) else [entries]
    if len(set(map(len, rows))) > 1:
        raise invalid_model(f"has an {name} whose rows differ in length")
    for row in rows:
        for entry in row:
            if type(entry) not in (int, float) or not abs(entry) <= 1.7976931348623157e308:
                raise invalid_model(f"has {'null' if entry is None else shown(entry)} in {name}, not a finite number")
    return np.array(value, float)


def _category(name: str, given: dict[str, Any]) -> Category:
    try:
        category = Category.model_validate(given, strict=True)
    except ValidationError:
        category = None
    if category is None or given.keys() != Category.model_fields.keys():
        raise invalid_model(f"must have levels, as a list of text, and a reference for the category {shown(name)}")
    if not category.levels or len(set(category.levels)) < len(category.levels):
        raise invalid_model(f"has no levels, or one of them twice, in the category {shown(name)}")
    if category.reference is not None and category.reference not in category.levels:
        raise invalid_model(f"has a reference that is not among the levels of the category {shown(name)}")
    return category


def _terms(names: list[str], categories: dict[str, dict[str, Any]]) -> list[Term]:
    """In the order of x."""
    counts = Counter(names)
    row_of = {name: j for j, name in enumerate(names)}
    unclaimed = dict(enumerate(names))
    placed: list[tuple[int, Term]] = []
    last_row = -1
    for name, given in categories.items():
        category = _category(name, given)
        rows = []
        for level in category.levels:
            if level == category.reference:
                rows.append(-1)
                continue
            indicator = f"{name}[{level}]"
            if counts[indicator] != 1:
                raise invalid_model(f"must have {shown(indicator)} once in column_names, as its categories say")
            if unclaimed.pop(row_of[indicator], None) is None:
                raise invalid_model(f"has two categories that both claim {shown(indicator)}")
            rows.append(row_of[indicator])
        # A column with one level has no indicator to show where it was, so it follows the category before it.
        if max(rows) >= 0:
            last_row = max(rows)
        placed.append((last_row, Term(name, rows, category.levels)))
    both = categories.keys() & unclaimed.values()
    if both:
        raise invalid_model(f"has {shown(both.pop())} both as a column of numbers and as a category")
    placed += [(j, Term(name, [j])) for j, name in unclaimed.items()]
    placed.sort(key=lambda pair: (pair[0], max(pair[1].places) < 0))
    return [term for _, term in placed]


def _warnings(members: _Members) -> list[Notice]:
    found = []
    if members.status not in ("converged", "approximate"):
        found.append(
            Notice("model_not_converged", f"The model's solve ended as {members.status}, so x may be far off.")
        )
    if any(warning.get("code") in _UNDETERMINED for warning in members.warnings):
        detail = "The model's columns depend on one another. For a row that breaks that dependence, the data do not"
        found.append(Notice("model_rank_deficient", f"{detail} determine the prediction or its interval."))
    return found
