"""Which of a block's points is which of its kernel's. The rows must bear a pairing out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from seqopt.base import tuning
from seqopt.base.checks import Array
from seqopt.discretization.kernel import Kernel
from seqopt.lp.actions import Action


@dataclass(frozen=True, eq=False)
class Match:
    kernel: Kernel | None
    order: Array  # the block's point for each of the kernel's
    way: Action | None = None  # the one that moves as the kernel does


def match_kernel(block: Any, ways: list[Action], z: Array, start: Array) -> tuple[Match, list[str]]:
    """The pairing with `block.kernel`, and a warning if there is none.

    `z` is what the losses say of z0 and z1, or NaN.
    """
    kernel, keys = getattr(block, "kernel", None), list(block.rho)
    unmatched = Match(None, np.arange(len(keys)))
    if not isinstance(kernel, Kernel):
        return unmatched, []
    with np.errstate(divide="ignore", invalid="ignore"):
        llr = np.log(z[1]) - np.log(z[0])
    if len(keys) == len(kernel) and (found := _best_match(kernel, keys, ways, llr, start)):
        return found, []
    return unmatched, [
        "The block's rows do not fit its kernel under any order of the points, so the kernel is "
        "ignored. Give the block the kernel that its rows were written from."
    ]


def _best_match(
    kernel: Kernel, keys: list[Any], ways: list[Action], llr: Array, start: Array
) -> Match | None:
    """Points in different states have the same z, so only moves or keys can tell them apart."""
    best, best_score = None, (False, False, False)
    for order in _orders(kernel, keys, ways, llr, start):
        known = np.isfinite(llr[order])
        same_llr = bool(known.any()) and _close(llr[order][known], kernel.llr[known])
        same_start = _close(start[order], kernel.start)
        way = next((way for way in ways if _moves_alike(way, order, kernel)), None)
        by_key = [keys[point] for point in order] == list(range(len(keys)))
        if way is None:
            fits = same_llr and (by_key or list(kernel.coordinates) == ["llr"])
        else:
            fits = same_llr or same_start or not known.any()
        score = way is not None, same_llr, same_start
        if fits and (best is None or score > best_score):
            best, best_score = Match(kernel, order, way), score
        if best_score[0] and best_score[1] and (by_key or best_score[2]):
            break
    return best


def _orders(
    kernel: Kernel, keys: list[Any], ways: list[Action], llr: Array, start: Array
) -> Iterator[Array]:
    """By key, by position, and by what the rows hold."""
    points = range(len(keys))
    parts = [key if isinstance(key, tuple) else (key,) for key in keys]
    with suppress(TypeError):  # keys of mixed types have no order
        yield np.array(sorted(points, key=lambda point: parts[point]))
        yield np.array(sorted(points, key=lambda point: parts[point][::-1]))
    yield np.array(points)
    theirs = _sorted(kernel.llr, kernel.start, _jumps(kernel))
    for way in ways:
        jumps = sparse.diags_array(1 / way.own) @ way.terms
        spread = sparse.eye_array(len(keys), format="csr")[way.points].T
        order = np.empty(len(keys), int)
        order[theirs] = _sorted(llr, start, spread @ jumps)
        yield order


def _sorted(llr: Array, start: Array, jumps: Any) -> Array:
    """The points in an order that depends on the chain alone, and not on how it is numbered."""
    marks = [np.tanh(np.nan_to_num(llr) / tuning.MATCH_LLR_SCALE), start]
    marks += [jumps @ marks[0], jumps @ start, jumps.T @ start, jumps.T @ marks[0]]
    return np.lexsort(np.round(marks[::-1], tuning.MATCH_DIGITS))


def _jumps(kernel: Kernel) -> Any:
    """I − H with a diagonal of 1, which no scaling of a row changes."""
    leaving = 1 - kernel.H.diagonal()
    inverse = np.divide(1, leaving, out=np.zeros(len(kernel)), where=leaving > 0)
    return sparse.diags_array(inverse) @ (sparse.eye_array(len(kernel)) - kernel.H)


def _moves_alike(way: Action, order: Array, kernel: Kernel) -> bool:
    probe, place = np.random.default_rng(0).random(len(order)), np.argsort(order)
    at = place[way.points]
    leaving = 1 - kernel.H.diagonal()[at]
    ours = way.terms @ probe[place] / way.own * leaving
    return bool((leaving > 0).all()) and _close(ours, (probe - kernel.H @ probe)[at])


def _close(ours: Array, theirs: Array) -> bool:
    return bool(np.allclose(ours, theirs, rtol=0, atol=tuning.MATCH_TOLERANCE))
