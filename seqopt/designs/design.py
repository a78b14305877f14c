"""A finished design: a test, its figures, and its report."""

from dataclasses import dataclass
from typing import Any

from seqopt.base.table import listing
from seqopt.runtime.test import Test
from seqopt.solvers.solution import Solution

SHORT_ROWS = 13  # of the plan in a report


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """What `design` returns: a test, and the figures that say how good it is.

    Print it to read its report. `alpha`, `beta`, `lower_bound`, `gap` and `least_favourable` are
    properties, with their own descriptions.

    Attributes
    ----------
    test : Test
        The test, ready to run or to save.
    errors : tuple of float
        The test's probability of a wrong decision under each hypothesis.
    run_length : float
        Its mean number of observations, if the data follow the design's `under`.
    error : float
        An estimate of the relative numerical error in `errors` and `run_length`.
    optimum : float
        The best estimate of the least run length that any test has at the targets. `run_length`
        can be longer, as for a deterministic test on discrete data; see `notes`.
    multipliers : tuple of float
        The paper's λ for each hypothesis: the observations saved per unit of error allowed.
    solution : Solution
        The solution of the linear program, on its grid, before the test was calibrated.
    notes : list of str
        Whatever else you should know about this design.

    Examples
    --------
    >>> import seqopt
    >>> best = seqopt.design(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> round(best.alpha, 4), round(best.run_length, 2), round(best.lower_bound, 2)
    (0.05, 5.57, 5.57)
    >>> best.summary()["fixed_sample_size"]
    11
    """

    test: Test
    errors: tuple[float, ...]
    run_length: float
    multipliers: tuple[float, ...]
    solution: Solution
    optimum: float
    error: float
    notes: list[str]
    _verified: str

    @property
    def alpha(self) -> float:
        """The probability that the test decides H1 when H0 holds, for two hypotheses."""
        return self._of_two("alpha")[0]

    @property
    def beta(self) -> float:
        """The probability that the test decides H0 when H1 holds, for two hypotheses."""
        return self._of_two("beta")[1]

    @property
    def least_favourable(self) -> float | None:
        """The parameter at which runs are longest on average, or None unless `under="worst"`."""
        return self.test.figures.get("least_favourable")

    @property
    def lower_bound(self) -> float:
        """A run length that no test within the targets can beat, by LP duality.

        It is computed on first use, and the report says where it is an estimate. For an
        uncalibrated design, the targets are the errors that its test has.
        """
        raise NotImplementedError

    @property
    def gap(self) -> float:
        """By how much `run_length` exceeds `lower_bound`, relative to it."""
        return self.run_length / self.lower_bound - 1

    def summary(self) -> dict[str, Any]:
        """Return the report's figures as a dictionary. One that cannot be had is None."""
        return dict(self._summary)

    def report(self) -> str:
        """Return the thresholds, errors, run lengths, multipliers and savings, as text."""
        figures = repr(listing(self._lines())).partition("\n")[2]
        return "\n\n".join([figures, *self._parts(), *self.notes])

    def __str__(self) -> str:
        return self.report()

    def __repr__(self) -> str:
        errors = ", ".join(f"{error:.6g}" for error in self.errors)
        errors = (
            "alpha={:.6g}, beta={:.6g}".format(*self.errors)
            if len(self.errors) == 2
            else f"errors=({errors})"
        )
        return (
            f"Design(run_length={self.run_length:.6g}, {errors}, solver={self.solution.solver!r})"
        )

    def _repr_html_(self) -> str:
        notes = {f"note {i}": text for i, text in enumerate(self.notes, 1)}
        return listing(self._lines() | notes)._repr_html_()

    @property
    def _summary(self) -> dict[str, Any]:
        raise NotImplementedError

    def _lines(self) -> dict[str, Any]:
        """The report's figures, as text."""
        raise NotImplementedError

    def _parts(self) -> list[str]:
        """What the report shows of the plan."""
        raise NotImplementedError

    def _of_two(self, name: str) -> tuple[float, ...]:
        if len(self.errors) > 2:
            raise self.test.hypotheses.needs_two(name, "Use errors, which has one for each.")
        return self.errors

    def _common_summary(self) -> dict[str, Any]:
        looks = self.test.drawn.looks
        return {
            "model": repr(self.test.hypotheses),
            **self.test.figures,
            **({"looks": str(looks)} if looks.grouped else {}),
            "optimum": self.optimum,
            "error": self.error,
            "longest_run": self.test.horizon,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "solver": self.solution.solver,
            "grid_points": len(self.solution.rho),
            "lp_objective": self.solution.objective,
            "verified": self._verified,
            "notes": list(self.notes),
        }

    def _last_lines(self) -> dict[str, str]:
        points, solution = len(self.solution.rho), self.solution
        lp = f"{solution.objective:.6g} on {points:,} points, by {solution.solver}"
        return {"LP": lp, "verified": self._verified}


def saving(length: float | None, share: float | None) -> str:
    """How a design compares with a rival of this run length."""
    if length is None or share is None:
        return "not known"
    verb = "saves" if share >= 0 else "is longer by"
    return f"{length:.6g} observations; this test {verb} {abs(share):.1%}"
