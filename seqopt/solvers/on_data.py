"""Whether rules that do what the duals say on the block's chain also do so on data."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.base.errors import InputError, TooLargeError
from seqopt.discretization.grid import FixedGrid
from seqopt.discretization.lattice import lattice_of
from seqopt.runtime.rule import Rule
from seqopt.solvers.diagnostics import Diagnostics, smears_atoms
from seqopt.solvers.rules import policy_of
from seqopt.stopping import PolicyValue


def check_as_run(
    found: Diagnostics, weights: tuple[float, ...], rules: tuple[Rule, ...], own_losses: bool
) -> None:
    """On data, a test begins with its kernel's first step, and errs by its kernel's z0 and z1.

    Raises if that changes its figures. With `own_losses`, those need not be error probabilities.
    """
    posed, source = found.posed, found.posed.source
    if source is None or not posed.moves_as_source:
        return
    if not own_losses:
        _check_losses(found, np.array([source.z0, source.z1]))
    if posed.starts_as_source:
        return
    policies = [policy_of(found, rule) for rule in rules]
    ours, theirs = (
        np.tensordot(weights, [problem.follow(policy) for policy in policies], 1)
        for problem in (posed.problem, replace(posed.problem, start=source.start))
    )
    claimed = np.append(posed.observations(ours[0]), _errors(found, ours))
    real = np.append(source.first + source.later_observations(theirs[0]), _errors(found, theirs))
    misses = np.abs(real - claimed) / np.maximum(real, claimed).clip(tuning.TINY)
    if misses[worst := misses.argmax()] > tuning.SAME_FIGURES:
        name = ("run length", "alpha", "beta")[worst]
        raise InputError(
            "This solution has no Test: the block's `start` and `first` are not its kernel's first "
            f"step, with which a Test begins. Its {name} would be {real[worst]:.4g}, not "
            f"{claimed[worst]:.4g}. Use kernel.start, or begin at LLR 0 with first=0; for a pilot "
            "group, discretize with looks=Looks(first=…). The policy is in diagnostics.actions."
        )


def _check_losses(found: Diagnostics, z: Array) -> None:
    """Each loss must come to the error's probability, or be that in other units."""
    posed, losses = found.posed, (found.kernel.z0, found.kernel.z1)
    errors = _errors(found, found.duals)
    for side, (name, claimed) in enumerate([("alpha", found.alpha), ("beta", found.beta)]):
        allowed = posed.problem.allowed[posed.own_actions[1 + side]]
        scaled = posed.loss_factors[side] * z[side, allowed]
        in_units = np.allclose(losses[side][allowed], scaled, rtol=tuning.SAME_FIGURES, atol=0)
        if not in_units and abs(claimed - errors[side]) > tuning.SAME_FIGURES * claimed:
            raise InputError(
                f"This solution has no Test with the diagnostics' errors: the loss for {name} is "
                f"not its kernel's z{side}, so {name} would be {errors[side]:.4g}, not "
                f"{claimed:.4g}. Take the losses from the kernel that gives the moves. If other "
                "losses are meant, solution.test_for(hypotheses) gives the test."
            )


def smearing_warning(found: Diagnostics, rule: Rule) -> str | None:
    """If a grid stands for discrete data, and the rule's errors on their own lattice differ.

    On a grid no rule is drawn, so there is only one.
    """
    source = found.posed.source
    if source is None or source.space is None or not smears_atoms(source):
        return None
    space, tables = source.space, np.array([rule.lower, rule.upper])
    ends = np.array([tables.min(), tables.max()]).clip(source.llr.min(), source.llr.max())
    ends += space.walk.spread * np.array([-1, 1])
    with suppress(TooLargeError):  # the diagnostics' own warning stands
        lattice = lattice_of(space.walk, tuple(ends.tolist()), (0.0, 0.0), space.stages)
        if not lattice.complete:
            return None
        panels = tuning.ROUGH_PANELS
        exact = FixedGrid(space.walk, space.layers, space.stages, lattice, ends, 2, panels).space()
        opening = exact.opening.masses(rule)[0]
        real = PolicyValue(exact.problem, exact.policy(rule), opening).figures[1:]
        claimed = _errors(found, found.duals)
        sizes = np.maximum(claimed, found.posed.targets[:2] / found.posed.loss_factors)
        if (np.abs(real - claimed) > tuning.TEST_TOLERANCE * sizes).any():
            return (
                f"On its discrete data this test has alpha = {real[0]:.3g} and beta = "
                f"{real[1]:.3g}, not the grid's {claimed[0]:.3g} and {claimed[1]:.3g}. Leave the "
                "grid out, so that the LP follows the LLRs that the data can take."
            )
    return None


def _errors(found: Diagnostics, visits: Array) -> Array:
    """α and β by the likelihood ratios of the block's kernel, whatever its losses are."""
    source = found.posed.source
    assert source is not None
    return (visits[found.posed.own_actions[1:]] * [source.z0, source.z1]).sum(axis=1)
