"""The command line's grammar. Each option of an operation is a flag, made from its model."""

import argparse
import difflib
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NoReturn, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic.json_schema import SkipJsonSchema

from sketchls.cli.serve import add_serve, command_line
from sketchls.schemas.options import DataOptions, InspectOptions, PredictOptions, SolveOptions
from sketchls.schemas.tables import TableOptions
from sketchls.solver import Checked, InvalidProblem

MODELS: dict[str, type[Checked]] = {"solve": SolveOptions, "predict": PredictOptions, "inspect": InspectOptions}
#: Options that name a column, and for which a file may stand instead.
COLUMN_OR_FILE = ("weights", "groups", "folds")

_FILE = "npy, npz, CSV, Parquet, Arrow, JSON or any format that the service reads; - for standard input"
_STATUSES = """
exit status:
  0  converged, or approximate
  1  another status
  2  bad input
  3  the service cannot be reached"""
_EXAMPLES = {
    "solve": """
  sketchls solve sales.csv --target price --intercept
  sketchls solve sales.csv --target price --categorical town --include statistics
  sketchls solve A.npy b.npy --json > model.json""",
    "predict": """
  sketchls predict model.json new.csv > predictions.csv
  sketchls predict model.json new.csv --interval observation""",
    "inspect": """
  sketchls inspect sales.csv --rows 3""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # values too: -1,0 and -1e-3 and -inf

    def error(self, message: str) -> NoReturn:
        raise InvalidProblem("invalid_option", f"{message.rstrip('.')}. See {self.prog} --help.")


class _AddToQuery(argparse.Action):
    """Keeps every flag as a pair of a query, so that repeats mean what they do over HTTP."""

    def __call__(self, parser: Any, found: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        found.query = [*found.query, (self.dest, value if self.const is None else self.const)]


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser, commands = _build_parser()
    if not words:
        parser.error(f"Name a command: {', '.join(commands)}")
    model = MODELS.get(words[0])
    if model is not None:
        words = list(_canonical(words, options_of(model)))
    found, left_over = parser.parse_known_args(words)
    for word in left_over:
        # argparse gives up on an optional positional at the first flag.
        empty = [name for name in ("data", "b") if getattr(found, name, "") is None]
        if empty and (word == "-" or not word.startswith("-")):
            setattr(found, empty[0], word)
        else:
            _refuse(word, parser if model is None else commands[words[0]], model)
    return found


def _refuse(word: str, parser: argparse.ArgumentParser, model: type[Checked] | None) -> NoReturn:
    flag = word.partition("=")[0]
    counterpart = model.counterpart(flag[2:]) if model and flag.startswith("--") else None
    if model and counterpart and counterpart.option in options_of(model):
        ours = f"--{counterpart.option.replace('_', '-')}"
        raise InvalidProblem("unknown_option", f"Unknown option {word[:80]}. {counterpart.sentence(ours)}")
    near = difflib.get_close_matches(flag, parser._option_string_actions, n=1, cutoff=0.7)
    if near:
        raise InvalidProblem("unknown_option", f"Unknown option {word[:80]}. Did you mean {near[0]}?")
    if word.startswith("-"):
        parser.error(f"Unknown option {word[:80]}")
    parser.error(f"{word[:80]!r} is one argument too many")


def _build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The whole parser, and that of each command."""
    parser = command_line(_Parser)
    parser.epilog = f"examples:{_EXAMPLES['solve']}{_EXAMPLES['predict']}\n\nsketchls COMMAND --help lists its options."
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    solve = _command(
        commands,
        "solve",
        "DATA [B]",
        "fit a table, or solve A and b",
        "Minimise ||Ax - b||, and show the coefficients and the evidence.",
    )
    solve.add_argument("data", nargs="?", metavar="DATA", help=f"a table, or A: {_FILE}")
    solve.add_argument("b", nargs="?", metavar="B", help="the right-hand sides, unless --target names them")
    _add_options(solve, "solve", "x to a .npy, the table to a .csv, or the reply to a .json")
    solve.add_argument("--x0", metavar="FILE", help="the first iterate")
    predict = _command(
        commands,
        "predict",
        "MODEL DATA",
        "predict for new rows",
        "Write a prediction for each new row, as CSV with a header.",
    )
    predict.add_argument("model", metavar="MODEL", help="what sketchls solve --json wrote")
    predict.add_argument("data", nargs="?", metavar="DATA", help=f"the new rows: {_FILE}")
    _add_options(predict, "predict", "the predictions to a .csv or .npy, or the reply to a .json")
    inspect = _command(
        commands, "inspect", "DATA", "list a file's columns", "Show how a file is read, and its first rows."
    )
    inspect.add_argument("data", metavar="DATA", help=_FILE)
    _add_options(inspect, "inspect", None)
    add_serve(commands)
    return parser, commands.choices


def options_of(model: type[Checked]) -> dict[str, FieldInfo]:
    """Those that the service's own description lists."""
    fields = model.model_fields.items()
    return {name: field for name, field in fields if SkipJsonSchema not in map(type, field.metadata)}


def _command(commands: Any, name: str, files: str, brief: str, description: str) -> argparse.ArgumentParser:
    epilog = f"examples:{_EXAMPLES[name]}\n"
    if name == "solve":
        epilog += _STATUSES
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=brief,
        description=description,
        epilog=epilog,
        usage=f"%(prog)s {files} [options]",
        allow_abbrev=False,
    )
    parser.set_defaults(command=name, query=[], output=None)
    return parser


def _add_options(parser: argparse.ArgumentParser, command: str, output: str | None) -> None:
    parser.add_argument("--json", action="store_true", help="print the service's reply")
    if output:
        parser.add_argument("-o", "--output", metavar="FILE", help=f"write {output}")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    reading = parser.add_argument_group("reading the table")
    computing = reading
    if command != "inspect":
        computing = parser.add_argument_group("solving" if command == "solve" else "intervals")
    service = parser.add_argument_group("on a service")
    service.add_argument("--url", help="run there and not in this process, with the key in SKETCHLS_API_KEY")
    for name, field in options_of(MODELS[command]).items():
        if name in TableOptions.model_fields:
            _add_flag(reading, name, field)
        elif name in DataOptions.model_fields:
            _add_flag(service, name, field)
        else:
            _add_flag(computing, name, field)


def _add_flag(group: Any, name: str, field: FieldInfo) -> None:
    flag = name.replace("_", "-")
    add = partial(group.add_argument, dest=name, action=_AddToQuery, default=argparse.SUPPRESS)
    if not _is_switch(field):
        add(f"--{flag}", metavar=_placeholder(name, field), help=_help(name, field))
        return
    add(f"--{flag}", nargs=0, const="true", help=_help(name, field))
    opposite = argparse.SUPPRESS if field.default is False else f"the opposite of --{flag}"
    add(f"--no-{flag}", nargs=0, const="false", help=opposite)


def _canonical(words: Sequence[str], fields: dict[str, FieldInfo]) -> Iterator[str]:
    """An option may also be written as it is over HTTP: --sketch_size 500, --intercept=true or --header false."""
    rest = list(words)
    while rest:
        word = rest.pop(0)
        if word == "--":
            yield from [word, *rest]
            return
        flag, equals, value = word.partition("=")
        name = flag[2:].replace("-", "_")
        if not flag.startswith("--") or name not in fields:
            yield word
            continue
        flag = name.replace("_", "-")
        is_switch = _is_switch(fields[name])
        if is_switch and not equals and rest[:1] in (["true"], ["false"]):
            value = rest.pop(0)
        if is_switch and value == "true":
            yield f"--{flag}"
        elif is_switch and value == "false":
            yield f"--no-{flag}"
        else:
            yield f"--{flag}{equals}{value}"


def _kinds(annotation: Any) -> Collection[Any]:
    """The types and the literal values in an annotation."""
    arguments = get_args(annotation)
    if get_origin(annotation) is Literal:
        return arguments
    return [kind for argument in arguments for kind in _kinds(argument)] or [annotation]


def _is_switch(field: FieldInfo) -> bool:
    return field.annotation in (bool, bool | None)


def _placeholder(name: str, field: FieldInfo) -> str:
    if field.annotation == tuple[str, ...] | None:
        return "COLUMNS"
    if name == "folds":
        return "N|COLUMN"
    if name == "reference":
        return "COLUMN:LEVEL"
    if name in COLUMN_OR_FILE:
        return "COLUMN"
    kinds = [kind for kind in _kinds(field.annotation) if isinstance(kind, type) and kind is not type(None)]
    if kinds == [int]:
        return "N"
    if kinds == [float]:
        return "X"
    return "VALUE"


def _help(name: str, field: FieldInfo) -> str:
    text = field.description or ""
    if name in COLUMN_OR_FILE:
        text = text.partition(". ")[0] + ", or a file of them."
    words = [kind for kind in _kinds(field.annotation) if isinstance(kind, str) and kind.isidentifier()]
    if not all(re.search(rf"\b{word}\b", f"{text} {field.default}") for word in words):
        several = get_origin(field.annotation) is tuple
        text += f" {'Any' if several else 'One'} of {', '.join(words)}."
    if field.default not in (None, (), False) or type(field.default) is float:
        text += f" Default: {'on' if field.default is True else field.default}."
    return text.replace("%", "%%")
