"""Real peaks of a real service, on small files that store a value once for many uses.

Each would take 150 to 600 MB if it were spelled out.
"""

import io
import json
import re
import struct
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchls.formats import arrow_layout
from tests.server import Server
from tests.sketchls.formats.damage import unzipped, zipped
from tests.sketchls.tables.sending import arrow, parquet, xlsx

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reset a process's peak")

BUDGET = 64 * 2**20
ROWS = 2**14
TEXTS = ["a" * 10_000, "b" * 10_000]
SHEET = "xl/worksheets/sheet1.xml"
STYLES = "xl/styles.xml"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("small"), memory_budget_bytes=BUDGET)
    try:
        yield server.start()
    finally:
        server.stop()


def post(server, route, statuses=(200,), most=BUDGET, **request):
    """The reply to a request, after a check of its status and of the service's peak above what it held before."""
    process = Path(f"/proc/{server.process.pid}")

    def peak():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())[1])

    (process / "clear_refs").write_text("5")
    before = peak()
    response = server.http.post(f"/v1/{route}", **request)
    assert peak() - before < most, (route, request.get("params"), response.status_code)
    assert response.status_code in statuses, (route, request.get("params"), response.text[:500])
    if response.status_code == 413:
        assert response.json()["code"] == "memory_budget_bytes"
    if response.status_code == 422:
        assert response.json()["code"] in ("not_labels", "too_many_levels")
    return response.json()


def test_the_first_table_loads_no_large_module(small):
    post(small, "solve", most=BUDGET // 4, content=b"x,b\n1,2\n2,3\n3,7\n", params={"include": "statistics"})


def halves(rows):
    return (np.arange(rows) >= rows // 2).astype(np.int32)


def table(column):
    """b is 2x, and 1 more in the second half of the rows."""
    x = np.random.default_rng(0).normal(size=len(column))
    return pa.table({"g": column, "x": x, "b": 2 * x + halves(len(column))})


def dictionary(texts=TEXTS, rows=ROWS, kind=None):
    return pa.DictionaryArray.from_arrays(halves(rows), pa.array(texts, kind))


def runs(texts=TEXTS, kind=None):
    return pa.RunEndEncodedArray.from_arrays(pa.array([ROWS // 2, ROWS], pa.int32()), pa.array(texts, kind))


def views(overlapping=False):
    stored = pa.array([text * 3 for text in TEXTS] if overlapping else TEXTS, pa.string_view())
    words = np.frombuffer(stored.buffers()[1], np.int32).reshape(2, 4)[halves(ROWS)]
    if overlapping:
        words[:, 0] -= np.arange(ROWS, dtype=np.int32)
    return pa.Array.from_buffers(stored.type, ROWS, [None, pa.py_buffer(words), *stored.buffers()[2:]])


def spelled(kind=None):
    """The same column in plain chunks, which share their memory here."""
    chunks = [pa.array([text] * 64, kind) for text in TEXTS]
    return pa.chunked_array([chunks[half] for half in halves(ROWS // 64)])


def growing_dictionary():
    texts = pa.array(["a" * 2**20, *map(str, range(300))])
    chunks = [pa.DictionaryArray.from_arrays([0, k], texts[: k + 1]) for k in range(300)]
    return arrow(table(pa.chunked_array(chunks)), "stream", emit_dictionary_deltas=True)


def encoded(column, encoding, **options):
    return parquet(column, use_dictionary=False, column_encoding={"g": encoding}, compression="zstd", **options)


#: Files in which the text need never be spelled out, so that every use succeeds.
COMPACT = {
    "arrow dictionary": lambda: arrow(table(dictionary())),
    "arrow dictionary of views": lambda: arrow(table(dictionary(kind=pa.string_view())), "stream", batch=1000),
    "arrow runs": lambda: arrow(table(runs()), batch=5000),
    "arrow views": lambda: arrow(table(views())),
    "arrow long label": lambda: arrow(table(dictionary(["a" * 300_000, "b" * 300_000], 1000))),
    "parquet dictionary": lambda: parquet(table(dictionary()), store_schema=False),
    "parquet category": lambda: parquet(table(dictionary()), row_group_size=5000),
    "parquet long label": lambda: parquet(table(dictionary(["a" * 300_000, "b" * 300_000], 1000)), store_schema=False),
    "parquet delta": lambda: encoded(table(spelled()), "DELTA_BYTE_ARRAY"),
    "parquet delta, version 2": lambda: encoded(table(spelled()), "DELTA_BYTE_ARRAY", data_page_version="2.0"),
    "parquet fixed length": lambda: parquet(table(spelled(pa.binary(10_000)))),
}


@pytest.mark.parametrize("name", COMPACT)
def test_a_repeated_text_is_not_spelled_out(small, name):
    file = COMPACT[name]()
    post(small, "solve", content=file, params={"exclude": "g"})
    post(small, "solve", content=file, params={"features": "x", "groups": "g", "covariance": "cluster"})
    preview = post(small, "inspect", content=file, params={"rows": 1000, "gaps": True})
    assert preview["gaps"]["missing"] == [0, 0, 0]
    assert preview["columns"][0]["levels"] == 2
    assert "a" * 78 in preview["first_rows"][0][0]
    model = post(small, "solve", content=file, params={"categorical": "g"})
    np.testing.assert_allclose(model["x"], [0, 1, 2], atol=1e-9)
    post(small, "predict", files={"model": json.dumps(model).encode(), "data": file})
    post(small, "predict?keep_columns=true", [413], files={"model": json.dumps(model).encode(), "data": file})
    post(small, "matrices", [201], content=file, params={"categorical": "g"})


def in_lists(values):
    return pa.ListArray.from_arrays(np.arange(0, len(values) + 1, 16, dtype=np.int32), values)


#: Files that may be too costly for some use. A column that is left out still costs nothing.
COSTLY = {
    "arrow views that overlap": lambda: arrow(table(views(overlapping=True))),
    "arrow runs of records": lambda: arrow(table(runs([{"text": text} for text in TEXTS]))),
    "arrow runs of lists": lambda: arrow(table(runs([[0.5] * 2000, [1.5] * 2000]))),
    "arrow lists of a dictionary": lambda: arrow(table(in_lists(dictionary()))),
    "arrow lists of views": lambda: arrow(table(in_lists(views()))),
    "parquet lists of text": lambda: parquet(table(in_lists(dictionary())), store_schema=False),
    "parquet records": lambda: parquet(table(pa.StructArray.from_arrays([dictionary()], ["t"])), store_schema=False),
    "parquet plain": lambda: encoded(table(spelled()), "PLAIN"),
    "parquet delta lengths": lambda: encoded(table(spelled()), "DELTA_LENGTH_BYTE_ARRAY"),
}


@pytest.mark.parametrize("name", COSTLY)
def test_what_must_be_spelled_out_is_claimed(small, name):
    file = COSTLY[name]()
    post(small, "solve", content=file, params={"exclude": "g"})
    post(small, "inspect", [200, 413], content=file, params={"rows": 1000, "gaps": True})
    post(small, "solve", [200, 413, 422], content=file, params={"categorical": "g"})
    post(
        small, "solve", [200, 413, 422], content=file, params={"features": "x", "groups": "g", "covariance": "cluster"}
    )


def test_a_dictionary_that_grows_with_each_batch(small):
    post(small, "solve", [413], content=growing_dictionary(), params={"categorical": "g"})


def test_a_records_name_in_the_paths_of_its_fields(small):
    file = io.BytesIO()
    record = pa.struct({f"f{k}": pa.int8() for k in range(1000)})
    pq.ParquetWriter(file, pa.schema({"n" * 50_000: record}), store_schema=False).close()
    post(small, "inspect", [413], content=file.getvalue())


def test_one_stored_name_for_many_columns(small):
    names = ["n" * 100_000, *map(str, range(2000))]
    file = bytearray(arrow(pa.table([[1.0]] * len(names), names), "stream"))
    metadata, schema = arrow_layout._schema(memoryview(file))
    pointers = [field.field_offset(0) for field in schema.tables(1)]
    # A flatbuffer is written backwards and points forwards, so every field can reach the first one's name.
    name = pointers[0] + struct.unpack_from("<I", metadata, pointers[0])[0]
    for pointer in pointers:
        struct.pack_into("<I", metadata, pointer, name - pointer)
    post(small, "inspect", [413], content=bytes(file))


def test_one_number_for_many_rows_or_entries(small):
    def run(value, kind):
        return pa.RunEndEncodedArray.from_arrays([600_000], pa.array([value], kind))

    post(small, "solve", [413], content=arrow(pa.table({"x": run(1, pa.decimal256(70, 60)), "b": run(1, pa.int8())})))
    lists = pa.ListArray.from_arrays([0] + [10**7] * 5000, np.zeros(10**7, np.int8))
    file = parquet(pa.table({"x": lists, "b": np.ones(5000)}))
    for route in ("inspect", "solve", "matrices"):
        post(small, route, [413], content=file)


def test_row_labels_that_are_compared(small):
    def indexed(name, texts):
        return arrow(pa.table({"__index_level_0__": dictionary(texts), name: np.ones(ROWS)}))

    post(small, "solve", [413], files={"A": indexed("x", TEXTS), "b": indexed("b", TEXTS[::-1])})


@pytest.mark.parametrize("name", ["n" * 100_000, "n" * 15_000, "\x01" * 8_000, "😀" * 10_000], ids=range(4))
def test_a_columns_name_in_those_of_its_levels_and_entries(small, name):
    levels = pa.table({name: np.arange(4000).astype(str).repeat(2)[:4000], "b": np.ones(4000)})
    post(small, "solve", [413], content=arrow(levels), params={"categorical": "*"})
    lists = pa.table({name: [[1.0] * 2000], "b": [1.0]})
    post(small, "solve", [413], content=arrow(lists))
    post(small, "matrices", [413], content=arrow(lists))


@pytest.mark.parametrize(("coefficients", "status"), [(500_000, 413), (50_000, 200)])
def test_a_model_of_many_coefficients(small, coefficients, status):
    model = {"x": [1] * coefficients, "intercept": None, "column_names": None}
    row = [[1] * min(coefficients, 50_000)]
    post(small, "predict", [status], json={"model": model, "A": row})
    post(small, "predict", [status], files={"model": json.dumps(model).encode(), "A": json.dumps(row).encode()})


@pytest.mark.parametrize(("count", "status"), [(150_000, 413), (50_000, 200)])
def test_a_model_of_many_levels(small, count, status):
    levels = [f"id{k}" for k in range(count)]
    categories = {"g": {"levels": levels, "reference": None}}
    names = [f"g[{level}]" for level in levels]
    model = {"x": [0.5] * count, "intercept": None, "column_names": names, "categories": categories}
    post(small, "predict", [status], files={"model": json.dumps(model).encode(), "data": b"g\nid7\nid8\n"})


@pytest.mark.parametrize(("columns", "status"), [(1000, 413), (250, 200)])
def test_a_covariance_matrix_of_many_levels(small, columns, status):
    rng = np.random.default_rng(0)
    file = arrow(pa.table({"g": np.arange(20_000) % columns, "b": rng.normal(size=20_000)}))
    options = {"categorical": "g", "covariance": "hc1", "include": "covariance_matrix"}
    model = post(small, "solve", [status], content=file, params=options)
    if status == 200:
        files = {"model": json.dumps(model).encode(), "data": file}
        assert len(post(small, "predict", files=files, params={"interval": "mean"})["intervals"]) == 20_000


def workbook(part, old, new):
    parts = unzipped(xlsx([["x", "b"], [1, 2], [2, 4], [3, 6]]))
    assert old in parts[part]
    return zipped(parts | {part: parts[part].replace(old, new, 1)})


def long_format():
    styles = b'<numFmts><numFmt numFmtId="164" formatCode="%b"/></numFmts><cellXfs>' % (b"0" * 30_000)
    return workbook(STYLES, b'<cellXfs count="1">', styles + b'<xf numFmtId="164"/>' * 8000)


def attributes(count):
    return b"".join(b' a%x=""' % k for k in range(count))


def shared_string(rows, columns):
    parts = unzipped(xlsx([["s" * 30_000]]))
    row = b"<row>%b</row>" % (b'<c t="s"><v>0</v></c>' * columns)
    return zipped(parts | {SHEET: parts[SHEET].replace(b"</sheetData>", row * rows + b"</sheetData>")})


def long_sheet(rows):
    return workbook(SHEET, b"</sheetData>", b"<row><c><v>1</v></c><c><v>2</v></c></row>" * rows + b"</sheetData>")


WORKBOOKS = {
    "a sheet that just fits": (lambda: long_sheet(130_000), 200),
    "a sheet that does not": (lambda: long_sheet(170_000), 413),
    "a long format in many styles": (long_format, 200),
    "many styles": (lambda: workbook(STYLES, b"</cellXfs>", b"<xf/>" * 2_000_000 + b"</cellXfs>"), 413),
    "many fonts": (lambda: workbook(STYLES, b"</fonts>", b"<font/>" * 100_000 + b"</fonts>"), 200),
    "attributes of a cell": (lambda: workbook(SHEET, b'r="A2"', b'r="A2"' + attributes(2_000_000)), 413),
    "attributes with no values": (lambda: workbook(SHEET, b'r="A2"', b'r="A2"' + b" a" * 2_000_000), 400),
    "attributes of a style": (lambda: workbook(STYLES, b"<xf", b"<xf" + attributes(1_000_000)), 413),
    "attributes of the book": (lambda: workbook("xl/workbook.xml", b"<sheets", b"<sheets" + attributes(250_000)), 413),
    "a string down a column": (lambda: shared_string(10_000, 1), 413),
    "a string along a row": (lambda: shared_string(1, 700), 413),
}


@pytest.mark.parametrize("name", WORKBOOKS)
def test_workbooks(small, name):
    make, status = WORKBOOKS[name]
    post(small, "solve", [status], content=make())
