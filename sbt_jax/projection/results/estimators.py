"""From each replicate's values to a statistic, with its Monte Carlo error and its slope."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from scipy.special import expit

Values: TypeAlias = Float[ndarray, "replicate"]
Parts: TypeAlias = Float[ndarray, "replicate part"]
_RESAMPLES = 100
_BAND = 0.1  # in SDs over replicates: the scale of the logistic curve that stands in for a step


def mean_of(values: Values) -> tuple[float, float]:
    count = len(values)
    return values.mean(), values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan


def chance_of(events: Values) -> tuple[float, float]:
    """The error is Agresti and Coull's, which is not 0 merely because no replicate differs."""
    shrunk = (events.sum() + 2) / (len(events) + 4)
    return events.mean(), np.sqrt(shrunk * (1 - shrunk) / (len(events) + 4))


def quantile_of(values: Values, level: float = 0.5) -> tuple[float, float]:
    """The error is from the order statistics two binomial SDs to either side."""
    spread = 2 * np.sqrt(level * (1 - level) / len(values))
    low, middle, high = np.quantile(values, np.clip([level - spread, level, level + spread], 0, 1))
    return middle, (high - low) / 4 if len(values) > 1 else np.nan


def _resamples(count: int, many: int) -> Iterator[Int[ndarray, "replicate"]]:
    """The same for every case, which is what pairs their errors."""
    rng = np.random.default_rng(0)
    return (rng.integers(count, size=count) for _ in range(many))


def _density_at(parts: Parts, level: Float[ndarray, "*part"] | float) -> Parts:
    """Each replicate's share in the density of its part at this level."""
    scale = _BAND * parts.std(axis=0) + 1e-12 * np.abs(level) + 1e-300
    share = expit(-np.minimum(np.abs(parts - level), 700 * scale) / scale)
    return share * (1 - share) / scale / len(parts)


class Estimator(ABC):
    has_range = False  # whether quantiles of `each` mean something

    @abstractmethod
    def estimate(self, parts: Parts) -> float: ...

    @abstractmethod
    def slopes(self, parts: Parts) -> Parts:
        """Of the expected statistic, by each value. They are smoothed where it rests on ranks."""

    def error(self, parts: Parts) -> float:
        return float(np.std(self.resampled(parts), ddof=1)) if len(parts) > 1 else np.nan

    def each(self, parts: Parts) -> Values:
        """What one replicate contributes; NaN if nothing of its own."""
        return parts[:, 0]

    def resampled(self, parts: Parts, many: int = _RESAMPLES) -> Float[ndarray, "resample"]:
        return np.array([self.estimate(parts[rows]) for rows in _resamples(len(parts), many)])


class Mean(Estimator):
    has_range = True

    def estimate(self, parts: Parts) -> float:
        return parts[:, 0].mean()

    def error(self, parts: Parts) -> float:
        return mean_of(parts[:, 0])[1]

    def slopes(self, parts: Parts) -> Parts:
        return np.full(parts.shape, 1 / len(parts))


@dataclass(frozen=True)
class Chance(Estimator):
    """That the value is beyond `level`: above it for a `side` of 1, and below it for −1."""

    level: float
    side: int = 1

    def each(self, parts: Parts) -> Values:
        return (self.side * (parts[:, 0] - self.level) > 0) * 1.0

    def estimate(self, parts: Parts) -> float:
        return self.each(parts).mean()

    def error(self, parts: Parts) -> float:
        return chance_of(self.each(parts))[1]

    def slopes(self, parts: Parts) -> Parts:
        return self.side * _density_at(parts, self.level)


@dataclass(frozen=True)
class Quantiles(Estimator):
    """A weighted mean of each part's quantile."""

    level: float
    weights: tuple[float, ...]

    def estimate(self, parts: Parts) -> float:
        return np.quantile(parts, self.level, axis=0) @ np.array(self.weights)

    def each(self, parts: Parts) -> Values:
        return np.full(len(parts), np.nan)

    def slopes(self, parts: Parts) -> Parts:
        near = _density_at(parts, np.quantile(parts, self.level, axis=0))
        return near / near.sum(axis=0) * self.weights


@dataclass(frozen=True)
class Median(Quantiles):
    level: float = 0.5
    weights: tuple[float, ...] = (1.0,)
    has_range = True

    def each(self, parts: Parts) -> Values:
        return parts[:, 0]

    def error(self, parts: Parts) -> float:
        return quantile_of(parts[:, 0])[1]


class Ratio(Estimator):
    """The first part's total over the second's, or 0 if that is."""

    def estimate(self, parts: Parts) -> float:
        above, below = parts.sum(axis=0)
        return above / below if below else 0.0

    def error(self, parts: Parts) -> float:
        return mean_of(np.sum(parts * self.slopes(parts), axis=1))[1] * len(parts)

    def each(self, parts: Parts) -> Values:
        return parts[:, 0] / np.where(parts[:, 1] > 0, parts[:, 1], np.nan)

    def slopes(self, parts: Parts) -> Parts:
        own = np.array([1.0, -self.estimate(parts)]) / (parts[:, 1].sum() or np.inf)
        return np.broadcast_to(own, parts.shape)


class ChanceGiven(Ratio):
    """The share with the first event, of the replicates with the second; NaN if there are none."""

    def estimate(self, parts: Parts) -> float:
        return super().estimate(parts) if parts[:, 1].any() else np.nan

    def error(self, parts: Parts) -> float:
        return chance_of(parts[parts[:, 1] > 0, 0])[1]

    def slopes(self, parts: Parts) -> Parts:
        return np.nan_to_num(super().slopes(parts))
