"""Intervals for predictions, the F test and reference levels, by each way in, against statsmodels."""

import io
import json
import pickle
import shutil
import subprocess
import warnings
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import statsmodels.formula.api as smf

import sketchls
from sketchls import local
from sketchls.cli import main
from sketchls.results.predicting import arguments_for
from solver import Columns, Design, Indicators
from tests.app.support import ok, refused, result, submit
from tests.scale import scaled

KINDS = ["classical", "HC0", "HC1", "HC2", "HC3", "cluster"]
FORMULA = "y ~ dose + year + C(arm, Treatment('placebo'))"
#: Where statsmodels has each of our coefficients.
ORDER = [3, 4, 1, 2, 0]
FIT = {"target": "y", "features": ["dose", "year", "arm"], "categorical": "arm", "intercept": True}
MATRIX = {"include": "covariance_matrix"}


@pytest.fixture
def trial():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"dose": rng.uniform(0, 4, 150), "year": rng.integers(0, 25, 150)})
    frame["arm"] = rng.choice(["high", "low", "placebo"], 150)
    frame["site"] = rng.integers(0, 14, 150)
    frame["w"] = rng.uniform(0.5, 2, 150)
    frame["y"] = 20 + 0.3 * frame.dose + (frame.arm == "high") + rng.standard_normal(150) * (1 + frame.dose)
    return frame


def peer_of(frame, kind, formula=FORMULA):
    model = smf.wls(formula, frame, weights=frame.w)
    if kind == "cluster":
        return model.fit(cov_type="cluster", cov_kwds={"groups": frame.site}, use_t=True)
    return model.fit(cov_type=kind.replace("classical", "nonrobust"), use_t=True)


def peer_intervals(peer, rows, interval, confidence=0.95):
    prediction = peer.get_prediction(rows, weights=1.0)
    prediction.dist_args = [getattr(peer, "df_resid_inference", peer.df_resid)]
    return prediction.conf_int(obs=interval == "observation", alpha=1 - confidence)


def options_for(kind):
    options = FIT | MATRIX | {"covariance": kind, "weights": "w", "reference": "arm:placebo"}
    return options | {"groups": "site"} if kind == "cluster" else options


def as_text(options):
    return {
        name: ",".join(value) if isinstance(value, list) else str(value).replace("True", "true")
        for name, value in options.items()
    }


def assert_is_the_peers(statistics, peer):
    np.testing.assert_allclose(statistics["covariance_matrix"], peer.cov_params().iloc[ORDER, ORDER], rtol=1e-8)
    np.testing.assert_allclose([statistics["f_statistic"], statistics["f_p_value"]], [peer.fvalue, peer.f_pvalue], 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_in_python(door, trial, kind):
    peer = peer_of(trial, kind)
    fit = door.solve(trial, **options_for(kind))
    assert fit.column_names == ["dose", "year", "arm[high]", "arm[low]"] and fit.statistics.covariance == kind.lower()
    assert_is_the_peers(vars(fit.statistics), peer)
    predict_interval = sketchls.Solution.predict_interval if door is sketchls else door.predict_interval
    new = trial[:6]
    np.testing.assert_allclose(predict_interval(fit, new), peer_intervals(peer, new, "mean"), rtol=1e-8)
    found = predict_interval(fit, new, interval="observation", confidence=0.8)
    np.testing.assert_allclose(found, peer_intervals(peer, new, "observation", 0.8), rtol=1e-8)


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.parametrize("kind", KINDS)
def test_by_curl(server, trial, kind, tmp_path):
    def curl(path, *fields):
        words = [word for field in fields for word in ("-F", field)]
        command = ["curl", "-sS", "--noproxy", "*", "--fail", f"{server.url}{path}", *words]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout

    peer = peer_of(trial, kind)
    trial.to_csv(tmp_path / "trial.csv", index=False)
    fields = [f"{name}={value}" for name, value in as_text(options_for(kind)).items()]
    model = curl("/v1/solve?confidence=0.9", "data=@trial.csv", *fields)
    assert_is_the_peers(json.loads(model)["statistics"], peer)
    (tmp_path / "model.json").write_bytes(model)
    for interval in ("mean", "observation"):
        reply = json.loads(curl(f"/v1/predict?interval={interval}", "data=@trial.csv", "model=@model.json"))
        np.testing.assert_allclose(reply["intervals"], peer_intervals(peer, trial, interval, 0.9), rtol=1e-8)
        assert (reply["confidence"], reply["warnings"]) == (0.9, [])


@pytest.mark.parametrize("kind", KINDS)
def test_at_the_prompt(trial, kind, tmp_path, monkeypatch, capsys):
    def run(line, *more):
        assert main([*line.split(), *more]) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    peer = peer_of(trial, kind)
    trial.to_csv("trial.csv", index=False)
    flags = [f"--{name}={value}" for name, value in as_text(options_for(kind)).items()]
    summary = " ".join(run("solve trial.csv -o model.json", *flags).split())
    assert f"F test {peer.fvalue:.6g} on 4 and {13 if kind == 'cluster' else 145} degrees of freedom" in summary
    assert "covariance matrix (intercept) dose year" in summary and f"{peer.cov_params().iloc[0, 0]:.5g}" in summary
    assert_is_the_peers(json.loads(run("solve trial.csv --json -o table.csv", *flags))["statistics"], peer)
    order = np.roll(ORDER, 1)
    saved = pd.read_csv("table.csv").filter(like="covariance[")
    np.testing.assert_allclose(saved, peer.cov_params().iloc[order, order], rtol=1e-8)

    table = pd.read_csv(io.StringIO(run("predict model.json trial.csv --interval observation --confidence 0.5")))
    assert list(table) == ["y", "y_low", "y_high"]
    np.testing.assert_allclose(table.iloc[:, 1:], peer_intervals(peer, trial, "observation", 0.5), rtol=1e-8)
    run("predict model.json trial.csv --interval mean -o ends.npy")
    expected = np.column_stack([peer.fittedvalues, peer_intervals(peer, trial, "mean")])
    np.testing.assert_allclose(np.load("ends.npy"), expected, rtol=1e-8)


def test_in_jobs_on_a_grown_matrix_and_as_npy(server, client, trial):
    """The reference is a level that only the appended rows have, and the cached factor is for another."""
    trial = trial.sort_values("arm", ignore_index=True)
    stored = client.store(trial[:80], categorical="arm")
    with pytest.raises(sketchls.InvalidProblem, match="'placebo', which column 'arm' has in none of the rows"):
        stored.solve(**options_for("HC1"))
    stored.append(trial[80:])
    assert stored.solve(**FIT, weights="w").categories["arm"].reference == "high"
    peer = peer_of(trial, "HC1")
    fit = stored.submit(**options_for("HC1")).result()
    assert_is_the_peers(vars(fit.statistics), peer)
    expected = peer_intervals(peer, trial, "mean")
    np.testing.assert_allclose(client.predict_interval(fit, matrix=stored.id), expected, rtol=1e-8)

    job = submit(server.http, "/v1/predict", json={"model": fit.to_dict(), "matrix": stored.id, "interval": "mean"})
    np.testing.assert_allclose(result(server.http, job)["intervals"], expected, rtol=1e-8)
    array = np.load(io.BytesIO(server.http.get(f"{job}/result", headers={"Accept": "application/x-npy"}).content))
    np.testing.assert_allclose(array, np.column_stack([peer.fittedvalues, expected]), rtol=1e-8)


def test_on_a_folder_of_shards(trial, tmp_path):
    trial = trial.sort_values("arm", ignore_index=True)
    for part, rows in enumerate([trial[:70], trial[70:]]):
        rows.to_parquet(tmp_path / f"{part}.parquet", index=False)
    peer = peer_of(trial, "cluster")
    fit = sketchls.solve(tmp_path, **options_for("cluster"))
    assert_is_the_peers(vars(fit.statistics), peer)
    np.testing.assert_allclose(fit.predict_interval(tmp_path), peer_intervals(peer, trial, "mean"), rtol=1e-8)


@pytest.mark.parametrize("seed", range(scaled(12)))
def test_every_combination_of_a_request_is_right(server, client, trial, seed):
    """The options of the table and the ways to send it, drawn together. The solver's own have a sweep of their own."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    kind = one_of(*KINDS)
    reference = one_of("high", "low", "placebo")
    interval = one_of("mean", "observation")
    confidence = one_of(0.5, 0.95, 0.999)
    trial["z"] = trial.y * trial.dose
    options = options_for(kind) | {"reference": {"arm": reference}, "target": one_of(["y"], ["y", "z"])}
    options |= one_of({}, {"method": "optimal"}, {"precision": "extended"}, {"lower": "arm:-1e6"}, {"ridge": 0})
    trial.loc[: one_of(-1, 4), "w"] = 0
    used = trial[trial.w > 0]
    sent = one_of(
        trial, trial.to_csv(index=False).encode(), trial.to_parquet(), trial.to_json(orient="records").encode()
    )
    where = one_of("request", "job", "stored")
    if where == "stored":
        fit = client.store(sent, categorical="arm").solve(**options)
    else:
        fit = client.solve(sent, **options) if where == "request" else client.submit(sent, **options).result()
    found = client.predict_interval(fit, sent, interval, confidence=confidence).reshape(len(trial), 2, -1)
    for k, target in enumerate(options["target"]):
        peer = peer_of(used, kind, FORMULA.replace("placebo", reference).replace("y ~", f"{target} ~"))
        statistics = {name: np.asarray(value) for name, value in vars(fit.statistics).items()}
        if fit.x.ndim > 1:
            statistics = {name: statistics[name][..., k] for name in ("covariance_matrix", "f_statistic", "f_p_value")}
        assert_is_the_peers(statistics, peer)
        np.testing.assert_allclose(found[..., k], peer_intervals(peer, trial, interval, confidence), rtol=1e-8)


def test_each_target_has_its_own_and_a_row_with_no_prediction_has_none(trial):
    trial["z"] = trial.y * trial.dose
    both = sketchls.solve(trial, **FIT | MATRIX | {"target": ["y", "z"]})
    new = trial[:4].assign(arm=["low", "other", "high", "low"], dose=[1, 2, np.nan, 3])
    with pytest.warns(sketchls.FitWarning, match="prediction is null for 2 rows") as caught:
        found = both.predict_interval(new, "observation", missing="drop")
    assert len(caught) == 1 and found.shape == (4, 2, 2) and np.isnan(found[1:3]).all()
    for k, target in enumerate("yz"):
        peer = smf.ols(f"{target} ~ dose + year + arm", trial).fit()
        np.testing.assert_allclose(found[::3, :, k], peer_intervals(peer, new[::3], "observation"), rtol=1e-9)


def test_every_kind_of_rows_gets_the_same(trial):
    numbers = trial[["dose", "year"]].to_numpy()
    codes = trial.site.to_numpy() % 3 - 1
    design = Design([numbers[:, :1], Indicators(codes, 2), Columns([numbers[:, 1]])])
    A = np.column_stack([numbers[:, 0], codes == 0, codes == 1, numbers[:, 1]])
    fit = sketchls.solve(design, trial.y.to_numpy(), intercept=True, **MATRIX)
    expected = peer_intervals(smf.ols("y ~ dose + year + C(site % 3)", trial).fit(), trial, "mean", 0.9)
    for rows in (design, A, A.tolist(), scipy.sparse.csr_array(A), Columns(list(A.T)), da.from_array(A, (60, 3))):
        np.testing.assert_allclose(fit.predict_interval(rows, confidence=0.9), expected, rtol=1e-9)
    for saved in (sketchls.Solution.from_dict(fit.to_dict()), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(saved.predict_interval(A), fit.predict_interval(A))


@pytest.mark.parametrize("constant", ["intercept", "column"])
def test_timestamps_cost_an_interval_no_more_digits_than_its_prediction(server, constant):
    """Their mean is 1e7 times their spread, so the terms of aVaᵀ cancel to two digits."""
    rng = np.random.default_rng(0)
    times = 1_700_000_000 + rng.integers(0, 600, 50)
    A = times[:, None] * 1.0 if constant == "intercept" else np.column_stack([times, np.ones(50)])
    fit = sketchls.solve(A, rng.standard_normal(50), intercept=constant == "intercept", **MATRIX)
    deviations = [time - Fraction(int(times.sum()), 50) for time in times.tolist()]
    leverages = np.array([Fraction(1, 50) + each**2 / sum(d**2 for d in deviations) for each in deviations], float)
    expected = 2 * scipy.stats.t.ppf(0.975, 48) * fit.statistics.residual_std * np.sqrt(leverages)
    np.testing.assert_allclose(np.ptp(fit.predict_interval(A), axis=1), expected, rtol=1e-8)

    model = fit.to_dict()
    del model["statistics"]["covariance_root"]
    reply = ok(server.http.post("/v1/predict?interval=mean", json={"model": model, "A": A.tolist()}))
    assert reply["intervals"] == [[None, None]] * 50 and "covariance_root" in reply["warnings"][0]["message"]


def test_a_model_with_only_its_covariance_matrix_has_intervals_where_that_is_accurate(client, trial):
    model = sketchls.solve(trial, **options_for("HC3")).to_dict()
    del model["statistics"]["covariance_root"]
    expected = peer_intervals(peer_of(trial, "HC3"), trial, "mean")
    np.testing.assert_allclose(client.predict_interval(model, trial), expected, rtol=1e-8)


def test_dependent_columns_and_bounds_have_intervals_with_a_warning(trial):
    trial["twice"] = 2 * trial.dose
    options = MATRIX | {"target": "y", "intercept": True}
    expected = peer_intervals(smf.ols("y ~ dose", trial).fit(), trial, "mean")
    for more, cause in [
        ({"features": "dose,twice"}, "depend"),
        ({"features": "dose,year", "lower": "year:0", "upper": "year:0"}, "bound"),
    ]:
        fit = sketchls.solve(trial, **options, **more)
        assert np.isnan(fit.statistics.covariance_matrix[1]).all()
        with pytest.warns(sketchls.FitWarning, match=cause):
            np.testing.assert_allclose(fit.predict_interval(trial), expected, rtol=1e-9)


def test_with_no_degrees_of_freedom_a_warning_says_why_there_is_none():
    fit = sketchls.solve([[1.0], [2]], [1.0, 3], intercept=True, **MATRIX)
    with pytest.warns(sketchls.FitWarning, match="null for 1 row, as the model had no rows left over"):
        assert np.isnan(fit.predict_interval([[5.0]])).all()
    assert np.isnan(sketchls.Solution.from_dict(fit.to_dict()).statistics.f_statistic)


@pytest.mark.parametrize(
    ("solved", "asked", "code", "message"),
    [
        ({}, {"interval": "mean"}, "invalid_model", "Solve again with include=covariance_matrix"),
        ({"include": "statistics"}, {"interval": "mean"}, "invalid_model", "include=covariance_matrix"),
        (
            MATRIX | {"ridge": 1},
            {"interval": "mean"},
            "invalid_option",
            "interval=mean conflicts with the model's ridge",
        ),
        ({"ridge_path": "auto"}, {"interval": "observation"}, "invalid_option", "ridge_path"),
        (MATRIX, {"confidence": 0.9}, "invalid_option", "confidence needs interval"),
        (MATRIX, {"interval": "both"}, "invalid_option", "'mean' or 'observation'"),
        (MATRIX, {"interval": "mean", "confidence": 95}, "invalid_option", "less than 1"),
        (MATRIX, {"alpha": 0.05}, "unknown_option", "Did you mean 'confidence'"),
    ],
)
def test_refusals(server, problem, solved, asked, code, message):
    body = {"model": sketchls.solve(*problem, **solved).to_dict(), "A": problem[0][:2].tolist()}
    assert message in refused(server.http.post("/v1/predict", params=asked, json=body), 422, code)


def test_refusals_in_python(client, problem):
    A, b = problem
    fit = sketchls.solve(A, b, **MATRIX)
    for call, message in [
        (lambda: fit.predict(A, interval="mean"), "Use predict_interval"),
        (lambda: client.predict(fit, A, interval="mean"), "Use predict_interval"),
        (lambda: fit.predict_interval(A, None), "mean or observation"),
        (lambda: fit.predict_interval(A * 1j), "conflicts with complex rows"),
        (lambda: sketchls.solve(A, b * 1j, **MATRIX).predict_interval(A), "conflicts with a model of complex data"),
    ]:
        with pytest.raises(sketchls.InvalidProblem, match=message):
            call()


def test_damaged_statistics_are_refused_but_only_for_an_interval(server, problem):
    model = sketchls.solve(*problem, groups=np.arange(300) % 9, **MATRIX).to_dict()
    rows = problem[0][:2].tolist()
    square = model["statistics"]["covariance_root"]
    wrong_matrices = [7, "V", {}, [], square[1:], [*square[1:], [1]], [[[1]] * 4] * 4]
    damage = [(name, each) for name in ("covariance_matrix", "covariance_root") for each in wrong_matrices[:-1]]
    damage += [("covariance_root", each) for each in (wrong_matrices[-1], [["1"] * 4] * 4, [[True] * 4] * 4)]
    damage += [(name, each) for name in ("residual_std", "clusters", "confidence") for each in (-1, "1", [1, 2], {})]
    for name, value in damage:
        body = {"model": model | {"statistics": model["statistics"] | {name: value}}, "A": rows}
        assert name in refused(server.http.post("/v1/predict?interval=observation", json=body), 422, "invalid_model")
    assert ok(server.http.post("/v1/predict", json=body | {"model": model | {"statistics": 7}}))["intervals"] is None

    for name, value in [("covariance_root", [[None] * 4] * 4), ("covariance_root", [[1e308] * 4] * 4), ("clusters", 1)]:
        body = {"model": model | {"statistics": model["statistics"] | {name: value}}, "A": rows}
        reply = ok(server.http.post("/v1/predict?interval=mean", json=body))
        assert reply["intervals"] == [[None, None]] * 2 and reply["warnings"][0]["code"] == "null_intervals"


def test_the_ends_count_against_the_size_of_the_reply(problem):
    fit = sketchls.solve(*problem, **MATRIX)
    context = sketchls.solver.Context(limits=sketchls.solver.Limits(max_reply_values=899))
    assert len(local.run("predict", arguments_for(fit, problem[0], {}), context).predictions) == 300
    with pytest.raises(sketchls.LimitExceeded, match="900 predictions and ends of intervals"):
        local.run("predict", arguments_for(fit, problem[0], {"interval": "mean"}), context)


def test_the_summary_says_when_there_is_no_intercept(problem):
    A, b = problem
    with_ones = np.column_stack([A, np.ones(300)])
    for matrix, options, said in [
        (A, {}, "intercept none was fitted method"),
        (A, {"include": "statistics"}, "intercept none was fitted, so R-squared is taken about zero"),
        (with_ones, {"include": "statistics"}, "intercept none was fitted, but the columns fit a constant"),
    ]:
        words = " ".join(sketchls.solve(matrix, b, **options).summary().split())
        assert said in words
    assert "none was fitted" not in sketchls.solve(A, b, intercept=True, include="statistics").summary()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exact = sketchls.solve(A, A[:, 0], include="statistics")
        for fit in (exact, sketchls.Solution.from_dict(exact.to_dict())):
            assert "inf on 4 and 296 degrees of freedom, p < 1e-300" in fit.summary()
