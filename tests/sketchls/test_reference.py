"""The option `reference`, and the suggestions for other libraries' names."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sketchls
import solver
from sketchls.cli import main
from tests.app.support import LINE, ok, refused

FIT = {"target": "price", "categorical": "town", "intercept": True}


def table_with(levels, name="g"):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.random(60), name: list(levels) * (60 // len(levels)), "b": rng.random(60)})


@pytest.mark.parametrize("reference", ["town:Bath", {"town": "Bath"}, ["TOWN:Bath"], '{"town": "Bath"}', "2: Bath"])
def test_each_spelling_gives_the_contrasts_of_statsmodels(door, sales, reference):
    fit = door.solve(sales, **FIT, reference=reference)
    peer = smf.ols("price ~ area + age + C(town, Treatment('Bath'))", sales).fit()
    assert fit.column_names == ["area", "age", "town[Ayr]", "town[Cork]"]
    assert vars(fit.categories["town"]) == {"levels": ["Ayr", "Bath", "Cork"], "reference": "Bath"}
    np.testing.assert_allclose([fit.intercept, *fit.x], peer.params.iloc[[0, 3, 4, 1, 2]], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(sales), peer.fittedvalues, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "levels", "reference", "chosen"),
    [
        ("g", ["12:00 h", "12:30 h"], "g:12:30 h", "12:30 h"),
        ("a:b", ["c", "d:e"], "a:b:d:e", "d:e"),
        ("g", ["Ayr", "Bath, Avon"], "g:Bath, Avon", "Bath, Avon"),
        ("g", [1, 2, 10], "g:10.0", "10"),
        ("g", [1.0, 2.0], {"g": 2.0}, "2"),
        ("g", ["1", "1.0", "a"], "g:1.0", "1.0"),
        ("g", [False, True], {"g": True}, "true"),
        ("g", [False, True], "g:True", "true"),
        ("g", pd.to_datetime(["2025-01-01", "2025-02-01"]), {"g": pd.Timestamp("2025-02-01")}, "2025-02-01"),
    ],
)
def test_a_level_may_hold_any_mark_and_be_of_any_type(door, name, levels, reference, chosen):
    fit = door.solve(table_with(levels, name), categorical=[name], intercept=True, reference=reference)
    assert fit.categories[name].reference == chosen


def test_several_columns_and_repeated_parameters(server, sales):
    content = sales.assign(era=sales.age // 30).to_csv(index=False)
    path = "/v1/solve?target=price&categorical=town,era&intercept=true"
    for query in ("reference=town:Cork,era:1", "reference=town:Cork&reference=era:1"):
        categories = ok(server.http.post(f"{path}&{query}", content=content))["categories"]
        assert [each["reference"] for each in categories.values()] == ["Cork", "1"]
    body = {"A": sales.to_dict("records"), "reference": {"town": "Cork"}} | FIT
    assert ok(server.http.post("/v1/solve?reference=town:Cork", json=body))["categories"]["town"]["reference"] == "Cork"
    refused(server.http.post("/v1/solve?reference=town:Ayr", json=body), 422, "conflicting_option")


def test_bounds_go_by_the_names_that_are_left(sales):
    fit = sketchls.solve(sales, **FIT, reference="town:Bath", lower="town[Ayr]:0")
    assert fit.active_bounds.tolist() == [0, 0, -1, 0]
    with pytest.raises(sketchls.InvalidProblem, match="A reference level has no column"):
        sketchls.solve(sales, **FIT, reference="town:Bath", lower="town[Bath]:0")


def test_with_no_intercept_only_a_later_column_has_one(sales):
    options = {"target": "price", "categorical": "town,era"}
    sales["era"] = sales.age // 30
    fit = sketchls.solve(sales, **options, reference="era:2")
    assert [each.reference for each in fit.categories.values()] == [None, "2"]
    with pytest.raises(sketchls.InvalidProblem, match="reference conflicts with intercept=false for 'town'"):
        sketchls.solve(sales, **options, reference="town:Bath")


@pytest.mark.parametrize(
    ("reference", "code", "message"),
    [
        (
            "town:Deal",
            "unknown_level",
            "'Deal', which column 'town' has in none of the rows used. Its levels are 'Ayr'",
        ),
        ("town:", "unknown_level", "Its levels are"),
        ("city:Ayr", "unknown_column", "reference='city' is not a column"),
        ("age:3", "invalid_option", "'age', which is not a categorical feature"),
        ("Bath", "invalid_option", "column:level"),
        (7, "invalid_option", "column:level"),
        ('{"town": ', "invalid_option", "not valid JSON"),
        ('{"town": ["Ayr"]}', "invalid_option", "is no level"),
        ("town:Ayr,town:Bath", "invalid_option", "two levels"),
        ("town:Ayr,2:Bath", "invalid_option", "two levels"),
    ],
)
def test_refusals(door, sales, reference, code, message):
    with pytest.raises(sketchls.InvalidProblem, match=message) as caught:
        door.solve(sales, **FIT, reference=reference)
    assert caught.value.code == code


def test_it_is_never_ignored_or_guessed(problem):
    for A in (problem[0], solver.Design([problem[0]])):
        with pytest.raises(sketchls.InvalidProblem, match="reference"):
            sketchls.solve(A, problem[1], reference="0:1")
    frame = table_with(["b:c", "d"], "a").assign(**{"a:b": ["c", "c", "e"] * 20})
    with pytest.raises(sketchls.InvalidProblem, match="could be for any of 'a', 'a:b'"):
        sketchls.solve(frame, categorical="*", intercept=True, reference="a:b:c")


def test_columns_with_the_names_of_these_options_are_still_columns(server):
    for name in ("reference", "interval"):
        model = ok(server.http.post("/v1/solve", json={name: [1, 2, 3], "b": [2, 4, 6]}))
        files = {"model": json.dumps(model).encode(), "data": json.dumps({name: [5]}).encode()}
        assert ok(server.http.post("/v1/predict", files=files))["predictions"] == pytest.approx([10])


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("cluster", "groups"),
        ("alpha", "ridge"),
        ("alphas", "ridge_path"),
        ("fit_intercept", "intercept"),
        ("cov_type", "covariance"),
        ("sample_weight", "weights"),
        ("cv", "folds"),
        ("interval", "include"),
        ("covariance_matrix", "include"),
    ],
)
def test_another_librarys_name_suggests_ours(server, problem, capsys, theirs, ours):
    suggestion = f"Did you mean '{ours}'?"
    assert suggestion in refused(server.http.post(f"/v1/solve?{theirs}=1", json=LINE), 422, "unknown_option")
    assert suggestion in refused(server.http.post("/v1/solve", json=LINE | {theirs: [1]}), 422, "unknown_option")
    for solve in (sketchls.solve, solver.solve):
        with pytest.raises(sketchls.InvalidProblem, match=suggestion):
            solve(*problem, **{theirs: problem[1]})
    assert main(["solve", "sales.csv", f"--{theirs.replace('_', '-')}", "1"]) == 2
    assert f"Did you mean --{ours.replace('_', '-')}?" in capsys.readouterr().err


def test_so_does_the_name_of_a_file(server):
    reply = server.http.post("/v1/solve", files={"data": b"a,b\n1,2\n", "sample_weight": b"1\n"})
    assert "Did you mean 'weights'?" in refused(reply, 422, "unknown_part")
