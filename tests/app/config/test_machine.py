import subprocess
import sys

import pytest

from app.config.machine import memory_limit


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/\n", {"memory.max": "1000000"}),
        ("0::/pod/box\n", {"pod/memory.max": "1000000", "pod/box/memory.max": "max"}),
        ("5:cpu:/x\n4:memory:/docker/box\n", {"memory/memory.limit_in_bytes": "1000000"}),
    ],
)
def test_the_containers_limit_is_found(tmp_path, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory_limit(tmp_path, tmp_path / "cgroup") == 1_000_000


def test_arrow_is_given_the_allocator_that_returns_memory():
    script = "from app.config.machine import *; return_freed_memory(); print(pa.default_memory_pool().backend_name)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "system\n"
