"""Simulated data against the conditioning model's probabilities and the stated moments."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from projection_support import cape_town_run, experiment, results

import sbt_jax
from sbt_jax.conditioning.results.description import describe
from sbt_jax.model.kin import half_sibling_probability
from sbt_jax.projection.monitoring.observations import observed
from sbt_jax.projection.monitoring.past_samples import past_samples
from sbt_jax.projection.monitoring.samples import Truth, follow_parents, gene_tag_sample
from sbt_jax.runs.conditioned import draw_ensemble

FIRST = 2026 - 2002  # the first projection year, among the monitored ones


@pytest.fixture(scope="module")
def loop(small_fit, once):
    return cape_town_run(small_fit, once)


@pytest.fixture(scope="module")
def fitted(small_fit):
    member = draw_ensemble(small_fit, 1, 0).members[0]
    return member.problem, describe(member.problem, member.point)


def scans(small_fit, chance, **options):
    plan = experiment(small_fit, {"monitoring.gene_tagging": options}).loop.plan
    uniforms = np.random.default_rng(0).random((100_000, 2))
    return map(
        np.asarray, jax.jit(jax.vmap(gene_tag_sample, (None, None, 0)))(plan, chance, uniforms)
    )


@pytest.mark.parametrize("inflation", [1.0, 1.8])
def test_gene_tag_matches_have_the_stated_mean_and_variance(small_fit, x64, inflation):
    _, matches = scans(small_fit, 0.003, overdispersion=inflation, adaptive=False)
    assert matches.mean() == pytest.approx(30, rel=0.003)
    assert matches.var() == pytest.approx(inflation * 30 * 0.997, rel=0.015)


def test_adaptive_sampling_scans_more_at_the_same_drawn_probability(small_fit, x64):
    scanned, matches = scans(small_fit, 5e-4, overdispersion=3.0)
    rng, total = np.random.default_rng(1), (10_000 - 3) / 2
    drawn = rng.beta(5e-4 * total, (1 - 5e-4) * total, 400_000)
    first = rng.binomial(10_000, drawn)
    expected = (first + rng.binomial(5000, drawn))[first < 5]
    assert set(scanned) == {10_000, 15_000}
    assert np.mean(scanned == 15_000) == pytest.approx(np.mean(first < 5), abs=0.006)
    assert matches[scanned == 15_000].mean() == pytest.approx(expected.mean(), rel=0.015)
    assert matches[scanned == 15_000].var() == pytest.approx(expected.var(), rel=0.03)


def test_gene_tagging_in_the_loop_follows_its_bias_and_trend(small_fit, fitted):
    found = results(
        small_fit, "gtqlow", "gtqtr", {"monitoring.gene_tagging.adaptive": False}, replicates=100
    )
    numbers, matches = (
        found["gene_tag_truth"][:, FIRST - 1 :],
        found["gene_tag_matches"][:, FIRST - 1 :],
    )
    expected = 5000 * 10_000 / (0.85 * 1.01 ** np.append(0, np.arange(25)) * numbers)
    z = (matches - expected) / np.sqrt(expected)
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.06)
    np.testing.assert_allclose(
        numbers[:, 0], fitted[1].stock.numbers[-2, 2]
    )  # not yet in the files
    assert not found["gene_tag_scanned"][:, : FIRST - 1].any()


def test_following_parents_gives_the_conditioning_models_hsp_probabilities(x64):
    rng = np.random.default_rng(0)
    parents, survival, output = rng.random((3, 12, 6))
    tro, alive, rows = 1e5 * (1 + rng.random(12)), np.zeros((6, 12)), []
    for year in range(12):
        alive, chance = follow_parents(
            alive, Truth(parents[year], survival[year], output[year], tro[year], 0), year, 0.7
        )
        rows.append(chance)
    table = 0.7 * half_sibling_probability(parents, np.log(survival), output / tro[:, None])
    np.testing.assert_allclose(np.tril(rows, -1), np.tril(table.T, -1), rtol=1e-12)


def test_kin_pairs_have_their_expected_counts(loop, fitted):
    kin, (problem, description) = loop.arrays("close_kin"), fitted
    rows, chance = problem.inputs.observations["hsp"], kin["hsp_chance"].to_numpy()
    conditioned = chance[0, rows["cohort2"] - (2002 - 1986), rows["cohort1"] - (2002 - 1986)]
    np.testing.assert_allclose(conditioned, description.predictions["hsp"], rtol=1e-6)

    juveniles = np.array([0] + [1300] * 19 + [1500] * 29)
    np.testing.assert_array_equal(kin["juveniles"], juveniles)
    expected_hsps = chance * np.tril(
        np.outer(juveniles * (kin["cohort"] > 2021).to_numpy(), juveniles), -1
    )
    adults, output, tro = (kin[name].to_numpy() for name in ("adults", "output", "cohort_tro"))
    np.testing.assert_array_equal(
        adults.sum(axis=2), np.tile(1500 * (np.arange(49) >= FIRST), (400, 1))
    )
    expected_pops = np.zeros((400, 49, 49))
    for year in range(FIRST, 49):
        for cohort in range(year):
            for age in range(4 + year - cohort, 16):
                chance = 2 * output[:, cohort, age - (year - cohort)] / tro[:, cohort]
                expected_pops[:, year, cohort] += juveniles[cohort] * adults[:, year, age] * chance
    pops, hsps = kin["pop_pairs"].to_numpy(), kin["hsp_pairs"].to_numpy()
    for found, expected in [(pops[:, FIRST:], expected_pops[:, FIRST:]), (hsps, expected_hsps)]:
        for axes in [(0, 1), (0, 2), (0, 1, 2)]:
            assert np.all(np.abs((found - expected).sum(axes)) <= 4 * np.sqrt(expected.sum(axes)))
        assert np.sum((found - expected) ** 2) / expected.sum() == pytest.approx(1, abs=0.03)
    assert pops[:, FIRST:, 2020 - 2002].any()  # new adults against old juveniles
    assert pops[:, 2023 - 2002, 2022 - 2002].any()  # and old adults against new ones


def test_the_samples_behind_the_files_are_recovered(fitted):
    juveniles, adults, warnings = past_samples(fitted[0].frame, np.arange(2002, 2026))
    assert (juveniles.tolist(), warnings) == ([0] + [1300] * 19 + [0] * 4, [])
    np.testing.assert_allclose(adults.sum(axis=1), [0] * 6 + [1000] * 16 + [0] * 2, atol=6)


def test_the_refitted_adult_model_tracks_the_true_stock(loop):
    arrays, tro = loop.arrays("projection"), loop.arrays("close_kin")["cohort_tro"]
    recent, reference = (
        tro.sel(cohort=slice(*span)).mean("cohort") for span in [(2039, 2041), (2003, 2014)]
    )
    assert np.corrcoef(arrays["decision_eta"].sel(decision=2046), recent / reference)[0, 1] > 0.6


def test_cpue_continues_the_fitted_index_from_its_last_residual(small_fit, fitted):
    problem, description = fitted
    index = problem.inputs.observations["cpue"]["index"]
    predicted = np.exp(description.predictions["cpue"]) * index.mean()
    residuals, stock = np.log(index / predicted), description.stock
    rho, sd = np.corrcoef(residuals[1:], residuals[:-1])[0, 1], max(0.2, residuals.std(ddof=1))
    plain, noisy = (
        results(small_fit, {"monitoring.cpue.sd": s}, replicates=100)["cpue"][:, FIRST]
        for s in (0.2, 1.0)
    )
    # The two share their normals, which can therefore be taken out.
    normals = np.log(noisy / plain) / ((1 - sd) * np.sqrt(1 - rho**2))
    level = plain / np.exp(rho * residuals[-1] + sd * np.sqrt(1 - rho**2) * normals)
    assert normals.std() == pytest.approx(1, abs=0.2)

    numbers, rate = stock.numbers[-1], 0
    for fleet, tonnes in [("Indonesia", 1200), ("Australia", 3600 * 1.2)]:
        curve = stock.selectivity[fleet][-1]
        rate += tonnes * curve / (numbers * curve @ problem.frame.weight[fleet][-1])
    curve, middle = (
        stock.selectivity["CPUE"][-1],
        numbers * (1 - rate) * np.exp(-stock.mortality / 2),
    )
    growth = (
        (middle @ curve)
        / (stock.seasons[1].numbers[-1] @ curve)
        * (1 + 0.005 * 32)
        / (1 + 0.005 * 31)
    )
    assert np.median(level) == pytest.approx(predicted[-1] * growth, rel=1e-3)
    assert level.std() < 0.005 * level.mean()  # the surface fleet's noise


def test_each_index_test_changes_what_it_says(small_fit):
    def under(*studies):
        steady = {"cape_town": {"smallest_change": 0.0, "largest_change": 0.0}}
        found = results(small_fit, steady, *studies, replicates=50)
        return {
            name: values[:, FIRST:]
            for name, values in found.items()
            if name in ("cpue", "aerial", "adults", "gene_tag_matches", "hsp_pairs")
        }

    plain, ahead = under(), np.arange(1, 26)
    np.testing.assert_allclose(
        (under("updownq")["cpue"] / plain["cpue"])[0], np.where(ahead <= 5, 1.5, 1)
    )
    np.testing.assert_allclose(
        (under("cpuenocrp")["cpue"] / plain["cpue"])[0], 1.155 / (1.155 + 0.005 * ahead)
    )
    assert np.log(under("highaerialcv")["aerial"] / plain["aerial"]).std() == pytest.approx(
        0.2, rel=0.06
    )
    missing = under("missing-cpue", "missing-gt", "missing-ck")
    np.testing.assert_array_equal(missing["cpue"], plain["cpue"] * (ahead > 2))
    np.testing.assert_array_equal(
        missing["gene_tag_matches"], plain["gene_tag_matches"] * (ahead > 3)
    )
    np.testing.assert_array_equal(missing["adults"], plain["adults"] * (ahead > 3)[:, None])
    assert not missing["hsp_pairs"][:, :, 2023 - 2002 : 2026 - 2002].any()  # sampled at age 3


def test_the_indices_are_comparisons_per_pair(fitted, x64):
    frame = fitted[0].frame
    data = observed(frame, 2025, frame.years, np.arange(2002, 2021))
    plain, smooth = (sbt_jax.close_kin_indices(data, smoothing) for smoothing in (1, 3))
    per_pair = data.pop_comparisons.sum(axis=1)[1:] / np.maximum(data.pop_pairs[1:], 0.5)
    np.testing.assert_allclose(plain["pop"], np.append(0, per_pair / per_pair.mean()))
    np.testing.assert_allclose(plain["combined"][2:], (plain["pop"] + plain["hsp"])[2:] / 2)
    assert smooth["hsp"][-1] == pytest.approx(plain["hsp"][-3:].mean())
    assert np.isfinite(
        sbt_jax.close_kin_indices(replace(data, pop_pairs=0 * data.pop_pairs))["pop"]
    ).all()


def test_smoothing_brings_the_indices_closer_to_the_truth(loop):
    table = loop.table("index_correlations").pivot(
        index="index", columns="smoothing", values="estimate"
    )
    assert (table[1] > 0).all()
    assert (table[4] > table[1]).all()
