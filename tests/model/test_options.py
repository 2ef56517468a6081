"""Each modelling option: its equation, and a fit to data that were simulated under it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from quick_compiling import own_programs
from scipy import stats

import sbt_jax
from sbt_jax.conditioning.fit.starts import carried_over, generic_start
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.simulation.example_design import SMALL
from sbt_jax.conditioning.simulation.example_stock import true_stock
from sbt_jax.conditioning.simulation.observations import simulate
from sbt_jax.data.folder import write_tables
from sbt_jax.data.tables import numbered

pytestmark = own_programs

OGIVE = np.clip(np.arange(16) / 10, 0, 1) ** 3
BUNDLES = {
    "counts": {
        "compositions": {"likelihood": "dirichlet-multinomial", "sliced": ["LL1"]},
        "parameters.composition_theta": {"start": 3.0, "CPUE": {"estimate": True}},
        "close_kin": {
            "adult_age_prior": "indonesia",
            "hsp_mid_year": True,
            "pop_overdispersion": 1.5,
        },
        "gene_tagging.overdispersion": 2.0,
        "tags.overdispersion": 1.0,
        "selectivity.LL1": {"form": "gmrf", "variance": "marginal", "rho_age": 0.3, "years": "all"},
        "selectivity.Indonesia.mean_curve": True,
        "parameters.psi.estimate": True,
        "catch": {"ll1_case": 2, "surface_case": 2, "unaccounted": False},
    },
    "indices": {
        "compositions": {"likelihood": "dirichlet", "theta": "by-fleet"},
        "parameters": {
            "composition_theta": {"estimate": True},
            "m10": {"estimate": True},
            "cpue_omega": 0.75,
        },
        "mortality": "length",
        "reproduction": {"form": "ogive", "ogive": [list(OGIVE), list(OGIVE**2)]},
        "cpue": {"q_changes": [2008], "drop_years": [2000], "drop_last": 2, "ages": [4, 7]},
        "selectivity.LL1.form": "random-walk",
        "selectivity.Australia.yearly_last": 3,
        "catch.direct": ["LL4", "Indonesia"],
    },
}


def at_truth(small_truth, problem):
    return describe(problem, carried_over(*small_truth, problem))


@pytest.mark.parametrize("bundle", BUNDLES)
def test_a_fit_under_many_options_recovers_the_stock_simulated_under_them(bundle, tmp_path):
    rng, config = np.random.default_rng(5), [SMALL.config, {"exclude": []}, BUNDLES[bundle]]
    truth = true_stock(SMALL, rng, BUNDLES[bundle])
    write_tables(simulate(truth.problem, truth.description, rng), tmp_path / "data")
    run = sbt_jax.fit(tmp_path / "data", tmp_path / "fit", config)
    assert run.converged, run.summary["warnings"]
    tro = run.table("trajectory").query("quantity == 'tro'")
    assert np.abs((tro["estimate"] - truth.description.stock.tro) / tro["se"]).max() < 3.5
    again = sbt_jax.evaluate(tmp_path / "data", run.path / "parameters.json", config)
    assert again["objective"] == pytest.approx(run.summary["objective"], abs=1e-6)


def test_overdispersed_counts_are_beta_binomial_with_the_stated_variance(
    small_truth, small_problem
):
    problem = small_problem(BUNDLES["counts"] | {"exclude": []})
    description = at_truth(small_truth, problem)
    for source, phi in [("gene_tagging", 2.0), ("pop", 1.5)]:
        rows, p = problem.inputs.observations[source], description.predictions[source]
        n = rows["trials"]
        law = stats.betabinom(n, p * (n - phi) / (phi - 1), (1 - p) * (n - phi) / (phi - 1))
        np.testing.assert_allclose(law.var(), phi * n * p * (1 - p), rtol=1e-6)
        np.testing.assert_allclose(
            description.pointwise[source], -law.logpmf(rows["successes"]), atol=1e-6
        )
    counts = problem.unsettled.likelihoods["tags"].outcomes
    assert description.components["tags"] == pytest.approx(
        -np.sum(counts * np.log(description.predictions["tags"]))
    )


def test_the_cpue_options_follow_their_equation(small_truth, small_problem):
    base = small_problem(BUNDLES["indices"] | {"exclude": []})
    cpue = base.frame.tables["cpue"].assign(CV=lambda t: 0.01 * (t["Year"] % 7))
    problem = Problem.build(base.frame.tables.with_frames({"cpue": cpue}), base.settings)
    point = carried_over(*small_truth, problem)
    point[problem.names.index("cpue_q.2008")] = np.log(1.3)
    stock, components = (description := describe(problem, point)).stock, description.components

    cpue = cpue[(cpue["Year"] != 2000) & (cpue["Year"] <= 2023)]
    year = cpue["Year"].to_numpy()
    curve, numbers = stock.selectivity["CPUE"][year - 1986], stock.seasons[1].numbers[year - 1986]
    index = (1 + 0.005 * (year - 1994)) * (
        (curve * numbers)[:, 4:].sum(axis=1) / curve[:, 4:8].mean(axis=1)
    ) ** 0.75
    q = np.where(year < 2008, stock.scalars["cpue_q"], 1.3)
    law = stats.norm(np.log(q * index / index.mean()), np.hypot(0.2, cpue["CV"]))
    assert components["cpue"] == pytest.approx(
        -law.logpdf(np.log(cpue["CPUE"] / cpue["CPUE"].mean())).sum()
    )
    np.testing.assert_allclose(stock.output[3], (OGIVE + OGIVE**2) / 2)


def test_biomass_as_reproductive_output_warns_of_parents_too_young_for_it(
    small_data, small_config, small_truth, small_problem
):
    changes = {"reproduction.form": "biomass", "biology.adult_age": 9}
    problem = small_problem(changes)
    stock = at_truth(small_truth, problem).stock
    weight = problem.frame.weight["Indonesia"]
    np.testing.assert_allclose(stock.tro[:-1], (stock.numbers[:-1] * weight)[:, 9:].sum(axis=1))
    assert "no reproductive output" in str(
        sbt_jax.check(small_data, [small_config, changes])["warnings"]
    )


def test_a_weight_multiplies_its_own_term_alone(small_truth, small_problem):
    weights = {"cpue": 2.0, "pop": 0.5, "tags": 0.1, "aerial": 3.0, "composition.LL1": 0.25}
    plain = describe(*small_truth).components
    weighted = at_truth(small_truth, small_problem({"weights": weights})).components
    assert weighted == pytest.approx({name: weights.get(name, 1) * v for name, v in plain.items()})


def test_excluded_sources_vanish_and_cpue_then_borrows_the_longline_curve(
    small_truth, small_problem
):
    gone = {"hsp", "tags", "composition.CPUE"}
    plain = describe(*small_truth).components
    description = at_truth(small_truth, small_problem({"exclude": ["troll", *sorted(gone)]}))
    assert set(description.components) == set(plain) - gone
    assert description.components["pop"] == pytest.approx(plain["pop"])
    np.testing.assert_array_equal(
        description.stock.selectivity["CPUE"], description.stock.selectivity["LL1"]
    )


@pytest.mark.parametrize("last_year", [1996, 2012])
def test_data_after_the_last_year_cannot_affect_the_result(small_problem, last_year):
    problem = small_problem({"last_year": last_year, "exclude": []})
    late = {
        "POPs": (
            lambda t: (t["CaptureYear"] > last_year) | (t["Cohort"] > last_year - 3),
            ["NPOPS", "Comps"],
        ),
        "HSPs": (lambda t: t["cohort2"] > last_year - 3, ["nK"]),
        "GTs": (lambda t: t["RecYear"] > last_year, ["Nmatch"]),
    }
    frames = {}
    for name, table in problem.frame.tables.frames.items():
        frames[name] = table = table.copy()
        if name == "tag_recaptures":
            for age in numbered(table):
                table.loc[table["Cohort"] + age > last_year, age] += 3
        elif name in late:
            table.loc[late[name][0](table), late[name][1]] += 3
        elif "Year" in table:
            table.loc[table["Year"] > last_year, table.select_dtypes(float).columns] += 0.37
    tampered = Problem.build(replace(problem.frame.tables, frames=frames), problem.settings)
    point = generic_start(problem)
    assert describe(tampered, point).components == describe(problem, point).components
    assert all(blocks.max() <= last_year for blocks in problem.inputs.block_years.values())


def test_a_fit_cut_back_before_most_series_begin_converges(small_data, small_config, tmp_path):
    run = sbt_jax.fit(small_data, tmp_path / "fit", [small_config, {"last_year": 2004}])
    assert run.converged
    assert {"gene_tagging", "pop", "hsp"} <= set(run.summary["sources"]["absent"])
    assert list(run.summary["relative_tro"])[-1] == "2005"


def test_a_shared_theta_has_one_prior_beside_a_fleets_own(small_data, small_config):
    values = json.loads((small_data / "true_parameters.json").read_text())
    values |= {"composition_theta": 5 * np.e, "composition_theta.LL1": 3.0}

    def prior(estimate):
        theta = {"estimate": estimate, "LL1": 3.0}
        changes = {"compositions.likelihood": "dirichlet", "parameters.composition_theta": theta}
        result = sbt_jax.evaluate(small_data, values, [small_config, changes])
        return result["components"]["prior.parameters"]

    # One SD from the mean of a standard normal.
    assert prior(True) - prior(False) == pytest.approx(0.5 + 0.5 * np.log(2 * np.pi))
