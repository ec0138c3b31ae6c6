"""The codes of errors and warnings, as the source makes them and as docs/errors.md lists them."""

import ast
import re
from collections import defaultdict
from functools import cache

from tests.server import ROOT

PAGE = (ROOT / "docs/errors.md").read_text()
ERROR_SECTION, WARNING_SECTION = PAGE.partition("\n## Errors\n")[2].split("\n## Warnings\n")


def listed(section):
    """Each code in the tables, with the status in its row or else in its heading, or None."""
    statuses = {}
    for part in section.split("\n### ")[1:]:
        heading = part.partition("\n")[0]
        for status, cell in re.findall(r"^\| (?:(\d{3}) \| )?(`.*?`) \| .+ \|$", part, re.MULTILINE):
            given = re.search(r"\d{3}", status or heading)
            for code in re.findall(r"`(\w+)`", cell):
                assert code not in statuses, f"{code} is listed twice"
                statuses[code] = int(given[0]) if given else None
    return statuses


def last_name(node):
    return getattr(node, "attr", getattr(node, "id", None))


class Source:
    """Follows a code back from where it is used, through variables, parameters and returned pairs, to its strings.

    Functions are matched by name alone. An expression that it cannot follow is a failure, so no code is missed.
    """

    def __init__(self, texts):
        self.calls = defaultdict(list)
        self.functions = defaultdict(list)
        self.classes = []
        for text in texts:
            module = ast.parse(text)
            self._index(module, (module,))

    def _index(self, node, scopes):
        if isinstance(node, ast.Call) and not ast.unparse(node.func).startswith("warnings."):
            self.calls[last_name(node.func)].append((node, scopes))
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            scopes = (node, *scopes)
            self.functions[node.name].append(scopes)
        elif isinstance(node, ast.ClassDef):
            self.classes.append(node)
        for child in ast.iter_child_nodes(node):
            self._index(child, scopes)

    def codes_of(self, class_name):
        """The first arguments of that class and its subclasses."""
        codes = set()
        for subclass in self.classes:
            if class_name not in map(last_name, subclass.bases):
                continue
            passed_up = [each for each in self.calls["__init__"] if each[0] in ast.walk(subclass)]
            for call, scopes in passed_up:
                codes |= self._values(call.args[0], scopes)
            if not passed_up:
                codes |= self.codes_of(subclass.name)
        return codes | self.arguments(class_name, 0, "code")

    def arguments(self, function, position, keyword):
        codes = set()
        for call, scopes in self.calls[function]:
            given = call.args[position : position + 1] + [each.value for each in call.keywords if each.arg == keyword]
            for argument in given:  # there is none where a saved record is read back with **
                codes |= self._values(argument, scopes)
        return codes

    def _values(self, node, scopes):
        match node:
            case ast.Constant(value=None) | ast.Attribute(attr="code"):  # no code, or one that was made elsewhere
                return set()
            case ast.Call(args=[ast.Subscript(slice=ast.Constant(value="code"))]):  # read from a service's reply
                return set()
            case ast.Constant(value=str(code)):
                return {code}
            case ast.JoinedStr(values=[ast.Constant(value=start), ast.FormattedValue(value=ast.Name(id=name))]):
                return {start + name.upper()}
            case ast.Tuple(elts=[code, _]):
                return self._values(code, scopes)
            case ast.IfExp(body=first, orelse=second):
                return self._union([first, second], scopes)
            case ast.BoolOp(values=choices) | ast.Dict(values=choices):
                return self._union(choices, scopes)
            case ast.Call(func=ast.Attribute(value=mapping, attr="get"), args=[_, default]):
                return self._union([mapping, default], scopes)
            case ast.Call(func=function) if last_name(function) in self.functions:
                return self._returned(last_name(function), scopes)
            case ast.Name(id=name):
                return self._variable(name, scopes)
        raise AssertionError(f"Cannot tell which code {ast.unparse(node)} is.")

    def _union(self, nodes, scopes):
        return {code for node in nodes for code in self._values(node, scopes)}

    def _returned(self, name, callers):
        codes = set()
        for scopes in self.functions[name]:
            if scopes[0] not in callers:
                returned = [node.value for node in ast.walk(scopes[0]) if isinstance(node, ast.Return)]
                codes |= self._union(returned, scopes)
        return codes

    def _variable(self, name, scopes):
        for scope in scopes:
            assignments = [node for node in ast.walk(scope) if isinstance(node, ast.Assign)]
            values = [
                node.value for node in assignments if ast.unparse(node.targets[0]).lstrip("(").split(",")[0] == name
            ]
            if values:
                return self._union(values, scopes)
            if not isinstance(scope, ast.Module):
                parameters = [each.arg for each in scope.args.args if each.arg != "self"]
                if name in parameters:
                    return self.arguments(scope.name, parameters.index(name), name)
        raise AssertionError(f"Cannot tell which code {name} is.")


@cache
def product():
    paths = [path for package in ("app", "sketchls", "solver") for path in (ROOT / package).rglob("*.py")]
    return Source(path.read_text() for path in paths)
