"""The `sketchls` command."""

import csv
import io
import json
import os
import pty
import signal
import socket
import subprocess
import sys
import termios
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sketchls.cli import commands, flags, main, terminal
from tests.server import ROOT, environment

HOSTILE = ["=1+1", "@SUM(A1)", " -2", "a;=b", "\x1b[2Jwipe", "c1\x9b31m", "\u202eevil", "two\nlines", "価格"]
FIT = "solve sales.csv --target price --exclude town --intercept"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, sales, problem):
    """Gives the exit status, the output and the errors of a command line, in a folder that holds some files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(terminal, "_LOGGED", (600, 600))
    sales.to_csv("sales.csv", index=False)
    for name, array in zip("Ab", problem, strict=True):
        np.save(f"{name}.npy", array)
    return lambda line, *more: (main([*line.split(), *more]), *capsys.readouterr())


@pytest.fixture(params=["process", "service"])
def where(request):
    return "" if request.param == "process" else f" --url {request.getfixturevalue('server').url}"


def test_the_table_is_that_of_statsmodels(run, where, sales):
    status, out, err = run(f"{FIT} --include statistics{where}")
    peer = sm.OLS(sales.price, sm.add_constant(sales[["area", "age"]])).fit()
    rows = [line.split() for line in out.splitlines()[3:6]]
    assert (status, err) == (0, "") and [row[0] for row in rows] == ["(intercept)", "area", "age"]
    shown = [[float(cell) for cell in row[1:4] + row[5:]] for row in rows]
    np.testing.assert_allclose(shown, np.column_stack([peer.params, peer.bse, peer.tvalues, peer.conf_int()]), 1e-3)
    assert "converged" in out and "backward error" in out


def test_json_and_each_kind_of_output(run, where, problem):
    status, out, _ = run(f"solve A.npy --intercept b.npy --json --output x.npy{where}")
    reply, exact = json.loads(out), np.linalg.lstsq(np.column_stack([problem[0], np.ones(300)]), problem[1])[0]
    assert status == 0 and np.load("x.npy").tolist() == [*reply["x"], reply["intercept"]] == pytest.approx(exact)
    assert run(f"solve A.npy b.npy --intercept -o x.csv{where}")[0] == 0
    assert pd.read_csv("x.csv").coefficient.tolist() == pytest.approx(np.roll(exact, 1), rel=1e-13)


def test_predict(run, where, sales, tmp_path):
    (tmp_path / "model.json").write_text(run(f"solve sales.csv --target price --categorical town --json{where}")[1])
    expected = smf.ols("price ~ area + age + town", sales).fit().fittedvalues[:3].tolist()
    sales[:3].iloc[:, ::-1].to_csv("new.csv", index=False)
    status, out, err = run(f"predict model.json new.csv{where}")
    assert (status, err, out.split()[0]) == (0, "", "price") and [*map(float, out.split()[1:])] == pytest.approx(
        expected
    )
    assert json.loads(run(f"predict model.json --json new.csv{where}")[1])["predictions"] == pytest.approx(expected)
    assert run(f"predict model.json new.csv -o y.npy{where}") == (0, "", "") and np.load("y.npy") == pytest.approx(
        expected
    )
    sales[:3].assign(town=["Ayr", "Deal", "Ayr"]).to_csv("new.csv", index=False)
    assert run(f"predict model.json new.csv{where}")[:2] == (2, "")
    status, out, err = run(f"predict model.json new.csv --missing drop{where}")
    assert pd.read_csv(io.StringIO(out)).price.isna().tolist() == [False, True, False] and "warning" in err


def test_every_option_is_a_flag_however_it_is_written(run):
    for command, model in flags.MODELS.items():
        files, words, query = ["file"] * (1 + (command == "predict")), [], []
        for name, field in flags.options_of(model).items():
            value = "false" if flags._is_switch(field) else "-inf"
            words += [f"--{name}={value}", f"--{name.replace('_', '-')}", value]
            query += [(name, value)] * 2
        assert flags.parse([command, *words, *files]).query == query and "model" not in dict(query)
    np.save("w.npy", np.arange(240.0))
    out = run("solve sales.csv --target -1 --features age --features area --weights w.npy --json")[1]
    assert json.loads(out)["column_names"] == ["age", "area"] and "weights" in json.loads(out)["input"]["parts"]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("solve A.npy b.npy --method sketch_and_solve --ridge 0", 0, None),
        ("solve A.npy b.npy --method optimal --max-iterations 1", 1, "warning:"),
        ("solve", 2, "Name the file"),
        ("solve absent.csv", 2, "absent.csv: No such file"),
        ("solve sales.csv", 2, "sales.csv: there is no right-hand side"),
        ("solve sales.csv --target price", 2, "'town' holds text"),
        ("solve A.npy b.npy --ridg 1", 2, "Did you mean --ridge?"),
        ("solve A.npy b.npy --ridge much", 2, "'ridge' cannot be 'much'"),
        ("solve A.npy b.npy --ridge 1 --ridge 2", 2, "given twice"),
        ("solve A.npy b.npy --ridge 1,2", 2, "ridge is a list of 2"),
        ("solve A.npy b.npy b.npy", 2, "too many"),
        ("solve A.npy b.npy --output no/x.npy", 2, "Cannot write no/x.npy"),
        ("solve A.npy b.npy --output .", 2, "a folder"),
        ("solve A.npy b.npy --output /dev/full", 2, "No space left"),
        ("solve A.npy b.npy --output b.npy", 2, "overwrite the input"),
        ("predict sales.csv sales.csv", 2, "sales.csv: it is not JSON"),
        ("inspect", 2, "required: DATA"),
        ("slove", 2, "invalid choice"),
    ],
)
def test_exit_statuses_and_one_line(run, where, line, status, words):
    found, out, err = run(line + where)
    assert found == status and bool(out) == (status < 2)
    assert words is None or (err.startswith("sketchls: ") and words in err and err.count("\n") == 1)
    assert sorted(os.listdir()) == ["A.npy", "b.npy", "sales.csv"]  # noqa: PTH208


def test_no_service_and_a_bug(run, monkeypatch):
    monkeypatch.setattr("sketchls.remote.connection._FIRST_WAIT", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        status, _, err = run(f"{FIT} --url 127.0.0.1:{closed.getsockname()[1]}")
    assert status == 3 and "Cannot reach" in err and err.count("\n") == 1
    monkeypatch.setattr(commands, "blocks_of", None)
    status, _, err = run(FIT)
    assert status == 70 and "Internal error: TypeError" in err and err.count("\n") == 1


def test_inspect_and_standard_input(run, where, monkeypatch, sales):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(sales.to_csv(sep=";").encode())))
    status, out, _ = run(f"inspect - --rows 2{where}")
    assert status == 0 and ["town", "text,", "3", "distinct", *sales.town[:2]] in [
        line.split() for line in out.splitlines()
    ]
    assert "240" in out and "delimiter ';'" in out
    assert json.loads(run(f"inspect sales.csv --json{where}")[1])["rows"] == 240


def test_gaps_are_counted_and_predictions_keep_the_rows_own_columns(run, where, tmp_path):
    (tmp_path / "rows.csv").write_text("note,x,b\n=1+1,-1,-2\n,2,4\nlate,3,6\n")
    listing = run(f"inspect rows.csv --gaps --rows 0{where}")[1].splitlines()
    assert [line.split()[-1] for line in listing[:4]] == ["missing", "1", "0", "0"]
    (tmp_path / "model.json").write_text(run("solve rows.csv --features x --json")[1])
    lines = run(f"predict model.json rows.csv --keep-columns{where}")[1].splitlines()
    assert [line.rpartition(",")[0] for line in lines] == ["note,x,b", "'=1+1,-1,-2", ",2,4", "late,3,6"]
    assert lines[0] == "note,x,b,predicted_b"
    for command in ("solve rows.csv --features x --sample 2", "predict model.json rows.csv --keep-columns -o p.npy"):
        status, _, error = run(command + where)
        assert status == 2 and "conflicts with" in error
    assert run(f"predict model.json rows.csv --no-keep-columns -o p.npy{where}")[0] == 0


def test_names_stay_text(run, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((30, len(HOSTILE))), columns=HOSTILE)
    table.assign(copy=table[HOSTILE[4]], **{"+\x07y": 1.0}).to_parquet("odd.parquet")
    for line in ("inspect odd.parquet", "solve odd.parquet", "solve odd.parquet --target -1 -o x.csv", "solve \x1b[0m"):
        _, out, err = run(line)
        assert (out + err).replace("\n", "").isprintable() and "\\x1b[" in out + err
    out = run("solve odd.parquet --target -1 --json")[1]
    assert out.strip().isprintable() and json.loads(out)["column_names"] == [*HOSTILE, "copy"]
    (tmp_path / "model.json").write_text(out)
    assert run("predict model.json odd.parquet")[1].startswith("'+\\x07y\n")
    for delimiter in ",;":
        with open("x.csv", newline="") as file:  # noqa: PTH123
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row[: 1 + (delimiter == ";")]]
        assert len(cells) > len(HOSTILE) and not [cell for cell in cells if cell.strip()[:1] in "=+-@"]


def start(*words, **streams):
    command = [sys.executable, "-m", "sketchls", *map(str, words)]
    return subprocess.Popen(command, cwd=ROOT, env=environment(), **{"stderr": subprocess.PIPE} | streams)


def test_a_closed_pipe(server):
    reader, writer = os.pipe()
    os.close(reader)
    with start("inspect", "examples/houses.csv", "-q", "--url", server.url, stdout=writer) as process:
        os.close(writer)
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_progress_on_a_terminal_and_an_interrupt(tmp_path):
    np.save(tmp_path / "A.npy", np.random.default_rng(0).standard_normal((100_000, 30)))
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 40))
    endless = "--target 0 --method optimal --tol 0 --max-iterations 100000".split()  # noqa: SIM905
    with start(
        "solve", tmp_path / "A.npy", *endless, "-o", tmp_path / "x.npy", stdout=device, stderr=device
    ) as process:
        os.close(device)
        shown = b""
        while b"solving, step" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    with open(screen, "rb", buffering=0) as rest, suppress(OSError):  # noqa: PTH123
        while piece := rest.read(4096):
            shown += piece
    assert shown.endswith(b"\x1b[Ksketchls: interrupted.\r\n") and shown.count(b"\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["A.npy"]
