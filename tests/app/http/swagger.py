"""Driving /docs as its user does."""

from playwright.sync_api import expect

TABLE = b"x,b\n1,2\n2,4\n3,6\n"


def try_solve(page, url, *, file=None, json=None):
    """Opens the page at `url`, fills in only the part `data` or the JSON, and returns the response."""
    page.goto(url)
    form = page.locator("#operations-solve-solve")
    form.locator(".opblock-summary-control").first.click()
    form.locator(".try-out__btn").click()
    if file:
        form.locator(".opblock-section-request-body select.content-type").select_option("multipart/form-data")
        form.locator("tr[data-property-name=data] input[type=file]").set_input_files(
            {"name": "table.csv", "mimeType": "text/csv", "buffer": file}
        )
    else:
        form.locator("textarea.body-param__text").fill(json)
    page.wait_for_timeout(500)  # its inputs pass their values on after a delay
    with page.expect_response(lambda reply: reply.request.method == "POST") as answered:
        form.locator(".execute").click()
    expect(form.locator(".live-responses-table")).to_be_visible()
    return answered.value
