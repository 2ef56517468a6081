"""The description of an estimated scalar. It needs no JAX, so that `check` can start quickly."""

from dataclasses import dataclass
from math import inf, isfinite


@dataclass(frozen=True)
class FreeScalar:
    """An estimated scalar: the range that it may take, and its prior."""

    name: str
    lower: float
    upper: float
    scale: str  # that the prior is a density on: natural, log or logit
    mean: float = 0.0
    sd: float = inf  # infinite for a flat or uniform prior
    log_width: float = 0.0  # a uniform prior's constant
    logit_range: tuple[float, float] = (0.0, 1.0)
    above: str | None = None  # a scalar that this one must exceed
    below: str | None = None  # and one that it must stay under
    reach: float = 1.0  # how far from `above` towards `below` it may go
    stationary_with: tuple[str, ...] = ()  # the other two correlations of its GMRF

    @property
    def is_two_sided(self) -> bool:
        return isfinite(self.upper - self.lower) or self.below is not None

    @property
    def fills_stationary_range(self) -> bool:
        return bool(self.stationary_with) and (self.lower, self.upper) == (-1, 1)

    def between_others(self, known: dict) -> tuple:
        """The range that other scalars leave it. Works on floats and on JAX values."""
        if self.stationary_with:
            first, second = (known[name] for name in self.stationary_with)
            return abs(first - second) - 1, 1 - abs(first + second)
        low = self.lower if self.above is None else known[self.above]
        if self.below is None:
            return low, self.upper
        return low, low + self.reach * (known[self.below] - low)

    def logit_ends(self, known: dict) -> tuple:
        return self.between_others(known) if self.above and self.below else self.logit_range
