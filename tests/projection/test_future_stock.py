"""The future stock under a constant catch."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from projection_support import constant, experiment, results
from scipy.optimize import brentq

import sbt_jax
from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.setup.assembly import reproduction
from sbt_jax.data.growth import weight_at_age
from sbt_jax.model.season import Fishing
from sbt_jax.projection.future.changes import regrown
from sbt_jax.projection.future.dynamics import stepped_curves
from sbt_jax.projection.future.harvest import raised_effort
from sbt_jax.projection.loop import chunks
from sbt_jax.projection.loop.closed_loop import run_chunk
from sbt_jax.runs.conditioned import draw_ensemble

STEADY = {"projection.selectivity": {"sd": 0.0, "surface_sd": 0.0}}


@pytest.fixture(scope="module")
def fitted(small_fit):
    member = draw_ensemble(small_fit, 1, 0).members[0]
    return member.problem, describe(member.problem, member.point)


def capped(demand):
    return np.where(
        demand > 0.9, 0.9 + 0.08 * (1 - np.exp(-12.5 * np.maximum(demand - 0.9, 0))), demand
    )


def twin(fitted, tacs, longline_of_year, recruit_multipliers, mortality=None, growth=None):
    """The small stock without noise, from the equations. The last two are multipliers by year."""
    problem, description = fitted
    stock, h, b0 = description.stock, description.scalars["h"], description.scalars["B0"]
    numbers, tro = stock.numbers[-1].copy(), []
    numbers[0] *= recruit_multipliers[0]
    deviation, frame = stock.deviations[-1], problem.frame
    known = stock.deviations[slice(*problem.unsettled.recruitment_prior.window)]
    rho = np.corrcoef(known[:-1], known[1:])[0, 1]
    mortality, growth = (np.ones(len(tacs) + 1) if m is None else m for m in (mortality, growth))

    def output(year):
        z, options = np.linspace(-1.98, 1.98, 15)[:, None], problem.settings.reproduction
        length = np.maximum(growth[year] * frame.mean_length[-1, 1] + z * frame.sd_length, 1e-6)
        mature = 1 / (1 + 19 ** ((options.l50 - length) / (options.l95 - options.l50)))
        total = np.sum(np.exp(-(z**2) / 2) * mature * length ** (3 * description.scalars["psi"]), 0)
        return total / total[-1]

    def weight(fleet, year):
        lengths = growth[year] * frame.mean_length[-1:, problem.settings.season(fleet)]
        return weight_at_age(
            lengths, frame.sd_length, problem.settings.fleets[fleet].length_weight
        )[0]

    for year, tac in enumerate(tacs):
        tro.append(numbers @ output(year))
        for season in ({"Indonesia": 0.1, "Australia": 0.3 * 1.2}, {"LL1": 0.6 * 1.1}):
            rate = 0
            for fleet, share in season.items():
                span = longline_of_year(year) if fleet == "LL1" else slice(-3, None)
                curve = stock.selectivity[fleet][span].mean(axis=0)
                rate += tac * share * curve / (numbers * curve @ weight(fleet, year))
            numbers = numbers * (1 - rate) * np.exp(-mortality[year] * stock.mortality / 2)
        numbers = np.concatenate([[0], numbers[:-2], [numbers[-2:].sum()]])
        spawners = numbers @ output(year + 1)
        deviation *= rho
        mean = 4 * h * stock.unfished_recruits * spawners / (b0 * (1 - h) + (5 * h - 1) * spawners)
        numbers[0] = recruit_multipliers[year + 1] * mean * np.exp(deviation)
    return np.array(tro)


def without_noise(run, *layers):
    planned = experiment(run, constant(7000), STEADY, *layers, replicates=1)
    quiet = replace(planned, starts=replace(planned.starts, sigma_r=np.zeros(1)))
    with Workers() as workers:
        return chunks.simulate(quiet, workers, None)


@pytest.mark.parametrize("study", [{}, "selalt", "reclow"])
def test_without_noise_the_stock_follows_the_equations(small_fit, fitted, study):
    found, tacs = without_noise(small_fit, study), [12_000] + [7000] * 24

    def longline(year):
        return (
            slice(2006 - 1986, 2011 - 1986)
            if study == "selalt" and year // 5 % 2
            else slice(-3, None)
        )

    multipliers = [0.5 if study == "reclow" else 1] * 5 + [1] * 21
    np.testing.assert_allclose(
        found["tro"][0], twin(fitted, tacs, longline, multipliers), rtol=1e-8
    )
    np.testing.assert_allclose(found["catch"][0], np.multiply(tacs, 1.12), rtol=1e-9)
    np.testing.assert_allclose(found["reported_catch"][0], tacs, rtol=1e-9)


def test_a_changing_stock_follows_the_equations(small_fit, fitted):
    change = {
        "growth": [[2030, 1.0], [2040, 0.9]],
        "mortality": [[2035, 1.2]],
        "mortality_ages": [0, 5],
        "recruitment": [["+1", 0.9], ["+11", 0.6], ["+21", 1.1]],
    }
    found, years = without_noise(small_fit, {"projection.change": change}), np.arange(2026, 2052)
    expected = twin(
        fitted,
        [12_000] + [7000] * 24,
        lambda _: slice(-3, None),
        np.where(
            years < 2036, 0.9 - 0.03 * (years - 2026), np.minimum(0.6 + 0.05 * (years - 2036), 1.1)
        ),
        1 + 0.2 * np.outer(years >= 2035, np.arange(16) <= 5),
        1 - 0.01 * np.clip(years - 2030, 0, 10),
    )
    np.testing.assert_allclose(found["tro"][0], expected, rtol=1e-8)


def test_each_sexs_own_growth_curve_changes_too(small_problem):
    def output(linf, course):
        curve = {"growth": {"linf": linf, "k": 0.2, "t0": -1.0, "cv": 1e-9}}
        frame = small_problem(
            {"reproduction": {"form": "by-sex", "female": curve, "male": curve}}
        ).frame
        return reproduction(regrown(frame, course, 2030))[-1]

    np.testing.assert_allclose(output(190.0, [[2028, 0.9]]), output(171.0, []), rtol=1e-6)


def test_quota_that_is_not_taken_is_carried_over_up_to_its_limit(small_fit):
    def reported(**uptake):
        return without_noise(small_fit, {"projection.uptake": uptake})["reported_catch"][0]

    quotas, left, expected = np.array([12_000] + [7000] * 24), 0, []
    for quota in quotas:
        expected.append(0.8 * (quota + left))
        left = min(0.2 * (quota + left), 0.22 * quota)
    np.testing.assert_allclose(reported(share=[0.8] * 3, carry_over=0.22), expected, rtol=1e-9)
    np.testing.assert_allclose(reported(share=[1.1] * 3), 1.1 * quotas, rtol=1e-9)
    # Paid back, a 10% excess settles where the catch is the quota.
    assert reported(share=[1.1] * 3, pay_back=True)[-1] == pytest.approx(7000)


def test_uptake_has_its_stated_spread_and_no_bias(small_fit):
    alone = {"projection.shares": [1.0, 0.0, 0.0], "projection.uptake.sd": 0.2}
    used = results(small_fit, constant(1000), alone, replicates=500)["reported_catch"][:, 1:] / 1000
    assert (used.mean(), np.log(used).std()) == pytest.approx((1, 0.2), abs=0.006)


def test_fitted_selectivity_goes_on_by_its_own_recursion(small_fit, fitted):
    problem, description = fitted
    options = {"process": "fitted", "centre": "prior", "surface_sd": 0.0}
    planned = experiment(
        small_fit, constant(0), {"projection.selectivity": options}, replicates=4000
    )
    with jax.enable_x64(True):
        starts = jax.tree.map(lambda each: each[planned.member_of_replicate], planned.starts)
        curves = np.asarray(
            jax.jit(run_chunk)(planned.loop, starts, np.arange(4000))["selectivity"]
        )
    (shape,) = [own for own in problem.unsettled.selectivity.shapes if own.name == "LL1"]
    rho, along, sigma = (
        description.scalars[f"selectivity.LL1.{key}"] for key in ("rho_year", "rho_age", "sigma")
    )
    last = np.array(small_fit.json("parameters.json")["selectivity"]["LL1"][-1])
    recent = description.stock.selectivity["LL1"][-3:].mean(axis=0)
    ages = slice(shape.youngest, shape.oldest + 1)
    fields = last + np.log(curves[:, :, 0, ages] / recent[ages])
    starts = np.flatnonzero(
        np.abs(np.diff(fields[0], axis=0, prepend=last[None])).max(axis=1) > 1e-9
    )
    assert set(np.diff(starts)) == {int(np.median(np.diff(problem.inputs.block_years["LL1"])))}
    # A separable AR(1): each block is ρ times the last, plus an AR(1) along the ages.
    surprise = fields[:, starts[1]] - rho * fields[:, starts[0]]
    np.testing.assert_allclose(fields[:, starts[0]].mean(axis=0), rho * last, atol=0.04)
    np.testing.assert_allclose(surprise.std(axis=0), sigma / np.sqrt(1 - along**2), rtol=0.05)
    np.testing.assert_allclose(np.diag(np.corrcoef(surprise.T), 1), along, atol=0.03)
    np.testing.assert_allclose(curves[:, -1, 0, -1], curves[:, -1, 0, shape.oldest])


def test_the_cpue_curve_alternates_too(small_fit, fitted):
    curves = without_noise(small_fit, "selalt")["selectivity"][0, :, -1]
    past = fitted[1].stock.selectivity["CPUE"]
    np.testing.assert_allclose(curves[4], past[-3:].mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(curves[5], past[2006 - 1986 : 2011 - 1986].mean(axis=0), rtol=1e-6)
    assert np.abs(curves[5] - curves[4]).max() > 0.01


def test_the_2018_papers_steps_are_eight_in_29_years(small_fit):
    planned = experiment(small_fit, constant(0), "forms-2018", {"projection.final_year": "+29"})
    assert np.flatnonzero(planned.loop.scenario.yearly.curves_step).tolist() == [*range(0, 29, 4)]


def test_the_first_year_has_the_fits_own_ratio_to_msy(small_fit, fitted, tmp_path):
    run, points = (
        sbt_jax.project(small_fit, tmp_path / "p", catch=0, replicates=3),
        small_fit.summary,
    )
    first = run.arrays("projection").sel(year=2026)
    ratio = points["reference_points"]["tromsy_over_b0"]["estimate"]
    np.testing.assert_allclose(first["relative_tro"] / first["tro_over_tromsy"], ratio)
    assert (first["f_over_fmsy"] > 0).all() and not run.arrays("projection")["f_over_fmsy"][
        :, 1:
    ].any()


def test_recruitment_has_the_stated_mean_variance_and_correlation(small_fit, fitted):
    planned = experiment(small_fit, constant(0), replicates=4000)
    with Workers() as workers:
        found = chunks.simulate(
            replace(planned, starts=replace(planned.starts, rho=np.array([0.6]))), workers, None
        )
    stock, h, b0 = fitted[1].stock, 0.72, fitted[1].scalars["B0"]
    mean = (
        4 * h * stock.unfished_recruits * found["tro"] / (b0 * (1 - h) + (5 * h - 1) * found["tro"])
    )
    deviations = np.log(found["recruits"] / mean)
    assert np.exp(deviations[:, 12:]).mean() == pytest.approx(1, abs=0.02)
    assert deviations[:, 12:].std() == pytest.approx(0.6, abs=0.01)
    assert np.corrcoef(deviations[:, :2].T)[0, 1] == pytest.approx(0.6, abs=0.03)
    assert np.corrcoef(deviations[:, 20:22].T)[0, 1] == pytest.approx(0.6, abs=0.03)
    # Three innovations lie behind the newest cohort of a point estimate.
    assert deviations[:, 0].std() == pytest.approx(0.6 * np.sqrt(1 - 0.6**6), abs=0.02)


def test_only_point_estimates_get_noise_on_their_newest_cohorts(small_fit):
    planned = experiment(small_fit, constant(0), {"projection.laplace": True})
    with Workers() as workers:
        found = chunks.simulate(planned, workers, None)
    np.testing.assert_array_equal(found["recruits"][:, 0], planned.starts.numbers[:, 0])
    assert found["tro"][:, 0].std() > 0.01 * found["tro"][:, 0].mean()


def test_drift_moves_a_curve_that_many_ages_older_at_each_step(small_fit, x64):
    scenario, ages = experiment(small_fit, constant(0), "selrev").loop.scenario, np.arange(16)
    curves = np.tile(np.isin(ages, [4, 5]) * 1.0, (4, 1))
    for step in (1, 2, 3):
        curves = stepped_curves(scenario, curves, np.zeros(16))
        assert np.average(ages, weights=curves[0]) == pytest.approx(4.5 + 0.25 * step)
    assert scenario.yearly.year[scenario.yearly.curves_step].tolist() == [
        2030,
        2034,
        2038,
        2042,
        2046,
        2050,
    ]


def test_selectivity_steps_have_the_stated_sd_and_correlation(small_fit, x64):
    scenario = experiment(small_fit, constant(0)).loop.scenario
    normals = np.random.default_rng(0).normal(size=(20_000, 16))
    steps = np.log(
        jax.jit(jax.vmap(lambda z: stepped_curves(scenario, np.ones((4, 16)), z)))(normals)
    )
    np.testing.assert_allclose(steps[:, 0, 3:10].std(axis=0), 0.05, rtol=0.02)
    np.testing.assert_allclose(np.diag(np.corrcoef(steps[:, 0, 3:10].T), 1), 0.7, atol=0.015)
    assert not steps[:, 0, :3].any()
    np.testing.assert_array_equal(steps[:, 0, 15], steps[:, 0, 9])
    np.testing.assert_array_equal(steps[:, 2], steps[:, 0])


def test_at_the_cap_other_ages_supply_the_catch(x64):
    numbers, curve = np.array([100.0, 1000.0, 1000.0]), np.array([[1.0, 0.05, 0.0]])

    def taken(effort):
        return numbers @ capped(effort * curve[0])

    effort = jax.jit(
        lambda catch: raised_effort(Fishing(curve, np.ones((1, 3)), catch[None]), numbers)[0]
    )
    assert effort(np.array(30.0)) == pytest.approx(0.2)
    assert effort(np.array(600.0)) == pytest.approx(brentq(lambda e: taken(e) - 600, 1, 100))
    assert taken(float(effort(np.array(5000.0)))) == pytest.approx(0.98 * 1100)
    assert jax.grad(effort)(np.array(600.0)) == pytest.approx(
        1 / 50
    )  # only the second age gives more


def test_two_fleets_at_the_cap_both_get_their_catch(x64):
    numbers, curves = (
        np.array([100.0, 1000.0, 800.0]),
        np.array([[1.0, 0.05, 0.0], [1.0, 0.1, 0.02]]),
    )
    effort = np.asarray(
        raised_effort(Fishing(curves, np.ones((2, 3)), np.array([300.0, 500.0])), numbers)
    )
    demand = effort @ curves
    np.testing.assert_allclose(
        effort * (curves @ (numbers * capped(demand) / demand)), [300, 500], rtol=1e-7
    )


@pytest.mark.parametrize("times_biomass", [0, 10])
def test_no_catch_and_an_impossible_one_give_finite_results(
    command, small_fit, fitted, tmp_path, times_biomass
):
    catch = times_biomass * fitted[1].stock.numbers[-1] @ fitted[0].frame.weight["Indonesia"][-1]
    done = command(
        "project",
        small_fit.path,
        "--out",
        tmp_path / "p",
        "--catch",
        catch,
        "--replicates",
        30,
        "--json",
    )
    arrays = sbt_jax.Run(tmp_path / "p").arrays("projection")
    assert done.status == 0
    assert all(np.isfinite(values).all() and (values >= 0).all() for values in arrays.values())
    assert None not in done.json["performance"].values()
    np.testing.assert_allclose(
        arrays["catch"] + arrays["shortfall"], 1.12 * arrays["tac"], rtol=1e-8
    )
    assert ("could not supply the catch in 30 of 30" in done.err) == bool(catch)
    share = done.json["performance"]["shortfall_share"]
    assert share > 0.99 if catch else share == 0


def test_more_replicates_and_years_leave_the_first_ones_as_they_were(small_grid):
    few = results(small_grid, constant(9000), {"projection.final_year": "+10"}, replicates=7)
    many = results(small_grid, constant(9000), replicates=300)
    np.testing.assert_allclose(few["tro"], many["tro"][:7, :10], rtol=1e-12)
    other = results(small_grid, constant(9000), {"projection.seed": 1}, replicates=7)
    assert np.all(other["recruits"] != many["recruits"][:7])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "parameters.h=0.6"], "parameters.h: this belongs to conditioning"),
        (["--set", "catch.unaccounted=false"], "catch.unaccounted: this belongs to conditioning"),
        (["--replicates", 10**9], "projection.replicates"),
        (["--replicates", 900_000], "over the limit of 10,000,000"),
        (["--set", "projection.final_year=9000"], "limit of 100 years"),
        (["--set", "projection.final_year=2020"], "after the last conditioned year"),
        (["--replicates", 100_000, "--set", "projection.legacy_tables=true"], "replicates at most"),
        (["--catch", -1], "tonnes from 0"),
        (["--catch", "nan"], "finite"),
        (["--chunk", 0], "--chunk"),
        (["--set", "projection.change.growth=[2030, 0.9]"], "[year, value] pairs"),
        (["--set", "projection.change.growth=[[2030, 90]]"], "less than or equal to 2"),
        (["--set", "projection.change.mortality=[[2030, 2], [2028, 1]]"], "must increase"),
        (["--set", "monitoring.close_kin.adults_from=[[5, 100]]"], 'can be written "+1"'),
        (["--set", "performance.periods.late=[2045, 2040]"], "2045 is after 2040"),
        (
            ["--set", 'projection.fleets=["LL1", "Indonesa", "Australia"]'],
            "Did you mean 'Indonesia'",
        ),
        (["--set", "projection.shares=[1, 2]"], "a value for each"),
        (["--set", "procedure.parameters.gain=2"], "table cape_town"),
        (["--set", "procedure.name=absent.py"], "cannot be read"),
    ],
)
def test_impossible_projections_are_refused_and_write_nothing(
    command, small_fit, tmp_path, arguments, message
):
    done = command("project", small_fit.path, "--out", tmp_path / "p", *arguments)
    assert done.status == 2
    assert message in done.err
    assert not (tmp_path / "p").exists()


def test_intervals_have_the_level_that_is_asked_for(small_fit, tmp_path):
    run = sbt_jax.project(
        small_fit, tmp_path / "p", {"interval_level": 0.5}, catch=0, replicates=99
    )
    quartiles = run.arrays("projection")["relative_tro"].sel(year=2035).quantile([0.25, 0.75])
    row = run.table("performance").set_index("statistic").loc["relative_tro"]
    for three in (run.summary["relative_tro"]["2035"], row):
        np.testing.assert_allclose([three["lower"], three["upper"]], quartiles)


def test_a_posterior_is_projected_from_its_own_draws(small_posterior, tmp_path):
    run = sbt_jax.project(small_posterior, tmp_path / "p", catch=9000, replicates=400)
    ours, theirs = (r.summary["relative_tro"]["2026"] for r in (run, small_posterior))
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert run.converged == small_posterior.converged
