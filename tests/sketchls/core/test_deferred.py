import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq

from tests.server import ROOT

SCRIPT = """
import sys, threading, sketchls
from concurrent.futures import ThreadPoolExecutor
columns = {"a": [0, 1, 2, 3], "town": ["x", "x", "y", "y"], "b": [0, 2, 5, 7]}
text = b"a,town,b\\n0,x,0\\n1,x,2\\n2,y,5\\n3,y,7\\n"
sketchls.solve([[1], [2]], [1, 2])
sys.setswitchinterval(1e-5)
together = threading.Barrier(4)
def slope(table):
    together.wait()
    return float(sketchls.solve(table, categorical="town").x[0].round(9))
with ThreadPoolExecutor(4) as pool:
    print(list(pool.map(slope, [columns, text, str(columns).replace("'", '"').encode(), sys.argv[1]])))
"""


def test_threads_may_each_be_the_first_to_need_a_decoder(tmp_path):
    path = tmp_path / "table.parquet"
    pq.write_table(pa.table({"a": [0, 1, 2, 3], "town": list("xxyy"), "b": [0, 2, 5, 7]}), path)
    done = subprocess.run([sys.executable, "-c", SCRIPT, path], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.stdout == "[2.0, 2.0, 2.0, 2.0]\n", done.stderr
