"""The page sends a file once, leaves nothing behind, and works where nothing can be stored."""

from playwright.sync_api import expect

from tests.app.http.web import as_csv, choose, sales, saved, saved_x, settled, solve
from tests.server import until

TABLE = as_csv(sales(1000))


def use_everything(page):
    choose(page, TABLE)
    solve(page)
    page.select_option("#covariance", "hc1")
    solve(page)
    settled(page)
    expect(page.locator("#spectrum-plot > svg")).to_be_visible()
    assert saved(page, "#predict-own").count(b"\n") == 1001


def test_a_file_is_sent_once_sent_again_if_lost_and_removed(visit, server):
    page, posts, kept = visit(refusals=[404]), [], []
    page.on("request", lambda request: request.method == "POST" and posts.append(request))
    page.on("response", lambda reply: reply.status == 201 and kept.append(reply.headers["location"]))

    def on_disk():
        return [place for place in kept if list(server.data.glob(f"tmp/{place.rpartition('/')[2]}*"))]

    use_everything(page)
    whole = [post.url for post in posts if int(post.all_headers()["content-length"]) >= len(TABLE)]
    assert whole == [f"{server.url}/v1/files"] and len(posts) > 6

    before = saved_x(page)
    assert server.http.delete(kept[0]).status_code == 204
    solve(page)
    assert saved_x(page) == before and len(kept) == 2
    choose(page, TABLE + b"Bath,1,2,3,4\n")
    expect(page.locator("#file-facts")).to_contain_text("1,001 rows")
    until(lambda: on_disk() == kept[2:] != [])
    page.goto("about:blank")
    until(lambda: not on_disk())


def test_nothing_is_lost_when_storing_is_refused(visit, serve):
    server = serve(storage_quota_bytes=len(TABLE) + 10)
    page = visit(server.url, refusals=[507])
    use_everything(page)  # the file fits, and no job on it does
    before = saved_x(page)
    choose(page, TABLE + b"\n" * 20)
    solve(page)
    assert saved_x(page) == before
    page.get_by_role("button", name="Solve it with a sketch").click()
    expect(page.locator("#spectrum-plot > svg")).to_be_visible()
    until(lambda: not [*server.data.glob("tmp/*"), *server.data.glob("jobs/*")])
