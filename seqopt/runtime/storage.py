"""The JSON file of a test or a monitor. docs/file-format.md describes it."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike, as_path, atomic
from seqopt.models.custom import as_source
from seqopt.models.hypotheses import Hypotheses, as_model, as_pair, rehearsal
from seqopt.models.likelihoods import logs_of
from seqopt.models.literal import is_literal, reads_differently
from seqopt.models.records import from_record, is_custom, to_record
from seqopt.runtime.looks import EVERY_OBSERVATION, MAX_OBSERVATIONS, Schedule
from seqopt.runtime.procedure import Clock, Procedure
from seqopt.runtime.regions import Corners, Intervals, Regions, tidy_intervals
from seqopt.runtime.rule import Rule
from seqopt.runtime.selection import Selection

FORMAT = "seqopt-test"
VERSION = 2
MAX_BYTES = 128 * 2**20


def write(
    path: PathLike,
    drawn: Any,
    figures: Mapping[str, Any],
    position: Mapping[str, Any] | None = None,
) -> None:
    entries = _selection_entries(drawn) if isinstance(drawn, Selection) else _entries(drawn)
    document = {"format": FORMAT, **entries, "design": dict(figures), "monitor": position}
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise InputError(
            f"This test takes more than {MAX_BYTES >> 20} MB, which load would refuse. "
            "Design it with a shorter horizon."
        )
    with atomic(path) as file:
        file.write(text)


def read(
    path: PathLike, hypotheses: Hypotheses | None, under: Any
) -> tuple[Procedure | Selection, dict[str, Any], Any]:
    """The procedure, its design figures, and the monitor's position if one was saved."""
    document = _document(path)
    if "hypotheses" in document and document["version"] > 1:
        return _read_selection(path, document, hypotheses)
    with intact(path):
        records, clock = [document["h0"], document["h1"]], document["clock"]
        needs_model = hypotheses is None and any(map(is_custom, records))
        needs_third = under is None and clock is not None and is_custom(clock["process"])
    if needs_model or needs_third:
        raise InputError(
            f"{path} was designed on a process of your own, which a file cannot hold. Pass it "
            f"again: load(path, {'hypotheses=…' if needs_model else 'under=…'})."
        )
    given = None if hypotheses is None else as_pair(hypotheses, f"The test in {path}")
    third = None if under is None else as_source("under", under)
    with intact(path):
        if given is None:
            h0, h1 = (as_source(name, from_record(document[name])) for name in ("h0", "h1"))
        else:
            h0, h1 = given.sources
        literal = {"literal": True, "near": False}[document.get("match", "literal")]
        literal = literal and reads_differently(h0, h1)
        if clock is not None:
            third = third or as_source("under", from_record(clock["process"]))
            kappa = checks.real("kappa", clock["kappa"])
            clock = Clock(third.literal() if literal else third, kappa)
        procedure = Procedure(
            Hypotheses(h0.literal(), h1.literal()) if literal else given or Hypotheses(h0, h1),
            tuple(_rule(rule, infinite=document["version"] > 1) for rule in document["rules"]),
            _weights(document),
            {"data": True, "seed": False}[document["draw"]],
            clock,
            looks=_schedule(document["looks"]) if document["version"] > 1 else EVERY_OBSERVATION,
        )
        for rule in procedure.rules:
            if len(rule.states) > 1 and procedure.carrier is None and given is None:
                raise InputError("Its thresholds depend on a state that its model lacks.")
            if (len(rule.clocks) > 1) != (clock is not None):
                raise InputError("Its thresholds and its clock do not go together.")
            if rule.stages > (procedure.looks.count or rule.stages):
                raise InputError("It has more thresholds than looks.")
        figures, position = {**document["design"]}, document["monitor"]
        matches = _matches(procedure, document["probes"])
    if not matches:
        cause = "Pass the ones it was designed on." if given or under else "The file was altered."
        raise InputError(f"The processes do not give the LLRs recorded in {path}. {cause}")
    return procedure, figures, position


def _entries(procedure: Procedure) -> dict[str, Any]:
    h0, h1 = procedure.hypotheses.sources
    clock, looks = procedure.clock, procedure.looks
    # The oldest version that holds the test, so that more readers can open it.
    plain = looks == EVERY_OBSERVATION and all(rule.bounded for rule in procedure.rules)
    return {
        "version": 1 if plain else 2,
        "h0": to_record(h0),
        "h1": to_record(h1),
        "clock": clock and {"process": to_record(clock.third), "kappa": clock.kappa},
        "draw": "data" if procedure.draws_from_data else "seed",
        "match": "literal" if is_literal(h0) or is_literal(h1) else "near",
        **({} if plain else {"looks": asdict(looks)}),
        "rules": [
            {"weight": weight}
            | {key: spelled(getattr(rule, key)) for key in ("states", "clocks", "lower", "upper")}
            for weight, rule in zip(procedure.weights, procedure.rules, strict=True)
        ],
        "probes": _probes(procedure),
    }


def _selection_entries(selection: Selection) -> dict[str, Any]:
    x = np.concatenate([rehearsal(source, None)[1][:3] for source in selection.hypotheses.sources])
    return {
        "version": 2,
        "hypotheses": list(map(to_record, selection.hypotheses.sources)),
        "looks": asdict(selection.looks),
        "rules": [
            {"weight": weight} | _region_entries(rule)
            for weight, rule in zip(selection.weights, selection.rules, strict=True)
        ],
        "probes": {"x": x.tolist(), "logs": logs_of(selection.laws, x).clip(-1e6).tolist()},
    }


def _region_entries(rule: Any) -> dict[str, Any]:
    if isinstance(rule, Corners):
        return {"ends": rule.ends, "curves": [[c.tolist() for c in look] for look in rule.curves]}
    line = {"low": rule.line.low, "high": rule.line.high}
    return line | {"lower": spelled(rule.lower), "upper": spelled(rule.upper)}


def _read_selection(
    path: PathLike, document: dict[str, Any], hypotheses: Any
) -> tuple[Selection, dict[str, Any], Any]:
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
        x, logs = (checks.floats(key, document["probes"][key]) for key in ("x", "logs"))
        matches = model.carrier is None and logs.shape == (x.size, len(model.sources)) and x.size
        if matches and np.allclose(
            logs_of([s.law(None) for s in model.sources], x).clip(-1e6), logs, 1e-7, 1e-9
        ):
            rules = tuple(_regions(rule, model) for rule in document["rules"])
            selection = Selection(
                model, rules, _weights(document), looks=_schedule(document["looks"])
            )
            last = selection.looks.count
            if last is not None and any((rule.horizon or math.inf) > last for rule in rules):
                raise InputError("Its rules go on past its last look.")
            return selection, {**document["design"]}, document["monitor"]
    cause = "Pass the ones it was designed on." if given else "The file was altered."
    raise InputError(f"The hypotheses do not give the likelihoods recorded in {path}. {cause}")


def _regions(record: Mapping[str, Any], model: Hypotheses) -> Regions:
    if (line := model.line) is None:
        curves = tuple(tuple(checks.floats("curves", c) for c in look) for look in record["curves"])
        if not curves or any(
            len(look) != 3 or any(c.ndim != 2 or len(c) != 2 for c in look) for look in curves
        ):
            raise InputError("Each look needs three curves, each of directions and thresholds.")
        for look in curves:
            for curve in look:
                checks.increasing("directions", curve[0])
        return Corners(curves, {True: True, False: False}[record["ends"]])
    lower, upper = (checks.floats(key, record[key], infinite=True) for key in ("lower", "upper"))
    if (
        not lower.shape == upper.shape == (max(len(lower), 1), len(model.sources))
        or (lower > upper).any()
    ):
        raise InputError("Each look needs one interval for each hypothesis.")
    if (record["high"], record["low"]) == (
        line.low,
        line.high,
    ):  # the same LLR, seen from its other end
        return tidy_intervals(line, -upper, -lower)
    if (record["low"], record["high"]) != (line.low, line.high):
        raise InputError("Its LLR is not that of its extreme hypotheses.")
    return Intervals(line, lower, upper)


def _weights(document: Mapping[str, Any]) -> tuple[float, ...]:
    weights = tuple(checks.positive("weight", rule["weight"]) for rule in document["rules"])
    if abs(sum(weights) - 1) > 1e-9:
        raise InputError("The rules' weights do not sum to 1.")
    return weights


@contextmanager
def intact(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong in interpreting a file as damage to it."""
    try:
        yield
    except (
        LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError
    ) as error:  # fmt: skip
        reason = f"The entry {error} is missing." if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged; save the test again. {reason}") from None


def _document(path: PathLike) -> dict[str, Any]:
    try:
        with as_path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB, so it is no saved test.")
    try:
        document = json.loads(content) if _shallow(content) else None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not complete JSON ({error}). It was cut short, or is not a saved test."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a seqopt test. Make one with test.save or --save.")
    with intact(path):
        version = checks.whole("version", document["version"], 1)
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, but this seqopt reads up to {VERSION}. "
            "Upgrade seqopt."
        )
    return document


def _shallow(content: bytes) -> bool:
    """Containers cost far more memory than the bytes that spell them."""
    return content.count(b"[") + content.count(b"{") <= 2 * checks.MAX_POINTS


def spelled(values: Array) -> Any:
    """JSON has no infinity, so that is a string."""
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isinf(values), values.astype(str), values.astype(object)).tolist()


def _schedule(record: Mapping[str, Any]) -> Schedule:
    listed, last = Schedule.of(list(record["listed"])).listed, record["last"]
    every = checks.whole("every", record["every"], 1, MAX_OBSERVATIONS)
    if last is None and len(listed) > 1:
        raise InputError("Its looks are listed, but have no last one.")
    return Schedule(listed, every, None if last is None else checks.whole("last", last, 1))


def _rule(record: Mapping[str, Any], infinite: bool) -> Rule:
    return Rule(
        checks.floats("lower", record["lower"], infinite),
        checks.floats("upper", record["upper"], infinite),
        checks.increasing("states", record["states"]),
        checks.increasing("clocks", record["clocks"]),
    )


def _responses(procedure: Procedure, states: Any, xs: Any) -> dict[str, Any]:
    h0, h1 = procedure.hypotheses.sources
    llr = h1.law(states).log_ratio(h0.law(states), xs)
    responses = {"llr": np.clip(llr, -1e6, 1e6)}
    if procedure.carrier is not None:
        responses["next"] = procedure.carrier.advance(states, xs)
    if procedure.clock is not None:
        responses["tick"] = procedure.clock.tick(h0, states, xs, llr)
    return responses


def _probes(procedure: Procedure) -> dict[str, Any]:
    """A few worked observations, by which a reader knows that it has the right densities."""
    states, xs = rehearsal(procedure.hypotheses.sources[0], procedure.carrier)
    chosen = np.linspace(0, len(xs) - 1, 8).astype(int)
    states, xs = None if states is None else states[chosen], xs[chosen]
    probes = {"state": states, "x": xs} | _responses(procedure, states, xs)
    return {key: None if value is None else value.tolist() for key, value in probes.items()}


def _matches(procedure: Procedure, probes: Mapping[str, Any]) -> bool:
    xs = checks.floats("x", probes["x"])
    states = None if probes["state"] is None else checks.floats("state", probes["state"])
    carrier = procedure.carrier
    if (states is None) != (carrier is None):
        return False
    if (xs.ndim == 2) != procedure.hypotheses.sources[0].paired or not xs.size:
        return False
    if carrier is not None and states is not None and carrier.start != states[0]:
        return False
    with np.errstate(all="ignore"):
        return all(
            np.allclose(value, checks.floats(key, probes[key]), rtol=1e-7, atol=1e-9)
            for key, value in _responses(procedure, states, xs).items()
        )
