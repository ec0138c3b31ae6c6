"""What the page can fit, against statsmodels and scikit-learn, and that its curl lines do the same."""

import io

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from scipy.optimize import lsq_linear
from sklearn.linear_model import RidgeCV
from statsmodels.formula.api import ols

from tests.app.http.web import (
    MARKUP,
    as_csv,
    choose,
    figures,
    records,
    regression,
    run_curl,
    sales,
    saved,
    saved_x,
    settled,
    shell,
    solve,
    unfold,
    values,
)
from tests.server import npy


def test_labels_clusters_intervals_and_predictions(visit, tmp_path):
    frame, page = sales(), visit()
    (tmp_path / "table").write_bytes(as_csv(frame))
    choose(page, as_csv(frame))
    page.get_by_label("Standard errors").select_option("cluster")
    page.get_by_label("Clusters").select_option(label="shop (12)")
    page.get_by_label("Intervals").select_option("0.9")
    solve(page)
    fit = ols("price ~ town + area + age", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.shop}, use_t=True)
    rows, (low, high) = saved_x(page), fit.conf_int(0.1).to_numpy().T
    assert page.inner_text("#verdict") == "Fit of price"
    assert [row["column"] for row in rows] == ["(intercept)", "town[Hull]", "town[York]", "area", "age"]
    for field, expected in [("coefficient", fit.params), ("p_value", fit.pvalues), ("interval_low", low)]:
        assert np.allclose(values(rows, field), expected)
    expect(page.get_by_label("Reference level of town")).to_have_value("Bath")
    expect(page.locator("#x-note")).to_contain_text("Clustered standard errors, on 12 clusters of shop")
    drawn = page.locator("#coefficients .span").evaluate_all(
        "lines => lines.map(line => ['x1', 'x2'].map(end => parseFloat(line.getAttribute(end)) - 50))"
    )
    reach = np.maximum(-low, high)
    reach[1:3] = reach[1:3].max()
    assert np.allclose(drawn, 46 * np.column_stack([low, high]) / reach[:, None], atol=0.01)
    assert page.get_by_role("img", name="Takes in zero").count() == (low * high < 0).sum() > 0
    assert run_curl(page, tmp_path)["statistics"]["standard_errors"] == values(rows[1:], "standard_error")

    assert np.allclose(values(records(saved(page, "#predict-own")), "predicted price"), fit.fittedvalues)
    new = pd.DataFrame({"age": [30, 40, None], "area": [90, 80, 70], "town": ["York", MARKUP, "Bath"]})
    with page.expect_download() as download:
        choose(page, as_csv(new), "new", "#new-rows")
    first, *others = (row["predicted price"] for row in records(download.value.path().read_bytes()))
    assert float(first) == pytest.approx(fit.predict(new[:1])[0]) and others == ["", ""]
    expect(page.locator("#predict-warnings")).to_contain_text("2 rows")
    unfold(page.locator("#predict-shell"), "From a shell")
    (tmp_path / "model.json").write_bytes(saved(page, "#save-model"))
    (tmp_path / "new").write_bytes(as_csv(new))
    assert shell(page.text_content("#predict-curl"), tmp_path)["predictions"] == [float(first), None, None]


def test_a_direct_solve_is_followed_by_a_sketch_of_the_same_problem(visit, tmp_path):
    frame, page = sales(1000).rename(columns={"price": "y;=1+1"}), visit()
    frame.loc[3, "age"] = None
    (tmp_path / "table").write_bytes(as_csv(frame))
    choose(page, as_csv(frame))
    page.get_by_label("Role of shop").select_option("weights")
    page.get_by_label("Drop rows").check()
    solve(page)
    settled(page)
    expect(page.locator("#reason")).to_contain_text("Direct solve")
    shown = figures(page, "#sketch-figures")
    assert float(shown["Differs from direct by"].replace("−", "-")) < 1e-10
    assert page.locator("#error-plot .data circle").count() == int(shown["Steps"]) + 1 > 5
    solved, draw = (shell(line, tmp_path) for line in page.text_content("#sketch-curl").split("\n\n"))
    assert solved["method"] == "optimal" and np.allclose(solved["x"], values(saved_x(page))[1:])
    assert (draw["seed"], draw["sketch_size"]) == (solved["seed"], solved["sketch_size"])
    places = page.locator("#spectrum-plot .data circle").evaluate_all("dots => dots.map(dot => dot.cx.baseVal.value)")
    assert np.corrcoef(places, draw["eigenvalues"])[0, 1] > 0.9999
    headings = list(records(saved(page, "#predict-own"))[0])
    assert headings[:7] == ["sheet row", "town", "area", "age", "shop", "y;'=1+1", "predicted y;'=1+1"]


def test_a_workbooks_sheet_is_chosen(visit, tmp_path):
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        for name, slope in {"0": 2, "<b> & co ": 3}.items():
            pd.DataFrame({"x": [1, 2, 4], "y": np.array([1, 2, 4]) * slope}).to_excel(
                book, sheet_name=name, index=False
            )
    (tmp_path / "table").write_bytes(file.getvalue())
    page = visit()
    choose(page, file.getvalue())
    expect(page.locator("#sheet")).to_have_value("0")
    page.select_option("#sheet", index=1)
    solve(page)
    assert values(saved_x(page))[1:] == run_curl(page, tmp_path)["x"] == pytest.approx([3])
    choose(page, b"x,y\n1,5\n2,10\n3,15\n")
    solve(page)
    assert not page.is_visible("#sheet") and values(saved_x(page))[1] == pytest.approx(5)


def test_the_path_bounds_and_every_digit_and_which_of_them_go_together(visit, tmp_path):
    A, b = regression(3, rows=30)
    content, page = npy(np.column_stack([b + 3 * np.sin(np.arange(30)), A])), visit()
    b = np.load(io.BytesIO(content))[:, 0]
    (tmp_path / "table").write_bytes(content)
    choose(page, content)
    page.select_option("#target", "0")
    unfold(page, "Ridge and bounds")
    unfold(page, "Precision and sketch")
    page.select_option("#penalty", "best")
    page.get_by_label("Ridges to try").fill("0.01, 1, 100")
    page.get_by_label("Every digit").check()
    for control in ("#lower", "#tol", "#method [value=sketch_and_solve]"):
        expect(page.locator(control)).to_be_disabled()
    solve(page)
    peer, rows, reply = RidgeCV([0.01, 1, 100]).fit(A, b), saved_x(page), run_curl(page, tmp_path)
    assert float(figures(page)["Ridge"]) == peer.alpha_ and np.allclose(values(rows)[1:], peer.coef_)
    assert page.locator("#loo-plot .blue .dot").count() == 1 + 3
    assert page.locator("#path-plot .entry").all_inner_texts() == ["column 3", "column 2", "column 1"]
    digits = page.locator("#coefficients td:nth-child(2)").all_inner_texts()
    assert [float(text.replace("−", "-")) for text in digits] == [reply["intercept"], *reply["x"]]
    assert values(rows[1:], "error_bound") == reply["error_bounds"]

    page.select_option("#penalty", "")
    expect(page.locator("#bounds")).to_have_accessible_description("Not with Every digit.")
    page.get_by_label("Every digit").uncheck()
    page.get_by_label("Upper bound", exact=True).fill("2.5")
    page.click("#add-bound")
    page.get_by_label("Column to bound").select_option(label="column 2")
    page.get_by_label("Upper bound of column 2").fill("-1")
    for control in ("#precision", "#penalty [value=best]"):
        expect(page.locator(control)).to_be_disabled()
    solve(page)
    exact = lsq_linear(np.column_stack([np.ones(30), A]), b, (-np.inf, [np.inf, 2.5, -1, 2.5]), "bvls")
    assert np.allclose(values(saved_x(page)), exact.x) and np.allclose(run_curl(page, tmp_path)["x"], exact.x[1:])
    assert page.get_by_text("at upper bound").count() == (exact.active_mask == 1).sum() > 0
    assert not page.is_visible("#path")


def test_labels_in_a_plain_array_can_be_bounded_and_predicted(visit):
    A, b = regression(2)
    level, page = np.arange(len(b)) % 3, visit()
    choose(page, npy(np.column_stack([b + level, level, A])))
    page.select_option("#target", "0")
    page.get_by_label("Role of column 1").select_option("labels")
    unfold(page, "Ridge and bounds")
    page.click("#add-bound")
    page.get_by_label("Column to bound").select_option(label="column 2")
    page.get_by_label("Lower bound of column 2").fill("1.5")
    solve(page)
    rows = saved_x(page)
    assert [row["column"] for row in rows[1:]] == ["column 1[1]", "column 1[2]", "column 2", "column 3"]
    assert values(rows)[3] == 1.5
    design = np.column_stack([np.ones(len(b)), level == 1, level == 2, A])
    assert np.allclose(values(records(saved(page, "#predict-own")), "predicted column 0"), design @ values(rows))


def test_many_coefficients_are_counted_paged_and_found(visit):
    rows, page = np.arange(2500), visit()
    choose(page, as_csv(pd.DataFrame({"shop": [f"s{row % 600}" for row in rows], "x": rows**0.5, "y": np.sin(rows)})))
    expect(page.get_by_label("Role of shop")).to_have_value("unused")
    page.get_by_label("Role of shop").select_option("labels")
    solve(page)
    assert page.locator("#coefficients tbody th").all_inner_texts()[-1] == "x"
    folded = ", with long lists of levels folded"
    for shown, note in ((7, folded), (312, ""), (601, ""), (7, folded)):
        assert page.inner_text("#x-shown") == f"Showing {shown} of 601{note}"
        assert page.locator("#coefficients tbody tr").count() == shown
        page.click("#x-more")
    page.get_by_label("Find coefficients").fill("S599")
    assert page.locator("#coefficients tbody th").all_inner_texts() == ["shop[s599]"]
    assert len(saved_x(page)) == 601
    assert not page.is_visible("#sketch-plots")
    page.get_by_role("button", name="Solve it with a sketch").press("Enter")
    expect(page.locator("#sketch-title")).to_be_focused()
    expect(page.locator("#spectrum-plot")).to_contain_text("601 eigenvalues")


def test_the_file_decides_what_is_offered(visit):
    A, b = regression(2)
    page = visit()
    choose(page, npy(np.column_stack([np.ones(len(b)), A, b])))
    expect(page.locator("#intercept")).to_have_accessible_description(
        "Off at first, as the file has a constant column."
    )
    assert not page.is_checked("#intercept")
    page.select_option("#method", "direct")
    expect(page.locator("#sketch_size")).to_be_disabled()
    choose(page, npy(np.column_stack([A, b]) * (1 + 1j)))
    for control in ("#precision", "#lower"):
        expect(page.locator(control)).to_be_disabled()
    assert page.is_checked("#intercept")
