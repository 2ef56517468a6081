"""The search for a design, on noisy problems whose answers SciPy can find."""

import numpy as np
import pytest
from scipy.optimize import minimize

from sbt_jax.projection.design.goals import Goal, Goals
from sbt_jax.projection.design.search import search
from sbt_jax.projection.results.estimators import Chance

pytestmark = pytest.mark.usefixtures("x64")
SIZE = 12
RNG = np.random.default_rng(0)
GAINS, RISKS, CENTRE = RNG.uniform(0.2, 1, SIZE), RNG.uniform(0.2, 1, SIZE), RNG.uniform(0, 1, SIZE)
ERRORS = np.array([30.0, 0.03, 0.1])  # in one batch


def truth(x):
    """A catch to raise, a risk that rises with it, and a roughness; and their slopes."""
    risk = 1 / (1 + np.exp(4 - RISKS @ x**2 - x[0] * x[1]))
    by_x = 2 * RISKS * x + np.pad(x[1::-1], (0, SIZE - 2))
    values = [1000 * GAINS @ np.log1p(2 * x), risk, 2 + 3 * np.sum((x - CENTRE) ** 2)]
    slopes = [2000 * GAINS / (1 + 2 * x), risk * (1 - risk) * by_x, 6 * (x - CENTRE)]
    return np.array(values), np.array(slopes)


def searched(risk, roughness, seed):
    rng = np.random.default_rng(seed)

    def batch(x, _):
        values, slopes = truth(x)
        slopes = slopes * rng.normal(1, [[0.05], [0.25], [0.05]], slopes.shape)
        return {"values": rng.normal(values, ERRORS), "errors": ERRORS, "slopes": slopes, "lost": 0}

    constraints = Goal("", "risk", 1, risk), Goal("", "roughness", 1, roughness)
    return search(
        batch, Goals(Goal("", "catch", -1), constraints), np.full(SIZE, 0.9), range(60), 0.06
    )


def best(levels):
    within = {"type": "ineq", "fun": lambda x: levels - truth(x)[0][1:]}
    found = minimize(
        lambda x: -truth(x)[0][0] / 1000,
        CENTRE,
        bounds=[(0, 1)] * SIZE,
        constraints=within,
        tol=1e-12,
    )
    return truth(found.x)[0]


@pytest.mark.parametrize("levels", [(0.2, 50.0), (0.9, 3.0), (0.15, 4.0)])
def test_it_ends_at_the_constrained_optimum_with_its_prices(levels):
    levels, found = np.array(levels), [searched(*levels, seed) for seed in range(2)]
    ends = np.array([truth(own.point)[0] for own in found])
    assert np.all(ends[:, 1:] < levels + 0.5 * ERRORS[1:])
    # What the best design at the same risk and roughness would give.
    np.testing.assert_allclose(ends[:, 0], [best(end[1:])[0] for end in ends], rtol=0.005)
    assert ends[:, 0].mean() == pytest.approx(best(levels)[0], rel=0.015)
    prices = [(best(levels + step)[0] - best(levels)[0]) / 1e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(
        np.mean([own.prices for own in found], 0), prices, rtol=0.25, atol=15
    )
    assert max(own.gain_left for own in found) < ERRORS[0]


def test_a_constraint_that_cannot_be_met_is_come_as_near_to_as_can_be():
    np.testing.assert_allclose(searched(1.0, 1.0, 0).point, CENTRE, atol=0.03)


@pytest.mark.parametrize(("sign", "level"), [(1, 0.0), (-1, 1.0)])
def test_a_chance_that_is_held_to_never_leaves_what_is_safe_to_be_taken(sign, level):
    rng, estimator = np.random.default_rng(0), Chance(0.0, -sign)

    def batch(x, _):
        margins = 8 - 8 * x + rng.normal(size=(200, 1))
        values, errors = [x[0], estimator.estimate(margins)], [0.01, estimator.error(margins)]
        slopes = [[1.0], [-8 * estimator.slopes(margins).sum()]]
        return {
            "values": np.array(values),
            "errors": np.array(errors),
            "slopes": np.array(slopes),
            "lost": 0,
        }

    goals = Goals(Goal("", "catch", -1), (Goal("", "p_any", sign, level),))
    found = search(batch, goals, np.array([0.3]), range(60), 0.06)
    assert 0.45 < found.point[0] < 0.68 and found.prices[0] < 1e4  # 1 in 1,000 is at 0.61
