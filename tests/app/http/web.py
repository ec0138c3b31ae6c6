"""What the tests of the page share."""

import csv
import io
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)>"


def regression(width, rows=200):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, width))
    return A, A @ np.arange(1, width + 1) + 0.1 * rng.standard_normal(rows)


def parquet(names, columns):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pa.Table.from_arrays(list(map(pa.array, columns)), names), file)
    return file.getvalue()


def choose(page, content, name="table", field="#file"):
    page.set_input_files(field, {"name": name, "mimeType": "application/octet-stream", "buffer": content})


def solve(page, button="#run"):
    page.click(button)
    expect(page.locator("#result:visible, #solve-error p")).to_be_visible()
    assert page.inner_text("#solve-error") == ""


def saved(page, button):
    with page.expect_download() as download:
        page.click(button)
    return Path(download.value.path()).read_bytes()


def records(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def saved_x(page):
    return records(saved(page, "#save-x"))


def values(rows, field="coefficient"):
    return [float(row[field]) for row in rows]


def run_curl(page, folder, **variables):
    page.click("#copy")
    expect(page.locator("#curl-note")).to_contain_text("Copied")
    line = page.evaluate("navigator.clipboard.readText()")
    assert line == page.text_content("#curl")
    return shell(line, folder, **variables)


def shell(line, folder, **variables):
    assert not re.search(r"[\x00-\x09\x0b-\x1f]", line)
    variables |= {"PATH": os.environ["PATH"]}
    run = subprocess.run(["sh", "-c", line], cwd=folder, env=variables, input=b"", capture_output=True, check=True)
    return json.loads(run.stdout)


def sales(rows=240):
    rng = np.random.default_rng(0)
    town, area, age = rng.choice(["Bath", "Hull", "York"], rows), rng.uniform(30, 200, rows), rng.normal(40, 9, rows)
    shop = rng.integers(0, 12, rows)
    price = 50 + 2 * area - 30 * (town == "Hull") + shop + rng.normal(0, 10, rows)
    return pd.DataFrame({"town": town, "area": area, "age": age, "shop": shop, "price": price})


def as_csv(frame):
    return frame.to_csv(index=False).encode()


def figures(page, holder="#figures"):
    return dict(zip(*(page.locator(f"{holder} {tag}").all_inner_texts() for tag in ("dt", "dd")), strict=True))


def settled(page):
    """Waits for the sketch and the spectrum that follow a solve."""
    expect(page.locator("#sketch-doing")).to_have_text("")


def unfold(page, summary):
    page.locator("summary", has_text=summary).click()
