"""docs/tutorial.md, block by block, against the output that it shows."""

import json
import os
import re
import subprocess
import tomllib

import pytest

from tests.server import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text()
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
#: After these words comes a figure that depends on the sketch drawn or on rounding, and so on the machine.
TOLERANCES = {"observed": {"rel": 0.1}, "estimated": {"rel": 0.5}, "backward error": {"abs": 4.4e-16}}


def assert_same_line(printed, shown):
    words = [piece.strip() for piece in re.split(NUMBER, shown)]
    assert [piece.strip() for piece in re.split(NUMBER, printed)] == words, printed
    for before, found, expected in zip(words, re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=False):
        tolerance = TOLERANCES.get(before.strip(", "), {"rel": 1e-9, "abs": 0})
        assert float(found) == pytest.approx(float(expected), **tolerance), printed


def test_each_python_block_prints_what_the_page_shows(monkeypatch, capsys):
    """A line with only … stands for the rest of the output."""
    monkeypatch.chdir(ROOT)
    examples = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", PAGE, re.DOTALL)
    assert sum(bool(output) for _, output in examples) == PAGE.count("```text") > 0
    names = {}
    for code, output in examples:
        exec(code, names)
        printed = capsys.readouterr().out.splitlines()
        shown = output.splitlines()
        if shown[-1:] == ["…"]:
            shown.pop()
            printed = printed[: len(shown)]
        for printed_line, shown_line in zip(printed, shown, strict=True):
            assert_same_line(printed_line, shown_line)


def test_the_curl_line_gives_the_first_fit(server):
    (line,) = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    line = line.replace("localhost:8000", f"127.0.0.1:{server.port}")
    output = subprocess.check_output(["sh", "-c", line], cwd=ROOT, env=os.environ | {"no_proxy": "127.0.0.1"})
    shown = re.search(r"^area_m2 +(\S+)", PAGE, re.MULTILINE)[1]
    assert json.loads(output)["x"][-1] == pytest.approx(float(shown), abs=5e-5)


def test_the_package_to_install_is_one_that_the_tests_have():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert re.search(r"`pip install \. (\S+)`", PAGE)[1] in extras["dev"]
