"""The control rule on each side of every threshold, against arithmetic by hand."""

import math

import pytest

from sbt_jax import load_settings
from sbt_jax.projection.procedures.cape_town.control_rule import control_rule
from sbt_jax.projection.procedures.cape_town.procedure import rule_parameters

pytestmark = pytest.mark.usefixtures("x64")
NEUTRAL = {"eta": -2.0, "tro_slope": 0.001, "cpue_mean": 1.0, "age2_mean": 2e6}


def terms(tac=10_000.0, **signals):
    found = control_rule(NEUTRAL | signals, tac, rule_parameters(load_settings()))
    return {name: float(value) for name, value in found.items()}


@pytest.mark.parametrize(
    ("cpue", "delta"),
    [
        (0.225, -0.45),
        (0.4455, -0.009),
        (0.45, 0),
        (0.4545, 0),
        (1.41, 0),
        (1.42, 0),
        (1.4342, 0.009),
        (2.84, 0.9),
    ],
)
def test_cpue_acts_only_beyond_its_thresholds_and_does_not_jump(cpue, delta):
    assert terms(cpue_mean=cpue)["delta_cpue"] == pytest.approx(delta, abs=1e-12)


@pytest.mark.parametrize(
    ("fish", "factor"),
    [
        (0.25e6, 0.125),
        (0.99e6, 0.99**1.5),
        (1e6, 1),
        (1.01e6, 1),
        (2.59e6, 1),
        (2.6e6, 1),
        (2.626e6, 1.01**0.25),
        (16 * 2.6e6, 2),
    ],
)
def test_gene_tagging_cuts_steeply_and_raises_gently(fish, factor):
    assert terms(age2_mean=fish)["delta_gt"] == pytest.approx(factor, rel=1e-12)


@pytest.mark.parametrize("eta", [-2.0, -0.05, 0.0, 0.05, 2.0])
def test_gains_turn_passive_at_the_rebuilding_target(eta):
    rebuilt = 1 / (1 + math.exp(-40 * eta))
    found = terms(eta=eta, cpue_mean=2.84, tro_slope=0.02)
    assert found["delta_cpue"] == pytest.approx(0.9 - 0.895 * rebuilt)
    assert found["delta_ck"] == pytest.approx((1.25 - 1.2 * rebuilt) * (0.019 + 0.001 * rebuilt))


@pytest.mark.parametrize(
    ("eta", "slope", "sign"), [(-2, 0.0009, -1), (-2, 0.0011, 1), (2, -0.0001, -1), (2, 0.0001, 1)]
)
def test_a_least_growth_is_asked_for_only_until_the_stock_is_rebuilt(eta, slope, sign):
    assert sign * terms(eta=eta, tro_slope=slope)["delta_ck"] > 0


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("asked", "made"), [(99, 0), (101, 101), (2999, 2999), (3001, 3000)])
def test_small_changes_are_dropped_and_large_ones_limited(sign, asked, made):
    found = terms(tro_slope=0.001 + sign * asked / 10_000 / 1.25)
    assert found["unlimited_tac"] == pytest.approx(10_000 + sign * asked)
    assert found["tac"] == pytest.approx(10_000 + sign * made)


def test_cpue_and_close_kin_add_and_gene_tagging_multiplies():
    found = terms(cpue_mean=1.562, tro_slope=0.021, age2_mean=0.81e6)
    assert found["tac"] == pytest.approx(10_000 * (1 + 0.09 + 0.025) * 0.729)


def test_a_cut_of_more_than_the_whole_tac_closes_the_fishery():
    assert terms(tac=2000.0, cpue_mean=0.1, tro_slope=-0.5)["tac"] == 0
