"""Residuals are standard normal for data from the model, and not for data from another."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbt_jax
from sbt_jax.conditioning.diagnostics.sample_sizes import effective_sample_sizes
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.results import quantile_residuals as quantile
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.fits_to_data import fit_tables, residual_summary
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.simulation.observations import simulate


def simulated_fits(problem, point, truth, repeats, monkeypatch):
    """The fit tables at `point` of several data sets drawn at `truth`."""
    found, description = [], describe(*truth)
    for seed in range(repeats):
        monkeypatch.setattr("sbt_jax.conditioning.results.fits_to_data._SEED", [seed, 1])
        tables = simulate(truth[0], description, np.random.default_rng(seed))
        tables = tables.with_frames({"tag_recaptures": with_last_age_seen(tables)})
        other = Problem.build(tables, problem.settings)
        found.append(fit_tables(other, describe(other, point)))
    return {name: pd.concat([tables[name] for tables in found]) for name in found[0]}


def with_last_age_seen(tables):
    """The simulated returns, which must reach the oldest age for the model to keep its shape."""
    assert tables["tag_recaptures"].groupby("Cohort")[7].sum().all()
    return tables["tag_recaptures"]


@pytest.mark.parametrize("likelihood", ["multinomial", "dirichlet-multinomial", "dirichlet"])
def test_residuals_of_data_from_the_model_are_standard_normal(
    small_truth, small_problem, monkeypatch, likelihood
):
    problem = small_problem({"compositions.likelihood": likelihood})
    point = carried_over(*small_truth, problem)
    tables = simulated_fits(problem, point, (problem, point), 12, monkeypatch)
    residuals = tables["residuals"]
    if likelihood == "dirichlet":
        # Its floor of 1e-6 hides how far below that a nearly empty bin fell.
        fits = tables["fit_compositions"].groupby(["source", "year", "label"])["expected"].mean()
        residuals = residuals.join(fits, on=["source", "year", "label"]).query(
            "not expected < 0.005"
        )
    assert residuals["source"].nunique() == 10
    for source, own in residuals.groupby("source")["residual"]:
        assert stats.kstest(own, "norm").pvalue > 0.001, source
    implied = residual_summary(tables)["tags"]["implied_overdispersion"]
    assert implied == pytest.approx(1.82, rel=0.2)  # a mean of squares with long tails


def test_residuals_of_data_from_a_wrong_model_are_not(small_truth, monkeypatch):
    problem, point = small_truth
    wrong = point.copy()
    wrong[problem.layout.recruit_slice] += np.linspace(-0.3, 1.2, 40) + np.cos(np.arange(40) / 2)
    residuals = simulated_fits(problem, point, (problem, wrong), 6, monkeypatch)["residuals"]
    for source, own in residuals.groupby("source")["residual"]:
        assert stats.kstest(own, "norm").pvalue < 0.001, source


@pytest.mark.parametrize("total", [None, np.full(3, 40.0)])
def test_count_intervals_are_the_laws_own_quantiles(total):
    trials, p = np.array([1e6, 12000, 50]), np.array([2e-6, 0.004, 0.5])
    law = (
        stats.binom(trials, p)
        if total is None
        else stats.betabinom(trials, total * p, total * (1 - p))
    )
    np.testing.assert_array_equal(
        quantile.count_interval(trials, p, total), law.ppf([[0.025], [0.975]])
    )


def test_effective_sample_sizes_find_samples_a_quarter_of_their_stated_size():
    expected, years = np.array([0.1, 0.2, 0.4, 0.2, 0.1]), 3000
    observed = np.random.default_rng(0).multinomial(25, expected, years) / 25
    fits = pd.DataFrame({
        "source": "composition.A",
        "year": np.repeat(np.arange(years), 5),
        "label": np.tile(np.arange(5), years),
        "size": 100.0,
        "observed": observed.ravel(),
        "expected": np.tile(expected, years),
    })  # fmt: skip
    (row,) = effective_sample_sizes(fits, sbt_jax.load_settings(), {}).to_dict("records")
    assert row["francis_factor"] == pytest.approx(0.25, rel=0.07)
    assert row["mcallister_ianelli_size"] == pytest.approx(25, rel=0.05)


def test_a_grids_counts_lie_among_those_of_its_cells(small_grid):
    keys = ["source", "by", "year", "label"]
    averaged, heaviest = (
        small_grid.table(n).set_index(keys).sort_index() for n in ("grid_counts", "fit_counts")
    )
    np.testing.assert_allclose(averaged["observed"], heaviest["observed"])
    np.testing.assert_allclose(averaged["expected"], heaviest["expected"], rtol=0.03)
    by_cohort = averaged.loc[("pop", "cohort")]
    np.testing.assert_allclose(
        by_cohort["upper"] - by_cohort["expected"], 1.96 * np.sqrt(by_cohort["expected"]), rtol=1e-3
    )
