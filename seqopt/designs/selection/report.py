"""A finished design among three or more hypotheses, beside the matrix SPRT and a fixed sample."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from seqopt.analysis.plan import decimals_of
from seqopt.analysis.selection import selected
from seqopt.analysis.selection_plan import SelectionPlan, bounds_of
from seqopt.base import tuning
from seqopt.base.budget import budget
from seqopt.base.errors import AccuracyError, InputError, SeqoptError
from seqopt.base.table import rows_of
from seqopt.base.threads import one_thread
from seqopt.designs.design import SHORT_ROWS, Design, saving
from seqopt.designs.selection.fixed import fixed_size
from seqopt.designs.selection.posing import exact_space, two_node_space
from seqopt.designs.selection.wanted import Wanted, spelled
from seqopt.discretization.selection.refining import rough_spacing, work_of
from seqopt.discretization.selection.space import Space
from seqopt.runtime.selection import Selection
from seqopt.stopping import least_costs

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class SelectionDesign(Design):
    """A design for three or more hypotheses. `help(seqopt.Design)` describes its members."""

    _wanted: Wanted
    _lengths: tuple[float, ...]  # under each hypothesis
    _widenings: int

    @cached_property
    def lower_bound(self) -> float:
        """first + h·ρ − λ·targets, with Bellman's ρ on the lattice or on a fine grid."""
        wanted, multipliers = self._wanted, np.array(self.multipliers)
        bound = float(wanted.steps.looks.size(1))
        if multipliers.any():
            try:
                with one_thread(), budget(tuning.MAX_WORK):
                    space = self._bounding_space()
                    problem = space.problem(wanted.shares)
                    rule = self.test.selection.rules[0]
                    guess = None if space.moves.staged else space.policy(rule, sharp=True)[0]
                    cost = problem.first + problem.start @ least_costs(problem, multipliers, guess)
                    bound = max(bound, float(cost - multipliers @ wanted.targets))
            except (AccuracyError, InputError) as failure:
                log.info("Only the first look bounds the run length: %s", failure)
        if bound > self.run_length * (1 + 4 * self.error + tuning.NO_LOSS):
            raise AccuracyError(
                f"Verification failed: the run length was computed as {self.run_length:.6g}, but "
                f"by LP duality it is at least {bound:.6g}. Check the test with simulate, and "
                "please report this."
            )
        return min(bound, self.optimum, self.run_length)

    def _bounding_space(self) -> Space:
        wanted, plane = self._wanted, self._wanted.model.line is None
        if space := exact_space(wanted, self._widenings):
            return space
        space = two_node_space(wanted, spacing := rough_spacing(wanted.steps), self._widenings)
        finer = min(math.sqrt(tuning.MAX_SWEEP_WORK / work_of(space)), tuning.BOUND_LEAP[plane])
        return two_node_space(wanted, spacing / finer, self._widenings) if finer > 1 else space

    @cached_property
    def _summary(self) -> dict[str, Any]:
        wanted, rival, rival_errors, fixed = self._wanted, None, None, None
        with one_thread():
            with suppress(SeqoptError), budget(2 * tuning.REPORT_WORK):
                rule, looks = wanted.baseline()
                found = selected(Selection(wanted.model, (rule,), looks=looks))
                if found.error <= tuning.LARGE_ERROR:
                    rival, rival_errors = float(found.lengths @ wanted.shares), found.wrong.tolist()
            with suppress(SeqoptError), budget(tuning.REPORT_WORK):
                fixed = fixed_size(wanted.steps, wanted.targets)
        return self._common_summary() | {
            **{f"run_length_h{i}": length for i, length in enumerate(self._lengths)},
            "matrix_sprt_run_length": rival,
            "matrix_sprt_errors": rival_errors,
            "saving_against_matrix_sprt": rival and 1 - self.run_length / rival,
            "fixed_sample_size": fixed,
            "saving_against_fixed": fixed and 1 - self.run_length / fixed,
        }

    def _lines(self) -> dict[str, Any]:
        s, wanted = self._summary, self._wanted
        lines: dict[str, Any] = {f"H{i}": name for i, name in enumerate(wanted.model.described)}
        lines |= {"looks": s["looks"]} if "looks" in s else {}
        for i, (error, target) in enumerate(zip(self.errors, s["target_errors"], strict=True)):
            lines[f"error under H{i}"] = f"{error:.6g} (target {target:g})"
        for i, (length, share) in enumerate(zip(self._lengths, wanted.shares, strict=True)):
            lines[f"run length under H{i}"] = f"{length:.6g} (weight {share:.4g})"
        lines["weighted run length"] = f"{self.run_length:.6g} (minimised)"
        estimate = "" if self.error < tuning.HARMLESS and wanted.steps.discrete else "an estimate; "
        lines["lower bound"] = f"{self.lower_bound:.6g} ({estimate}gap {self.gap:.3%})"
        lines |= {"longest run": s["longest_run"]} if s["longest_run"] else {}
        errors, looks = s["matrix_sprt_errors"], wanted.steps.looks.moved(None)
        rival = "matrix SPRT" + f", at {looks}" * looks.grouped
        return lines | {
            "multipliers": spelled(self.multipliers),
            rival: saving(s["matrix_sprt_run_length"], s["saving_against_matrix_sprt"]),
            "its errors": ", ".join(f"{error:.4g}" for error in errors) if errors else "not known",
            "best fixed sample": saving(s["fixed_sample_size"], s["saving_against_fixed"]),
            **self._last_lines(),
        }

    def _parts(self) -> list[str]:
        selection = self.test.selection
        if selection.hypotheses.line is None or len(selection.rules) > 1:
            return []
        count = selection.count or 1
        places = np.linspace(0, 1, SHORT_ROWS) ** (1 + 2 * (count > 4 * SHORT_ROWS)) * (count - 1)
        looks = np.unique(places.round().astype(int) if count > SHORT_ROWS else range(count)) + 1
        columns = {"n": selection.looks.n(looks)} | bounds_of(selection, selection.rules[0], looks)
        table = SelectionPlan(rows_of(columns), decimals=decimals_of(selection.total, short=True))
        scale = "total" if selection.total else "LLR"
        return [f"{table}\nEach decision's range of the {scale}. test.table() has the whole plan."]
