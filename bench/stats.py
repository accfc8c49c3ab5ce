"""Medians, percentiles, and ratios with confidence intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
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


def _estimate(value: float, rounds: int, resampled: Callable[[Any], Any]) -> Estimate:
    """`resampled` gives the value for each row of round numbers.

    Whole rounds are resampled, since the samples of a round share its noise.
    """
    if rounds < _FEWEST_ROUNDS:
        return Estimate(value)
    picks = np.random.default_rng(0).integers(rounds, size=(_RESAMPLES, rounds))
    low, high = np.percentile(resampled(picks), [2.5, 97.5])
    return Estimate(value, (float(low), float(high)))


def _bootstrap(statistic: Callable[..., Any], *settings: Sequence[Samples]) -> Estimate:
    """`statistic` takes each setting's medians by item. An item has one sample a round."""
    arrays = [np.array(items) for items in settings]
    value = float(statistic(*(np.median(array, axis=1) for array in arrays)))
    return _estimate(
        value, arrays[0].shape[1], lambda picks: statistic(*(np.median(array[:, picks], axis=2) for array in arrays))
    )


def pooled_percentile(rounds: Sequence[Samples], rank: float) -> Estimate:
    """The percentile of all rounds' samples together. Rounds may differ in size, but none may be empty."""
    arrays = [np.array(samples) for samples in rounds]

    def of(numbers: Iterable[int]) -> float:
        return float(np.percentile(np.concatenate([arrays[number] for number in numbers]), rank))

    return _estimate(of(range(len(arrays))), len(arrays), lambda picks: [of(row) for row in picks])


def median_estimate(samples: Samples) -> Estimate:
    return _bootstrap(lambda medians: medians[0], [samples])


def over_items(
    tops: Sequence[Samples], bottoms: Sequence[Samples], combine: Callable[..., Any] = np.median
) -> Estimate:
    """Each item's ratio of medians, combined over the items by a NumPy reduction."""
    return _bootstrap(lambda top, bottom: combine(top / bottom, axis=0), tops, bottoms)


def gap(tops: Sequence[Samples], floors: Sequence[Samples], bottoms: Sequence[Samples]) -> Estimate:
    """By how many percentage points the median item's overhead exceeds the floor's."""

    def points(top: Any, floor: Any, bottom: Any) -> Any:
        return 100 * (np.median(top / bottom, axis=0) - np.median(floor / bottom, axis=0))

    return _bootstrap(points, tops, floors, bottoms)


def ratio(top: Samples, bottom: Samples) -> Estimate:
    return over_items([top], [bottom])


def overhead(estimate: Estimate) -> Estimate:
    """A ratio as a percentage above 1."""
    interval = estimate.interval and (100 * (estimate.interval[0] - 1), 100 * (estimate.interval[1] - 1))
    return Estimate(100 * (estimate.value - 1), interval)
