"""What the machine, or the container, allows this process."""

import os
import sys
from contextlib import suppress
from pathlib import Path


def memory_limit(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The least of the physical memory and the limits on this process's control group and its parents."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        if controllers == "":
            root, file = cgroups, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = cgroups / "memory", "memory.limit_in_bytes"
        else:
            continue
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                limits.append(int((root / folder / file).read_text()))
    return min(limits)


def default_data_dir() -> Path:
    """The user's data folder, so that stored matrices are found again from any working directory."""
    usual = "~/Library/Application Support" if sys.platform == "darwin" else "~/.local/share"
    return Path(os.environ.get("XDG_DATA_HOME") or usual).expanduser() / "sketchls"
