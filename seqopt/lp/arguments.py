"""The arguments of `StoppingBlock`, checked."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import checks, tuning
from seqopt.base.checks import Array, shown
from seqopt.base.errors import InputError
from seqopt.discretization.kernel import Kernel, check_law, transition_matrix
from seqopt.stopping import Matrix, NamedProblem


def checked_targets(targets: Any) -> dict[Any, float]:
    found = {}
    for name, target in _named("targets", targets, "{constraint: target}").items():
        found[name] = checks.real(f"The target of {name!r}", target)
        if found[name] < 0:
            raise InputError(f"The target of {name!r} is {target}, but no loss is below 0.")
    return found


def checked_problem(
    start: Any, proceed: Any, stop: Any, constraints: list[Any], first: Any
) -> tuple[NamedProblem, list[sparse.csr_array], Kernel | None]:
    """The problem, each way's H, and the first `Kernel` that was given in place of an H."""
    start = _amounts("start", start, None)
    if not start.any():
        raise InputError("start is 0 at every point. Give the law of where the first step lands.")
    size, ways, matrices, kernels = len(start), {}, [], {}
    for name, way in _named("proceed", proceed, "{name: (matrix, cost)}").items():
        if not isinstance(way, tuple | list) or len(way) != 2:
            raise InputError(f"proceed[{name!r}] must be a pair (matrix, cost), not {shown(way)}.")
        if isinstance(way[0], Kernel):
            kernels[name], H = way[0], way[0].H
            _check_common_points(kernels, name)
        else:
            H = transition_matrix(f"proceed[{name!r}]'s matrix", way[0], tuning.LAW_SLACK)
        if H.shape[0] != size:
            raise InputError(
                f"The matrix of {name!r} has shape {H.shape}, but start has {size} points."
            )
        ways[name] = Matrix(H), _cost(f"The cost of {name!r}", way[1], size)
        matrices.append(H)
    check_law("start", start.sum(), tuning.ROW_SUM_SLACK if kernels else tuning.LAW_SLACK)
    decisions = {
        name: _losses(name, losses, constraints, size)
        for name, losses in _named("stop", stop, "{decision: {constraint: loss}}").items()
    }
    if both := [name for name in ways if name in decisions]:
        raise InputError(f"{both[0]!r} names both a way on and a decision. Rename one of them.")
    first = _first(first)
    _check_candidates({f"the cost of {n!r}": cost for n, (_, cost) in ways.items()}, first)
    problem = NamedProblem.of(start, ways, decisions, constraints, first)
    for allowed, H in zip(problem.allowed, matrices, strict=False):
        allowed &= H.diagonal() < 1  # a step that surely stays put leads nowhere
    problem.payments[~problem.allowed] = 0
    if len(stuck := np.flatnonzero(~problem.allowed.any(axis=0))):
        raise InputError(
            f"Point {stuck[0]} has no action: every decision there has an infinite loss, and every "
            "way on has an infinite cost or stays put. Allow one of them."
        )
    return problem, matrices, next(iter(kernels.values()), None)


def _named(what: str, given: Any, form: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{what} must be a non-empty mapping {form}, not {shown(given)}.")
    for name in given:
        if not isinstance(name, str | Integral | float) or name != name:
            raise InputError(f"The names in {what} must be strings or numbers, not {shown(name)}.")
    return given


def _amounts(what: str, given: Any, size: int | None) -> Array:
    """One number for each point, none of them negative. Without a `size`, as many as there are."""
    try:
        values = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be numbers, not {shown(given)}.") from None
    if size is not None and not values.ndim:
        values = np.full(size, values)
    if values.size not in values.shape or (size is not None and values.size != size):
        wanted = "one for each point" if size is None else f"one, or one for each of {size} points"
        raise InputError(f"{what} has shape {values.shape}, but its numbers must be {wanted}.")
    values = values.ravel()
    if len(bad := np.flatnonzero(~(values >= 0))):
        raise InputError(
            f"{what} is {values[bad[0]]} at point {bad[0]}. It must not be negative or NaN."
        )
    return values


def _cost(what: str, cost: Any, size: int) -> Any:
    if not isinstance(cost, Mapping):
        return _amounts(what, cost, size)
    costs = _named(what, cost, "{candidate: cost}")
    return {name: _amounts(f"{what} under {name!r}", own, size) for name, own in costs.items()}


def _first(first: Any) -> Any:
    def checked(what: str, cost: Any) -> float:
        if checks.real(what, cost) < 0:
            raise InputError(f"{what} is a cost and must not be negative, but is {cost}.")
        return float(cost)

    if not isinstance(first, Mapping):
        return checked("first", first)
    costs = _named("first", first, "{candidate: cost}")
    return {name: checked(f"first[{name!r}]", cost) for name, cost in costs.items()}


def _losses(decision: Any, losses: Any, constraints: list[Any], size: int) -> dict[Any, Array]:
    if not isinstance(losses, Mapping):
        raise InputError(
            f"stop[{decision!r}] must be a mapping {{constraint: loss}}, not {shown(losses)}."
        )
    if unknown := [name for name in losses if name not in constraints]:
        raise InputError(
            f"The decision {decision!r} has a loss for the unknown constraint {unknown[0]!r}. "
            f"Give it a target, or use one of {constraints}."
        )
    return {
        name: _amounts(f"The loss of {decision!r} for {name!r}", loss, size)
        for name, loss in losses.items()
    }


def _check_candidates(costs: dict[str, Any], first: Any) -> None:
    given = [(what, c) for what, c in (costs | {"first": first}).items() if isinstance(c, Mapping)]
    for what, cost in given[1:]:
        if set(cost) != set(given[0][1]):
            raise InputError(
                f"The candidates in {what} are {list(cost)}, but those in {given[0][0]} are "
                f"{list(given[0][1])}. Name the same ones in each."
            )


def _check_common_points(kernels: dict[Any, Kernel], name: Any) -> None:
    other = next(iter(kernels))
    ours, theirs = (
        kernel.coordinates | {"z0": np.log(kernel.z0.clip(tuning.TINY))}
        for kernel in (kernels[name], kernels[other])
    )
    if not (
        len(kernels[name]) == len(kernels[other])
        and ours.keys() == theirs.keys()
        and all(np.allclose(ours[axis], theirs[axis]) for axis in ours)
    ):
        raise InputError(
            f"The kernels of {other!r} and {name!r} lie on different points. Discretize both "
            "under the same hypothesis and on the same Grid(llr=points)."
        )
