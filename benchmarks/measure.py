"""Timing, memory and the table of results."""

import gc
import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits


@dataclass
class Result:
    """`value` must be at most `goal`, or at least it if `higher` is set."""

    name: str
    value: float
    goal: float
    detail: str = ""
    higher: bool = False

    @property
    def met(self):
        return self.value >= self.goal if self.higher else self.value <= self.goal


def seconds(work, repeats=3):
    """The best of several runs, which is the least disturbed one."""
    times = []
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def yardstick():
    """The seconds of a dense solve with 2000 unknowns on one thread: a machine's unit of time."""
    rng = np.random.default_rng(0)
    matrix, vector = rng.random((2000, 2000)), rng.random(2000)
    with threadpool_limits(1):
        return seconds(lambda: np.linalg.solve(matrix, vector))


def ratio(name, work, base, goal, repeats=5, higher=False):
    """The time of `work` over that of `base`, measured in turns."""
    pairs = [(seconds(work, 1), seconds(base, 1)) for _ in range(repeats)]
    top, bottom = map(min, zip(*pairs, strict=True))
    return Result(name, top / bottom, goal, f"{top:.3g} s / {bottom:.3g} s", higher)


# A child's ru_maxrss starts at its parent's size, so a small go-between starts it.
_GO_BETWEEN = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(os.waitstatus_to_exitcode(status), usage.ru_maxrss)
"""


def peak(*arguments, codes=(0,)):
    """Peak megabytes and seconds of a fresh Python process."""
    began = time.perf_counter()
    command = [sys.executable, "-c", _GO_BETWEEN, sys.executable, *map(os.fspath, arguments)]
    code, size = map(int, subprocess.check_output(command).split())
    if code not in codes:
        raise RuntimeError(f"{arguments} ended with {code}")
    return size / (2**20 if sys.platform == "darwin" else 2**10), time.perf_counter() - began
