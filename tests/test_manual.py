"""The README and the docs against the product. The API's own page is tested with the service."""

import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols

from sketchls.cli import main
from tests.server import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readmes_curl_line_gives_the_reply_shown(server):
    line = next(block for block in blocks("README.md", "sh") if block.startswith("curl"))
    line = line.replace("localhost:8000", f"127.0.0.1:{server.port}")
    output = subprocess.check_output(["sh", "-c", line], cwd=ROOT, env=os.environ | {"no_proxy": "127.0.0.1"})
    reply, shown = json.loads(output), json.loads(re.sub(r",\s*…", "", blocks("README.md", "jsonc")[0]))
    table = np.loadtxt(ROOT / "examples/houses.csv", delimiter=",", skiprows=1)
    exact = np.linalg.lstsq(np.column_stack([table[:, :-1], np.ones(len(table))]), table[:, -1])[0]
    np.testing.assert_allclose([*reply["x"], reply["intercept"]], exact, rtol=1e-9)
    np.testing.assert_allclose(shown["x"], exact[:3], atol=1e-4)
    assert all(reply[name] == shown[name] for name in ("status", "method", "embedding", "warnings"))
    assert shown.keys() <= reply.keys() and shown["diagnostics"].keys() <= reply["diagnostics"].keys()
    assert 0 < reply["rates"]["predicted"] < 1 and 0 < reply["rates"]["observed"] < 1


def test_the_readmes_second_example_goes_on_to_a_prediction(server, tmp_path):
    lines = next(block for block in blocks("README.md", "sh") if "predict" in block)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    command = ["sh", "-ec", lines.replace("localhost:8000", f"127.0.0.1:{server.port}")]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"no_proxy": "127.0.0.1"}, text=True)
    assert output.startswith(re.search(r"# (\{.*)…", lines)[1])
    fit = ols("rent ~ district + area_m2", pd.read_csv(ROOT / "examples/rents.csv")).fit()
    expected = fit.predict(pd.DataFrame(json.loads(re.search(r"data=(\[.*\])'", lines)[1])))
    np.testing.assert_allclose(json.loads(output)["predictions"], expected, rtol=1e-10)


def test_the_python_examples_run(server, monkeypatch):
    monkeypatch.chdir(ROOT)
    names, code = {}, "\n".join(blocks("README.md", "python") + blocks("docs/library.md", "python"))
    exec(code.replace("localhost:8000", f"127.0.0.1:{server.port}"), names)
    np.testing.assert_allclose([names["solution"].x, names["x"]], 1, atol=0.03)
    np.testing.assert_allclose(names["remote"].x, names["model"].x)


def test_the_commands_run(server, tmp_path, monkeypatch, capsys):
    """In this process, to spare each its start, so the test stands in for the shell's | and >."""
    pages = [block for block in blocks("README.md", "sh") if block.startswith("sketchls")] + blocks("docs/cli.md", "sh")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    output = ""
    for line in "".join(pages).replace("localhost:8000", f"127.0.0.1:{server.port}").splitlines():
        before, words, file = re.fullmatch(r"(?:(.*) \| )?sketchls (.*?)(?: > (.*))?", line).groups()
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO(subprocess.check_output(["sh", "-c", before or ""])))
        )
        assert main(words.split()) == 0, line
        output += (printed := capsys.readouterr().out)
        if file:
            (tmp_path / file).write_text(printed)
    assert (
        output.count("converged") == 4 and "rent,rent_low,rent_high\n925.37" in output and np.load("x.npy").min() == 0
    )


def test_the_examples_of_a_path_and_of_bounds_run():
    names = {}
    exec("\n".join(blocks("docs/ridge.md", "python")), names)
    assert names["chosen"].status == names["bounded"].status == "converged"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], anchor
