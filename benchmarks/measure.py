"""Timing, peak memory and tables."""

import argparse
import gc
import time
from pathlib import Path


def status_bytes(field, pid="self"):
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field + ":"))
    return int(line.split()[1]) * 1024


def reset_peak(pid="self"):
    """Start the process's high-water mark afresh, and return what it holds now. Linux only."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    return status_bytes("VmRSS", pid)


def best_of(repeats, function, prepare=tuple):
    """The least time of `function(*prepare())`, its result that time, and the most memory it added."""
    best, kept, peak = float("inf"), None, 0
    for _ in range(repeats):
        arguments = prepare()
        gc.collect()
        time.sleep(0.05)  # lets the last call's BLAS threads stop spinning
        before, began = reset_peak(), time.perf_counter()
        result = function(*arguments)
        seconds = time.perf_counter() - began
        peak = max(peak, status_bytes("VmHWM") - before)
        if seconds < best:
            best, kept = seconds, result
        del arguments
    return best, kept, peak


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title, *names):
    print(f"\n### {title}\n")
    row(*names)
    print("|---" * len(names) + "|")


def sections(description, *functions):
    """Run those of `functions` that the command line names, or all of them."""
    known = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=list(known))
    names = parser.parse_args().sections
    if unknown := set(names) - set(known):
        parser.error(f"no section is called {unknown.pop()}; there are {', '.join(known)}")
    for name in names:
        known[name]()
