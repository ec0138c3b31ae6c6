"""What each release pickled still loads. `write.py` made the fixtures, with the release's own code."""

import io
import pickle
import zipfile
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import sketchls
import solver
from tests.pickles.write import problem, table

# The estimators were pickled under one version of scikit-learn, and it warns under any other.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def read_pickles():
    for path in sorted(Path(__file__).parent.glob("*.zip")):
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                yield f"{path.stem}/{name}", archive.read(name)


PICKLES = dict(read_pickles())


def load(name):
    return pickle.loads(PICKLES[name])


class Saved:
    """Stands for any of our classes, and keeps what the pickle holds for it."""

    def __new__(cls, *arguments):
        saved = super().__new__(cls)
        saved.arguments = arguments
        saved.attributes = {}
        return saved

    def __setstate__(self, state):
        self.attributes = state.get("__dict__", state)


class WithoutOurCode(pickle.Unpickler):
    def find_class(self, module, name):
        if module.partition(".")[0] in ("app", "sketchls", "solver"):
            return type(name, (Saved,), {})
        return super().find_class(module, name)


def defaults(kind):
    """Each field of a dataclass or a model with its default, or with MISSING."""
    if is_dataclass(kind):
        return {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(kind)}
    if issubclass(kind, BaseModel):
        return {
            name: MISSING if info.is_required() else info.get_default(call_default_factory=True)
            for name, info in kind.model_fields.items()
        }
    return {}


def assert_whole(loaded, saved):
    """`loaded` has all that was saved, and the default of each field that is newer."""
    if isinstance(saved, Saved):
        kind = type(loaded)
        assert kind.__module__.startswith("sketchls.")
        assert kind.__name__ == type(saved).__name__ or kind is sketchls.Solution
        if isinstance(loaded, BaseException):
            assert loaded.args == saved.arguments
        for name, value in saved.attributes.items():
            if name != "_sklearn_version":
                assert_whole(getattr(loaded, name), value)
        for name, default in defaults(kind).items():
            assert isinstance(loaded, solver.Record | solver.RecordModel), f"{kind} would lack a field added later"
            if name not in saved.attributes:
                assert default is not MISSING, f"{kind.__name__}.{name} is new, so it needs a default"
                assert vars(loaded)[name] == default
    elif isinstance(saved, dict):
        assert list(loaded) == list(saved)
        assert_whole(list(loaded.values()), list(saved.values()))
    elif isinstance(saved, list | tuple):
        for item, saved_item in zip(loaded, saved, strict=True):
            assert_whole(item, saved_item)
    else:
        np.testing.assert_equal(loaded, saved)


@pytest.mark.parametrize("name", PICKLES)
def test_it_loads_whole(name):
    saved = WithoutOurCode(io.BytesIO(PICKLES[name])).load()
    loaded = load(name)
    assert_whole(loaded, saved)
    assert_whole(pickle.loads(pickle.dumps(loaded)), saved)


def test_the_classes_are_todays():
    assert type(load("1.1.0/fit")) is sketchls.Solution
    for version in ("1.0.0", "1.1.0"):
        assert type(load(f"{version}/solution")) is solver.Solution
        assert type(load(f"{version}/solver_errors")[0]) is sketchls.InvalidProblem
    assert [type(error) for error in load("1.1.0/library_errors")] == [sketchls.DoesNotExist, sketchls.InvalidProblem]


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version in ("1.1.0", "1.2.0") for name in load(f"{version}/predictions")]
)
def test_a_fit_predicts_what_it_did(version, name):
    rows = table() if "labelled" in name else problem()[0]
    expected = load(f"{version}/predictions")[name]
    np.testing.assert_allclose(load(f"{version}/{name}").predict(rows), expected, atol=1e-13)


def test_a_fit_gives_its_reply_and_summary():
    fit = load("1.1.0/labelled_fit")
    reply = fit.to_dict()
    released = load("1.1.0/reply")
    for name in ("x", "intercept", "column_names", "categories", "target_names"):
        assert reply[name] == released[name]
    assert reply["statistics"]["standard_errors"] == released["statistics"]["standard_errors"]
    assert list(reply) == [each.name for each in fields(fit)]
    assert "town[York]" in fit.summary()


@pytest.mark.parametrize("version", ["1.0.0", "1.1.0", "1.2.0"])
def test_options_and_columns_still_solve(version):
    options = load(f"{version}/options")
    again = solver.solve(load(f"{version}/columns"), problem()[1], **dict(options))
    A, b = problem()
    centred = A - A.mean(axis=0)
    np.testing.assert_allclose(again.x, np.linalg.solve(centred.T @ centred + 0.5 * np.eye(3), centred.T @ b))


def test_a_new_field_with_a_factory_gets_a_value_of_its_own():
    @dataclass(frozen=True)
    class Grown(solver.Record):
        old: int
        new: list = field(default_factory=list)

    first = object.__new__(Grown)
    second = object.__new__(Grown)
    first.__setstate__({"old": 1})
    second.__setstate__({"old": 2})
    assert first == Grown(1, []) and first.new is not second.new

    report = load("1.1.0/labelled_fit").input
    state = report.__getstate__()
    del state["__dict__"]["parts"]
    report.__setstate__(state)
    assert report.parts == {}
