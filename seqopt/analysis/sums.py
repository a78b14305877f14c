"""The best fixed sample of i.i.d. observations, from the law of the sum S of their n LLRs.

Tilt the law of one LLR under H0 by e^(s/2). Its n-th convolution power g is e^(s/2) times the law
of S under H0, and e^(−s/2) times its law under H1. So g gives both errors of a threshold t:

    α(t) = ∫_{s>t} e^(−s/2) dg,    β(t) = ∫_{s<t} e^(s/2) dg.

It also falls as e^(−|s|/2) whatever n is, so one Fourier transform of one size serves for all n.
By the Neyman–Pearson lemma, a test that may toss a coin meets the targets α*, β* if and only if

    e^t·α(t) + β(t) ≤ e^t·α* + β*    for every t,

and only log β* ≤ t ≤ −log α* can fail. Infinite LLRs cause no errors, and are left out.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import fft, special, stats

from seqopt.base.checks import Array
from seqopt.discretization.neyman_pearson import Cut, best_cut

MAX_SIZE = 10**14
# Errors over their targets up to this ratio meet them.
_MET = 1 + 1e-9
# LLRs closer than this are equal, and larger ones than the next are as good as infinite.
_SAME, _HUGE = 5e-10, 200
# A total mass this near to 1 differs by quadrature or rounding, not by an infinite LLR.
_MASS_NOISE = 1e-12
# Fourier terms below e to this power are dropped.
_LOG_NEGLIGIBLE = -50
_GRID_POINTS, _MAX_GRID_POINTS, _MAX_LATTICE_POINTS = 2**15, 2**18, 2**19
# Outcomes that an exact enumeration may list in all, before the Fourier answer stands.
_MAX_OUTCOMES = 1_000_000
_LEAST_SHARE = 1e-15  # of g, in an outcome that is listed
_MAX_BLOCKS, _BLOCK = 400, 256  # of sizes that are tried for a test without a coin
_MAX_TERMS = 3e6  # Fourier terms of all those sizes together: about a second
_MANY_TERMS = 2000  # of one size; S then has so few values that they are quicker listed


def least_sample(
    llr: Array, mass: Array, targets: Array, atomic: bool, mixed: bool
) -> tuple[int, float] | None:
    """The size and threshold, or None if the size is beyond `MAX_SIZE` or the search's work.

    One LLR takes the values `llr` with probabilities `mass` under H0. They are quadrature nodes
    unless `atomic`. If `mixed`, the test may toss a coin at its threshold.
    """
    single = best_cut(llr, mass, targets)
    if _ratio(single, mixed or not atomic) <= _MET:
        return 1, single.threshold
    usable = (np.abs(llr) < _HUGE) & (mass > 0)
    llr, mass = _merged(llr[usable], mass[usable]) if atomic else (llr[usable], mass[usable])
    # H1's mass, too, must be 1 to the last digit, since its error is multiplied by n.
    excess = float(mass @ np.expm1(llr)) + math.fsum([*mass.tolist(), -1])
    llr = llr - excess if abs(excess) < _MASS_NOISE else llr
    # The normal approximation, in terms of the Bhattacharyya distance.
    spread = max(-special.ndtri(targets).sum(), 0.0)
    distance = -math.log(max(float(mass @ np.exp(llr / 2)), 1e-300))
    guess = int(min(spread**2 / max(8 * distance, 1e-300), MAX_SIZE)) + 1
    lattice = _Lattice.of(llr, mass, targets) if atomic else None
    total = lattice or _Grid(llr, mass, targets, spread)
    size = _least(lambda n: total.worst(n)[0] <= _MET, guess)
    if size is None:
        return None
    if atomic and (lattice is None or (not mixed and len(lattice.terms(size)) > _MANY_TERMS)):
        with suppress(_TooManyError):
            return _Enumeration(llr, mass, targets).least(size, mixed)
    if lattice is not None:
        return lattice.with_coin(size) if mixed else lattice.without_coin(size)
    return max(size, 2), total.worst(size)[1]


def _ratio(cut: Cut, mixed: bool) -> float:
    return cut.mixed_ratio if mixed else cut.ratio


def _merged(llr: Array, mass: Array) -> tuple[Array, Array]:
    """Each value once, in increasing order."""
    order = np.argsort(llr)
    starts = np.flatnonzero(np.diff(llr[order], prepend=-np.inf) > _SAME)
    return llr[order[starts]], np.add.reduceat(mass[order], starts)


def _least(meets: Callable[[int], bool], guess: int) -> int | None:
    """The least n that `meets`, if all larger ones do: doubling strides, then bisection."""
    low, high, stride = guess, guess, 1 + guess // 2000
    if meets(guess):
        while (low := max(high - stride, 0)) and meets(low):
            high, stride = low, 4 * stride
    else:
        while not meets(high := low + stride):
            low, stride = high, 4 * stride
            if low > MAX_SIZE:
                return None
    return _bisect(meets, low, high)


def _bisect(meets: Callable[[int], bool], low: int, high: int) -> int:
    """`high` meets and `low` does not."""
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high


def _period(targets: Array) -> float:
    """The width of a window of LLRs outside which g is under 1e-10 of the targets."""
    return 2 * (23 - float(np.log(targets).sum()))


class _Sum:
    """S on the points n·offset + k·spacing. `tilted` is g for n = 1, by k modulo its length."""

    def __init__(self, tilted: Array, offset: float, spacing: float, targets: Array) -> None:
        self.points, self.offset, self.spacing, self.targets = len(tilted), offset, spacing, targets
        self.angles = 2 * np.pi * fft.rfftfreq(self.points)
        with np.errstate(divide="ignore"):
            self.log_transform = np.log(fft.rfft(tilted))
        self.kernel = self._kernel()

    def _kernel(self) -> Array:
        """The transform of e^(−|s|/2)."""
        raise NotImplementedError

    def terms(self, n: int) -> Array:
        """The indices of the Fourier terms that matter at n, and so at any larger size."""
        return np.flatnonzero(self.log_transform.real > _LOG_NEGLIGIBLE / n)

    def _span(self, n: Array | int) -> tuple[Array, Array]:
        """The k of the first points above log β* and above −log α*."""
        lowest, highest = math.log(self.targets[1]), -math.log(self.targets[0])
        first, last = (np.ceil((t - n * self.offset) / self.spacing) for t in (lowest, highest))
        return first.astype(np.int64), last.astype(np.int64)

    def ratios(self, n: int) -> tuple[Array, Array]:
        """(e^t·α + β) / (e^t·α* + β*) at the points t that can fail, and those points."""
        terms, spectrum = self.terms(n), np.zeros(len(self.angles), complex)
        spectrum[terms] = np.exp(n * self.log_transform[terms]) * self.kernel[terms]
        first, last = self._span(n)
        k = np.arange(int(first) - 1, int(last) + 1)
        t = n * self.offset + k * self.spacing
        allowed = self.targets[0] * np.exp(t / 2) + self.targets[1] * np.exp(-t / 2)
        return fft.irfft(spectrum, self.points)[k % self.points] / allowed, t

    def worst(self, n: int) -> tuple[float, float]:
        """The largest ratio, and its t: the threshold at which both errors have that ratio."""
        ratios, t = self.ratios(n)
        return float(ratios.max()), float(t[ratios.argmax()])


class _Grid(_Sum):
    """Any LLR. Sharing each value among five points keeps four moments, however small it is."""

    def __init__(self, llr: Array, mass: Array, targets: Array, spread: float) -> None:
        # S has a standard deviation of about `spread`, which many points should span.
        wanted = 50 * _period(targets) / max(spread, 1e-9)
        points = fft.next_fast_len(int(min(max(wanted, _GRID_POINTS), _MAX_GRID_POINTS)), True)
        spacing = _period(targets) / points
        nearest = np.rint(llr / spacing).astype(np.int64)
        rest, tilted = llr / spacing - nearest, np.zeros(points)
        for node in range(-2, 3):
            factors = [(rest - other) / (node - other) for other in range(-2, 3) if other != node]
            shares = np.prod(factors, axis=0) * mass * np.exp(llr / 2)
            tilted += np.bincount((nearest + node) % points, shares, points)
        super().__init__(tilted, 0.0, spacing, targets)

    def _kernel(self) -> Array:
        return 1 / (0.25 + (self.angles / self.spacing) ** 2) / self.spacing

    def worst(self, n: int) -> tuple[float, float]:
        ratios, t = self.ratios(n)
        top = int(ratios.argmax())
        if not 0 < top < len(t) - 1:
            return float(ratios[top]), float(t[top])
        # The peak lies between points: take that of the parabola through the nearest three.
        before, peak, after = ratios[top - 1 : top + 2]
        shift = (after - before) / max(4 * peak - 2 * (before + after), 1e-300)
        return float(peak + shift * (after - before) / 4), float(t[top] + shift * self.spacing)


class _Lattice(_Sum):
    """An LLR that is linear in a count, for which the transform is exact."""

    @classmethod
    def of(cls, llr: Array, mass: Array, targets: Array) -> "_Lattice | None":
        """The lattice of the increasing values `llr`, if they lie on one that is not too fine."""
        gaps, tilted, spacing = np.diff(llr), mass * np.exp(llr / 2), 1.0
        k, offset = np.zeros(1), float(llr[0])
        for parts in range(1, 13) if len(gaps) else ():  # counts such as 0, 2, 5 skip points
            k = np.append(0, np.rint(gaps / gaps.min() * parts).cumsum())
            k -= k[tilted.argmax()]
            mean_k, mean_llr = np.average([k, llr], axis=1, weights=tilted)
            spacing = float(np.average((k - mean_k) * (llr - mean_llr), weights=tilted))
            spacing /= float(np.average((k - mean_k) ** 2, weights=tilted))
            offset = float(mean_llr - spacing * mean_k)
            # Leaves room for the rounding of SciPy's log-probabilities of large counts.
            if np.abs(offset + spacing * k - llr).max() < min(1e-5 * spacing, 1e-7):
                break
        else:
            if len(gaps):
                return None
        if _period(targets) / spacing > _MAX_LATTICE_POINTS:
            return None
        points = fft.next_fast_len(int(_period(targets) / spacing) + 8, True)
        tilted = mass * np.exp((offset + spacing * k) / 2)
        return cls(
            np.bincount(k.astype(np.int64) % points, tilted, points), offset, spacing, targets
        )

    def _kernel(self) -> Array:
        half = self.spacing / 2
        return np.sinh(half) / (2 * np.sinh(half / 2) ** 2 + 2 * np.sin(self.angles / 2) ** 2)

    def with_coin(self, size: int) -> tuple[int, float]:
        return size, float(self._best_cuts(np.array([size]), self.worst(size)[1])[1][0])

    def without_coin(self, least: int) -> tuple[int, float] | None:
        """The first size from `least` on at which a threshold between points meets the targets.

        The thresholds that would do form an interval, which widens around `centre` as n grows,
        while the points drift past. Until the next point passes, a size that does is followed by
        others that do. So it is enough to try the sizes around each passage, and then bisect.
        """
        centre = self._centre(least)
        drift = self.offset / self.spacing
        drift -= round(drift)
        phase = (centre - least * self.offset) / self.spacing - 0.5
        first_passage = (phase if drift > 0 else -phase) % 1

        def meets(n: int) -> bool:
            return bool(self._best_cuts(np.array([n]), centre)[0][0] <= _MET)

        failed, work = least - 1, 0
        for block in range(_MAX_BLOCKS):
            passages = first_passage + block * _BLOCK + np.arange(_BLOCK)
            waits = np.floor(passages / max(abs(drift), 1 / MAX_SIZE)).clip(max=MAX_SIZE)
            # The first sizes, and doubling waits in case the points hardly drift.
            extra = np.append(np.arange(64), 2.0 ** np.arange(6, 46))
            waits = np.concatenate([waits, waits + 1, extra[extra < max(waits[-1], 64)]])
            sizes = np.unique(least + waits.astype(np.int64))
            for chunk in np.array_split(sizes[sizes > failed], 8):
                if not len(chunk):
                    continue
                if (work := work + len(chunk) * len(self.terms(int(chunk[0])))) > _MAX_TERMS:
                    return None
                good = np.flatnonzero(self._best_cuts(chunk, centre)[0] <= _MET)
                if len(good):
                    before = int(chunk[good[0] - 1]) if good[0] else failed
                    size = _bisect(meets, before, int(chunk[good[0]]))
                    return size, float(self._best_cuts(np.array([size]), centre)[1][0])
                failed = int(chunk[-1])
        return None

    def _centre(self, n: int) -> float:
        """The t at which the errors, interpolated between cuts, have equal ratios."""
        point = self.worst(n)[1]
        k = round((point - n * self.offset) / self.spacing) + np.array([[0, 1]])
        alpha, beta = self._errors(np.array([n]), k)
        before, after = (alpha - beta)[0]
        share = np.clip(before / max(before - after, 1e-300), 0, 1)
        return point + (float(share) - 0.5) * self.spacing

    def _best_cuts(self, sizes: Array, centre: float) -> tuple[Array, Array]:
        """For each size, the best of the cuts near `centre`: its larger ratio, and its LLR."""
        n = sizes[:, None]
        k = np.ceil((centre - n * self.offset) / self.spacing).astype(np.int64) + np.arange(-2, 3)
        k = k.clip(*self._span(n))
        ratios = np.maximum(*self._errors(sizes, k))
        best = k[np.arange(len(k)), ratios.argmin(axis=1)]
        return ratios.min(axis=1), sizes * self.offset + (best - 0.5) * self.spacing

    def _errors(self, sizes: Array, k: Array) -> tuple[Array, Array]:
        """α/α* and β/β* of deciding for H1 from the k-th point on; a row of k for each size."""
        terms = self.terms(int(sizes[0]))
        angles, half = self.angles[terms], self.spacing / 2
        # The half spectrum stands for its mirror image too.
        counts = np.where((terms == 0) | (2 * terms == self.points), 1, 2) / self.points
        powers = np.exp(sizes[:, None] * self.log_transform[terms]) * counts
        waves = powers[:, None] * np.exp(1j * angles * (k % self.points)[..., None])
        s = sizes[:, None] * self.offset + k * self.spacing
        alpha = (waves / -np.expm1(1j * angles - half)).real.sum(axis=2) * np.exp(-s / 2)
        beta = (waves / np.expm1(1j * angles + half)).real.sum(axis=2) * np.exp(s / 2)
        return alpha / self.targets[0], beta / self.targets[1]


class _TooManyError(Exception):
    """The sum has so many values that none is heavy, and the Fourier answer will do."""


class _Enumeration:
    """The exact law of S, by the multinomial counts of the values of one LLR."""

    def __init__(self, llr: Array, mass: Array, targets: Array) -> None:
        tilted = mass * np.exp(llr / 2)
        order = np.argsort(tilted)  # the likeliest value takes the observations that are left
        self.llr, self.tilted, self.targets = llr[order], tilted[order], targets
        self.budget = _MAX_OUTCOMES

    def least(self, guess: int, mixed: bool) -> tuple[int, float]:
        size = _least(lambda n: self._cut(n).mixed_ratio <= _MET, guess) or guess
        if mixed:
            return size, self._cut(size).threshold
        # Without a coin, more is not always better. Rare events change little in one stride.
        rare = self.tilted[:-1].sum() / self.tilted.sum()
        stride, failed = 1 + int(0.01 / max(rare, 1 / MAX_SIZE)), size - 1
        while self._cut(size).ratio > _MET:  # ends with the budget
            failed, size = size, size + stride
        size = _bisect(lambda n: self._cut(n).ratio <= _MET, failed, size)
        return size, self._cut(size).threshold

    def _cut(self, n: int) -> Cut:
        rests = self.tilted.sum() - np.append(0, self.tilted.cumsum()[:-1])
        total, left, share = np.zeros(1), np.array([n]), np.ones(1)
        for value, chance in zip(self.llr[:-1], (self.tilted / rests)[:-1], strict=True):
            # Counts further than this from their mean are negligible, by Bernstein's inequality.
            reach = 8 * math.sqrt(left.max() * chance) + 12
            least = max(int(left.min() * chance - reach), 0)
            counts = np.arange(least, min(int(left.max() * chance + reach), left.max()) + 1)
            self.budget -= len(counts) * len(left) + 1000  # each pass has a fixed cost too
            if self.budget < 0:
                raise _TooManyError
            sizes, row = np.unique(left, return_inverse=True)
            shares = share[:, None] * stats.binom.pmf(counts, sizes[:, None], chance)[row]
            rows, columns = np.nonzero(shares > _LEAST_SHARE)
            total, left = total[rows] + value * counts[columns], left[rows] - counts[columns]
            order = np.lexsort((total, left))
            total, left = total[order], left[order]
            new = (np.diff(total, prepend=-np.inf) > _SAME) | (np.diff(left, prepend=-1) != 0)
            share = np.add.reduceat(shares[rows, columns][order], np.flatnonzero(new))
            total, left = total[new], left[new]
        total = total + left * self.llr[-1]
        logs = np.log(share) + n * math.log(self.tilted.sum()) - total / 2
        return best_cut(total, np.exp(logs), self.targets)
