"""The page in real Chromium: from a file to a result, with any names, by keyboard, and with a key."""

import io
import json

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.app.http.web import (
    MARKUP,
    choose,
    figures,
    parquet,
    records,
    regression,
    run_curl,
    saved,
    saved_x,
    settled,
    solve,
    unfold,
    values,
)
from tests.server import npy, until

FORMULAS = ["=1+1", "+SUM(A1)", "-2", "@cmd", "\t=3", "a;=4"]


def test_the_page_is_served_under_a_strict_policy(server):
    reply = server.http.get("/")
    policy = reply.headers["content-security-policy"]
    assert policy.startswith("default-src 'none'") and "trusted-types 'none'" in policy and "unsafe" not in policy
    assert server.http.get("/static/main.js").headers["content-type"].startswith("text/javascript")
    for path in ("/static/absent.js", "/static/index.html", "/static/..%2F__init__.py"):
        assert server.http.get(path).json()["code"] == "not_found"


def test_the_example_follows_its_prediction_and_leaves_no_job(visit, server, tmp_path):
    page = visit()
    with page.expect_response(lambda reply: reply.status == 202) as accepted:
        solve(page, "#example")
    assert server.http.get(accepted.value.headers["location"]).status_code == 404
    assert page.inner_text("#status") == "converged"
    assert page.locator("#error-plot .entry").all_inner_texts() == ["Predicted", "Observed"]
    phases = page.locator("#seconds th").all_inner_texts()
    assert phases == ["Decode", "Read", "Sketch", "Factor", "Iterate", "Report", "Total"]
    shown = figures(page, "#sketch-figures")
    assert float(shown["Observed rate"]) == pytest.approx(float(shown["Predicted rate"]), rel=0.25)
    assert page.locator("#error-plot .data circle").count() == int(shown["Steps"]) + 1
    expect(page.locator("#spectrum-plot")).to_contain_text("81 eigenvalues")

    (tmp_path / "synthetic-houses.csv").write_bytes(saved(page, "#save-example"))
    reply, rows = run_curl(page, tmp_path), saved_x(page)
    assert reply["method"] == "optimal"
    assert values(rows) == [reply["intercept"], *reply["x"]]
    assert values(rows[1:], "standard_error") == reply["statistics"]["standard_errors"]


def test_hostile_names_stay_text_in_the_page_the_csv_and_the_shell(visit, tmp_path):
    names = [MARKUP, "it's $(touch pwned) `id`", 'a,"b"\\', "two\nlines\x1b", *FORMULAS]
    A, b = regression(len(names))
    weights = np.linspace(1, 2, len(b))
    content = parquet([*names, "[1]", "<b>note</b>", "@/y;type=a"], [*A.T, weights, [MARKUP] * len(b), b])
    name = f'-{MARKUP} it\'s "$(touch pwned)",a;b\t\\ é.parquet'
    page = visit()
    choose(page, content, name)
    page.click("#columns summary")
    page.get_by_label("Role of [1]").select_option("weights")
    page.get_by_label("Role of it's").select_option("unused")
    page.get_by_label("Fit an intercept").uncheck()
    page.select_option("#method", "optimal")
    solve(page)
    del names[1]
    assert page.text_content("#file-name") == name
    assert page.locator("#coefficients tbody th").all_text_contents() == names
    assert page.locator("main img, main b").count() == 0

    rows = saved_x(page)
    guarded = ["'=1+1", "'+SUM(A1)", "'-2", "'@cmd", "'\t'=3", "a;'=4"]
    assert [row["column"] for row in rows] == [*names[:3], *guarded]
    root = np.sqrt(weights)
    assert np.allclose(values(rows), np.linalg.lstsq(root[:, None] * np.delete(A, 1, 1), root * b)[0])
    (tmp_path / name).write_bytes(content)
    assert run_curl(page, tmp_path)["x"] == values(rows)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_columns_of_one_name_go_by_an_index_that_no_name_hides(visit, tmp_path):
    A, b = regression(3)
    table = "\n".join(["x,x,1,y", *(",".join(map(str, row)) for row in np.column_stack([A, b]))]).encode()
    page = visit()
    choose(page, table, "-")
    page.get_by_label("Fit an intercept").uncheck()
    solve(page)
    (tmp_path / "-").write_bytes(table)
    assert np.allclose(values(saved_x(page)), np.linalg.lstsq(A, b)[0])
    assert np.allclose(run_curl(page, tmp_path)["x"], np.linalg.lstsq(A, b)[0])
    assert np.allclose(values(records(saved(page, "#predict-own")), "predicted y"), A @ np.linalg.lstsq(A, b)[0])


def test_plain_arrays_with_several_targets_a_second_file_or_complex_numbers(visit):
    A, b = regression(3)
    page = visit()
    choose(page, npy(np.column_stack([b, A, -b])))
    page.get_by_label("Role of column 0").select_option("target")
    page.select_option("#method", "direct")
    solve(page)
    rows, x = saved_x(page), np.linalg.lstsq(np.column_stack([np.ones(len(b)), A]), b)[0]
    assert [row["column"] for row in rows] == 2 * ["(intercept)", "column 1", "column 2", "column 3"]
    assert [row["target"] for row in rows] == 4 * ["column 0"] + 4 * ["column 4"]
    assert np.allclose(values(rows), [*x, *-x])
    assert page.inner_text("#verdict") == "Fit of column 0, column 4"
    assert np.allclose(values(rows[:4], "interval_low"), -np.array(values(rows[4:], "interval_high")))
    assert all(float(row["interval_low"]) < float(row["coefficient"]) < float(row["interval_high"]) for row in rows)
    fitted = records(saved(page, "#predict-own"))
    assert np.allclose(values(fitted, "predicted column 4"), -x[0] - A @ x[1:])

    choose(page, npy(A))
    page.select_option("#target", "elsewhere")
    choose(page, npy(b * (1 + 2j)), field="#b-file")
    solve(page)
    rows = saved_x(page)
    assert np.allclose(values(rows, "real_part"), x) and np.allclose(values(rows, "imaginary_part"), 2 * x)
    assert page.inner_text("#verdict") == "Fit of b, from table"
    fitted = records(saved(page, "#predict-own"))
    assert np.allclose(values(fitted, "predicted b (imaginary part)"), 2 * (x[0] + A @ x[1:]))


def test_an_npz_with_its_own_b_shows_warnings_and_undefined_numbers(visit):
    file = io.BytesIO()
    np.savez(file, A=np.array([[1.0, 1, 0], [0, 0, 1]]), b=np.array([2.0, 3]))
    page = visit()
    choose(page, file.getvalue())
    solve(page)
    assert page.locator("#coefficients td").all_inner_texts() == ["1", "n/a", "1", "n/a", "3", "n/a"]
    expect(page.locator("#warnings")).to_contain_text("minimum norm")
    expect(page.locator("#sketch-note")).to_contain_text("too few")
    assert [row["standard_error"] for row in saved_x(page)] == ["", "", ""]


def test_a_json_request_with_its_own_target_and_options(visit):
    page = visit()
    choose(page, json.dumps({"data": {"y": [2, 4, 6], "x": [1, 2, 3]}, "target": "y", "tol": 1e-12}).encode())
    solve(page)
    assert values(saved_x(page)) == pytest.approx([0, 2], abs=1e-10)


def test_steps_are_shown_as_they_come_and_cancel_removes_the_job(visit, server):
    page = visit()
    choose(page, npy(np.column_stack(regression(20, rows=20_000))))
    page.select_option("#method", "refreshed")
    unfold(page, "Precision and sketch")
    page.get_by_label("Embedding").select_option("gaussian")
    for label, value in {"Sketch rows": "200", "Tolerance": "0", "Most steps": "5000"}.items():
        page.get_by_role("textbox", name=label).fill(value)
    with page.expect_response(lambda reply: reply.status == 202) as accepted:
        page.click("#run")
    job = accepted.value.headers["location"]
    expect(page.locator("#doing")).to_contain_text("step")
    expect(page.locator("#live-plot > svg")).to_be_visible()
    assert server.http.get(job).json()["state"] == "running"
    page.click("#cancel")
    expect(page.get_by_role("alert")).to_have_text("Cancelled.")
    expect(page.locator("#run")).to_be_focused()
    until(lambda: server.http.get(job).status_code == 404)


def test_a_key_is_asked_for_and_never_shown(visit, serve, tmp_path):
    key = "sécret-9f3"
    page = visit(serve(api_keys=f"ann:{key}").url, refusals=[401])
    content = npy(np.column_stack(regression(2)))
    choose(page, content)
    expect(page.locator("#key")).to_be_focused()
    page.keyboard.press("Escape")
    expect(page.get_by_role("alert")).to_contain_text("needs a key")

    choose(page, content)
    for attempt, reason in [("wrong", "needs a key"), (key, "not one of the service's")]:
        expect(page.get_by_role("dialog")).to_contain_text(reason)
        page.fill("#key", attempt)
        page.keyboard.press("Enter")
    solve(page)
    assert key not in page.content() and page.evaluate("localStorage.length + sessionStorage.length") == 0
    (tmp_path / "table").write_bytes(content)
    assert run_curl(page, tmp_path, SKETCHLS_KEY=key)["x"] == values(saved_x(page))[1:]
    expect(page.locator("#spectrum-plot > svg")).to_be_visible()


def test_the_keyboard_is_enough(visit):
    page = visit()

    def tab_to(identity, key="Tab"):
        for _ in range(40):
            page.keyboard.press(key)
            if page.evaluate("document.activeElement.id") == identity:
                return expect(page.locator(":focus")).to_have_css("outline-style", "solid")
        pytest.fail(f"the keyboard does not reach {identity}")

    with page.expect_file_chooser() as chooser:
        tab_to("file")  # in here, since Playwright needs a round trip before it can catch the chooser
        page.keyboard.press("Space")
    chooser.value.set_files({"name": "t.csv", "mimeType": "text/csv", "buffer": b"x,y\n1,2\n2,4\n3,6\n"})
    expect(page.locator("#run")).to_be_visible()
    tab_to("target")
    page.keyboard.press("ArrowUp")
    tab_to("run")
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_be_focused()
    assert page.locator("#coefficients tbody tr:last-child > *").all_inner_texts()[:2] == ["y", "0.5"]
    tab_to("predict-other")
    tab_to("copy")
    tab_to("to-explore", "Shift+Tab")
    page.keyboard.press("Enter")
    tab_to("n")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#n")).to_have_attribute("aria-valuetext", "16,384")


def test_a_dropped_file_with_long_names_fits_a_narrow_dark_screen(visit):
    page = visit(viewport={"width": 360, "height": 740}, color_scheme="dark")
    drop = """(text) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([text], "f".repeat(200)));
        document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    }"""
    page.evaluate(drop, f"{'x' * 200},{'y' * 200}\n1,2\n2,4.1\n3,6\n")
    solve(page)
    settled(page)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.click("#to-explore")
    expect(page.locator("#curves-plot > svg")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
