"""The headline figures of fits, grids and posteriors, at any level of interval."""

import numpy as np
import pytest
from conftest import SHORT_CHAINS
from scipy.stats import lognorm

import sbt_jax
from sbt_jax.conditioning.fit import results as fit_results
from sbt_jax.conditioning.grid import results as grid_results

ENDS = ("lower", "upper")


def test_a_fits_intervals_and_chance_are_those_of_its_lognormal(
    small_fit, small_data, small_config, command, tmp_path, monkeypatch
):
    last = small_fit.table("trajectory").query("quantity == 'relative_tro'").iloc[-1]
    law = lognorm(last["se"] / last["estimate"], scale=last["estimate"])
    assert small_fit.summary["p_below_20"] == pytest.approx(law.cdf(0.2), rel=1e-5)
    monkeypatch.setattr(fit_results, "DEPLETION_LIMIT", law.ppf(0.3))
    given = "--config", small_config, "--set", "interval_level=0.95"
    said = command("fit", small_data, "--out", tmp_path / "fit", *given).out
    assert all(words in said for words in ("95% interval", "under 0.2, 2026", "adult biomass"))
    wide, usual = sbt_jax.Run(tmp_path / "fit").summary, small_fit.summary
    assert wide["p_below_20"] == pytest.approx(0.3, abs=1e-4)
    assert [wide["relative_tro"]["2026"][end] for end in ENDS] == pytest.approx(law.interval(0.95))
    for table, key in [("reference_points", "msy"), ("relative_adult_biomass", "2026")]:
        widths = [
            np.log(own[table][key]["upper"] / own[table][key]["lower"]) for own in (wide, usual)
        ]
        assert widths[0] / widths[1] == pytest.approx(1.959964 / 1.281552)


def test_a_grid_is_given_at_another_level_without_refitting(small_grid, tmp_path, monkeypatch):
    cells = small_grid.table("cells").sort_values("relative_tro")
    monkeypatch.setattr(grid_results, "DEPLETION_LIMIT", cells["relative_tro"].iloc[2:4].mean())
    run = sbt_jax.reweight(small_grid, tmp_path / "grid", {"interval_level": 0.2})
    assert run.summary["interval_level"] == 0.2
    assert run.summary["p_below_20"] == pytest.approx(cells["weight"].iloc[:3].sum())
    ends = cells["relative_tro"].iloc[np.searchsorted(cells["weight"].cumsum(), [0.4, 0.6])]
    assert [run.summary["relative_tro"]["2026"][end] for end in ENDS] == pytest.approx(list(ends))
    adults = run.arrays("stock")["adult_biomass"].to_numpy()
    own = run.arrays("grid")["relative_adult_biomass"].sel(cell=run.summary["heaviest_cell"])
    np.testing.assert_allclose(own, adults / adults[0])


def test_a_posteriors_intervals_and_chance_are_those_of_its_draws(small_fit, tmp_path, monkeypatch):
    limit = small_fit.summary["relative_tro"]["2026"]["estimate"]
    monkeypatch.setattr("sbt_jax.conditioning.posterior.results.DEPLETION_LIMIT", limit)
    config = [SHORT_CHAINS, {"interval_level": 0.95, "sample.draws": 30}]
    run = sbt_jax.sample(small_fit, tmp_path / "sample", config)
    draws = run.arrays("posterior", "posterior").sel(year=2026)
    assert 0 < run.summary["p_below_20"] == float((draws["relative_tro"] < limit).mean()) < 1
    for name, three in [
        ("relative_adult_biomass", run.summary["relative_adult_biomass"]["2026"]),
        ("B0", run.summary["estimates"]["B0"]),
    ]:
        assert [three[end] for end in ENDS] == pytest.approx(
            np.quantile(draws[name], [0.025, 0.975])
        )


def test_a_level_in_percent_is_refused():
    with pytest.raises(sbt_jax.InputError, match=r"For 95%, write 0\.95"):
        sbt_jax.load_settings({"interval_level": 95})
