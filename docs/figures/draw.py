"""Draws the manual's pictures, except those that `seqopt paper` draws."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy.stats import norm, rv_discrete

import seqopt

HERE = Path(__file__).parent


def runs() -> None:
    """The README's test on its data, and on data that speak for H0."""
    model, targets = seqopt.examples.iid(), {"alpha": 0.05, "beta": 0.05}
    best = seqopt.design(model, **targets)
    figure, ax = pyplot.subplots(figsize=(7.5, 3.4), layout="constrained")
    sides = zip(best.test.thresholds(), seqopt.wald(model, **targets).thresholds(), strict=True)
    for mean, (ours, walds) in enumerate(sides):
        colour = ("tab:blue", "tab:red")[mean]
        ax.axhspan(ours, 2 * ours, color=colour, alpha=0.12, linewidth=0)
        ax.axhline(ours, color=colour)
        ax.axhline(walds, color="grey", linestyle="--", linewidth=1)
        ax.text(0.15, 1.53 * ours, f"stop: the mean is {mean}", color=colour, va="center")
        ax.text(10.85, 1.13 * walds, "Wald's threshold", color="grey", ha="right", va="center")
    for data in [1.2, 0.4, 1.9, 1.4], [0.1, 0.9, -0.6, 0.7, -0.3, 0.4, -0.3]:
        monitor = best.test.start()
        ax.plot([0, *(monitor.update(x).llr for x in data)], ".-", color="black")
    fixed = best.summary()["fixed_sample_size"]
    ax.axvline(fixed, color="grey", linestyle=":")
    ax.text(fixed - 0.15, 0, "a fixed sample\nends here", color="grey", ha="right", va="center")
    ax.set(xlim=(0, 11.5), ylim=(-4.1, 4.1), xticks=np.arange(fixed + 1))
    ax.set(xlabel="observations", ylabel="evidence (log-likelihood ratio)")
    figure.savefig(HERE / "runs.png", dpi=110)


def regions() -> None:
    """The two designs of hypotheses.md."""
    grades = seqopt.Hypotheses(norm(-1), norm(0), norm(1))
    chances = (0.5, 0.3, 0.2), (0.2, 0.6, 0.2), (0.25, 0.25, 0.5)
    dice = seqopt.Hypotheses(*(rv_discrete(values=(range(3), p)) for p in chances))
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    seqopt.plots.regions(seqopt.design(grades, errors=0.05), scale="total", ax=left)
    seqopt.plots.regions(seqopt.design(dice, errors=0.05, horizon=40), n=20, ax=right)
    figure.savefig(HERE / "regions.png", dpi=100)


if __name__ == "__main__":
    runs()
    regions()
