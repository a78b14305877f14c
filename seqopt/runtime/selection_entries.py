"""A test among three or more hypotheses as the entries of its file, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.models.hypotheses import Hypotheses, as_model, rehearsal
from seqopt.models.likelihoods import Line, logs_of
from seqopt.models.records import from_record, is_custom, to_record
from seqopt.runtime.entries import as_recorded, intact, schedule_of, spelled, weights_of
from seqopt.runtime.regions import Corners, Intervals, Regions, tidy_intervals
from seqopt.runtime.selection import Selection

_PROBES, _LEAST_LOG = 3, -1e6  # observations from each hypothesis; and where their logs are clipped


def selection_entries(selection: Selection) -> dict[str, Any]:
    x = np.concatenate(
        [rehearsal(source, None)[1][:_PROBES] for source in selection.hypotheses.sources]
    )
    return {
        "version": 2,
        "hypotheses": list(map(to_record, selection.hypotheses.sources)),
        "looks": asdict(selection.looks),
        "rules": [
            {"weight": weight} | _region_entries(rule)
            for weight, rule in zip(selection.weights, selection.rules, strict=True)
        ],
        "probes": {
            "x": selection.hypotheses.observations.spelled(x),
            "logs": _logs(selection.hypotheses, x).tolist(),
        },
    }


def _region_entries(rule: Any) -> dict[str, Any]:
    if isinstance(rule, Corners):
        return {"ends": rule.ends, "curves": [[c.tolist() for c in look] for look in rule.curves]}
    line = {"low": rule.line.low, "high": rule.line.high}
    return line | {"lower": spelled(rule.lower), "upper": spelled(rule.upper)}


def read_selection(path: PathLike, document: Mapping[str, Any], hypotheses: Any) -> Selection:
    with intact(path):
        needs_model = hypotheses is None and any(map(is_custom, document["hypotheses"]))
    if needs_model:
        raise InputError(
            f"{path} was designed on a distribution of your own, which a file cannot hold. Pass it "
            "again: load(path, hypotheses=…)."
        )
    given = None if hypotheses is None else as_model(hypotheses)
    with intact(path):
        model = given or Hypotheses(*map(from_record, document["hypotheses"]))
        matches = _matches(model, document["probes"])
    if not matches:
        cause = "Pass the ones it was designed on." if given else "The file was altered."
        raise InputError(f"The hypotheses do not give the likelihoods recorded in {path}. {cause}")
    with intact(path):
        line, looks = model.line, schedule_of(document["looks"])
        rules = tuple(_intervals(r, line) if line else _corners(r) for r in document["rules"])
        if any((rule.horizon or math.inf) > (looks.count or math.inf) for rule in rules):
            raise InputError("Its rules go on past its last look.")
        return Selection(model, rules, weights_of(document), looks=looks)


def _logs(model: Hypotheses, x: Array) -> Array:
    return logs_of([source.law(None) for source in model.sources], x).clip(_LEAST_LOG)


def _matches(model: Hypotheses, probes: Mapping[str, Any]) -> bool:
    x, logs = model.observations.recorded(probes["x"]), checks.floats("logs", probes["logs"])
    count = len(model.sources)
    if count < 3 or x is None or logs.shape != (len(x), count):
        return False
    return as_recorded(_logs(model, x), logs)


def _corners(record: Mapping[str, Any]) -> Regions:
    curves = tuple(tuple(map(_curve, look)) for look in record["curves"])
    if set(map(len, curves)) != {3}:
        raise InputError("Each look needs three curves.")
    return Corners(curves, {True: True, False: False}[record["ends"]])


def _curve(record: Any) -> Array:
    directions, thresholds = checks.floats("curves", record)
    return np.array([checks.increasing("directions", directions), thresholds])


def _intervals(record: Mapping[str, Any], line: Line) -> Regions:
    lower, upper = (checks.floats(key, record[key], infinite=True) for key in ("lower", "upper"))
    shape, ends = (max(len(lower), 1), len(line.slopes)), (record["low"], record["high"])
    if not lower.shape == upper.shape == shape or (lower > upper).any():
        raise InputError("Each look needs one interval for each hypothesis.")
    if ends == (line.high, line.low):  # the same LLR, seen from its other end
        return tidy_intervals(line, -upper, -lower)
    if ends != (line.low, line.high):
        raise InputError("Its LLR is not that of its extreme hypotheses.")
    return Intervals(line, lower, upper)
