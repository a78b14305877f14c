"""A test of two hypotheses as the entries of its file, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.models.custom import as_source
from seqopt.models.hypotheses import Hypotheses, as_pair, rehearsal
from seqopt.models.literal import is_literal, reads_differently
from seqopt.models.pairs import as_pairs, is_pair, shown_state
from seqopt.models.records import from_record, is_custom, to_record
from seqopt.models.sources import Source
from seqopt.runtime.entries import as_recorded, intact, schedule_of, spelled, weights_of
from seqopt.runtime.looks import EVERY_OBSERVATION
from seqopt.runtime.plane import Chart, Plane, Scale
from seqopt.runtime.procedure import Clock, Procedure
from seqopt.runtime.rule import Rule

_SINCE_VERSION_2 = "AR", "GARCH", "HiddenMarkov"
_PROBES, _LARGEST_LLR = 8, 1e6  # observations in a file; and where their LLRs are clipped


def pair_entries(procedure: Procedure) -> dict[str, Any]:
    h0, h1 = procedure.hypotheses.sources
    clock, looks = procedure.clock, procedure.looks
    # The oldest version that holds the test, so that more readers can open it.
    plain = looks == EVERY_OBSERVATION and all(rule.bounded for rule in procedure.rules)
    records = [to_record(each) for each in (h0, h1, *([clock.third] if clock else []))]
    plain &= not any(record["name"] in _SINCE_VERSION_2 for record in records)
    plain &= not procedure.two_numbers
    plain &= h0.paired or procedure.hypotheses.observations.plain
    return {
        "version": 1 if plain else 2,
        "h0": records[0],
        "h1": records[1],
        "clock": clock and {"process": records[2], "kappa": clock.kappa},
        "draw": "data" if procedure.draws_from_data else "seed",
        "match": "literal" if is_literal(h0) or is_literal(h1) else "near",
        **({} if plain else {"looks": asdict(looks)}),
        "rules": [
            {"weight": weight}
            | _states(rule)
            | {key: spelled(getattr(rule, key)) for key in ("clocks", "lower", "upper")}
            for weight, rule in zip(procedure.weights, procedure.rules, strict=True)
        ],
        "probes": _probes(procedure),
    }


def read_pair(
    path: PathLike, document: Mapping[str, Any], hypotheses: Any, under: Any
) -> Procedure:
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
        procedure = _procedure(document, given, third)
        for rule in procedure.rules:
            _check_rule(rule, procedure, own_model=given is None)
        matches = _matches(procedure, document["probes"])
    if not matches:
        cause = "Pass the ones it was designed on." if given or under else "The file was altered."
        raise InputError(f"The processes do not give the LLRs recorded in {path}. {cause}")
    return procedure


def _procedure(
    document: Mapping[str, Any], given: Hypotheses | None, third: Source | None
) -> Procedure:
    """The hypotheses and the third process are the file's, unless they are given."""
    if given is None:
        h0, h1 = (as_source(name, from_record(document[name])) for name in ("h0", "h1"))
    else:
        h0, h1 = given.sources
    literal = {"literal": True, "near": False}[document.get("match", "literal")]
    literal = literal and reads_differently(h0, h1)
    if (clock := document["clock"]) is not None:
        third = third or as_source("under", from_record(clock["process"]))
        kappa = checks.real("kappa", clock["kappa"])
        clock = Clock(third.literal() if literal else third, kappa)
    return Procedure(
        Hypotheses(h0.literal(), h1.literal()) if literal else given or Hypotheses(h0, h1),
        tuple(_rule(rule, infinite=document["version"] > 1) for rule in document["rules"]),
        weights_of(document),
        {"data": True, "seed": False}[document["draw"]],
        clock,
        looks=schedule_of(document["looks"]) if document["version"] > 1 else EVERY_OBSERVATION,
    )


def _check_rule(rule: Rule, procedure: Procedure, own_model: bool) -> None:
    """A model that is not the file's `own_model` may be the one at fault, as the probes tell."""
    if own_model and len(rule.states) > 1:
        if procedure.carrier is None:
            raise InputError("Its thresholds depend on a state that its model lacks.")
        if is_pair(rule.states) != procedure.two_numbers:
            raise InputError("Its thresholds and its model differ in their state's size.")
    if (len(rule.clocks) > 1) != (procedure.clock is not None):
        raise InputError("Its thresholds and its clock do not go together.")
    if rule.stages > (procedure.looks.count or rule.stages):
        raise InputError("It has more thresholds than looks.")


def _states(rule: Rule) -> dict[str, Any]:
    if rule.plane is None:
        return {"states": shown_state(rule.states).tolist()}
    chart, u, v = rule.plane.chart, rule.plane.u.tolist(), rule.plane.v.tolist()
    bounds = spelled(np.array([astuple(chart.first), astuple(chart.second)]))
    return {"plane": {"bounds": bounds, "matrix": chart.matrix, "u": u, "v": v}}


def _plane(record: Mapping[str, Any], size: int) -> Plane:
    """`size` is the number of states that the tables have."""
    first, second = checks.floats("bounds", record["bounds"], infinite=True).tolist()
    if not all(least < most for least, most in (first, second)):
        raise InputError("A lower bound of its state is not below the upper one.")
    matrix = checks.floats("matrix", record["matrix"]).reshape(2, 2)
    chart = Chart(Scale(*first), Scale(*second), matrix.tolist())
    plane = Plane(chart, checks.increasing("u", record["u"]), checks.increasing("v", record["v"]))
    with np.errstate(all="ignore"):
        if math.prod(plane.shape) != size or not np.isfinite(plane.nodes).all():
            raise InputError("Its thresholds and its plane do not go together.")
    return plane


def _rule(record: Mapping[str, Any], infinite: bool) -> Rule:
    plane = _plane(record["plane"], len(record["lower"][0])) if "plane" in record else None
    if plane is not None:
        states = plane.nodes
    elif np.ndim(record["states"]) == 2:
        states = as_pairs("states", record["states"])
        if not np.array_equal(states, np.unique(states)):
            raise InputError("Its states are not in increasing order.")
    else:
        states = checks.increasing("states", record["states"])
    return Rule(
        checks.floats("lower", record["lower"], infinite),
        checks.floats("upper", record["upper"], infinite),
        states,
        checks.increasing("clocks", record["clocks"]),
        plane,
    )


def _responses(procedure: Procedure, states: Any, xs: Any) -> dict[str, Any]:
    h0, h1 = procedure.hypotheses.sources
    llr = h1.law(states).log_ratio(h0.law(states), xs)
    responses = {"llr": np.clip(llr, -_LARGEST_LLR, _LARGEST_LLR)}
    if procedure.carrier is not None:
        responses["next"] = shown_state(procedure.carrier.advance(states, xs))
    if procedure.clock is not None:
        responses["tick"] = procedure.clock.tick(h0, states, xs, llr)
    return responses


def _probes(procedure: Procedure) -> dict[str, Any]:
    """A few worked observations, by which a reader knows that it has the right densities."""
    states, xs = rehearsal(procedure.hypotheses.sources[0], procedure.carrier)
    chosen = np.linspace(0, len(xs) - 1, _PROBES).astype(int)
    states, xs = None if states is None else states[chosen], xs[chosen]
    probes = {"state": shown_state(states), "x": xs} | _responses(procedure, states, xs)
    probes = {key: None if value is None else value.tolist() for key, value in probes.items()}
    return probes | {"x": procedure.hypotheses.observations.spelled(xs)}


def _matches(procedure: Procedure, probes: Mapping[str, Any]) -> bool:
    xs = procedure.hypotheses.observations.recorded(probes["x"])
    states = None if probes["state"] is None else checks.floats("state", probes["state"])
    if states is not None and states.ndim == 2:
        states = as_pairs("state", states)
    carrier = procedure.carrier
    same_kind = (states is None) == (carrier is None) and is_pair(states) == procedure.two_numbers
    if xs is None or not same_kind:
        return False
    if carrier is not None and states is not None and carrier.start != states[0]:
        return False
    with np.errstate(all="ignore"):
        return all(
            as_recorded(value, checks.floats(key, probes[key]))
            for key, value in _responses(procedure, states, xs).items()
        )
