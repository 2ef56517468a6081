"""The search for a design: Adam on the Lagrangian, with each step bent to the constraints.

Every batch gives the slope of each constraint as well as the aim's. So the multipliers can be
solved for at each step, and need not be learned slowly. A constraint's value is too noisy in one
batch; it is carried from step to step along its slope and averaged, as a Kalman filter does.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
from jaxtyping import Float
from numpy import ndarray
from scipy.optimize import minimize

from sbt_jax.projection.design.goals import Goal, Goals, UnitPoint

_MOMENTUM, _MEMORY = 0.7, 0.9  # Adam's two rates of decay
_LAST_STEP = 0.08  # as a share of the first
_LONGEST_STEP = 2.0  # in step sizes
_SOFTENING = 0.05  # of the typical slope: a number with far less of one hardly moves
_LARGEST_PRICE = 100.0  # with slopes of length 1; reached where a constraint cannot be met
_WITHIN_REACH = 0.1  # of the ranges: a constraint that is farther off has no price
_RAREST = 1e-3
_CURVATURE = 0.3  # the share of a step's predicted effect that is in doubt


@dataclass(frozen=True)
class Search:
    point: UnitPoint
    values: Float[ndarray, "step goal"]  # in each batch
    errors: Float[ndarray, "step goal"]
    slopes: Float[ndarray, "step goal number"]
    lost: int
    # The aim that is gained, in its own units, by easing each constraint by one of its own.
    prices: Float[ndarray, "constraint"]
    gain_left: float  # what a further tenth of each range would clearly add to the aim


@dataclass
class _Tracked:
    """How far each constraint is exceeded, and the variance of that."""

    excess: Float[ndarray, "constraint"]
    variance: Float[ndarray, "constraint"]

    def move(self, effects: Float[ndarray, "constraint number"]) -> Float[ndarray, "constraint"]:
        """Gives the variance that the move adds."""
        added = _CURVATURE**2 * (np.sum(effects**2, axis=1) + effects.sum(axis=1) ** 2)
        self.excess, self.variance = self.excess + effects.sum(axis=1), self.variance + added
        return added

    def see(self, excess: ndarray, errors: ndarray) -> None:
        is_seen, noise = ~np.isnan(excess), np.nan_to_num(errors) ** 2 + 1e-300
        gain = is_seen / (1 + noise / self.variance)
        self.excess += gain * np.nan_to_num(excess - self.excess)
        self.variance = np.where(is_seen, gain * noise, self.variance) + 1e-300


def _aimed_at(goal: Goal) -> tuple[float, float]:
    """A constraint's level, and the room inside it. No slope can lead a chance to 0 or 1."""
    if not goal.statistic.startswith("p_"):
        return goal.level, 1e50
    room = max(goal.level if goal.sign > 0 else 1 - goal.level, _RAREST)
    return room if goal.sign > 0 else 1 - room, room


def _bent(
    step: ndarray, scales: ndarray, rows: ndarray, excess: ndarray, box: Any, least: ndarray
) -> tuple[Float[ndarray, "number"], Float[ndarray, "constraint"]]:
    """The step nearest to `step` with excess + rows·step ≤ 0, and its multipliers, by the dual."""

    def moved(prices: ndarray) -> ndarray:
        return np.clip(step - scales * (prices @ rows), *box)

    def negative_dual(prices: ndarray) -> tuple[float, ndarray]:
        left = excess + rows @ (own := moved(prices))
        return -0.5 * np.sum((own - step) ** 2 / scales) - prices @ left, -left

    prices = np.zeros(len(rows))
    if len(rows):
        bounds, options = [(low, _LARGEST_PRICE) for low in least], {"ftol": 0, "gtol": 1e-9}
        prices = minimize(negative_dual, prices, jac=True, bounds=bounds, options=options).x
    return moved(prices), prices


def search(
    batch: Callable[[UnitPoint, int], Mapping[str, ndarray]],
    goals: Goals,
    point: UnitPoint,
    steps: range,
    step_size: float,
) -> Search:
    """`batch(point, step)` is as `Slopes` gives it."""
    signs = np.array([goal.sign for goal in goals.all])
    levels, rooms = np.reshape([_aimed_at(goal) for goal in goals.constraints], (-1, 2)).T
    schedule = optax.cosine_decay_schedule(step_size, len(steps) - 1, _LAST_STEP)
    adam, averaging = optax.scale_by_adam(_MOMENTUM, _MEMORY, eps=0.0), optax.ema(_MOMENTUM)
    adam_state, average_state = adam.init(point), averaging.init(np.outer(signs * 1.0, point))
    tracked = _Tracked(np.zeros(len(levels)), np.full(len(levels), 1e200))
    spread = np.ones(len(point))
    moved, history = np.zeros(len(point)), []
    for i, number in enumerate(steps):
        found, rate = batch(point, number), float(schedule(i))
        slopes = signs[:, None] * found["slopes"]
        average, average_state = averaging.update(slopes, average_state)
        lengths = np.linalg.norm(average := np.asarray(average), axis=1).clip(1e-150)
        rows = average / lengths[:, None]
        # Not by the slopes that chose the move, whose noise would flatter it.
        of_a_move = tracked.move(slopes[1:] * moved)
        tracked.see(signs[1:] * (found["values"][1:] - levels), found["errors"][1:])

        # Prices are those that would hold the constraints which bind where they are.
        binds = tracked.excess > -np.fmin(found["errors"][1:], _WITHIN_REACH * lengths[1:])
        slack, scales = np.where(binds, 0.0, tracked.excess) / lengths[1:], rate / spread
        is_free = (point > 0) * -1.0, (point < 1) * 1.0
        prices = _bent(-scales * rows[0], scales, rows[1:], slack, is_free, 0 * levels)[1]
        prices = np.where(prices < _LARGEST_PRICE, prices, 0.0) * lengths[0] / lengths[1:]
        lagrangian = slopes[0] + prices @ slopes[1:]
        history.append((point, found, prices, lagrangian))

        direction, adam_state = adam.update(lagrangian / lengths[0] + 1e-150, adam_state)
        squares = np.asarray(optax.tree_utils.tree_get(adam_state, "nu")) / (1 - _MEMORY ** (i + 1))
        spread = np.sqrt(squares) + _SOFTENING * np.sqrt(squares.mean()) + 1e-6
        step = -rate * np.asarray(direction) * np.sqrt(squares) / spread
        box = np.maximum(-point, -_LONGEST_STEP * rate), np.minimum(1 - point, _LONGEST_STEP * rate)
        # Aiming inside each level by our own doubt keeps a fresh check from failing by chance.
        excess = (
            tracked.excess + np.minimum(np.sqrt(tracked.variance + of_a_move), rooms / 2)
        ) / lengths[1:]
        # A rare event's average lags, and must not be chased once batches have none of it.
        is_gone = np.isclose(found["values"][1:], levels - signs[1:] * rooms, rtol=0, atol=1e-12)
        excess = np.where(is_gone, np.minimum(excess, 0), excess)
        least = -prices * lengths[1:] / lengths[0]
        moved = _bent(step, rate / spread, rows[1:], excess.clip(-1e3, 1e3), box, least)[0]
        point = np.clip(point + moved, 0, 1)

    points, batches, prices, lagrangians = zip(*history, strict=True)
    values, errors, slopes = (
        np.array([b[key] for b in batches]) for key in ("values", "errors", "slopes")
    )
    point = np.mean([*points[len(points) - len(steps) // 12 :], point], axis=0)  # steps zigzag
    late = slice(-max(len(steps) // 3, 2), None)
    return Search(
        point, values, errors, slopes, int(sum(b["lost"] for b in batches)),
        np.mean(prices[late], axis=0), _gain_left(point, np.array(lagrangians[late])),
    )  # fmt: skip


def _gain_left(point: UnitPoint, slopes: Float[ndarray, "step number"]) -> float:
    mean, error = slopes.mean(axis=0), slopes.std(axis=0, ddof=1) / np.sqrt(len(slopes))
    room = np.minimum(np.where(mean > 0, point, 1 - point), 0.1)
    return float(np.maximum(np.abs(mean) - 3 * error, 0) @ room)
