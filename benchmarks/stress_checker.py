"""Judges a design, or a refusal, through seqopt's public interface alone."""

import re
from typing import NamedTuple

import numpy as np
from scipy import special
from stress_exact import exact
from stress_models import GaussianShift, model_of
from stress_rules import Figures, Rule, rules_of
from stress_simulation import TooLongError, simulated

NAMES = "alpha", "beta", "run length"
ROUNDING = 1e-6  # relative; allowed beside the design's own `error`
OVERSPEND = 2e-9  # docs/limits.md lets a deterministic test exceed a target by 1e-9 of it
EQUAL = 2e-5  # an error this near its target equals it: the finest accuracy in docs/limits.md
NOTHING = 1e-9  # an error below this share of its target is as good as 0
SECOND_RUN = 20  # how much longer the simulation is that has to confirm a suspicion
SIDE_EFFORT = 0.25  # for a rival test, whose figures need be less precise
BISECTIONS = 16  # they part thresholds that are 1e-3 apart


class Finding(NamedTuple):
    outcome: str  # "FAULT", or "unsettled" where the checker could not tell
    reason: str  # the same for all findings of a kind, to tally them by
    detail: str = ""


class Checker:
    """Checks one problem. `effort` scales the length of its simulations."""

    def __init__(self, problem, rng, effort=1.0):
        self.problem, self.rng, self.effort = problem, rng, effort
        self.targets = np.array([problem.alpha, problem.beta])
        pair = problem.pair
        if problem.under == "between":
            sources, weights = [pair.h0, pair.h1, pair.between], (0, 0, 1)
        else:
            sources = [pair.h0, pair.h1]
            weights = {"h0": (1, 0), "h1": (0, 1)}.get(problem.under, problem.under)
            if problem.horizon:  # errors made at the horizon are rare under both hypotheses
                sources, weights = [*sources, pair.between], (*weights, 0)
        self.model, self.weights = model_of(sources), np.divide(weights, sum(weights))

    def measure(self, rules, effort=1.0):
        """A test's figures: exact where that can be had, and otherwise simulated."""
        return exact(self.model, rules, self.weights, self.targets) or simulated(
            self.model, rules, self.weights, self.rng, effort * self.effort
        )

    def confirmed(self, rules, judge, effort=1.0):
        """What `judge(values, margins)` finds against a test, and the figures that it went by.

        In a simulation, a finding is only a suspicion. It is a fault if a fresh and much longer
        one shows it too, even allowing for outcomes too rare to have been seen.
        """
        figures = self.measure(rules, effort)
        findings = list(judge(figures.values, figures.margins))
        if not findings or figures.unseen is None:
            return findings, figures
        effort *= SECOND_RUN * self.effort
        figures = simulated(self.model, rules, self.weights, self.rng, effort)
        sure = {found.reason for found in judge(figures.values, figures.margins + figures.unseen)}
        return [
            found if found.reason in sure else found._replace(outcome="unsettled")
            for found in judge(figures.values, figures.margins)
        ], figures

    def design(self, best):
        """The findings against a design, and a statement of the precision reached."""
        claims = np.array([best.alpha, best.beta, best.run_length])
        if not np.isfinite([*claims, best.optimum, best.error, *best.multipliers]).all():
            return [Finding("FAULT", "a figure is not finite")], "not measured"
        rules = rules_of(best.test)
        findings = list(self.broken_promises(best, rules))
        try:
            wrong, figures = self.confirmed(rules, lambda *found: self.wrong_figures(best, *found))
        except TooLongError:
            return [*findings, Finding("unsettled", "too long to simulate")], "not measured"
        shares = figures.margins / np.maximum(claims, NOTHING * np.append(self.targets, 1))
        precision = "{}: α ±{:.0e}, β ±{:.0e}, N ±{:.0e}".format(figures.method, *shares)
        try:
            wrong += self.against_wald(best)
        except TooLongError:
            precision += ", Wald's test too long to simulate"
        return findings + wrong, precision

    @property
    def spends_targets(self):
        """Whether the errors can equal the targets, where otherwise they move in jumps."""
        return self.problem.randomize or self.problem.pair.smooth

    def overspend(self, best):
        return best.error + EQUAL if self.spends_targets else OVERSPEND

    def broken_promises(self, best, rules):
        """What is wrong with a design even if its figures are true."""
        slack, horizon = best.error + ROUNDING, self.problem.horizon
        for name, claim, target in zip(NAMES, (best.alpha, best.beta), self.targets, strict=False):
            detail = f"{claim:.9g} for {target:g}"
            if claim > target * (1 + self.overspend(best)):
                yield Finding("FAULT", f"{name} exceeds its target", detail)
            # A target can be slack only if one observation suffices. Any longer test would gain
            # by sometimes making that error at once, so its multiplier cannot be 0.
            longer = best.run_length > 1 + ROUNDING
            if self.spends_targets and longer and claim < target * (1 - best.error - EQUAL):
                yield Finding("FAULT", f"{name} leaves its target unspent", detail)
        if best.optimum > best.run_length * (1 + slack):
            yield Finding("FAULT", "the optimum exceeds the run length", f"{best.optimum:.9g}")
        if horizon and max(best.test.horizon or np.inf, *(r.horizon for r in rules)) > horizon:
            yield Finding("FAULT", "it runs past the horizon")
        if len(rules) > 1 and not self.problem.randomize:
            yield Finding("FAULT", "it draws among rules without randomize=True")

    def wrong_figures(self, best, values, margins):
        claims = best.alpha, best.beta, best.run_length
        for name, claim, value, margin, target in zip(
            NAMES, claims, values, margins, (*self.targets, None), strict=True
        ):
            detail = f"{claim:.9g} with error {best.error:.1e} is {value:.9g} ± {margin:.1e}"
            allowed = (best.error + ROUNDING) * claim + NOTHING * (target or 0)
            if not abs(value - claim) <= margin + allowed:
                yield Finding("FAULT", f"{name} is wrong", detail)
            elif target and value - margin > target * (1 + self.overspend(best)):
                yield Finding("FAULT", f"the true {name} exceeds its target", detail)

    def against_wald(self, best):
        alpha, beta = self.targets
        if self.problem.horizon or alpha + beta >= 1:
            return []

        def judge(values, margins):
            most = values + margins
            shorter = most[2] < best.run_length * (1 - best.error - ROUNDING)
            if shorter and (most[:2] <= self.targets).all():
                detail = "which has α = {:.6g}, β = {:.6g}, N = {:.9g}".format(*values)
                yield Finding("FAULT", "longer than Wald's test", detail)

        wald = Rule.by_stage(np.log(beta / (1 - alpha)), np.log((1 - beta) / alpha))
        return self.confirmed([wald], judge, SIDE_EFFORT)[0]

    def refusal(self, error):
        """The findings against a refusal, and what is known of its truth."""
        message = str(error)
        if type(error).__name__ == "AccuracyError" and "verif" in message.lower():
            return [Finding("FAULT", "refused by verification")], ""
        if "identical" in message and self.problem.pair.h0 != self.problem.pair.h1:
            return [Finding("FAULT", "hypotheses that differ are called identical")], ""
        claim = re.search(r"\bno ((?:\w+ )?)test\b(?![^.;]*\bfound)", message, re.IGNORECASE)
        if not claim:
            return [], ""
        exists = self.a_test_exists(may_draw="deterministic" not in claim[1])
        if exists:
            return [Finding("FAULT", "a test exists where none is said to")], ""
        return [], "could not tell" if exists is None else "shown to be true"

    def a_test_exists(self, may_draw):
        """Whether some test meets the targets, or None if that cannot be told.

        By Neyman and Pearson's lemma, none does better than a threshold on the LLR at the horizon.
        """
        if not self.problem.horizon:
            return True  # every pair that is drawn can be told apart in the end
        if isinstance(self.model, GaussianShift):
            reach = self.model.shift * self.problem.horizon**0.5
            return bool(reach >= -special.ndtri(self.targets).sum())
        ends = [np.log(self.problem.beta), -np.log(self.problem.alpha)]
        sides = {}  # the errors of the nearest test that misses α alone, and β alone
        for _ in range(BISECTIONS):
            threshold = np.mean(ends)
            values, margins = self.fixed_sample(threshold)[:2]
            most, least = (values[:2] + margins[:2]), (values[:2] - margins[:2])
            if (most <= self.targets).all():
                return True
            if (least > self.targets).all():
                return False
            if not (least > self.targets).any():
                return None
            missed = int(least[1] > self.targets[1])
            ends[missed], sides[missed] = threshold, most
        if may_draw and len(sides) == 2:
            share = (sides[0][0] - self.targets[0]) / (sides[0][0] - sides[1][0])
            if share <= 1 and (1 - share) * sides[0][1] + share * sides[1][1] <= self.targets[1]:
                return True
        return None

    def fixed_sample(self, threshold):
        """The figures of the test that compares the LLR with `threshold` at the horizon."""
        # It stops sooner only so far out that its errors change by 1e-8 of the targets.
        far, waits = np.log(1e-8 * self.targets), self.problem.horizon - 1
        rule = Rule.by_stage([far[1]] * waits + [threshold], [-far[0]] * waits + [threshold])
        figures = self.measure([rule], SIDE_EFFORT)
        if figures.unseen is None:
            return figures
        return Figures(figures.values, figures.margins + figures.unseen, figures.method)
