"""What a statistic takes from each replicate. The same code runs in NumPy and, for slopes, JAX."""

from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalar, static
from sbt_jax.projection.future.stand_ins import step_with_slope

_NO_CHANGE = 1e-9  # relative
# The scales of the smooth steps that give slopes.
_KOBE_WIDTH = 0.015  # in TRO/TRO_msy and F/F_msy
_CHANGE_WIDTH = 0.001  # of the TAC

Reduction = Literal[
    "each", "mean", "lowest", "rise", "trend", "mean_percent", "largest_cut", "up_up_down", "short"
]


@dataclass(frozen=True)
class Measure:
    """`series` is a path by year, "green", or "tac_change" by decision."""

    reduction: Reduction
    series: str
    positions: tuple[int, ...]


class Yardstick(eqx.Module):
    current_tac: Scalar
    measures: tuple[Measure, ...] = static()
    change_positions: tuple[int, ...] = static()  # of the years in which a new TAC starts
    # What the first of them changed is unknown if an earlier one fell before the projection.
    first_is_known: bool = static()

    def __call__(self, paths: dict[str, Any]) -> list[Float[Array, "*replicate part"]]:
        xp = paths["tac"].__array_namespace__()
        paths = paths | {"tac_change": self._changes(paths["tac"], xp)}
        if any(measure.series == "green" for measure in self.measures):
            margin = xp.minimum(paths["tro_over_tromsy"] - 1, 1 - paths["f_over_fmsy"])
            paths["green"] = _step(margin, _KOBE_WIDTH)
        return [_reduced(measure, paths, xp) for measure in self.measures]

    def _changes(self, tacs: Any, xp: Any) -> Float[Array, "*replicate decision"]:
        """Each decision's change in the TAC, as a share. A rise from 0 counts as a doubling."""
        new = tacs[..., np.array(self.change_positions, int)]
        current = xp.full_like(tacs[..., :1], self.current_tac)
        old = xp.concatenate([current, new], axis=-1)[..., :-1]
        changes = (new - old) / xp.where(old > 0, old, xp.where(new > 0, new, 1.0))
        return changes if self.first_is_known else changes[..., 1:]


def _step(margin: Any, width: float) -> Any:
    return (margin > 0) * 1.0 if isinstance(margin, np.ndarray) else step_with_slope(margin, width)


def _reduced(measure: Measure, paths: dict[str, Any], xp: Any) -> Float[Array, "*replicate part"]:
    positions = np.array(measure.positions, int)
    values = paths[measure.series][..., positions]
    match measure.reduction:
        case "each":
            return values
        case "mean":
            parts = [values.mean(axis=-1)]
        case "lowest":
            parts = [values.min(axis=-1)]
        case "rise":
            parts = [values[..., -1] - values[..., 0]]
        case "trend":
            time = positions - positions.mean()
            parts = [xp.log(values) @ time / (time @ time)]
        case "mean_percent":
            parts = [100 * xp.sum(xp.sign(values) * values, axis=-1) / max(len(positions), 1)]
        case "largest_cut":
            parts = [100 * xp.where(values < 0, -values, 0.0).max(axis=-1, initial=0.0)]
        case "up_up_down":
            steps = _step(
                values * np.broadcast_to([1, 1, -1], values.shape) - _NO_CHANGE, _CHANGE_WIDTH
            )
            parts = [steps.prod(axis=-1), steps[..., :2].prod(axis=-1)]
        case "short":
            parts = [values.sum(axis=-1), (values + paths["catch"][..., positions]).sum(axis=-1)]
    return xp.stack(parts, axis=-1)
