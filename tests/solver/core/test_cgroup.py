import math

import pytest

from solver.core import cgroup

V1 = "4:memory:/a/b\n1:cpu,cpuacct:/a/b\n0::/\n"


def v1(folder, quota, memory):
    return {
        f"cpu/{folder}cpu.cfs_quota_us": quota,
        f"cpu/{folder}cpu.cfs_period_us": 100000,
        f"memory/{folder}memory.limit_in_bytes": memory,
    }


def v2(folder, quota, memory):
    return {f"{folder}cpu.max": f"{quota} 100000", f"{folder}memory.max": memory}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b\n", v2("a/", 150000, 1000) | v2("a/b/", "max", "max"), (1.5, 1000)),
        ("0::/a/b\n", v2("a/", 400000, 1000) | v2("a/b/", 50000, 2000) | v2("other/", 1, 1), (0.5, 1000)),
        ("0::/as/the/host/names/it\n", v2("", 150000, 1000), (1.5, 1000)),
        (V1, v1("a/", 150000, 1000) | v1("a/b/", -1, 2**63 - 4096), (1.5, 1000)),
        (V1, v1("", 150000, 1000), (1.5, 1000)),
        ("nonsense", v2("", 150000, 1000), (1.5, 1000)),
        ("0::/\n", v2("", "max", "max"), (math.inf, math.inf)),
    ],
)
def test_the_tightest_limit_on_the_way_to_the_root_binds(tmp_path, membership, files, expected):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}")
    where = tmp_path, tmp_path / "cgroup"
    assert (cgroup.cores(*where), cgroup.memory_bytes(*where)) == expected
