"""Clocks, memory and tables, for the MPC benchmarks."""

import os
import platform
import resource
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

_USAGE_UNIT = 1e-6 if sys.platform == "darwin" else 1024e-6  # MB


def cpu_time() -> float:
    """Seconds of CPU, with those of finished child processes such as a compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def megabytes(peak: bool = True) -> float:
    """This process's resident memory. Outside Linux, it is always the peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _USAGE_UNIT
    # On Linux, getrusage's peak starts from that of the parent process.
    return float(status.read_text().split("VmHWM:" if peak else "VmRSS:")[1].split()[0]) * 1024e-6


def megabytes_of_children() -> float:
    """The peak memory of the largest finished child process."""
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * _USAGE_UNIT


def machine() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    chip = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    return f"{chip}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def rounded(number: float) -> str:
    """To three figures, without an exponent."""
    return f"{number:.0f}" if number >= 99.95 else f"{number:#.3g}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, and lined up for the terminal."""
    cells = [[str(cell) for cell in row] + [""] * (len(header) - len(row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    print()
    for first, *others in cells:
        print("|", " | ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]), "|")
    print(flush=True)
