"""The experiments of Fauß and Zoubir (2015), section 5."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from seqopt.analysis.fredholm import Evaluator
from seqopt.analysis.simulation import simulate
from seqopt.base.checks import Pair, Progress
from seqopt.base.errors import AccuracyError
from seqopt.base.table import Table
from seqopt.base.threads import one_thread
from seqopt.designs.design import Design
from seqopt.designs.pipeline import design
from seqopt.designs.shifting import shift_to_targets
from seqopt.discretization.resolution import Resolution
from seqopt.discretization.span import Specification
from seqopt.runtime.rule import Rule
from seqopt.runtime.test import Test, wald
from seqopt.studies.cases import example

MODELS = ("iid", "markov", "ar1")
TARGETS = ((0.1, 0.1), (0.05, 0.05), (0.01, 0.01), (0.1, 0.01), (0.01, 0.1))
# The errors that the paper simulated for Wald's AR(1) test at targets 0.1.
WALD_ERRORS = (0.0410, 0.0535)


@dataclass(frozen=True)
class Results:
    tables: dict[str, Table]
    designs: dict[tuple[str, Pair], Design]


@one_thread()
def reproduce(runs: int, seed: int, progress: Progress) -> Results:
    rng = np.random.default_rng(seed)
    rows: dict[str, list[dict[str, Any]]] = {}
    designs = {}
    total = len(MODELS) * len(TARGETS) + 2
    for count, (name, (alpha, beta)) in enumerate(itertools.product(MODELS, TARGETS)):
        progress("Reproducing the paper", count, total)
        model = example(name)
        best = designs[name, (alpha, beta)] = design(model, alpha=alpha, beta=beta)
        head = {"target_alpha": alpha, "target_beta": beta}
        optimal = _simulated(best.test, runs, rng) | {"expected_run_length": best.run_length}
        rival = _simulated(wald(model, alpha=alpha, beta=beta), runs, rng)
        rival["optimal_over_wald"] = optimal["run_length"] / rival["run_length"]
        rows.setdefault(f"{name}_optimal", []).append(head | optimal)
        rows.setdefault(f"{name}_wald", []).append(head | rival)
    tables = {name: Table(found) for name, found in rows.items()}
    progress("Reproducing the paper", total - 2, total)
    tables["ar1_equal_errors"] = _equal_errors(tables["ar1_wald"][0])
    progress("Reproducing the paper", total - 1, total)
    tables["ar1_polynomial"] = _polynomials(designs["ar1", (0.05, 0.05)])
    progress("Reproducing the paper", total, total)
    return Results(tables, designs)


def _simulated(test: Test, runs: int, rng: np.random.Generator) -> dict[str, float]:
    states, row = test.procedure.rules[0].states, {}
    if len(states) <= 2:
        for state in states:
            suffix = f"_{state:g}" if len(states) > 1 else ""
            row["lower" + suffix], row["upper" + suffix] = test.thresholds(state)
    h0, h1 = (simulate(test, under, runs, rng) for under in ("h0", "h1"))
    return row | {
        "alpha": h0.accept_h1,
        "alpha_se": h0.accept_h1_se,
        "beta": h1.accept_h0,
        "beta_se": h1.accept_h0_se,
        "run_length": h0.run_length,
        "run_length_se": h0.run_length_se,
    }


def _equal_errors(rival: dict[str, float]) -> Table:
    """The paper's 7.45 against 7.73, and constant thresholds that really have those errors."""
    best = design(example("ar1"), alpha=WALD_ERRORS[0], beta=WALD_ERRORS[1])
    evaluator = _evaluator(best)
    constant = _shifted(evaluator, Rule.constant(-2.2, 2.2), WALD_ERRORS)[1]
    names = "alpha", "beta", "run_length"
    return Table([
        {"test": "optimal", **{name: getattr(best, name) for name in names}, "paper": 7.45},
        {"test": "constant thresholds", **constant},
        {"test": "Wald at 0.1, simulated", **{name: rival[name] for name in names}, "paper": 7.73},
    ])  # fmt: skip


def _polynomials(best: Design) -> Table:
    """Fit even polynomials to the thresholds, shift them to the same errors, and see the loss."""
    targets, evaluator = (best.alpha, best.beta), _evaluator(best)
    rule = best.test.procedure.rules[0]
    x = rule.states
    exact = _shifted(evaluator, rule, targets)[1]
    rows = [{"degree": "exact", **exact, "loss": 0.0}]
    for degree in 0, 2, 4:
        # Weighted by the density of x under H0, and fitted where the grid does not cap them.
        near = np.abs(x) < 2.5
        fits = [
            Polynomial.fit(
                x[near] ** 2, side.ravel()[near], degree // 2, w=np.exp(-(x[near] ** 2) / 4)
            ).convert()
            for side in (rule.lower, rule.upper)
        ]
        lower, upper = (fit(x.clip(-3, 3) ** 2).reshape(1, -1, 1) for fit in fits)
        moved, figures = _shifted(evaluator, Rule(lower, upper, x), targets)
        row = {
            "degree": str(degree),
            **figures,
            "loss": figures["run_length"] / exact["run_length"] - 1,
        }
        for name, fit in zip(("lower", "upper"), fits, strict=True):
            fit.coef[0] = moved.at(1, 0.0, 0.0)[name == "upper"]
            row[name] = " ".join(
                f"{c:+.4f}{power}" for c, power in zip(fit.coef, ("", " x^2", " x^4"), strict=False)
            )
        rows.append(row)
    return Table(rows)


def _evaluator(best: Design) -> Evaluator:
    """One that is accurate for the design's rule, and so for its rivals."""
    rule = best.test.procedure.rules[0]
    wanted = Specification.of(best.test.hypotheses, best.alpha, best.beta, "h0", None)
    span = replace(wanted.span(), llr=(rule.lower.min() - 1, rule.upper.max()), folded=True)
    return Evaluator(Resolution(span)).refined([(1.0, rule)])[0]


def _shifted(evaluator: Evaluator, rule: Rule, targets: Pair) -> tuple[Rule, dict[str, float]]:
    found = shift_to_targets(evaluator, rule, np.array(targets))
    if found is None:
        raise AccuracyError("No shift of these thresholds meets the targets. Please report this.")
    run_length, alpha, beta = evaluator.figures([(1.0, found[0])]).tolist()
    return found[0], {"alpha": alpha, "beta": beta, "run_length": run_length}
