"""Peels, hindcasts, profiles, jitter, the self-test and predictive checks."""

import shutil

import numpy as np
import pytest
from quick_compiling import compiling_quickly

import sbt_jax
from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.diagnostics.held_scalar import held_problem
from sbt_jax.conditioning.diagnostics.retrospective import _carried_on
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.setup.scalar_ranges import coordinates

CHECKS = {
    "diagnose": {
        "peels": 2,
        "profiles": {"B0": [], "h": [0.6, 0.72], "m30": [0.4]},
        "profile_points": 5,
        "jitters": 4,
        "self_tests": 8,
    }
}


@pytest.fixture(scope="module")
def diagnostics(small_fit, once):
    with compiling_quickly():
        made = once("diagnostics", lambda out: sbt_jax.diagnose(small_fit, CHECKS, out=out))
    return sbt_jax.Run(made)


@pytest.fixture(scope="module")
def peels(diagnostics, small_data, small_config, once):
    """Two separate cold fits, by last year."""

    def cold(year):
        return once(
            f"peel-{year}",
            lambda o: sbt_jax.fit(small_data, o, [small_config, {"last_year": year}]),
        )

    with compiling_quickly():
        return {year: sbt_jax.Run(cold(year)) for year in (2024, 2023)}


def test_mohns_rho_equals_a_calculation_by_hand(diagnostics, peels, small_fit):
    full = small_fit.arrays("stock")
    for name in ("tro", "relative_tro", "recruits"):
        errors = [
            float(run.arrays("stock")[name][-1] / full[name].sel(year=year + 1)) - 1
            for year, run in peels.items()
        ]
        assert diagnostics.summary["mohns_rho"][name] == pytest.approx(sum(errors) / 2, abs=1e-4)
        errors = [
            float(run.arrays("stock")[name].sel(year=year) / full[name].sel(year=year)) - 1
            for year, run in peels.items()
        ]
        rho = diagnostics.summary["mohns_rho_last_year"][name]
        assert rho == pytest.approx(sum(errors) / 2, abs=1e-4)


def test_a_hindcast_is_the_peels_own_stock_fished_one_more_year(diagnostics, peels, small_fit):
    hindcast, run = diagnostics.table("hindcast").set_index("year"), peels[2023]
    stock, catch = (
        run.arrays("stock"),
        small_fit.table("catches").query("year == 2024").set_index("fleet"),
    )
    last = stock.sel(catch_year=2023)

    def index(numbers, rate):
        curve = last["selectivity"].sel(curve="CPUE")
        return float(
            (curve * numbers * (1 - rate) * np.exp(-stock["natural_mortality"] / 2))[4:].sum()
        )

    numbers, rate = stock["numbers"].sel(year=2024), 0.0
    for fleet in ("Indonesia", "Australia"):
        curve = last["selectivity"].sel(curve=fleet)
        rate = (
            rate
            + catch.at[fleet, "input"]
            * curve
            / (curve * numbers * last["weight"].sel(fleet=fleet)).sum()
        )
    change = index(numbers, rate) / index(
        stock["numbers"].sel(year=2023), last["harvest_rate"].sel(season=1)
    )
    fitted = run.table("fit_indices").query("source == 'cpue'")["expected"].iloc[-1]
    assert hindcast.at[2024, "forecast"] == pytest.approx(fitted * change * 1.15 / 1.145, rel=1e-4)
    errors = np.abs(
        np.log(hindcast[["forecast", "naive"]].div(hindcast["observed"], axis=0))
    ).mean()
    assert diagnostics.summary["mase"] == pytest.approx(
        {"cpue": errors["forecast"] / errors["naive"]}
    )


def test_profiles_are_refits_split_by_term(diagnostics, small_fit, small_grid):
    table = diagnostics.table("profiles").pivot(
        index=["scalar", "value"], columns="term", values="negative_log"
    )
    np.testing.assert_allclose(table.drop(columns="objective").sum(axis=1), table["objective"])
    rise = table["objective"] - small_fit.summary["objective"]
    # Five points at 1.5 SDs apart, where a parabola rises by half the square.
    np.testing.assert_allclose(rise["B0"], [4.5, 1.125, 0, 1.125, 4.5], rtol=0.15, atol=1e-6)
    assert table.at[("h", 0.6), "objective"] == pytest.approx(
        small_grid.summary["cells"][1]["objective"], abs=1e-6
    )
    assert rise["m30"].iloc[0] > 0


def test_jitters_return_to_the_fit_and_the_self_test_to_its_stock(diagnostics, small_fit):
    assert diagnostics.converged
    assert diagnostics.summary["jitter"] == {"trials": 4, "at_the_fit": 4, "better": 0, "worse": 0}
    last = small_fit.table("trajectory").query("quantity == 'tro'").iloc[-1]
    errors, cv = diagnostics.summary["self_test"]["tro"], last["se"] / last["estimate"]
    assert abs(errors["median_error"]) < 1.5 * cv and 0.4 * cv < errors["sd"] < 2 * cv


def test_predictive_checks_pass_the_right_model_and_flag_a_wrong_one(
    small_posterior, wrong_posterior, tmp_path
):
    right = sbt_jax.diagnose(small_posterior, out=tmp_path / "right").summary["predictive_p"]
    assert len(right) == 10 and sum(0.05 < p < 0.95 for p in right.values()) >= 9
    posterior = sbt_jax.Run(shutil.copytree(wrong_posterior.path, tmp_path / "posterior"))
    (warning,) = [w for w in sbt_jax.diagnose(posterior).summary["warnings"] if "cpue" in w]
    assert "scatter more" in warning
    assert (posterior.path / "diagnostics" / "predictive.csv").is_file()


def test_the_command_prints_its_figures_and_refuses_an_impossible_profile(
    small_grid, tmp_path, command
):
    few = [
        word
        for key in ("peels=0", "jitters=1", "self_tests=0")
        for word in ("--set", f"diagnose.{key}")
    ]
    result = command("diagnose", small_grid.path, "--out", tmp_path / "d", *few)
    assert result.status == 0 and "Francis factor" in result.out
    result = command(
        "diagnose", small_grid.path, "--out", tmp_path / "e", "--set", "diagnose.profiles.h=[1.2]"
    )
    assert result.status == 2 and "1.2 is impossible" in result.err


NO_REFITS = {"diagnose": {"peels": 0, "profiles": {}, "jitters": 0, "self_tests": 0}}


@pytest.mark.parametrize("name", ["m0", "m4", "m10", "h"])
def test_holding_a_scalar_leaves_the_objective_as_it_is(small_problem, x64, name):
    free = {f"parameters.{each}.estimate": True for each in ("m0", "m10", "h")}
    full = small_problem(free)
    # The scalars' priors are all that could differ, and they need nothing compiled.
    point = np.random.default_rng(0).normal(0, 0.3, full.layout.size)
    point[1:3] = np.log([0.09, 0.3])
    given = full.layout.unpack(point)
    (scalar,) = [own for own in full.layout.free if own.name == name]
    held = held_problem(
        Base(Cells(full.frame.tables, full.settings, {}), (), point, 0),
        scalar,
        float(given.scalars[name]),
    )
    known = {key: float(value) for key, value in given.scalars.items()}
    vector = np.append(coordinates(held.layout.free, known), point[len(full.layout.free) :])
    assert name in held.fixed
    assert held.layout.prior(held.layout.unpack(vector)) == pytest.approx(full.layout.prior(given))


def test_a_laplace_fit_is_profiled_by_its_marginal_likelihood(small_data, small_config, tmp_path):
    def marginal_fit(sigma):
        changes = {"parameters.sigma_r": sigma, "fit.random": ["recruits"]}
        return sbt_jax.fit(small_data, tmp_path / str(sigma), [small_config, changes])

    other, fit = marginal_fit(0.2), marginal_fit(0.6)
    run = sbt_jax.diagnose(fit, [NO_REFITS, {"diagnose.profiles.sigma_r": [0.2, 0.6]}])
    table = run.table("profiles").pivot(index="value", columns="term", values="negative_log")
    fitted = [other.summary["objective"], fit.summary["objective"]]
    np.testing.assert_allclose(table["objective"], fitted, atol=1e-4)
    assert run.summary["warnings"] == []
    np.testing.assert_allclose(table.drop(columns="objective").sum(axis=1), table["objective"])
    assert run.summary["objective"] == pytest.approx(fit.summary["objective"], abs=1e-4)


def test_a_hindcast_keeps_the_peels_own_blocks_and_removals(small_problem):
    changes = {"selectivity.CPUE.yearly_last": 3}
    full, peel = (small_problem(changes | {"last_year": year}) for year in (2025, 1995))
    longer = _carried_on(peel, full).inputs
    assert longer.block_years["CPUE"].tolist() == [1993, 1994, 1995, 2010, 2023, 2024, 2025]
    own = peel.inputs.removed_ages["LL4"]
    assert np.array_equal(longer.removed_ages["LL4"][: len(own)], own)
    assert not np.allclose(full.inputs.removed_ages["LL4"][: len(own)], own)


def test_francis_factors_are_on_the_files_n_and_iterate_to_a_fixed_point(
    small_data, small_config, tmp_path
):
    source = "composition.Indonesia"
    fit = sbt_jax.fit(small_data, tmp_path / "fit", [small_config, {"weights": {source: 0.25}}])
    run = sbt_jax.diagnose(fit, [NO_REFITS, {"diagnose.francis_rounds": 20}])
    errors = []
    for _, rows in fit.table("fit_compositions").query("source == @source").groupby("year"):
        mean = rows["expected"] @ rows["label"]
        variance = rows["expected"] @ (rows["label"] - mean) ** 2 / 80  # the file's N
        errors.append((rows["observed"] @ rows["label"] - mean) / np.sqrt(variance))
    sizes = run.summary["sample_sizes"][source]
    by_hand = pytest.approx(1 / np.var(errors, ddof=1))
    assert (sizes["weight"], sizes["francis_factor"], sizes["next_weight"]) == (
        0.25,
        by_hand,
        by_hand,
    )
    assert run.converged and run.summary["francis_weights"]["rounds"] > 0
    again = sbt_jax.fit(small_data, tmp_path / "again", [small_config, run.path / "weights.toml"])
    for own in sbt_jax.diagnose(again, NO_REFITS).summary["sample_sizes"].values():
        assert own["next_weight"] == pytest.approx(own["weight"], rel=0.011)


def test_the_joint_profile_of_a_variance_is_said_to_mislead(small_fit, tmp_path):
    profile = {"diagnose.profiles.sigma_r": [0.6]}
    run = sbt_jax.diagnose(small_fit, [NO_REFITS, profile], out=tmp_path / "d")
    assert "is of the joint objective" in run.summary["warnings"][0]
    total = run.table("profiles").query("term == 'objective'")["negative_log"].item()
    assert total == pytest.approx(small_fit.summary["objective"])
