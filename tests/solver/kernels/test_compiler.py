"""The cache of machine code, and arithmetic that is left as written."""

import importlib
import shutil
import sys
from fractions import Fraction
from pathlib import Path

import pytest

from solver.kernels import compiler
from solver.kernels.compiler import kernel, strict_kernel


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A folder of kernels, and a function that imports it anew and returns a result and whether it was cached."""
    folder = tmp_path / "toy_kernels"
    folder.mkdir()
    shutil.copy(compiler.__file__, folder)
    (folder / "constants.py").write_text("STEP = 1\n")
    (folder / "loops.py").write_text(
        "from .compiler import kernel\nfrom .constants import STEP\n@kernel\ndef step(x):\n    return x + STEP\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
            del sys.modules[name]

    def start(meanwhile=lambda: None):
        forget()
        step = importlib.import_module("toy_kernels.loops").step
        meanwhile()
        return step(1), bool(step.stats.cache_hits)

    yield folder, start
    forget()


def test_a_change_in_another_file_compiles_again(package):
    folder, start = package
    assert [start(), start()] == [(2, False), (2, True)]
    (folder / "constants.py").write_text("STEP = 5\n")
    assert [start(), start()] == [(6, False), (6, True)]


@pytest.mark.parametrize(
    "damage", [lambda code: b"", lambda code: code[:-100], lambda code: code[:900] + bytes(50) + code[950:][::-1]]
)
def test_a_damaged_file_is_replaced(package, tmp_path, damage):
    start = package[1]
    start()
    (file,) = (tmp_path / "cache").rglob("*.nb?")
    file.write_bytes(damage(file.read_bytes()))
    assert [start(), start()] == [(2, False), (2, True)]


def test_a_cache_that_cannot_be_written_is_done_without(package, tmp_path, monkeypatch):
    def block():
        shutil.rmtree(tmp_path / "cache")
        (tmp_path / "cache").touch()

    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert package[1]() == (2, False)
    assert package[1](block) == (2, False)


@strict_kernel
def lost_in_sum(a, b):
    total = a + b
    part = total - a
    return (a - (total - part)) + (b - part)


@kernel
def from_a_fast_kernel(a, b):
    return lost_in_sum(a, b)


def test_a_strict_kernel_keeps_the_error_of_a_sum():
    exact = Fraction(0.1) + Fraction(1e9) - Fraction(0.1 + 1e9)
    assert from_a_fast_kernel(0.1, 1e9) == lost_in_sum(0.1, 1e9) == exact != 0
