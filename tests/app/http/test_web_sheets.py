"""The page, for a person with an ordinary spreadsheet: its defaults, its plots, its predictions and a small screen."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, LeaveOneGroupOut, cross_val_predict
from statsmodels.formula.api import ols

from tests.app.http.web import as_csv, choose, figures, records, sales, saved, saved_x, settled, solve, unfold, values
from tests.sketchls.tables.sending import xlsx

PHONE = {"width": 390, "height": 844}
#: The text of whatever is past the edge of the screen, of its card or of its plot, or hides some of its own width.
CUT_OFF = """() => [...document.querySelectorAll("#solve-view *")].filter((node) => {
    if (!node.checkVisibility() || node.closest("thead, .unseen, svg.data, select, input")) return false;
    const box = node.getBoundingClientRect();
    const frame = (node.ownerSVGElement ?? node.parentElement.closest(".card, main")).getBoundingClientRect();
    const scrolls = node instanceof HTMLElement && node.clientWidth && node.scrollWidth > node.clientWidth + 8;
    return box.width && (scrolls || box.left < frame.left - 1 || box.right > Math.min(frame.right, innerWidth) + 1);
}).map((node) => node.textContent.slice(0, 80))"""


def orders():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"Order ID": 1001 + np.arange(60), "region": rng.choice(["North", "South", "West"], 60)})
    frame["units"] = rng.integers(1, 40, 60).astype(float)
    frame["grams"] = rng.choice(np.arange(1000, 9000), 60, replace=False)
    frame["revenue"] = (45 * frame.units + 0.1 * frame.grams + 150 * (frame.region == "West")).round(2)
    frame["revenue"] += rng.normal(0, 50, 60).round(2)
    frame["notes"] = pd.Series({7: "late", 31: "=cmd|' /C calc'!A0"})
    frame.loc[[7, 20], "units"] = np.nan
    frame.loc[[20, 40], "region"] = None
    return frame


def workbook(frame):
    """With a title and an empty row above the names, so that the data start in row 4."""
    cells = frame.astype(object).where(frame.notna(), "").replace("^=", "+", regex=True)
    return xlsx([["Orders"], [], list(frame), *cells.to_numpy().tolist()])


def number(text):
    return float(text.replace(",", "").replace("−", "-"))


def dots(page, plot):
    return page.locator(f"{plot} .point").evaluate_all(
        "dots => dots.map(dot => [dot.cx.baseVal.value, -dot.cy.baseVal.value, +dot.textContent.match(/\\d+/)])"
    )


@pytest.mark.parametrize(("write", "first_row"), [(as_csv, 2), (workbook, 4)])
def test_a_sheet_with_an_id_and_notes_from_the_defaults_to_a_prediction(visit, write, first_row):
    frame, page = orders(), visit(refusals=[422], viewport=PHONE)
    choose(page, write(frame))
    for name, role, why in [
        ("Order ID", "unused", "Left out: it differs in every row, as an id does."),
        ("notes", "unused", "Left out: it is empty in 58 of 60 rows."),
        ("grams", "feature", ""),
        ("revenue", "target", ""),
    ]:
        expect(page.get_by_label(f"Role of {name}")).to_have_value(role)
        expect(page.get_by_label(f"Role of {name}")).to_have_accessible_description(why)
    expect(page.locator("#missing-note")).to_have_text("That would drop 3 of 60 rows: 2 in region, 2 in units.")
    page.click("#run")
    expect(page.get_by_role("alert")).to_contain_text(f"Column 'units' has no value in row {first_row + 7}. Fill")
    assert page.evaluate(CUT_OFF) == []
    solve(page, "text=Drop 3 of 60 rows and solve")

    used = frame.dropna(subset=["region", "units"])
    fit, shown = ols("revenue ~ region + units + grams", used).fit(), figures(page)
    assert page.inner_text("#status") == "converged" and shown["Degrees of freedom"] == "52"
    assert number(shown["F statistic"]) == pytest.approx(fit.fvalue, rel=1e-3) and shown["p of the F test"] == "<0.001"
    for plot, across, up in [
        ("#fitted-plot", used.revenue, fit.fittedvalues),
        ("#residual-plot", fit.fittedvalues, fit.resid),
    ]:
        x, y, rows = np.transpose(dots(page, plot))
        assert min(np.corrcoef(x, across)[0, 1], np.corrcoef(y, up)[0, 1]) > 0.9999
        assert rows.tolist() == (used.index + first_row).tolist()
    expect(page.locator("#fitted-note")).to_contain_text(f"The largest: row {fit.resid.abs().idxmax() + first_row} (")

    row = page.locator("#row")
    row.get_by_label("region").select_option("West")
    row.get_by_label("units").fill("12,5")
    page.click("#predict-row")
    expect(page.locator("#row-answer")).to_have_text("Type a number for grams.")
    row.get_by_label("grams").fill("4,200")
    page.keyboard.press("Enter")
    expect(page.locator("#row-answer dd")).to_have_count(3)
    typed = [number(end) for text in figures(page, "#row-answer").values() for end in text.split(" to ")]
    peer = fit.get_prediction(pd.DataFrame({"region": ["West"], "units": 12.5, "grams": 4200})).summary_frame().loc[0]
    assert typed == pytest.approx(
        peer[["mean", "obs_ci_lower", "obs_ci_upper", "mean_ci_lower", "mean_ci_upper"]], 1e-3
    )
    settled(page)
    assert page.evaluate(CUT_OFF) == []

    rows = pd.read_csv(io.BytesIO(saved(page, "#predict-own")))
    assert rows["sheet row"].tolist() == (frame.index + first_row).tolist()
    pd.testing.assert_frame_equal(rows[list(frame)[:-1]], frame.drop(columns="notes"))
    assert rows.notes[7] == "late" and rows.notes[31].startswith("'") and rows.notes[31].endswith("calc'!A0")
    peer = fit.get_prediction(used).summary_frame()[["mean", "obs_ci_lower", "obs_ci_upper"]]
    np.testing.assert_allclose(rows.iloc[:, -3:].dropna(), peer)

    page.get_by_label("Reference level of region").select_option("West")
    expect(page.locator("#coefficients")).to_contain_text("region[North]")
    assert values(saved_x(page))[1] == pytest.approx(-fit.params["region[T.West]"])

    page.get_by_label("Role of Order ID").select_option("feature")
    page.get_by_label("Role of notes").select_option("labels")
    expect(page.locator("#missing-note")).to_contain_text("That drops 59 of 60 rows: 58 in notes, 2 in")
    page.get_by_label("Role of units").select_option("unused")
    for covariance in ("classical", "none"):
        page.select_option("#covariance", covariance)
        solve(page)
        expect(page.locator("#status")).to_have_class("badge bad")
        expect(page.locator("#caution")).to_contain_text("no degrees of freedom. It has 2 rows for")
        assert "R²" not in figures(page)
    page.select_option("#covariance", "classical")
    unfold(page, "Ridge and bounds")
    page.select_option("#penalty", "given")
    page.fill("#ridge", "1")
    solve(page)
    expect(page.locator("#status")).to_have_class("badge")
    expect(page.locator("#caution")).to_contain_text("next to no degrees of freedom")


def test_ids_are_told_from_measurements(visit):
    rng, run = np.random.default_rng(0), np.arange(40)
    distinct = rng.choice(np.arange(100_000, 999_999), 40, replace=False)
    roles = {
        "line": (run + 1, "unused"),
        "customerID": (distinct, "unused"),
        "Invoice no.": (distinct, "unused"),
        "code": ([f"A-{row}" for row in run], "unused"),
        "shop_id": (run % 4, "labels"),
        "year": (run + 1980, "feature"),
        "salary": (distinct, "feature"),
        "Reynolds number": ((run + 3) ** 3, "feature"),
        "number of rooms": (run + 100, "feature"),
        "paid": (rng.normal(size=40), "target"),
        "remarks": (None, "unused"),
    }
    page = visit()
    choose(page, as_csv(pd.DataFrame({name: column for name, (column, _) in roles.items()})))
    for name, (_, role) in roles.items():
        expect(page.get_by_label(f"Role of {name}")).to_have_value(role)
    choose(page, as_csv(pd.DataFrame({"week": run + 1, "x": rng.normal(size=40), "y": distinct})))
    expect(page.get_by_label("Role of week")).to_have_value("feature")


def test_a_large_file_is_plotted_from_all_through_it_and_a_decimal_comma_stays(visit):
    rows = np.arange(12_000)
    frame = pd.DataFrame({"id": rows, "x": -rows / 8, "y": np.round(rows + np.sin(rows), 1), "note": "a,-b"})
    page = visit()
    choose(page, frame.to_csv(index=False, sep=";", decimal=",").encode())
    expect(page.get_by_label("Role of id")).to_have_value("unused")
    with page.expect_response("**/result") as result:
        solve(page)
    assert len(result.value.body()) < 120_000
    numbers = np.array(dots(page, "#residual-plot"))[:, 2]
    assert ((numbers - 2) // 6).tolist() == list(range(2000))
    sections = page.locator("#result > section:visible").evaluate_all("all => all.map(section => section.id)")
    assert sections[1:] == ["fitted", "estimates", "predictions", "sketch"]
    lines = list(csv.reader(saved(page, "#predict-own").decode("utf-8-sig").splitlines(), delimiter=";"))
    assert lines[2][:5] == ["3", "1", "-0,125", "1,8", "a,'-b"]
    assert float(lines[2][5].replace(",", ".")) == pytest.approx(1, abs=0.01)


def test_folds_and_a_ridge_for_each_target(visit):
    frame, page = sales(60), visit(viewport=PHONE)
    frame["rent"] = np.random.default_rng(1).normal(size=60)
    ridges, A, B = [0.01, 100, 1e7], frame[["area", "age"]], frame[["price", "rent"]]
    choose(page, as_csv(frame.drop(columns="town")))
    page.get_by_label("Role of price").select_option("target")
    unfold(page, "Ridge and bounds")
    page.select_option("#penalty", "best")
    page.get_by_label("Ridges to try").fill("0.01, 100, 1e7")
    page.get_by_label("A ridge for each target").check()
    page.select_option("#judge", "column")
    page.click("#run")
    expect(page.get_by_role("alert")).to_have_text("Choose a column under Column of folds.")
    page.get_by_label("Column of folds").select_option(label="shop (12)")
    solve(page)

    def errors(A, folds, groups=None):
        predicted = [cross_val_predict(Ridge(ridge), A, B, groups=groups, cv=folds) for ridge in ridges]
        return ((np.array(predicted) - B.to_numpy()) ** 2).mean(axis=1)

    peer = errors(A, LeaveOneGroupOut(), frame.shop)
    shown = {
        title: [number(text) for text in page.locator(f"#fits [data-title='{title}']").all_inner_texts()]
        for title in ("Ridge", "Held-out error")
    }
    assert shown["Ridge"] == [ridges[i] for i in peer.argmin(axis=0)] and len(set(shown["Ridge"])) == 2
    assert shown["Held-out error"] == pytest.approx(peer.min(axis=0), rel=1e-3)
    page.get_by_label("Target of the path").select_option("1")
    expect(page.locator("#path-note")).to_contain_text("the rows of each shop from all the others, for rent")
    assert not page.is_visible("#path-plot")
    settled(page)
    assert page.evaluate(CUT_OFF) == []
    assert list(records(saved(page, "#predict-own"))[0])[-2:] == ["predicted price", "predicted rent"]

    page.get_by_label("A ridge for each target").uncheck()
    page.select_option("#judge", "runs")
    page.get_by_label("Number of folds").fill("4")
    solve(page)
    best = errors(frame[["area", "age", "shop"]], KFold(4)).mean(axis=1)
    expect(page.locator("#path-note")).to_contain_text("each of 4 runs of consecutive rows")
    assert number(page.get_attribute("#loo-plot > svg", "aria-label").split()[-1]) == pytest.approx(best.min(), 1e-3)
    assert page.is_visible("#path-plot")


def test_messages_on_infinite_values_and_repeated_rows_count_as_a_spreadsheet_does(visit):
    page = visit(refusals=[422])
    choose(page, b'note,x,y\n"two\nlines",1,2\n\n,inf,3\n,3,4\n')
    page.click("#run")
    expect(page.get_by_role("alert")).to_have_text("The file has Inf at row 4, column 'x'. Correct it.")
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 1500))).add_prefix("x")
    wide.iloc[5, :-1] = wide.iloc[2, :-1]
    choose(page, as_csv(wide))
    page.select_option("#covariance", "none")
    solve(page)
    assert figures(page)["Preconditioner"] == "Dual"
    expect(page.locator("#warnings")).to_contain_text("rounding: rows 4, 7.")


def test_no_sketch_is_offered_where_it_would_be_refused(visit, serve):
    rows = np.arange(30_000)
    frame = pd.DataFrame({"shop": [f"s{row % 6000}" for row in rows], "x": rows**0.5, "y": np.sin(rows)})
    page = visit(serve(memory_budget_bytes=400_000_000).url, refusals=[413], viewport=PHONE)
    choose(page, as_csv(frame))
    page.get_by_label("Role of shop").select_option("labels")
    solve(page)
    settled(page)
    assert figures(page)["Preconditioner"] == "Fixed effects"
    expect(page.locator("#sketch-note")).to_contain_text("would not fit in the service’s memory")
    assert not page.is_visible("#sketch-run") and page.evaluate(CUT_OFF) == []
    page.locator("#row").get_by_label("shop").fill("s7")
    page.locator("#row").get_by_label("x").fill("1")
    page.click("#predict-row")
    expect(page.locator("#row-answer")).to_contain_text("There is no interval, as the fit has too many coefficients")
