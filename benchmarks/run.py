"""All benchmarks: python benchmarks/run.py [GROUP ...]. Exits with 1 if a goal is missed."""

import argparse
import os
import platform
import sys

import accuracy
import blocks
import designing
import hard
import pairs
import plans
import running
import selection
import vectors
import verifying

import seqopt

GROUPS = {
    "design": designing.design,
    "length": hard.length,
    "hard": hard.hard,
    "accuracy": accuracy.accuracy,
    "simulated": accuracy.by_simulation,
    "gaps": accuracy.gaps,
    "build": designing.build,
    "blocks": blocks.blocks,
    "policy": designing.policy,
    "large": designing.large,
    "peer": designing.peer,
    "looks": plans.looks,
    "worst": plans.worst,
    "selection": selection.selection,
    "vectors": vectors.vectors,
    "pairs": pairs.pairs,
    "verify": verifying.verify,
    "use": running.use,
    "paper": running.paper,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    names = parser.parse_args().groups or list(GROUPS)
    if unknown := set(names) - set(GROUPS):
        parser.error(f"unknown groups {sorted(unknown)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    rows = []
    for name in names:
        for result in GROUPS[name]():
            print(f"{result.name}: {result.value:.3g}", file=sys.stderr, flush=True)
            rows.append(
                {
                    "measure": result.name,
                    "value": f"{result.value:.3g}",
                    "goal": f"{'≥' if result.higher else '≤'} {result.goal:.3g}",
                    "met": "yes" if result.met else "NO",
                    "detail": result.detail,
                }
            )
    print(seqopt.Table(rows).to_markdown())
    sys.exit(any(row["met"] == "NO" for row in rows))


if __name__ == "__main__":
    main()
