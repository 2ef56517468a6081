"""Simulated data against the conditioning model's probabilities and the stated moments."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from projection_support import cape_town_run, experiment, results

import sbt_jax
from sbt_jax.conditioning.results.description import describe
from sbt_jax.data.folder import read_tables
from sbt_jax.data.frame import Frame
from sbt_jax.model.kin import half_sibling_probability
from sbt_jax.projection.future.dynamics import Events
from sbt_jax.projection.future.randomness import Stream, count_quantile, count_spread
from sbt_jax.projection.monitoring.observations import observed
from sbt_jax.projection.monitoring.past_samples import past_samples
from sbt_jax.projection.monitoring.samples import (
    Truth,
    follow_parents,
    gene_tag_sample,
    sample_year,
)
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
    effort = jax.tree.map(lambda each: each[-1], plan.effort)
    sample = jax.vmap(gene_tag_sample, (None, None, None, 0))
    return map(np.asarray, jax.jit(sample)(plan, effort, chance, uniforms))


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
    compounded = (
        under({"monitoring.cpue.creep_form": "log-linear"})["cpue"] / under("cpuenocrp")["cpue"]
    )
    np.testing.assert_allclose(compounded[0], np.exp(0.005 * ahead))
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


def test_sampling_follows_its_plan_year_by_year(small_fit):
    steady = {"cape_town": {"smallest_change": 0.0, "largest_change": 0.0}}
    tags = {"every": 2, "until": 2044, "scanned_from": [[2036, 20_000]], "adaptive": False}
    tags["releases_from"] = [[2030, 2500]]
    kin = {"adults_from": [[2030, 700], [2040, 0]], "missing_adults": [2028]}
    kin |= {"juveniles_from": [[2035, 100]], "missing_juveniles": [2027]}
    layers = steady, {"monitoring": {"gene_tagging": tags, "close_kin": kin}}
    plain, found = (results(small_fit, *own, replicates=100) for own in ([steady], layers))
    years = np.arange(2026, 2051)
    scanned = np.where(years < 2036, 10_000, 20_000) * (years % 2 == 0) * (years <= 2044)
    np.testing.assert_array_equal(found["gene_tag_scanned"][0, FIRST:], scanned)
    expected = np.where(years < 2030, 5000, 2500) * scanned / found["gene_tag_truth"][:, FIRST:]
    assert found["gene_tag_matches"][:, FIRST:].sum() == pytest.approx(expected.sum(), rel=0.02)
    adults = np.select([years == 2028, years < 2030, years < 2040], [0, 1500, 700])
    np.testing.assert_array_equal(found["adults"][0, FIRST:].sum(axis=1), adults)
    # Juveniles are sampled at age 3, and a missing year of one kind leaves the other alone.
    ratios = found["hsp_pairs"].sum(axis=(0, 2)) / plain["hsp_pairs"].sum(axis=(0, 2)).clip(1)
    assert ratios[2024 - 2002] == 0 and ratios[2025 - 2002] > 0.6 and 0 < ratios[2032 - 2002] < 0.12
    # The same adults as when that number holds throughout.
    fewer = results(small_fit, steady, {"monitoring.close_kin.adults": 700})
    np.testing.assert_array_equal(
        fewer["adults"][:, 2033 - 2002], found["adults"][:25, 2033 - 2002]
    )


def test_without_gene_tagging_cape_town_stops_or_goes_on_without_it(small_fit):
    stopped = results(small_fit, {"monitoring.gene_tagging.until": "+0"})
    going = results(small_fit, "gt-ended")
    assert (stopped["decision_outcome"][:, 2:] == 1).all() and not going["decision_outcome"].any()
    assert (going["decision_delta_gt"][:, 3:] == 1).all()


@pytest.mark.parametrize("trials", [0.0, 2.0, 3e6])
def test_overdispersed_pairs_have_their_stated_variance(x64, trials):
    uniforms = (np.arange(200_000) + 0.5) / 200_000
    given = np.full_like(uniforms, trials)
    pairs = np.asarray(count_quantile(uniforms, given, 0 * given + 1e-6, count_spread(given, 2.5)))
    assert (pairs.mean(), pairs.var()) == pytest.approx(
        (trials / 1e6, 2.5 * trials / 1e6), rel=2e-3, abs=1e-5
    )


def test_each_kind_of_pair_gets_its_own_overdispersion(small_fit, x64):
    changes = {"monitoring.close_kin": {"pop_overdispersion": 3.0, "hsp_overdispersion": 1.5}}
    planned = experiment(small_fit, changes)
    plan, past = planned.loop.plan, jax.tree.map(lambda each: each[0], planned.starts).past
    truth, effort = (
        Truth.so_far(past, np.ones((25, 16))),
        jax.tree.map(lambda e: e[30], plan.effort),
    )
    oldest, ones = np.arange(16) // 15 * 1.0, np.ones(16)
    events = Events(np.ones((2, 16)), ones, oldest, ones, ones, ones, ones)

    def sample(replicate):
        stream, chance = Stream(0, replicate), np.full(49, 2e-6)
        return sample_year(plan, past, stream, effort, events, truth, chance, 0.0)[0]

    rows = jax.jit(jax.vmap(sample))(np.arange(4000))
    for name, inflation in [("pop_pairs", 3.0), ("hsp_pairs", 1.5)]:
        pairs = np.asarray(rows[name])
        assert pairs.var(axis=0).sum() / pairs.mean(axis=0).sum() == pytest.approx(
            inflation, rel=0.05
        )


def test_the_index_with_pairs_counts_only_capture_years_that_had_one(
    loop, small_fit, tmp_path, x64
):
    folder = sbt_jax.replicate_data(loop, 0, tmp_path / "data")
    settings = sbt_jax.load_settings(folder / "settings.toml")
    tables = read_tables(folder, settings, required=("mean_length", "sd_length"))
    data = observed(
        Frame(tables, settings, 2025), 2051, np.arange(1986, 2051), np.arange(2002, 2051)
    )
    index = np.asarray(sbt_jax.close_kin_indices(data)["pop_with_pairs"])

    rows = tables["POPs"].query("2030 <= Cohort <= 2046")  # all simulated, so with ages
    by_year = rows.groupby(["Cohort", "CaptureYear"])[["Comps", "NPOPS"]].sum()
    by_cohort = by_year[by_year["NPOPS"] > 0].groupby("Cohort").sum()
    ratio = index[by_cohort.index - 2002] / (by_cohort["Comps"] / by_cohort["NPOPS"])
    np.testing.assert_allclose(ratio, ratio.mean())
    # The loop builds it from its own record, and not from these files.
    tro = loop.arrays("close_kin")["cohort_tro"][0].to_numpy()
    inside = results(small_fit)["index_correlation"][0, 0, 3]
    assert inside == pytest.approx(np.corrcoef(index[index > 0], tro[index > 0])[0, 1], abs=1e-5)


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
