"""Medians, percentiles, and ratios with confidence intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_RESAMPLES = 2000
_FEWEST_ROUNDS = 5  # with fewer, a bootstrap's interval says nothing
Samples = Sequence[float]


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float] | None = None  # at 95% confidence


def percentile(samples: Samples, rank: float) -> float:
    return float(np.percentile(samples, rank))


def median(samples: Samples) -> float:
    return percentile(samples, 50)


def over_items(
    tops: Sequence[Samples], bottoms: Sequence[Samples], combine: Callable[..., Any] = np.median
) -> Estimate:
    """Each item's ratio of medians, combined over the items by a NumPy reduction.

    An item has one sample a round. Whole rounds are resampled, since the samples of a round share its noise.
    """
    top, bottom = np.array(tops), np.array(bottoms)
    value = float(combine(np.median(top, axis=1) / np.median(bottom, axis=1)))
    rounds = top.shape[1]
    if rounds < _FEWEST_ROUNDS:
        return Estimate(value)
    picks = np.random.default_rng(0).integers(rounds, size=(_RESAMPLES, rounds))
    ratios = np.median(top[:, picks], axis=2) / np.median(bottom[:, picks], axis=2)
    low, high = np.percentile(combine(ratios, axis=0), [2.5, 97.5])
    return Estimate(value, (float(low), float(high)))


def ratio(top: Samples, bottom: Samples) -> Estimate:
    return over_items([top], [bottom])


def overhead(estimate: Estimate) -> Estimate:
    """A ratio as a percentage above 1."""
    interval = estimate.interval and (100 * (estimate.interval[0] - 1), 100 * (estimate.interval[1] - 1))
    return Estimate(100 * (estimate.value - 1), interval)
