"""Sorting the query and the parts of a request into options and files."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

from app.uploads.body import FormPart, Upload
from sketchls.core.limits import InputLimits
from sketchls.errors import InvalidProblem
from sketchls.formats.json import START as JSON_START
from sketchls.formats.reading import listed, quoted
from sketchls.formats.tables import COLUMN_OR_DATA, ROLES
from sketchls.schemas.merging import merge_options
from sketchls.schemas.tables import TableOptions
from sketchls.tables.parts import BODY, MODEL, Files, open_files

T = TypeVar("T", bound=TableOptions)
Query = Sequence[tuple[str, str]]

#: A browser fills a field of this name with the encoding of the others (RFC 7578, section 4.6).
_CHARSET = "_charset_"


def read_request(upload: Upload, query: Query, model: type[T], limits: InputLimits) -> tuple[T, Files]:
    """The options, validated wherever they were given, and the files. This blocks, as does all that follows it."""
    contents, fields = _split(upload.parts, model, limits)
    given = merge_options(model, query, fields)
    options, files = open_files(contents, given, model, limits, upload.memory)
    if upload.url_encoded and not getattr(options, "matrix", None):  # a b may well be one line
        files.refuse_joined_lines()
    return options, files


def _is_data(part: FormPart) -> bool:
    if part.name in COLUMN_OR_DATA and not part.is_file:
        # A field is the name of a column, unless it is plainly an array or a file.
        head = bytes(part.content[:1024])
        return len(head) == 1024 or b"\n" in head.strip() or b"\0" in head or bool(JSON_START.match(head))
    return part.name is None or part.name in ROLES


def _charset(parts: Sequence[FormPart]) -> str:
    for part in parts:
        if not part.is_file and (part.name or "").lower() == _CHARSET:
            with suppress(InvalidProblem):
                return TableOptions.parse({"encoding": str(part.content[:80], "latin-1")}).encoding or "utf-8"
    return "utf-8"


def _split(
    parts: Sequence[FormPart], model: type[TableOptions], limits: InputLimits
) -> tuple[dict[str, memoryview], list[tuple[str, str]]]:
    """The files by name, and the options."""
    option_names = model.model_fields
    files: dict[str, memoryview] = {}
    options = []
    charset = _charset(parts)
    for part in parts:
        name = BODY if part.name is None else part.name
        # A browser sends the inputs that were left blank too, and /docs sends an unused file as a blank field.
        if not part.is_file and (name.lower() == _CHARSET or not part.content):
            continue
        if _is_data(part) or (name == MODEL and MODEL in option_names):
            if name in files:
                raise InvalidProblem("duplicate_part", f"The part {name!r} was sent twice. Send it once.")
            files[name] = part.content
        elif part.is_file and name not in option_names:
            detail = f"Unknown part {quoted(name)}. A file goes in one of {listed(ROLES)}."
            counterpart = model.counterpart(name)
            if counterpart and counterpart.option in ROLES:
                detail += f" {counterpart.sentence(repr(counterpart.option))}"
            raise InvalidProblem("unknown_part", detail)
        else:
            limits.enforce("max_option_bytes", len(part.content), f"The field {quoted(name)} is", "bytes")
            options.append((name, part.text(charset)))
    return files, options
