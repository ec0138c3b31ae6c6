"""The Explore view of the page, in real Chromium."""

import re

from playwright.sync_api import expect


def rates(page):
    return page.locator("#rates td").all_inner_texts()


def test_the_sliders_move_the_laws_the_draw_and_the_rates(visit):
    page = visit()
    page.click("#to-explore")
    expect(page.locator("#draw-note")).to_contain_text("scaled down 4 times")
    before = page.inner_html("#density-plot .data")
    for name, exponent in {"d": "7", "m": "9", "n": "11"}.items():
        page.fill(f"#{name}", exponent)
    expect(page.locator("#draw-note")).to_contain_text("512 rows, drawn just now from a random 2,048 × 128 matrix. Its")
    assert page.inner_html("#density-plot .data") != before
    assert page.locator("#density-plot .data rect").count() > 10
    assert page.locator("#curves-plot .data g").count() == 6
    # ρ(1 − ξ)/(1 − γ) for the optimal method on an SRHT, and ρ on a Gaussian sketch.
    assert (rates(page)[0], rates(page)[-1]) == ("0.2", "0.25")

    page.fill("#m", "11")
    expect(page.locator("#density-plot")).to_contain_text("point mass: 100% at 1")
    for name, exponent, sizes in [("n", "5", [64, 61, 64]), ("d", "17", [131_072, 125_515, 131_072])]:
        page.fill(f"#{name}", exponent)
        assert page.locator("#sizes span").all_inner_texts() == [f"{size:,}" for size in sizes]
        expect(page.locator("#draw-note")).to_contain_text("The bars")


def test_a_slow_reply_does_not_overwrite_a_newer_one(visit):
    page, held = visit(), []
    page.route(re.compile(r"spectrum\?embedding=srht&n=8192&"), lambda route: held.append(route))
    with page.expect_request(re.compile(r"embedding=srht&n=8192&")):
        page.click("#to-explore")
    with page.expect_event("requestfailed", lambda request: "srht&n=8192&" in request.url):
        page.fill("#n", "12")
    expect(page.locator("#draw-note")).to_contain_text("1,024 × 412")
    assert len(held) == 1 and rates(page)[0] == "0.163"
