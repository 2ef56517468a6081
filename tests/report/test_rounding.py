"""Numbers are rounded to their uncertainty."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbt_jax.formatting import difference_text, error_text, statistic_text, with_interval


@pytest.mark.parametrize(
    "three, text",
    [
        ((0.5075, 0.4445, 0.5794), "0.51 (0.44 to 0.58)"),
        ((32111.0, 28080.6, 36719.9), "32,000 (28,000 to 37,000)"),
        ((0.26674, 0.26339, 0.27015), "0.267 (0.263 to 0.270)"),
        ((0.02, 0.0031, 5.0), "0.020 (0.003 to 5.000)"),
        ((0.912, 0.68, 1.42), "0.91 (0.68 to 1.42)"),
        ((20647.0, 20647.0, 20647.0), "20,647"),
        ((0.0, 0.0, 0.0), "0"),
        ((0.3, None, None), "0.3"),
        ((None, None, None), "n/a"),
    ],
)
def test_an_interval_is_rounded_to_its_width(three, text):
    assert with_interval(dict(zip(("estimate", "lower", "upper"), three, strict=True))) == text


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-4, 1e9), st.floats(1.02, 30))
def test_rounding_moves_nothing_by_over_a_fifth_of_the_interval(estimate, factor):
    three = {"estimate": estimate, "lower": estimate / factor, "upper": estimate * factor}
    shown = re.findall(r"[\d,.]+", with_interval(three))
    values = [float(text.replace(",", "")) for text in shown]
    assert values == pytest.approx(list(three.values()), abs=(three["upper"] - three["lower"]) / 5)
    assert min(values) > 0


@pytest.mark.parametrize(
    "statistic, value, error, text",
    [
        ("p_above_20", 1.0, 0.0007, ">99%"),
        ("p_above_20", 1.0, 0.14, ">70%"),
        ("p_above_20", 0.0, 0.035, "<10%"),
        ("p_above_30", 0.834, 0.008, "83%"),
        ("mean_tac", 24647.8, 17.2, "24,650"),
        ("mean_tac", 20647.0, None, "20,647"),
        ("aav", 4.96446, 0.04, "4.96"),
        ("tro_trend", -0.0001, 0.002, "0.000"),
        ("shortfall_share", 1.6e-9, 1e-9, "<0.1%"),
        ("relative_tro", float("nan"), 0.1, "n/a"),
    ],
)
def test_a_statistic_is_rounded_to_its_monte_carlo_error(statistic, value, error, text):
    assert statistic_text(statistic, value, error) == text


def test_a_difference_has_its_sign_and_error():
    assert difference_text("p_above_30", -0.192, 0.018) == "−19% ±\N{NO-BREAK SPACE}2%"
    assert difference_text("mean_tac", 3012.4, 31.0) == "+3,010 ±\N{NO-BREAK SPACE}30"


def test_the_rounding_of_a_constant_catch_is_no_error_or_difference():
    assert error_text("mean_catch", 2e-9) == ""
    assert difference_text("mean_catch", -3e-8, 2e-9) == "0"
