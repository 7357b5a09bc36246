"""Fits of blurred movies by the manual's recipe: how often the 95% intervals hold the truth."""

import numpy as np

from benchmarks.timing import heading, row
from examples.fit_blurred import TRUTH, movie, recovered

DRAWS, LEAST_COVERED = 40, 0.85


def draw(seed):
    """The errors in standard errors, for a new first frame and new noise. NaN if the fit fails."""
    result = recovered(movie(seed))
    return [float((result.params[name] - x) / result.stderr[name]) for name, x in TRUTH.items()]


if __name__ == "__main__":
    misses = np.array([draw(seed) for seed in range(DRAWS)])
    covered = (abs(misses) < 1.96).sum(0)
    heading(f"{DRAWS} blurred movies", "Unknown", "covered", "mean error over stderr", "its rms")
    for name, count, column in zip(TRUTH, covered, misses.T, strict=True):
        row(name, int(count), float(np.nanmean(column)), float(np.nanmean(column**2) ** 0.5))
    print(f"\n{np.isnan(misses).any(1).sum()} fits gave no error bars, and count as not covered.")
    if covered.min() < LEAST_COVERED * DRAWS:
        raise SystemExit(f"An interval holds the truth in less than {LEAST_COVERED:.0%} of draws.")
