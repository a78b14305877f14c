"""Runs a test, and its saved and loaded copy, on a few streams beside the checker's reading."""

import json
import tempfile
from pathlib import Path

import numpy as np
from stress_models import starts
from stress_rules import GO_ON, Rule
from stress_simulation import follow

import seqopt

STREAMS = 4  # or one from each hypothesis, if they are more
LENGTH = 400  # observations at most, or up to the first look; the LLR is compared there
SAME_LLR = 1e-6  # relative and absolute


def reloaded(saved, problem):
    """The test that seqopt loads from the file. A process of one's own is passed again."""
    text = json.dumps(saved)
    model, arguments = problem.built()
    third = '"custom"' in json.dumps(saved.get("clock"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "test.json")
        path.write_text(text, encoding="utf-8")
        return seqopt.load(
            path, model if '"custom"' in text else None, under=arguments["under"] if third else None
        )


def outcome(rule, stretch):
    """The decision, n and LLR with which a rule leaves the one run of `stretch`."""
    decisions = follow(rule, stretch, 0, 0.0, 0.0)[0][:, 0]
    n = np.append(np.flatnonzero(decisions != GO_ON) + 1, len(decisions))[0]
    logs = stretch.logs[: rule.count, :n, 0].sum(axis=1)
    llr = logs[1] - logs[0] if isinstance(rule, Rule) else logs - logs.max()
    return None if decisions[n - 1] == GO_ON else f"h{decisions[n - 1]}", n, llr


def agree(found, expected):
    return found[:2] == expected[:2] and np.allclose(found[2], expected[2], SAME_LLR, SAME_LLR)


def disagreements(test, loaded, rules, model, rng):
    """(reason, detail) for each stream on which a monitor does what no rule of the file does."""
    count, length = rules[0].count, max(LENGTH, rules[0].looks.n(1))
    for seed in range(max(STREAMS, count)):
        with np.errstate(all="ignore"):
            stretch = model.draw(seed % count, starts(model, 1), length, rng)
            expected = [outcome(rule, stretch) for rule in rules]
        data = model.spell(stretch.data[: max(n for _, n, _ in expected), 0])
        # A monitor takes a list one by one, and an array of numbers in bulk.
        numeric = np.array(data).dtype.kind in "if"
        found, again = test.run(data, seed), loaded.run(np.array(data) if numeric else data, seed)
        if not any(agree(found, each) for each in expected):
            yield "the monitor departs from the file", f"{found} for {expected}"
        if not agree(again, found):
            yield "the loaded test departs from the saved one", f"{again} for {found}"
