"""NUTS: Jacobians, coverage of the truth, ArviZ's layout, and warnings."""

import os
import re
import subprocess
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from conftest import SHORT_CHAINS
from quick_compiling import own_programs, quick_jit
from scipy import stats

import sbt_jax
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.chains import ChainTask, ModeTask, find_whitening, sample_chain
from sbt_jax.conditioning.posterior.draws import GROUPS, chains_joined
from sbt_jax.conditioning.posterior.field_coordinates import model_vector
from sbt_jax.conditioning.posterior.health import sampler_health
from sbt_jax.conditioning.posterior.priors import prior_density
from sbt_jax.conditioning.posterior.whitening import whitening_for
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.simulation.example_design import SMALL
from sbt_jax.conditioning.simulation.example_stock import prior_fields, true_stock, with_deviations
from sbt_jax.conditioning.simulation.observations import simulate
from sbt_jax.jobs import sample as sampling
from sbt_jax.model.objective import objective
from sbt_jax.runs.conditioned import draw_ensemble

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz


def test_the_jacobians_make_each_prior_the_stated_density(small_problem, x64):
    """With no data, the density of the vector must integrate to 1 and give the priors' moments."""
    freed = {f"parameters.{name}.estimate": True for name in ("h", "psi", "m0")}
    layout = small_problem(freed).as_posterior().layout
    centre, line = np.zeros(layout.size), np.linspace(-14, 14, 8001)

    def along(name):
        points = np.tile(centre, (len(line), 1))
        points[:, layout.free_names.index(name)] = line
        parameters = jax.vmap(layout.unpack)(points)
        density = np.exp(
            -np.asarray(jax.vmap(layout.prior)(parameters) - layout.prior(layout.unpack(centre)))
        )
        return np.asarray(parameters.scalars[name]), density / density.sum()

    def moments(values, weights):
        return weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)

    centre[layout.free_names.index("m0")] = np.log(0.4 - 0.085)
    assert moments(*along("h")) == pytest.approx((0.7, 0.4 / np.sqrt(12)), rel=1e-4)
    assert moments(*along("m0")) == pytest.approx((0.45, 0.05), rel=1e-4)
    psi, weights = along("psi")
    assert moments(np.log(psi), weights) == pytest.approx((np.log(1.75), 0.122), rel=1e-4)
    m4, weights = along("m4")
    share = (m4 - 0.085) / (0.6 * (0.4 - 0.085))
    assert moments(np.log(share / (1 - share)), weights) == pytest.approx((0, 1.5), abs=1e-4)


@own_programs
def test_sampled_coordinates_have_the_jacobian_that_the_potential_assumes(
    small_truth, small_problem, x64
):
    problem = small_problem(
        {
            "selectivity.LL1": {
                "sigma": {"estimate": True},
                "rho_age": {"estimate": True},
                "mean_curve": True,
            }
        }
    )
    model, rng = problem.model, np.random.default_rng(0)
    centre, size = carried_over(*small_truth, problem), problem.layout.size
    root = rng.normal(size=(size, size))
    target = nuts.Target(
        model, whitening_for(model, centre, root @ root.T + 9 * np.eye(size)), 0.8, 20, 5
    )
    slopes = quick_jit(jax.jacrev(lambda z: target.vector(z)))
    stated = quick_jit(lambda z: target.vector_and_log_jacobian(z))
    gaps = [np.linalg.slogdet(slopes(z))[1] - stated(z)[1] for z in rng.normal(size=(3, size))]
    assert np.ptp(gaps) < 1e-8
    z, step = rng.normal(size=(2, size))
    difference = (stated(z + 1e-6 * step)[0] - stated(z - 1e-6 * step)[0]) / 2e-6
    np.testing.assert_allclose(slopes(z) @ step, difference, atol=1e-7)

    # LL1's level is sampled as standard normals, whatever else the field holds.
    shape, first = model.selectivity.shapes[0], model.layout.field_slice.start
    sampled, level = centre + 0.1 * z, rng.normal(size=shape.blocks)
    field = sampled[first : first + shape.cells].reshape(shape.blocks, shape.ages)
    value = quick_jit(lambda at: objective(model, model_vector(model, centre, at)[0]))
    field -= field.mean(axis=1, keepdims=True)
    before = float(value(sampled))
    field += level[:, None]
    assert float(value(sampled)) - before == pytest.approx(level @ level / 2)


def test_intervals_cover_the_truth_at_their_stated_rate():
    """Each stock is drawn from the priors, so the truth's rank among the draws must be uniform."""
    config, stocks = [SHORT_CHAINS, {"exclude": ["troll"], "sample.draws": 60}], 50
    design = replace(
        SMALL, effort={f: {y: e / 2 for y, e in knots.items()} for f, knots in SMALL.effort.items()}
    )
    pilot, ranks = true_stock(design, np.random.default_rng(0), config), []
    problem, layout = pilot.problem, pilot.problem.layout
    for seed in range(stocks):
        rng, point = np.random.default_rng([1, seed]), pilot.point.copy()
        point[layout.free_names.index("m4")] = rng.normal(0, 1.5)
        point[layout.free_names.index("m30")] = rng.normal(np.log(0.45), 0.5)
        point[layout.field_slice] = prior_fields(
            problem.model, point, rng.normal(size=layout.cells)
        )
        truth = with_deviations(problem, point, rng.normal(0, 0.6, layout.recruit_years))
        cells = Cells(simulate(problem, truth.description, rng), problem.settings, {})
        whitening = find_whitening(cells, ModeTask((), truth.point))
        draws = sample_chain(cells, ChainTask((), seed, whitening))["posterior"].isel(chain=0)
        stock = truth.description.stock
        pairs = [(draws[name], stock.scalars[name]) for name in ("B0", "m4", "m30")]
        pairs += [
            (draws["tro"][:, -1], stock.tro[-1]),
            (draws["recruits"][:, 20], stock.numbers[20, 0]),
        ]
        ranks.append([float((drawn < true).mean()) for drawn, true in pairs])
    for level in (0.5, 0.8):
        covered = (np.abs(np.array(ranks) - 0.5) < level / 2).sum(axis=0)
        low, high = stats.binom(stocks, level).interval(0.998)
        assert ((covered >= low) & (covered <= high)).all(), (level, covered)
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > 0.002


def test_arviz_reads_the_run_and_agrees_with_its_summary(small_posterior, small_fit):
    data, summary = (
        arviz.from_netcdf(small_posterior.path / "posterior.nc"),
        small_posterior.summary,
    )
    watched = small_posterior.arrays("posterior", "posterior")[
        ["B0", "m4", "m30", "cpue_q", "tro"]
    ].sel(year=2026)
    assert summary["max_rhat"] == pytest.approx(max(map(float, arviz.rhat(watched).values())))
    assert summary["min_ess"] == pytest.approx(min(map(float, arviz.ess(watched).values())))
    assert (summary["draws"], summary["divergences"]) == (400, data.sample_stats["diverging"].sum())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loo = arviz.loo(data, var_name="cpue")
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        -small_fit.summary["components"]["cpue"], abs=5
    )
    mode = small_fit.summary["relative_tro"]["2026"]
    assert summary["relative_tro"]["2026"] == pytest.approx(mode, rel=0.04)


def test_an_ensemble_member_is_a_posterior_draw(small_posterior):
    few, many = (draw_ensemble(small_posterior, n, seed=1) for n in (5, 500))
    assert len(many.members) == 400 and not many.point_estimates
    posterior, terms = (
        small_posterior.arrays("posterior", g) for g in ("posterior", "log_likelihood")
    )
    for replicate, i in enumerate(few.member_of_replicate):
        member = few.members[i]
        np.testing.assert_array_equal(
            member.point, many.members[many.member_of_replicate[replicate]].point
        )
        description = describe(member.problem, member.point)
        place = np.abs(posterior["B0"] - description.scalars["B0"]).argmin(...)
        np.testing.assert_allclose(posterior["tro"][place], description.stock.tro, rtol=1e-9)
        assert float(terms["pop"][place].sum()) == pytest.approx(-description.components["pop"])


def test_an_interrupted_sample_keeps_its_chains_and_gives_the_same_draws(
    small_fit, small_posterior, tmp_path, monkeypatch
):
    started = []

    def stop_once(cells, task):
        started.append(task.chain)
        if started == [0, 1]:
            raise KeyboardInterrupt
        return sample_chain(cells, task)

    monkeypatch.setenv("SBT_JAX_THREADS", "1")
    monkeypatch.setattr(sampling, "sample_chain", stop_once)
    monkeypatch.setattr("sbt_jax.compute.workers.as_completed", lambda running: list(running))
    with pytest.raises(KeyboardInterrupt):
        sbt_jax.sample(small_fit, tmp_path / "run", SHORT_CHAINS)
    run = sbt_jax.sample(small_fit, tmp_path / "run", SHORT_CHAINS)
    assert started == [0, 1, 1]
    xr.testing.assert_identical(
        *(r.arrays("posterior", "posterior") for r in (run, small_posterior))
    )


def test_the_cells_of_a_grid_are_combined_by_their_weights(small_grid, long_grid_posterior):
    run = long_grid_posterior
    weights, combined = small_grid.table("cells")["weight"], run.arrays("posterior", "posterior")
    assert run.summary["draws"] == 6 * 400
    assert np.abs(np.bincount(combined["cell"][0], minlength=6) - 200 * weights).max() < 1
    by_cell = [
        run.arrays(f"cells/{i:04d}", "posterior")["relative_tro"].sel(year=2026) for i in range(6)
    ]
    median = run.summary["relative_tro"]["2026"]["estimate"]
    assert weights @ [float((draws <= median).mean()) for draws in by_cell] == pytest.approx(
        0.5, abs=0.002
    )
    ensemble = draw_ensemble(run, 900, seed=0)
    m10 = [ensemble.members[i].problem.fixed["m10"] for i in ensemble.member_of_replicate]
    assert np.mean(np.equal(m10, 0.07)) == pytest.approx(weights[::2].sum(), abs=0.05)


@own_programs
def test_grid_scalars_and_hyperparameters_can_be_sampled(small_fit, tmp_path):
    free = ["h", "psi", "m0", "m10", "selectivity.LL1.sigma"]
    run = sbt_jax.sample(small_fit, tmp_path / "run", [SHORT_CHAINS, {"sample.free": free}])
    posterior = run.arrays("posterior", "posterior")
    assert all(posterior[name].std() > 0 for name in free)
    assert ((posterior["m10"] < posterior["m4"]) & (posterior["m4"] < posterior["m0"])).all()
    assert 0.5 < posterior["h"].min() < 0.6 and 0.8 < posterior["h"].max() < 0.9
    assert run.summary["max_rhat"] < 1.1
    member = draw_ensemble(run, 1, seed=0).members[0]
    tro = describe(member.problem, member.point).stock.tro[-1]
    assert np.abs(posterior["tro"].sel(year=2026) / tro - 1).min() < 1e-9


def test_sampling_refuses_to_change_the_model(small_fit, tmp_path):
    with pytest.raises(sbt_jax.InputError, match="would change the model"):
        sbt_jax.sample(small_fit, tmp_path / "run", {"parameters.h": 0.6})
    with pytest.raises(sbt_jax.InputError, match="Did you mean 'm10'"):
        sbt_jax.sample(small_fit, tmp_path / "run", {"sample.free": ["M1O"]})


def test_poor_chains_are_described_in_words_that_name_the_parameter():
    rng, axes = np.random.default_rng(0), ("chain", "draw")
    good, m4 = rng.normal(size=(2, 4, 500))
    posterior = xr.Dataset(
        {"B0": (axes, good), "m4": (axes, m4), "tro": ((*axes, "year"), good[..., None])},
        {"year": [2026]},
    )
    stats_ = xr.Dataset({"diverging": (axes, m4 > 9), "n_steps": (axes, np.full((4, 500), 15))})
    assert sampler_health(posterior, stats_, ["B0", "m4"], 9).faults == []
    posterior["m4"] = posterior["m4"] + xr.DataArray([0, 0, 0, 1.0], dims="chain")
    stats_["diverging"] = posterior["m4"] > 2.3
    rhat, ess, divergent = sampler_health(posterior, stats_, ["B0", "m4"], 9).faults
    assert "R-hat" in rhat and "ESS" in ess and "divergent" in divergent
    assert all("m4" in text and "B0" not in text for text in (rhat, ess, divergent))


def test_observations_that_no_draw_affects_are_left_out_for_loo():
    rng = np.random.default_rng(0)

    def chain(number):
        values = rng.normal(size=(1, 50, 3)) * [1.0, 0.0, 1.0]
        terms = xr.Dataset(
            {"pop": (("chain", "draw", "row.pop"), values)}, {"row.pop": list("abc")}
        )
        return dict.fromkeys(GROUPS, terms.assign_coords(chain=[number]))

    assert list(chains_joined([chain(0), chain(1)])["log_likelihood"]["row.pop"]) == ["a", "c"]


def test_the_users_choice_of_generator_changes_no_draw(small_fit, small_posterior, tmp_path):
    choices = {"JAX_DEFAULT_PRNG_IMPL": "rbg", "JAX_THREEFRY_PARTITIONABLE": "0"}
    changes = [f"--set=sample.{key}={value}" for key, value in SHORT_CHAINS["sample"].items()]
    arguments = ["-m", "sbt_jax", "sample", small_fit.path, "--out", tmp_path / "s", *changes]
    subprocess.run([sys.executable, *arguments], env=os.environ | choices, capture_output=True)
    theirs, ours = (
        r.arrays("posterior", "posterior") for r in (sbt_jax.Run(tmp_path / "s"), small_posterior)
    )
    xr.testing.assert_identical(theirs, ours)


def test_long_chains_on_a_grid_first_say_how_long_and_name_the_other_way(
    command, small_grid, tmp_path, monkeypatch
):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampling, "find_whitening", interrupted)
    said = command("sample", small_grid.path, "--out", tmp_path / "run").err
    assert re.search(r"6 cells will take about \d+ min .* sample.total_draws", said)


def test_a_priors_density_is_that_of_its_draws(small_problem):
    problem = small_problem({"parameters.h.estimate": True, "parameters.m30.bounds": [0.3, 0.6]})
    free, rng = {scalar.name: scalar for scalar in problem.layout.free}, np.random.default_rng(0)
    m30 = np.exp(rng.normal(np.log(0.45), 0.5, 10**6))
    draws = {
        "m4": 0.085 + 0.6 * (0.4 - 0.085) / (1 + np.exp(rng.normal(0, 1.5, 10**6))),
        "m30": m30[(m30 > 0.3) & (m30 < 0.6)],
        "h": rng.uniform(0.5, 0.9, 10**6),
    }
    for name, values in draws.items():
        heights, edges = np.histogram(values, 40, density=True)
        density = prior_density(free[name], problem.fixed, (edges[1:] + edges[:-1]) / 2)
        np.testing.assert_allclose(density[2:-2], heights[2:-2], rtol=0.04)
    assert prior_density(free["B0"], problem.fixed, np.ones(2)) is None
