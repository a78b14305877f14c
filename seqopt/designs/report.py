"""A finished design of two hypotheses, beside Wald's test and a fixed sample."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.analysis.evaluation import Evaluation, figures_under
from seqopt.analysis.fixed import fixed_sample
from seqopt.analysis.plan import decimals_of, plan_of, shown_bound
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.errors import SeqoptError
from seqopt.base.table import Table
from seqopt.designs.bounds import is_proven, lower_bound
from seqopt.designs.design import SHORT_ROWS, Design, saving
from seqopt.designs.peaks import RunLengths
from seqopt.designs.posing import Start, is_makeshift
from seqopt.designs.worst import Worst
from seqopt.discretization.span import Specification
from seqopt.models.hypotheses import Measure, as_measure
from seqopt.models.pairs import named_numbers, shown_state
from seqopt.runtime.test import Test, wald

_SHORT_REACH = 4  # mean run lengths that a report shows of a plan that has no end
_SHORT_LOOKS = 3000  # and the most looks, which take about a second to follow
_LONG_NAME = 24  # characters, past which a list of processes would push the figures off the page


@dataclass(frozen=True, eq=False, repr=False)
class PairDesign(Design):
    """A design for two hypotheses. `help(seqopt.Design)` describes its members."""

    _wanted: Specification
    _near: Start
    _calibrated: bool
    _worst: Worst | None

    @cached_property
    def lower_bound(self) -> float:
        """A run length that no test within the targets can beat; see `Design.lower_bound`."""
        if self._calibrated and (is_makeshift(self._near) or self._wanted.walk.steady):
            return self.optimum  # which is itself estimated from below
        if self._calibrated:
            return lower_bound(self._wanted, self._near, self.optimum, self.error)
        own = replace(self._wanted, targets=(self.alpha, self.beta))
        return lower_bound(own, self._near, self.run_length, self.error)

    @cached_property
    def _summary(self) -> dict[str, Any]:
        wanted, model = self._wanted, self.test.hypotheses
        alpha, beta = wanted.targets
        summary = self._common_summary()
        effort = tuning.INTRICATE_REPORT if wanted.walk.states.intricate else 1
        for name in "h0", "h1":
            own = summary["under"].lower() == name
            length = self.run_length if own else _run_length(self.test, name, effort)
            summary[f"run_length_{name}"] = length
        rival = wald_alpha = wald_beta = None
        if alpha + beta < 1:
            walds = wald(model, alpha=alpha, beta=beta)
            rival, wald_alpha, wald_beta = _figures(walds, wanted.walk.measure)
            if rival and (worst := self._worst):
                rival = _longest(walds, worst)
        fixed = fixed_sample(wanted, self.test.randomized, tuning.FIXED_WORK[1]).size
        return summary | {
            "wald_run_length": rival,
            "wald_alpha": wald_alpha,
            "wald_beta": wald_beta,
            "saving_against_wald": rival and 1 - self.run_length / rival,
            "fixed_sample_size": fixed,
            "saving_against_fixed": fixed and 1 - self.run_length / fixed,
            "thresholds": self._thresholds().rows,
        }

    def _thresholds(self) -> Table:
        """The thresholds, at a dozen places if there are more."""
        rule, looks = self.test.procedure.rules[0], self.test.procedure.looks
        axes = {
            "n": looks.n(np.arange(1, rule.stages + 1)),
            "state": rule.states,
            "clock": rule.clocks,
        }
        axes = {name: values for name, values in axes.items() if len(values) > 1}
        most = (13, 13, 5, 3)[len(axes)]
        places: list[dict[str, Any]] = [{}]
        for name, values in axes.items():
            chosen = values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]
            if name == "state" and rule.plane is not None:  # most of its nodes are hardly visited
                chosen = np.sort(self._wanted.walk.states.typical[:most])
            places = [place | {name: value} for place in places for value in chosen.tolist()]
        return Table(map(self._row, places))

    def _row(self, place: dict[str, Any]) -> dict[str, Any]:
        row: dict[str, Any] = {}
        for name, value in place.items():
            row |= named_numbers(value) if name == "state" else {name: value}
        sides = self.test.thresholds(**{name: shown_state(value) for name, value in place.items()})
        return row | dict(zip(("lower", "upper"), sides, strict=True))

    @cached_property
    def _short_plan(self) -> Table | None:
        """A few looks of `test.table()`, if it has thresholds and is quick to compute."""
        procedure = self.test.procedure
        if procedure.rules[0].lower[0].size > 1 or len(procedure.rules) > 1:
            return None
        reach = min(_SHORT_REACH * self.run_length, procedure.looks.n(_SHORT_LOOKS))
        typical = procedure.looks.after(int(reach))
        with suppress(SeqoptError), budget(tuning.REPORT_WORK):
            plan = plan_of(procedure, None if procedure.count else typical, strict=False)
            # Half of the rows lie where most runs end.
            n = np.array(plan["n"])
            places = np.linspace(0, 1, SHORT_ROWS) ** (1 + (n[-1] > typical)) * (len(n) - 1)
            chosen = n if len(n) <= SHORT_ROWS else n[places.round().astype(int)]
            totals = [name for name in plan.columns if name.startswith(("accept", "reject"))]
            names = ["n", "lower", "upper", *totals, "alpha_spent", "beta_spent"]
            rows = plan.part(names, chosen.tolist()).rows
            decimals = decimals_of(procedure.total, short=True)
            for row in rows:
                row |= {k: shown_bound(row[k], decimals) for k in totals if row[k] is not None}
            return Table({k: "never" if v is None else v for k, v in row.items()} for row in rows)
        return None

    def _lines(self) -> dict[str, Any]:
        s = self._summary
        lines = {
            "model": s["model"],
            "thresholds": self.test.outline(),
            **({"looks": s["looks"]} if "looks" in s else {}),
            "alpha": f"{self.alpha:.6g} (target {s['target_alpha']:g})",
            "beta": f"{self.beta:.6g} (target {s['target_beta']:g})",
            "run length under H0": s["run_length_h0"] or "not known",
            "run length under H1": s["run_length_h1"] or "not known",
        }
        if worst := self._worst:
            place = f"{worst.family.name} = {self.least_favourable:.4g}"
            lines["run length at worst"] = f"{self.run_length:.6g} at {place} (minimised)"
        else:
            name = (
                "the list" if len(s["under"]) > _LONG_NAME and " + " in s["under"] else s["under"]
            )
            lines[f"run length under {name}"] = f"{self.run_length:.6g} (minimised)"
        estimate = "" if is_proven(self._wanted) else "an estimate; "
        lines["lower bound"] = f"{self.lower_bound:.6g} ({estimate}gap {self.gap:.3%})"
        if s["longest_run"]:
            lines["longest run"] = s["longest_run"]
        walds = "Wald's test" + ", at every n" * ("looks" in s)
        return lines | {
            "lambda0, lambda1": "{:.6g}, {:.6g}".format(*self.multipliers),
            walds: saving(s["wald_run_length"], s["saving_against_wald"]),
            "Wald's errors": self._wald_errors(),
            "best fixed sample": saving(s["fixed_sample_size"], s["saving_against_fixed"]),
            **self._last_lines(),
        }

    def _wald_errors(self) -> str:
        """Wald's thresholds only approximate the targets, and a test that misses one is shorter."""
        s, parts = self._summary, []
        for name in "alpha", "beta":
            if (error := s[f"wald_{name}"]) is None:
                return "not known"
            # Within the accuracy of the figures, a miss cannot be told from a hit.
            missed = error > s[f"target_{name}"] * (1 + max(self.error, 1e-9))
            tiny = 0 < error < tuning.LEAST_FIGURE  # and so without a single sure digit
            value = f"below {tuning.LEAST_FIGURE:g}" if tiny else f"{error:.4g}"
            parts.append(f"{name} {value}" + (" (misses its target)" if missed else ""))
        return ", ".join(parts)

    def _parts(self) -> list[str]:
        if plan := self._short_plan:
            return [f"{plan}\nThe bounds for H0 are binding. test.table() has the whole plan."]
        drawn = "\nThis is the likeliest rule. test.table() has all." * self.test.randomized
        return [f"{table}{drawn}"] if len(table := self._thresholds()) > 1 else []


def _figures(test: Test, measure: Measure) -> tuple[float | None, float | None, float | None]:
    """The run length under `measure`, α and β, as far as they can be had."""
    h0, h1 = _evaluated(test, "h0"), _evaluated(test, "h1")
    errors = h0.accept_h1 if h0 else None, h1.accept_h0 if h1 else None
    if measure.third is not None:
        return _run_length(test, measure), *errors
    run_length = 0.0
    for weight, found in zip(measure.weights, (h0, h1), strict=True):
        if found is not None:
            run_length += weight * found.run_length
        elif weight:
            return None, *errors
    return run_length, *errors


def _longest(test: Test, worst: Worst) -> float | None:
    with suppress(SeqoptError), budget(tuning.REPORT_WORK):
        return RunLengths(test.procedure, worst.family).peak(worst.place)[1].run_length
    return None


def _run_length(test: Test, under: Any, effort: float = 1) -> float | None:
    found = _evaluated(test, under, effort)
    return found.run_length if found else None


def _evaluated(test: Test, under: Any, effort: float = 1) -> Evaluation | None:
    """A side figure must not cost the user the design, nor much time, nor mislead."""
    with suppress(SeqoptError), budget(effort * tuning.REPORT_WORK):
        found = figures_under(test.procedure, as_measure(under, test.hypotheses))
        return found if found.error <= tuning.LARGE_ERROR else None
    return None
