"""A user's own thresholds as a rule, and a rule's thresholds in the user's own units."""

from typing import Any

import numpy as np

from seqopt.base import checks
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.models.hypotheses import Hypotheses
from seqopt.models.pairs import is_pair
from seqopt.models.totals import Total, total_of
from seqopt.runtime.looks import Schedule
from seqopt.runtime.rule import TIE, Rule

SCALES = "llr", "total", "z"
NO_TOTAL = (
    "This test cannot go by the total of the observations. A total is enough for a Bernoulli, "
    "binomial, Poisson, exponential or Gaussian mean, under a process of that family; among three "
    "or more hypotheses, only if no value rules one out."
)


def own_rule(
    model: Hypotheses, lower: Any, upper: Any, states: Any, looks: Schedule, scale: Any
) -> Rule:
    if states is not None and model.carrier is None:
        raise InputError("These hypotheses have no state. Leave states out.")
    if states is not None and model.carrier and is_pair(model.carrier.start):
        raise InputError(
            "These hypotheses' state is two numbers, and a plan of your own can vary with one at "
            "most. Leave states out."
        )
    nodes = np.zeros(1) if states is None else checks.increasing("states", states)
    given = {"lower": lower, "upper": upper}
    tables = [_table(name, values, states, len(nodes), looks) for name, values in given.items()]
    lower, upper = map(np.array, np.broadcast_arrays(*tables))
    rule = Rule(lower, upper, nodes)
    if looks.last is None and np.isinf([rule.lower, rule.upper]).all():
        raise InputError("Both thresholds are infinite, so the test never decides. Give one.")
    if (total := total_for(scale, None if scale == "llr" else total_of(model))) is None:
        return rule
    if looks.count is None or total.decisive:
        reason = "looks that end, such as looks=[10, 20, 30]"
        reason = "that no value rules a hypothesis out" if total.decisive else reason
        raise InputError(f"scale={scale!r} needs {reason}. Or give the thresholds as LLRs.")
    n = looks.n_until(looks.count)[:, None, None]
    sides = np.broadcast_arrays(rule.lower, rule.upper, n)[:2]
    return _from_totals(
        total, n, *(total.at_z(n, side) if scale == "z" else side for side in sides)
    )


def total_for(scale: Any, total: Total | None) -> Total | None:
    """The total that `scale` speaks of, or None for the LLR."""
    if not isinstance(scale, str) or scale not in SCALES:
        raise InputError(f'scale must be "llr", "total" or "z", not {shown(scale)}.')
    if scale == "total" and total is None:
        raise InputError(f'{NO_TOTAL} Use scale="llr".')
    if scale == "z" and not (total and total.normal):
        raise InputError('Only a test of a Gaussian mean has z scores. Use scale="llr".')
    return None if scale == "llr" else total


def on_scale(total: Total | None, scale: str, n: Any, llr: Any) -> Any:
    """An LLR after n observations as a total or a z score; or as it is, without a `total`."""
    if total is None:
        return llr
    return total.z(n, total.at(n, llr)) if scale == "z" else total.at(n, llr)


def deciding_totals(total: Total, n: Any, lower: Any, upper: Any) -> tuple[Array, Array]:
    """The totals from which on a look decides for H0, and for H1. Infinite if none does."""
    accept, reject = total.at(n, lower), total.at(n, upper)
    if total.unit:
        reject = total.beyond(n, upper - TIE, 1)
        accept = total.beyond(n, np.minimum(lower + TIE, upper - 2 * TIE), -1)
    sign, (least, most) = np.sign(total.slope), (n * end for end in total.support)
    towards_h0, towards_h1 = (least, most)[:: int(sign)]
    slack = total.unit / 2
    with np.errstate(invalid="ignore"):  # where a bound and the support are both infinite
        accept = np.where(sign * (towards_h0 - accept) > slack, -sign * np.inf, accept)
        reject = np.where(sign * (reject - towards_h1) > slack, sign * np.inf, reject)
    return accept, reject


def _table(name: str, values: Any, states: Any, width: int, looks: Schedule) -> Array:
    """Thresholds as [look, state, 1], with one row if they hold at all looks."""
    table = checks.floats(name, values, infinite=True)
    if table.size == width:
        return table.reshape(1, width, 1)
    if table.shape == ((looks.count,) if states is None else (looks.count, width)):
        return table.reshape(-1, width, 1)
    if states is not None:
        wanted = f"one for each of the {width} states, or a row of those for each look"
    elif looks.count is None:
        wanted = "one for all, unless you list the looks or states at which each holds"
    else:
        wanted = f"one for all, or one for each of the {looks.count} looks"
    raise InputError(
        f"{name} has {table.size} thresholds. Give one lower and one upper threshold for each "
        f"state and look: {wanted}."
    )


def _from_totals(total: Total, n: Array, low: Array, high: Array) -> Rule:
    """The rule that stops where the total is at most `low` or at least `high`."""
    if total.unit:  # halfway to the next count, where rounding cannot decide
        origin = n * total.anchor
        low = origin + (np.floor((low - origin) / total.unit + TIE) + 0.5) * total.unit
        high = origin + (np.ceil((high - origin) / total.unit - TIE) - 0.5) * total.unit
    at_low, at_high = (
        n * total.at_anchor + total.slope * (t - n * total.anchor) for t in (low, high)
    )
    lower, upper = (at_low, at_high) if total.slope > 0 else (at_high, at_low)
    return Rule(np.minimum(lower, upper), upper)  # a count on both bounds decides for H1
