"""Judges a design, or a refusal, through seqopt's public interface alone."""

import re
from typing import NamedTuple

import numpy as np
from scipy import special
from stress_exact import exact
from stress_models import GaussianShift
from stress_monitor import disagreements, reloaded
from stress_requests import asked_looks, last_look, sources_of
from stress_rules import Figures, Likeliest, Rule, file_of, rules_of
from stress_simulation import TooLongError, least_risks, simulated

import seqopt

ROUNDING = 1e-6  # relative; allowed beside the design's own `error`
OVERSPEND = 2e-9  # docs/limits.md lets a deterministic test exceed a target by 1e-9 of it
EQUAL = 2e-5  # an error this near its target equals it: the finest accuracy in docs/limits.md
NOTHING = 1e-9  # this share of a target, or of the run length, is as good as 0
FEWER_LOOKS = "this test looks every"  # the note of a test that is too long to look at every n
LONGEST_DELAY = 0.05  # of its run length; docs/limits.md has about 4% at most
SECOND_RUN = 20  # how much longer the simulation is that has to confirm a suspicion
SIDE_EFFORT = 0.25  # for a rival test, whose figures need be less precise
BISECTIONS = 16  # they part thresholds that are 1e-3 apart
PRIORS = 10  # tried for a fixed sample among more hypotheses
TILTS = np.arange(-2.0, 3)  # of the weight on α, from that at which both targets count alike
NO_SOLUTION = "shown to have no solution"


class Finding(NamedTuple):
    outcome: str  # "FAULT", or "unsettled" where the checker could not tell
    reason: str  # the same for all findings of a kind, to tally them by
    detail: str = ""


class Checker:
    """Checks one problem. `effort` scales the length of its simulations."""

    def __init__(self, problem, rng, effort=1.0):
        self.problem, self.rng, self.effort = problem, rng, effort
        self.targets, self.count = np.array(problem.targets), len(problem.targets)
        errors = ["alpha", "beta"] if self.count == 2 else [f"error {k}" for k in range(self.count)]
        self.names = [*errors, "run length"]
        self.model, self.weights = sources_of(problem)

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
        claims = np.array([*best.errors, best.run_length])
        if not np.isfinite([*claims, best.optimum, best.error, *best.multipliers]).all():
            return [Finding("FAULT", "a figure is not finite")], "not measured"
        saved = file_of(best.test)
        rules = rules_of(saved)
        self.model, self.weights = sources_of(
            self.problem, best.least_favourable, saved.get("clock")
        )
        findings = [*self.broken_promises(best, rules), *self.wrong_runs(best.test, saved, rules)]
        try:
            wrong, figures = self.confirmed(rules, lambda *found: self.wrong_figures(best, *found))
        except TooLongError:
            return [*findings, Finding("unsettled", "too long to simulate")], "not measured"
        least = NOTHING * np.append(self.targets, 1)
        *errors, length = figures.margins[: len(claims)] / np.maximum(claims, least)
        precision = f"{figures.method}: errors ±{max(errors):.0e}, N ±{length:.0e}"
        try:
            wrong += self.against_wald(best, rules[0].looks)
        except TooLongError:
            precision += ", Wald's test too long to simulate"
        return findings + wrong, precision

    @property
    def spends_targets(self):
        """Whether the errors can equal the targets, where otherwise they move in jumps."""
        laws = self.problem.laws
        return laws.smooth or (self.problem.randomize and laws.mixes)

    def overspend(self, best):
        return best.error + EQUAL if self.spends_targets else OVERSPEND

    def broken_promises(self, best, rules):
        """What is wrong with a design even if its figures are true."""
        slack, looks = best.error + ROUNDING, rules[0].looks
        # Of two targets, one can be slack only if the first look suffices. Any longer test would
        # gain by sometimes making that error there, so its multiplier cannot be 0.
        longer = best.run_length > looks.n(1) * (1 + ROUNDING)
        for k, (claim, target) in enumerate(zip(best.errors, self.targets, strict=True)):
            detail = f"{claim:.9g} for {target:g}"
            if claim > target * (1 + self.overspend(best)):
                yield Finding("FAULT", f"{self.names[k]} exceeds its target", detail)
            binds = self.spends_targets and longer and (self.count == 2 or best.multipliers[k] > 0)
            # Where data can rule a hypothesis out, a tiny error may save nothing over none at all.
            idle = claim == 0 and 0 < best.multipliers[k] * target < NOTHING * best.run_length
            if binds and not idle and claim < target * (1 - best.error - EQUAL):
                yield Finding("FAULT", f"{self.names[k]} leaves its target unspent", detail)
        if best.optimum > best.run_length * (1 + slack):
            yield Finding("FAULT", "the optimum exceeds the run length", f"{best.optimum:.9g}")
        inflated = getattr(self.problem.looks, "inflation", None)
        last = last_look(self.problem, inflated and best.summary()["fixed_sample_size"])
        longest = max(rule.horizon for rule in rules)
        if last and max(best.test.horizon or np.inf, longest) > last:
            yield Finding("FAULT", "it runs past the horizon")
        asked = asked_looks(self.problem, last)
        if self.problem.looks is None and any(FEWER_LOOKS in note for note in best.notes):
            asked = np.minimum(asked * looks.every, last or np.inf)
            if looks.every > LONGEST_DELAY * best.run_length:
                yield Finding("FAULT", "it looks far too seldom", f"every {looks.every}")
        taken = looks.n(np.arange(1, len(asked) + 1))
        if (abs(taken - asked)[np.append(0, taken[:-1]) < longest] >= 1).any():
            yield Finding("FAULT", "its looks are not those asked for", f"{looks} for {asked[:9]}")
        if len(rules) > 1 and not self.problem.randomize:
            yield Finding("FAULT", "it draws among rules without randomize=True")

    def wrong_runs(self, test, saved, rules):
        try:
            loaded = reloaded(saved, self.problem)
            found = list(disagreements(test, loaded, rules, self.model, self.rng))
        except seqopt.SeqoptError as error:
            found = [("it cannot be loaded and run", str(error))]
        return [Finding("FAULT", *each) for each in dict(found).items()]

    def wrong_figures(self, best, values, margins):
        claims = *best.errors, best.run_length
        for name, claim, value, margin, target in zip(
            self.names, claims, values, margins, (*self.targets, None), strict=False
        ):
            detail = f"{claim:.9g} with error {best.error:.1e} is {value:.9g} ± {margin:.1e}"
            allowed = (best.error + ROUNDING) * claim + NOTHING * (target or 0)
            if not abs(value - claim) <= margin + allowed:
                yield Finding("FAULT", f"{name} is wrong", detail)
            elif target and value - margin > target * (1 + self.overspend(best)):
                yield Finding("FAULT", f"the true {name} exceeds its target", detail)
        elsewhere = (values - margins)[len(claims) :].max(initial=0)
        if elsewhere > best.run_length * (1 + best.error + ROUNDING):
            yield Finding("FAULT", "a case is worse than the worst", f"{elsewhere:.9g}")

    def against_wald(self, best, looks):
        ends = self.problem.horizon or looks.last
        if ends or self.count > 2 or self.problem.under == "worst" or self.targets.sum() >= 1:
            return []
        alpha, beta = self.targets

        def judge(values, margins):
            most = values + margins
            shorter = most[2] < best.run_length * (1 - best.error - ROUNDING)
            if shorter and (most[:2] <= self.targets).all():
                detail = "which has α = {:.6g}, β = {:.6g}, N = {:.9g}".format(*values)
                yield Finding("FAULT", "longer than Wald's test", detail)

        wald = Rule.by_stage(np.log(beta / (1 - alpha)), np.log((1 - beta) / alpha), looks=looks)
        return self.confirmed([wald], judge, SIDE_EFFORT)[0]

    def refusal(self, error):
        """The findings against a refusal, and what is known of its truth."""
        message = str(error)
        if type(error).__name__ == "AccuracyError" and "verif" in message.lower():
            return [Finding("FAULT", "refused by verification")], ""
        laws = self.problem.laws.hypotheses
        if any(laws.count(law) > 1 for law in laws):
            return [], NO_SOLUTION
        if "identical" in message:
            return [Finding("FAULT", "hypotheses that differ are called identical")], ""
        claim = re.search(r"\bno ((?:\w+ )?)test\b(?![^.;]*\b(found|calibrated))", message, re.I)
        exists = self.a_test_exists(may_draw=not claim or "deterministic" not in claim[1])
        if exists and claim:
            return [Finding("FAULT", "a test exists where none is said to")], ""
        return [], {True: "a test exists", False: NO_SOLUTION, None: "could not tell"}[exists]

    def a_test_exists(self, may_draw):
        """Whether some test meets the targets, or None if that cannot be told.

        By Neyman and Pearson's lemma, none does better than a threshold on the LLR at the horizon.
        """
        if not (last := last_look(self.problem)):
            # All that is drawn can be told apart in the end, and no inflation is below 1.
            return True if may_draw or not getattr(self.problem.looks, "inflation", None) else None
        if self.count > 2:
            return self.a_selection_exists(last)
        if isinstance(self.model, GaussianShift):
            return bool(self.model.shift * last**0.5 >= -special.ndtri(self.targets).sum())
        exists = self.a_fixed_sample_exists(last, may_draw)
        return False if exists is None and self.is_too_risky(last) else exists

    def is_too_risky(self, last):
        """Whether every test has a larger weighted sum of errors than the targets have."""
        alpha, beta = self.targets
        thresholds = np.log(beta / alpha) + TILTS
        risks = least_risks(self.model, last, thresholds, self.rng)
        return bool((risks > np.exp(thresholds) * alpha + beta).any())

    def a_fixed_sample_exists(self, last, may_draw):
        ends = [np.log(self.targets[1]), -np.log(self.targets[0])]
        sides = {}  # the errors of the nearest test that misses α alone, and β alone
        for _ in range(BISECTIONS):
            threshold = np.mean(ends)
            values, margins = self.surely(self.fixed_sample(threshold, last))[:2]
            most, least = (values[:2] + margins[:2]), (values[:2] - margins[:2])
            if (most <= self.targets).all():
                return True
            if (least - self.targets) @ [np.exp(threshold), 1] > 0:  # this rule minimises that sum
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

    def a_selection_exists(self, last):
        """No test has a lower mean error under a prior than Bayes's rule for the whole sample."""
        prior = 1 / self.targets
        for _ in range(PRIORS):
            figures = self.surely(Likeliest(prior, last))
            errors, margins = figures.values[: self.count], figures.margins[: self.count]
            if (errors + margins <= self.targets).all():
                return True
            if prior @ (errors - margins) > prior @ self.targets:
                return False
            prior = prior * (errors / self.targets).clip(1 / np.e, np.e)
        return None

    def fixed_sample(self, threshold, last):
        """The rule that compares the LLR with `threshold` after `last` observations."""
        # It stops sooner only so far out that its errors change by 1e-8 of the targets.
        far, waits = np.log(1e-8 * self.targets), last - 1
        return Rule.by_stage([far[1]] * waits + [threshold], [-far[0]] * waits + [threshold])

    def surely(self, rule):
        """A rival's figures, with margins that allow for outcomes too rare to have been seen."""
        figures = self.measure([rule], SIDE_EFFORT)
        if figures.unseen is None:
            return figures
        return Figures(figures.values, figures.margins + figures.unseen, figures.method)
