"""The page's errors name its own controls, and lead to them."""

import pytest
from playwright.sync_api import expect

from tests.app.http.web import as_csv, choose, sales, saved_x, solve, unfold, values


def test_missing_values_are_cured_from_the_error(visit):
    page = visit(refusals=[415, 422])
    choose(page, b"\x89HDF\r\n\x1a\n" + bytes(64))
    expect(page.get_by_role("alert")).to_contain_text("HDF5")
    choose(page, b"x;set missing=drop {tol}\n1;2,5\n2;\n3;7,5\n4;10\n")
    page.click("#run")
    expect(page.get_by_role("alert")).to_contain_text(
        "Column 'set missing=drop {tol}' has no value in row 3. Fill it in, or tick Drop rows with missing values."
    )
    solve(page, "text=Drop 1 of 4 rows and solve")
    assert values(saved_x(page)) == pytest.approx([0, 2.5], abs=1e-12)


def test_a_refusal_leads_to_its_control(visit):
    page = visit(refusals=[422])
    choose(page, as_csv(sales()))
    for field, text, words in [
        ("#tol", "x", "Tolerance cannot be 'x': it must be a number."),
        ("#sketch_size", "2", "Raise it, or leave it out and use Method: Automatic."),
    ]:
        unfold(page, "Precision and sketch")
        page.fill(field, text)
        unfold(page, "Precision and sketch")
        page.click("#run")
        expect(page.get_by_role("alert")).to_contain_text(words)
        page.get_by_role("alert").get_by_role("link").first.press("Enter")
        expect(page.locator(field)).to_be_focused()
        page.fill(field, "")
        unfold(page, "Precision and sketch")

    for change, words in [
        (lambda: page.select_option("#covariance", "cluster"), "Choose a column under Clusters."),
        (lambda: page.click("#use-none"), "No feature is left. Choose some under Columns."),
    ]:
        change()
        page.click("#run")
        expect(page.get_by_role("alert")).to_have_text(words)
        page.select_option("#covariance", "classical")

    choose(page, b"x;y\n1;1,234\n2;2,468\n3;3,702\n")
    page.click("#run")
    expect(page.get_by_role("alert")).to_contain_text("Set Decimal mark: point or Decimal mark: comma.")
    page.get_by_role("link", name="Decimal mark: comma").click()
    page.locator(":focus").select_option("comma")
    page.select_option("#covariance", "classical")
    solve(page)
    assert values(saved_x(page))[1] == pytest.approx(1.234)
