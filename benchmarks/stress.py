"""Seeded designs of every kind, each checked by code that shares no numerics with seqopt.

`python benchmarks/stress.py` runs 1,000. `python benchmarks/stress.py 12 57` runs those seeds, and
prints each problem as Python. The exit code is 1 if any is a FAULT or unsettled, or if over 1% of
the problems that may have a solution are refused.
"""

import argparse
import collections
import os
import re
import signal
import sys
import traceback
import warnings
from typing import NamedTuple

import loky
import numpy as np
from stress_checker import NO_SOLUTION, Checker, Finding
from stress_seeds import effort_of, kind_of, problem
from threadpoolctl import threadpool_limits

import seqopt

HANG = 300  # CPU seconds, for a design with its report, and again for the check
STALL = 3600  # seconds on the wall, for a wait that uses no CPU or a solver in another process
MOST_REFUSED = 0.01
IMPORTS = (
    "import seqopt, stress_processes as own; from scipy import stats; from seqopt import Looks"
)


class Hang(BaseException):
    """Not an Exception, so that no handler inside seqopt takes it for its own."""


class Trial(NamedTuple):
    outcome: str
    refused: bool
    reasons: list[str]
    detail: str
    design_time: float
    check_time: float


def hang(*_):
    raise Hang


def set_alarms(on=True):
    for name, timer, seconds in (
        (signal.SIGPROF, signal.ITIMER_PROF, HANG),
        (signal.SIGALRM, signal.ITIMER_REAL, STALL),
    ):
        signal.signal(name, hang)
        signal.setitimer(timer, seconds * on)


def cpu_time():
    """With that of the solvers that ran as programs."""
    return sum(os.times()[:4])


def kind_of_refusal(error):
    """The start of the message, without its numbers."""
    words = re.sub(r"(?<![A-Za-z])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?", "#", str(error)).split()
    return f"{type(error).__name__}: {' '.join(words[:9])}"


def attempt(case):
    """The design or the refusal, the CPU time that it took, and the faults met on the way."""
    began, result, took = cpu_time(), None, None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", seqopt.SeqoptWarning)
            result = case.design()
            took = cpu_time() - began
            faults = [] if result.report().strip() else [Finding("FAULT", "the report is empty")]
    except (Exception, Hang) as error:
        if result is None and isinstance(error, seqopt.SeqoptError):
            result, faults = error, []
        else:
            reason = f"{type(error).__name__} in {'design' if result is None else 'report'}"
            faults = [Finding("FAULT", reason, traceback.format_exc(-3))]
    return result, took or cpu_time() - began, faults


def trial(seed):
    case = problem(seed)
    set_alarms()
    result, took, findings = attempt(case)
    set_alarms()
    began, found, remark = cpu_time(), [], ""
    refused = isinstance(result, Exception)
    try:
        with threadpool_limits(1):
            checker = Checker(case, np.random.default_rng([seed, 1]), effort_of(seed))
            if result is not None:
                found, remark = checker.refusal(result) if refused else checker.design(result)
    except (Exception, Hang):
        found = [Finding("unsettled", "the check failed", traceback.format_exc(-3))]
    set_alarms(False)
    findings += found
    if findings:
        outcome = "FAULT" if any(each.outcome == "FAULT" for each in findings) else "unsettled"
        reasons = [each.reason for each in findings]
    elif remark == NO_SOLUTION:
        outcome, reasons = "no solution", [kind_of_refusal(result)]
    elif refused:
        outcome, reasons = "refused", [kind_of_refusal(result) + (remark and f" ({remark})")]
    else:
        method = remark.partition(":")[0]
        outcome, reasons = "confirmed", ["simulation" if method.endswith("runs") else method]
    parts = [str(result) if refused else repr(result), remark]
    parts += [f"{each.reason} {each.detail}" for each in findings]
    detail = " ".join(" | ".join(filter(None, parts)).split())
    return Trial(outcome, refused, reasons, detail, took, cpu_time() - began)


def refusals(trials):
    """How many were refused, of how many that have a solution or may have one."""
    solvable = [each for each in trials if each.outcome != "no solution"]
    return sum(each.refused for each in solvable), len(solvable)


def print_tally(trials):
    for outcome, count in collections.Counter(each.outcome for each in trials).most_common():
        print(f"{count:5} {outcome}")
        reasons = [reason for each in trials if each.outcome == outcome for reason in each.reasons]
        for reason, times in collections.Counter(reasons).most_common():
            print(f"{times:11} {reason}")
    refused, solvable = refusals(trials)
    share = refused / max(solvable, 1)
    print(f"Refused: {refused} of the {solvable} that have or may have a solution, or {share:.2%}.")
    designs, checks = [each.design_time for each in trials], [each.check_time for each in trials]
    print(
        f"CPU seconds to design: median {np.median(designs):.1f}, mean {np.mean(designs):.1f}, "
        f"longest {max(designs):.0f}. "
        f"To check: mean {np.mean(checks):.1f}, longest {max(checks):.0f}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="run just these")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    given = parser.parse_args()
    if given.count < 1 or given.workers < 1 or min([given.first, *given.seeds]) < 0:
        parser.error("--count and --workers must be 1 or more, and seeds 0 or more.")
    seeds, trials = given.seeds or range(given.first, given.first + given.count), []
    if given.seeds:
        print(IMPORTS)
    with loky.ProcessPoolExecutor(given.workers) as pool:
        for seed, done in zip(seeds, pool.map(trial, seeds), strict=True):
            if given.seeds:
                print(problem(seed))
            times = f"{done.design_time:.1f} s + {done.check_time:.1f} s"
            print(seed, kind_of(seed).__name__, done.outcome, f"{times}:", done.detail, flush=True)
            trials.append(done)
    print_tally(trials)
    refused, solvable = refusals(trials)
    failed = any(each.outcome in ("FAULT", "unsettled") for each in trials)
    sys.exit(failed or refused > MOST_REFUSED * solvable)


if __name__ == "__main__":
    main()
