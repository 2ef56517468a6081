"""MSY against long projections and a general optimiser."""

import numpy as np
import pytest
import twin

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.results.description import describe, reference_points
from sbt_jax.model.reference_points import ReferenceYear


def long_run(year, state, effort):
    """The catch by fleet, TRO and F after a thousand years at these efforts."""
    rates = effort[:, None] * state.selectivity / state.selectivity.max(axis=1, keepdims=True)
    n, h = state.numbers.copy(), state.curve_scalars["h"]
    for _ in range(1000):
        start, catch, kept = n, np.zeros(len(effort)), np.ones(len(n))
        for fishing in year.in_season:
            demand = fishing @ rates
            rate = np.array([twin.capped(u) for u in demand])
            catch += fishing * ((rates * year.weight) @ (n * rate / np.maximum(demand, 1e-300)))
            n, kept = n * (1 - rate) * np.exp(-state.mortality / 2), kept * (1 - rate)
        n = np.array([n[0] * np.exp(state.mortality[0]), *n[:-2], n[-2] + n[-1]])
        tro = n @ state.output
        n[0] = 4 * h * state.r0 * tro / (state.b0 * (1 - h) + (5 * h - 1) * tro)
    return catch, tro, np.average(-np.log(kept), weights=start * year.f_weight)


@pytest.mark.parametrize("steepness", [0.45, 0.72, 0.95])
def test_msy_is_the_catch_of_a_long_projection_at_f_msy(small_truth, steepness):
    problem, point = small_truth
    problem = problem.with_fixed({"h": steepness})
    year, state = problem.model.reference_year, describe(problem, point).state
    points = {name: values[0] for name, values in reference_points([(year, state)]).items()}
    effort = AT_MSY(year, state).effort
    catch, tro, f = long_run(year, state, effort)
    assert catch.sum() == pytest.approx(points["msy"], rel=1e-5)
    assert f == pytest.approx(points["f_msy"], rel=1e-5)
    assert tro / state.b0 == pytest.approx(points["tromsy_over_b0"], rel=1e-4)
    np.testing.assert_allclose(catch / catch.sum(), year.share, atol=1e-5)
    for change in (-0.01, 0.01):
        assert AT_SHARES(year, state, np.log(effort.sum()) + change).catch < points["msy"]


AT_MSY, AT_SHARES = Program(ReferenceYear.at_msy), Program(ReferenceYear.at_shares)


def test_status_is_the_last_years_f_and_the_tro_that_it_left(small_fit):
    stock, points = small_fit.arrays("stock"), small_fit.summary["reference_points"]
    ages = stock.sel(age=slice(2, 9), catch_year=2025, year=2025)
    biomass = ages["numbers"] * ages["weight"].sel(fleet="Indonesia")
    f = float((-np.log(1 - ages["harvest_rate"]).sum("season")).weighted(biomass).mean())
    assert points["f_over_fmsy"]["estimate"] == pytest.approx(f / points["f_msy"]["estimate"])
    depletion = float(stock["relative_tro"].sel(year=2026))
    assert points["tro_over_tromsy"]["estimate"] == pytest.approx(
        depletion / points["tromsy_over_b0"]["estimate"]
    )
