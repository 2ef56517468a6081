"""The sexes of close-kin adults, their measured lengths, and over-dispersed half-siblings."""

import numpy as np
import pandas as pd
import pytest
from projection_support import edited
from reading_sample import read_alone
from scipy import integrate, stats

import sbt_jax
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.simulation.observations import draw_observations
from sbt_jax.data.folder import read_tables, write_tables
from sbt_jax.data.sexes import output_by_sex
from sbt_jax.projection.monitoring.observations import ages_at_capture, pop_table
from sbt_jax.projection.monitoring.past_samples import past_samples

GROWTH = {"linf": 190.0, "k": 0.2, "t0": -0.5, "cv": 0.05}
DIFFERENT = {
    "reproduction": {
        "form": "by-sex",
        "female": {"length_ratio": 0.95, "spawning_share": [[120.0, 0.4], [180.0, 0.9]]},
        "male": {"growth": GROWTH, "l50": 120.0, "l95": 140.0},
    },
    "close_kin.hsp_overdispersion": 2.5,
}
HEADER = "Cohort,CaptureYear,CaptureCov,CaptureSwitch,Sex,NPOPS,Comps\n"


def split_by_sex(pops):
    """Each row as three, whose pairs and comparisons add up to its own."""
    third, owner = pops["Comps"] // 3, np.arange(len(pops)) % 3
    return pd.concat(
        pops.assign(Sex=sex, NPOPS=pops["NPOPS"] * (owner == i), Comps=comparisons)
        for i, (sex, comparisons) in enumerate(
            [("F", third), ("male", third), ("", pops["Comps"] - 2 * third)]
        )
    )


@pytest.fixture(scope="module")
def sexed_data(small_data, once):
    return once("sexed-data", lambda out: edited(small_data, out, POPs=split_by_sex))


@pytest.fixture
def at_truth(sexed_data, small_config, small_truth):
    def build(changes):
        settings = sbt_jax.load_settings([small_config, changes])
        problem = Problem.build(read_tables(sexed_data, settings), settings)
        point = carried_over(*small_truth, problem)
        return problem, point, describe(problem, point)

    return build


def test_two_equal_sexes_give_the_usual_output_and_pop_term(at_truth, small_truth):
    usual = small_truth[0].settings.reproduction
    alike = {"fecundity_power": 3 * 1.75, "l50": usual.l50, "l95": usual.l95}
    sexes = {"reproduction": {"form": "by-sex", "female": alike, "male": alike}}
    problem, _, sexed = at_truth(DIFFERENT | sexes)
    plain = describe(*small_truth)
    np.testing.assert_allclose(sexed.stock.output, plain.stock.output, rtol=1e-10, atol=1e-30)

    def without_constants(problem, description):
        rows = problem.inputs.observations["pop"]
        ways = stats.binom.logpmf(rows["successes"], rows["trials"], 0.5) + rows["trials"] * np.log(
            2
        )
        return description.components["pop"] + ways.sum()

    assert without_constants(problem, sexed) == pytest.approx(
        without_constants(small_truth[0], plain), abs=1e-4
    )


def test_the_output_of_a_sex_is_its_ogive_integrated_over_length(small_problem):
    frame = small_problem(DIFFERENT).frame

    def female(age):
        law = stats.norm(0.95 * frame.mean_length[5, 1, age], 0.95 * frame.sd_length[age])

        def at_length(length):
            share = np.clip(0.4 + 0.5 * (length - 120) / 60, 0.4, 0.9)
            return law.pdf(length) * share * length**2.47 / (1 + 19 ** ((150 - length) / 30))

        return integrate.quad(at_length, *law.ppf([1e-6, 1 - 1e-6]))[0]

    def male(age):
        mean = 190 * (1 - np.exp(-0.2 * (age + 1)))
        law = stats.norm(mean, 0.05 * mean)
        return law.expect(lambda x: x / (1 + 19 ** ((120 - x) / 20)), lb=mean / 2, ub=2 * mean)

    # The model's fifteen points stop two SDs out.
    for own, twin in zip(output_by_sex(frame).values(), (female, male), strict=True):
        expected = np.array([twin(age) for age in range(3, 16)])
        np.testing.assert_allclose(own[5, 3:], expected / expected[-1], atol=0.012)


def test_a_static_output_is_the_last_years_in_every_year(small_problem):
    base = small_problem(DIFFERENT)
    lengths = base.frame.tables["mean_length"].copy()
    lengths.loc[lengths["Year"] < 2000, list(base.frame.ages)] *= 0.9
    tables = base.frame.tables.with_frames({"mean_length": lengths})
    changing, static = (
        Problem.build(tables, sbt_jax.load_settings(change, base=base.settings)).unsettled.output
        for change in ({}, {"reproduction.static": True})
    )
    assert np.abs(changing[0] - changing[-1]).max() > 0.05
    np.testing.assert_array_equal(static, np.tile(changing[-1], (len(changing), 1)))


def test_a_pop_has_the_chance_of_its_adults_own_sex(at_truth, sexed_data):
    problem, point, description = at_truth(DIFFERENT)
    frame, rows, numbers = (
        problem.frame,
        problem.inputs.observations["pop"],
        description.stock.numbers,
    )
    female, male = output_by_sex(frame).values()
    edges = [-np.inf, *frame.settings.close_kin.length_edges, np.inf]
    male_length = 190 * (1 - np.exp(-0.2 * (frame.ages + 0.5)))
    for i in range(0, len(rows["sex"]), 7):
        c, y, seen, sex = (rows[key][i] for key in ("cohort", "year", "covariate", "sex"))
        ages = 1.0 * (frame.ages == seen)
        if rows["by_length"][i]:
            both = np.array([frame.mean_length[y, 0], frame.sd_length])
            law = stats.norm(*[both, 0.95 * both, (male_length, 0.05 * male_length)][sex])
            ages = rows["age_prior"][list(rows["capture_years"]).index(y)]
            ages = ages * (law.cdf(edges[seen + 1]) - law.cdf(edges[seen]))
        output = [(female + male) / 2, female, male][sex][c]
        own = sum(ages[a] * output[a - (y - c)] for a in frame.ages if a > y - c) / ages.sum()
        assert description.predictions["pop"][i] == pytest.approx(
            own / (0.5 * numbers[c] @ output), rel=1e-6, abs=1e-25
        )
    assert rows["by_length"][::7].any() and set(rows["sex"][::7]) == {0, 1, 2}
    simulated = sbt_jax.load_model(sexed_data, problem.settings).simulate(point)
    again = sbt_jax.load_model(simulated, problem.settings)
    np.testing.assert_array_equal(again.data_labels["pop"]["sex"], rows["sex"])
    # The quick form that is fitted.
    assert Objective(problem)(point)[0] == pytest.approx(sum(description.components.values()))


def test_overdispersed_half_siblings_have_the_stated_variance(at_truth):
    problem, _, description = at_truth(DIFFERENT)
    rows, p = problem.inputs.observations["hsp"], description.predictions["hsp"]
    n, rng = rows["trials"], np.random.default_rng(0)
    law = stats.betabinom(n, p * (n - 2.5) / 1.5, (1 - p) * (n - 2.5) / 1.5)
    np.testing.assert_allclose(
        description.pointwise["hsp"], -law.logpmf(rows["successes"]), atol=1e-6
    )
    drawn = [draw_observations(problem, description, rng)["hsp"]["successes"] for _ in range(200)]
    assert np.var(drawn, axis=0).sum() / (n * p).sum() == pytest.approx(2.5, rel=0.05)


def test_a_run_with_sexes_is_projected_and_advised_on_as_one_without(
    sexed_data, small_data, small_config, tmp_path
):
    run = sbt_jax.fit(sexed_data, tmp_path / "fit", [small_config, DIFFERENT])
    assert run.converged and not [w for w in run.summary["warnings"] if "no effect" in w]
    frames = [
        Problem.build(read_tables(data, run.settings), run.settings).frame
        for data in (run.path / "inputs", small_data)
    ]
    assert set(frames[0].tables["POPs"]["Sex"]) == {0, 1, 2}
    cohorts = np.arange(run.settings.adult_model.first_year, 2030)
    for ours, theirs in zip(*(past_samples(frame, cohorts) for frame in frames), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    advice = [
        sbt_jax.tac(data, 2025, 12_000, config=run.settings).summary
        for data in (sexed_data, small_data)
    ]
    assert advice[0]["converged"] and advice[0]["eta"] == pytest.approx(advice[1]["eta"])
    future = sbt_jax.project(run, tmp_path / "future", catch=12_000, replicates=25).summary
    assert future["relative_tro"]["2026"]["estimate"] == pytest.approx(
        run.summary["relative_tro"]["2026"]["estimate"], rel=5e-3
    )


def test_sexes_are_read_as_words_and_written_back(tmp_path):
    cells = ["f", "Female", "M", "NA", "", "u"]
    text = HEADER + "".join(f"2001,2003,4,0,{cell},1,10\n" for cell in cells)
    tables = read_alone(tmp_path / "given", "POPs", text)
    assert tables["POPs"][["Sex", "NPOPS"]].to_numpy().tolist() == [[0, 3], [1, 2], [2, 1]]
    write_tables(tables, tmp_path / "clean")
    again = read_tables(tmp_path / "clean", sbt_jax.load_settings(), required=())
    np.testing.assert_array_equal(again["POPs"], tables["POPs"])


@pytest.mark.parametrize(
    ("stem", "text", "said"),
    [
        ("POPs", HEADER + "2001,2003,4,0,1,1,10\n", "row 2, column Sex: '1' is impossible"),
        ("POPs", HEADER + "2001,2003,4,0,FALSE,1,10\n", "row 2, column Sex: .* must be F or M"),
        ("genotyped_adults", "Year,Length,N\n2010,7,3\n", "row 2, column Length: .* not a bin"),
    ],
)
def test_a_doubtful_sex_or_length_is_refused(tmp_path, stem, text, said):
    with pytest.raises(sbt_jax.InputError, match=said):
        read_alone(tmp_path, stem, text)


def test_check_says_that_sexes_are_unused_and_compares_the_totals(
    sexed_data, small_data, small_config
):
    result = sbt_jax.check(sexed_data, small_config, against=small_data)
    assert result["warnings"] == [] and "the adults' sexes" in str(result["left_out"])
    (pops,) = [own for own in result["changes"]["series"] if own["file"] == "POPs.csv"]
    assert pops["new_rows"] == pops["lost_rows"] == pops["revised_values"] == 0


def test_measured_lengths_give_back_the_ages_that_they_came_from(
    small_data, small_config, small_problem, tmp_path
):
    base = small_problem()
    frame, before = base.frame, base.inputs.observations["pop"]
    index, youngest = before["capture_years"][0], frame.settings.close_kin.youngest_adult
    ages = stats.lognorm(0.15, scale=11).pdf(frame.ages) * (frame.ages >= youngest)
    ages, lengths = ages / ages.sum(), np.arange(70, 260)
    below = stats.norm(frame.mean_length[index, 0], frame.sd_length).cdf(lengths[:, None]) @ ages
    year, counts = frame.years[index], np.round(1e6 * np.diff(below))
    data = edited(small_data, tmp_path / "data")
    table = pd.DataFrame({"Year": year, "Length": lengths[:-1], "N": counts})
    pd.concat([table, table.assign(Year=1990)]).to_csv(data / "genotyped_adults.csv", index=False)
    problem = Problem.build(read_tables(data, base.settings), base.settings)
    after = problem.inputs.observations["pop"]
    np.testing.assert_allclose(after["age_prior"][0], ages, atol=1e-3)
    np.testing.assert_array_equal(after["age_prior"][1:], before["age_prior"][1:])
    assert np.abs(before["age_prior"][0] - ages).max() > 0.02
    assert "genotyped_adults.csv: 1990," in str(sbt_jax.check(data, small_config)["left_out"])

    seen = pop_table(problem.frame, 2022, 2025).query(f"CaptureYear == {year} & CaptureSwitch == 1")
    joint = ages * after["length_given_age"][0][:, seen["CaptureCov"].iloc[-1] - 1]
    np.testing.assert_allclose(
        ages_at_capture(problem.frame, seen)[-1], joint / joint.sum(), atol=2e-3
    )
