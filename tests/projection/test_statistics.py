"""Performance statistics, their errors and their slopes, against hand sums and closed forms."""

import numpy as np
import pytest
from projection_support import constant, experiment
from scipy.stats import norm

from sbt_jax.projection.results.comparison import Replicates, with_error
from sbt_jax.projection.results.estimators import Chance, Mean, Median, Quantiles, Ratio
from sbt_jax.projection.results.performance import measured, performance, statistics

LATE = {"performance.periods.late": [2045, "+25"]}


@pytest.fixture(scope="module")
def timetable(small_fit):
    return experiment(small_fit, constant(0), {"projection.current_tac": 100.0}, LATE).timetable


def case(timetable, paths):
    defined = statistics(timetable, 0.2)
    return Replicates(defined, measured(defined, timetable, paths), timetable.years, {})


def table(timetable, paths):
    own = case(timetable, paths)
    return performance(own.statistics, own.values, 0.8).set_index("statistic")


def random_paths(timetable, walks):
    tro, tacs, shortfall, f = np.exp(np.cumsum(walks, axis=2))
    tacs = 100 * tacs[:, np.searchsorted(timetable.change_years, timetable.years, side="right")]
    ratios = {"tro_over_tromsy": tro, "f_over_fmsy": f}
    return {"relative_tro": 0.25 * tro, "tac": tacs, "catch": tacs, "shortfall": shortfall} | ratios


def test_they_equal_a_calculation_by_hand(timetable):
    blocks = np.array(
        [[110, 121, 60.5] + [60.5] * 5, [150, 300, 300] + [300] * 4 + [330], [90] * 8]
    )
    tacs = np.hstack([np.full((3, 1), 100.0), np.repeat(blocks, 3, axis=1)])
    tro = 0.25 * np.exp(np.outer([0.03, 0.0001, -0.03], np.arange(25)))
    paths = {"relative_tro": tro, "tac": tacs, "catch": 0.75 * tacs, "shortfall": 0.25 * tacs}
    paths |= {"tro_over_tromsy": tro / 0.24, "f_over_fmsy": tacs / 200}
    expected = {
        "relative_tro": 0.25 * np.exp(0.0009),
        "p_above_20": 2 / 3,
        "p_above_30": 1 / 3,
        "p_above_today": 2 / 3,
        "p_later_above": 2 / 3,
        "lowest_tro": 0.25,
        "tro_trend": 0.0001,
        "mean_tac": (97.45 + 235 + 91) / 3,
        "mean_catch": 0.75 * (97.45 + 235 + 91) / 3,
        "low_tac": (100 + 3 * (94 + 96.2 + 66.4)) / 10,
        "aav": (70 + 160 + 10) / 8 / 3,
        "largest_cut": (50 + 0 + 10) / 3,
        "p_two_up_one_down": 0.5,
        "shortfall_share": 0.25,
        "final_tro_long": 0.25 * np.exp(0.0024),
        "lowest_tro_long": 0.25 * np.exp(0.001),
        "low_tro_all": 0.25 * (0.2 + 0.8 * np.exp(-0.72)),
        "p_below_limit_short": 1 / 3,  # 0.25·e^(−0.03·9) is 0.19
        "p_above_30_late": 1 / 3,
        "green_short": (10 + 4 + 2) / 30,
        "green_long": 1 / 3,
        "mean_tac_late": (60.5 + 315 + 90) / 3,
        "final_tac_all": 90,
        "aav_short": (70 + 150 + 10) / 3 / 3,
        "aav_late": 10 / 2 / 3,
        "low_tac_long": 66.4,
    }
    assert table(timetable, paths)["estimate"][list(expected)].to_dict() == pytest.approx(expected)


def test_errors_match_the_spread_between_samples_and_so_do_paired_ones(timetable):
    rng, tables, pairs = np.random.default_rng(0), [], []
    for sample in range(60):
        walks = rng.normal(0, 0.1, (4, 300, 25))
        paths = random_paths(timetable, walks)
        first = case(timetable, paths)
        second = case(timetable, random_paths(timetable, walks + rng.normal(0, 0.03, walks.shape)))
        pairs.append([first.estimate(name) - second.estimate(name) for name in first.statistics])
        if sample < 4:
            paired = [with_error(first.draws(n) - second.draws(n))[1] for n in first.statistics]
            tables.append(table(timetable, paths).assign(paired=paired))
        else:
            estimates = [first.estimate(name) for name in first.statistics]
            tables.append({"estimate": estimates})
    spread = np.std([own["estimate"] for own in tables], axis=0)
    errors, paired = (np.mean([own[key] for own in tables[:4]], 0) for key in ("error", "paired"))
    np.testing.assert_allclose(errors, spread, rtol=0.4)
    np.testing.assert_allclose(paired, np.std(pairs, axis=0), rtol=0.65)  # a median's is high
    assert np.median(paired / errors) < 0.7


@pytest.mark.parametrize(
    ("estimator", "by_sd"),
    [
        (Mean(), 0),
        (Chance(11.0), norm.pdf(0.5) / 4),
        (Chance(8.0, -1), norm.pdf(1) / 2),
        (Median(), 0),
        (Quantiles(0.1, (1.0,)), norm.ppf(0.1)),
    ],
)
def test_slopes_are_those_of_a_normal(estimator, by_sd):
    z = norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    slopes = estimator.slopes(10 + 2 * z)
    by_mean = (estimator.estimate(10.2 + 2 * z) - estimator.estimate(9.8 + 2 * z)) / 0.4
    assert slopes.sum() == pytest.approx(by_mean, rel=0.03)
    assert np.sum(slopes * z) == pytest.approx(by_sd, rel=0.06, abs=1e-9)


def test_a_ratios_slopes_are_exact():
    parts, change = np.random.default_rng(0).random((2, 9, 2))
    difference = (Ratio().estimate(parts + 1e-7 * change) - Ratio().estimate(parts)) / 1e-7
    assert np.sum(Ratio().slopes(parts) * change) == pytest.approx(difference, rel=1e-5)
