"""The sequential test as users hold it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike
from seqopt.base.table import listing
from seqopt.models.hypotheses import Hypotheses, as_pair
from seqopt.models.pairs import as_pairs, is_pair
from seqopt.runtime import storage
from seqopt.runtime.entries import intact
from seqopt.runtime.looks import EVERY_OBSERVATION, MAX_OBSERVATIONS, Looks, Schedule
from seqopt.runtime.monitor import Monitor, Outcome
from seqopt.runtime.pair_monitor import PairMonitor
from seqopt.runtime.plans import own_rule
from seqopt.runtime.procedure import Drawn, Procedure
from seqopt.runtime.rule import Rule, wald_thresholds
from seqopt.runtime.selection import Selection
from seqopt.runtime.selection_monitor import SelectionMonitor

if TYPE_CHECKING:
    from seqopt.analysis.tables import Plan


class Test:
    """A sequential test, which takes observations until it can decide.

    A test of two hypotheses goes on while the log-likelihood ratio (LLR) stays between two
    thresholds. `design`, `wald` and `load` make tests. Call this class for a plan of your own.

    Parameters
    ----------
    hypotheses : Hypotheses
        The two hypotheses.
    lower, upper : float or array
        One pair of thresholds for all looks, or one for each. -inf and inf mean never.
    states : array, optional
        For thresholds that vary with the hypotheses' state: the states, in increasing order, to
        which the last axis of `lower` and `upper` belongs.
    looks : list of int, or Looks, optional
        The numbers of observations at which the test may stop; by default, all. A run that is
        still open at the last look is undecided.
    scale : {"llr", "total", "z"}, default "llr"
        What the thresholds bound: the LLR, the sum of the observations, or its z score under H0.
        A look stops the test where that value is at most `lower` or at least `upper`.

    Examples
    --------
    Simon's plan gives up if at most 3 of 13 patients respond, and succeeds if 13 of 43 do.

    >>> import seqopt
    >>> from scipy.stats import bernoulli
    >>> model = seqopt.Hypotheses(bernoulli(0.2), bernoulli(0.4))
    >>> simon = seqopt.Test(model, [3, 12], [float("inf"), 13], looks=[13, 43], scale="total")
    >>> simon.start().update_total(13, 3).decision
    'h0'
    >>> round(simon.table()["alpha_spent"][-1], 4)
    0.0496
    """

    __test__ = False  # not a pytest class

    def __init__(
        self,
        hypotheses: Hypotheses,
        lower: Any,
        upper: Any,
        *,
        states: Any = None,
        looks: Any = None,
        scale: str = "llr",
    ) -> None:
        if isinstance(looks, Looks) and looks.inflation is not None:
            raise InputError("inflation needs a design's targets. List the looks of your plan.")
        schedule = EVERY_OBSERVATION if looks is None else Schedule.of(looks)
        rule = own_rule(
            as_pair(hypotheses, "Test(lower, upper)"), lower, upper, states, schedule, scale
        )
        self.drawn: Drawn[Any] = Procedure(hypotheses, (rule,), looks=schedule)
        self.recorded: Mapping[str, Any] = {}

    @classmethod
    def from_procedure(
        cls, procedure: Drawn[Any], figures: Mapping[str, Any] | None = None
    ) -> "Test":
        test = cls.__new__(cls)
        test.drawn, test.recorded = procedure, figures or {}
        return test

    @property
    def procedure(self) -> Procedure:
        """Internal: `drawn`, for whatever needs a pair of thresholds."""
        if not isinstance(self.drawn, Procedure):
            raise self.hypotheses.needs_two("thresholds", "Use test.table() or plots.regions.")
        return self.drawn

    @property
    def selection(self) -> Selection:
        """Internal: `drawn`, for whatever needs regions."""
        if not isinstance(self.drawn, Selection):
            raise InputError("A test of two hypotheses has thresholds. Use plots.thresholds.")
        return self.drawn

    @property
    def hypotheses(self) -> Hypotheses:
        """The `Hypotheses` among which the test decides."""
        return self.drawn.hypotheses

    @property
    def figures(self) -> dict[str, Any]:
        """The targets and achieved figures that were recorded when the test was made."""
        return dict(self.recorded)

    @property
    def horizon(self) -> int | None:
        """An observation by which every run has ended, or None."""
        return self.drawn.horizon

    @property
    def looks(self) -> "tuple[int, ...] | Looks | None":
        """The n of each look if they end, else their pattern; None if no looks were given."""
        return self.drawn.looks.given_as()

    @property
    def randomized(self) -> bool:
        """Whether a run makes a random draw, which `seed` fixes."""
        return self.drawn.randomized

    def thresholds(self, state: Any = None, n: Any = None, *, clock: Any = None) -> tuple[Any, Any]:
        """Return the (lower, upper) thresholds of the LLR, for a test of two hypotheses.

        Give each argument that they depend on; any may be an array. Between looks they are
        infinite. A test that draws among rules gives those of its likeliest rule.

        Parameters
        ----------
        state : float or tuple, optional
            The hypotheses' state after the observation. A state of two numbers is a tuple.
        n : int, optional
            The number of observations so far.
        clock : float, optional
            The second statistic that some tests keep, if they were designed `under` a process that
            is neither hypothesis. A monitor tracks it for you.
        """
        rule, looks = self.procedure.rules[0], self.procedure.looks
        model, given = self.procedure.model, {}
        two_numbers = is_pair(model.carrier.start if model and model.carrier else rule.states)
        for name, value, size in zip(
            ("n", "state", "clock"), (n, state, clock), rule.lower.shape, strict=True
        ):
            if value is None and size > 1:
                raise InputError(f"This test's thresholds depend on {name}. Pass {name}=….")
            read = as_pairs if name == "state" and two_numbers else checks.floats
            given[name] = np.ones(()) if value is None else read(name, value)
        if (given["n"] < 1).any() or (given["n"] % 1).any():
            raise InputError(f"n counts observations from 1; got {shown(n)}.")
        if state is not None and model and model.carrier:
            model.carrier.check(given["state"])
        count = model and model.carrier and model.carrier.state_count
        if count and state is not None and not np.isin(given["state"], range(count)).all():
            raise InputError(f"The chain's states are 0 to {count - 1}; got {shown(state)}.")
        try:
            stage, states, clocks = np.broadcast_arrays(*given.values())
        except ValueError:
            raise InputError("state, n and clock must have shapes that broadcast.") from None
        stage = np.minimum(stage, looks.last or MAX_OBSERVATIONS).astype(np.int64)
        pair = rule.at(np.maximum(looks.taken(stage), 1), states, clocks)
        if n is not None:
            due = looks.has(stage)
            pair = np.where(due, pair[0], -np.inf), np.where(due, pair[1], np.inf)
        lower, upper = (np.full(stage.shape, side) if stage.ndim else float(side) for side in pair)
        return lower, upper

    def table(self, last: int | None = None) -> "Plan":
        """Return a `Table` of the test's bounds and its chances of stopping, look by look.

        The table's `notes` say how to run the test from it by hand.

        Parameters
        ----------
        last : int, optional
            The last n to list. By default, all looks; or if they never end, those that runs reach.
        """
        from seqopt.analysis.tables import table_of  # running a test needs none of the numerics

        return table_of(self.drawn, last)

    def start(self, seed: Any = None) -> Monitor:
        """Begin a run, and return the `Monitor` that takes its observations one at a time.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            It fixes the draw of a `randomized` test. Other tests do not use it.
        """
        return _monitor(self.drawn, self.recorded, seed)

    def run(self, observations: Iterable[Any], seed: Any = None) -> Outcome:
        """Run the test on data, and return the `Outcome`.

        Parameters
        ----------
        observations : iterable
            The observations, in order. Reading stops when the test ends. If they run out
            first, the decision is None.
        seed : int or numpy.random.Generator, optional
            It fixes the draw of a `randomized` test. Other tests do not use it.
        """
        return self.start(seed).run(observations)

    def save(self, path: PathLike) -> None:
        """Write the test as JSON, for `seqopt.load`.

        Parameters
        ----------
        path : str or Path
            The file, which is written whole or not at all.
        """
        storage.write(path, self.drawn, self.recorded)

    def outline(self) -> str:
        if isinstance(self.drawn, Selection):
            return "of regions"
        rule = self.procedure.rules[0]
        axes = zip(("n", "state", "clock"), rule.lower.shape, strict=True)
        if varying := [name for name, size in axes if size > 1]:
            return "vary with " + " and ".join(varying)
        return "({:.6g}, {:.6g})".format(*self.thresholds())

    def __repr__(self) -> str:
        looks = "" if self.looks is None else f", looks at {self.drawn.looks}"
        return f"Test({self.drawn.model}, thresholds {self.outline()}{looks})"

    def _repr_html_(self) -> str:
        head = {"model": repr(self.drawn.model), "thresholds": self.outline()}
        head |= {} if self.looks is None else {"looks": str(self.drawn.looks)}
        return listing(head | self.figures)._repr_html_()


def _monitor(drawn: Any, figures: Mapping[str, Any], seed: Any = None) -> Monitor:
    return (SelectionMonitor if isinstance(drawn, Selection) else PairMonitor)(drawn, figures, seed)


def as_test(test: Any) -> Test:
    if not isinstance(test, Test):
        raise InputError(f"Expected a Test, such as design(…).test, not {shown(test)}.")
    return test


def wald(model: Hypotheses, *, alpha: float, beta: float) -> Test:
    """Make Wald's sequential probability ratio test, the classic rival of a design.

    Its thresholds on the log-likelihood ratio are log(β / (1 − α)) and log((1 − β) / α). They are
    approximations: the true errors are usually below the targets, and the test longer than needed.

    Parameters
    ----------
    model : Hypotheses
        The two hypotheses.
    alpha, beta : float
        The targets for the probability of deciding H1 when H0 holds, and H0 when H1 holds. Their
        sum must be below 1.

    Returns
    -------
    Test

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> [round(threshold, 3) for threshold in test.thresholds()]  # ±log 19
    [-2.944, 2.944]
    """
    alpha, beta = checks.targets(alpha, beta)
    if alpha + beta >= 1:
        raise InputError("Wald's thresholds cross unless alpha + beta < 1. Lower the targets.")
    rule = Rule.constant(*wald_thresholds(alpha, beta))
    return Test.from_procedure(
        Procedure(as_pair(model, "wald"), (rule,)), {"target_alpha": alpha, "target_beta": beta}
    )


def load(path: PathLike, hypotheses: Hypotheses | None = None, *, under: Any = None) -> Test:
    """Read a test that `Test.save` wrote.

    Parameters
    ----------
    path : str or Path
        The file.
    hypotheses : Hypotheses, optional
        The test's hypotheses. Pass them if they have a class of your own, which no file can hold.
    under : process, optional
        Likewise, the process of your own under which the test was designed.

    Returns
    -------
    Test

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> test.save("test.json")
    >>> seqopt.load("test.json").thresholds() == test.thresholds()
    True
    """
    procedure, figures, _ = storage.read(path, hypotheses, under)
    return Test.from_procedure(procedure, figures)


def resume(path: PathLike, hypotheses: Hypotheses | None = None, *, under: Any = None) -> Monitor:
    """Read a run that `Monitor.save` wrote, so that it can go on where it stopped.

    Parameters
    ----------
    path : str or Path
        The file.
    hypotheses, under : optional
        As in `load`, they are needed only for classes of your own.

    Returns
    -------
    Monitor

    Examples
    --------
    >>> import seqopt
    >>> test = seqopt.wald(seqopt.examples.iid(), alpha=0.05, beta=0.05)
    >>> monitor = test.start()
    >>> monitor.update(1.5).n
    1
    >>> monitor.save("run.json")
    >>> seqopt.resume("run.json").update(2.5)
    Outcome(decision='h1', n=2, llr=3.0)
    """
    procedure, figures, position = storage.read(path, hypotheses, under)
    if position is None:
        raise InputError(f"{path} holds a test but no run. Use seqopt.load(path).start().")
    monitor = _monitor(procedure, figures)
    with intact(path):
        monitor.restore(position)
    return monitor
