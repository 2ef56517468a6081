"""`load_model`: pure functions that agree with the commands, under every JAX transformation."""

import inspect
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from numpyro.infer.util import log_density
from projection_support import edited
from quick_compiling import quick_jit

import sbt_jax
from sbt_jax.runs.conditioned import draw_ensemble

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def model(small_fit):
    return sbt_jax.load_model(small_fit)


@pytest.fixture(scope="module")
def frames(small_data):
    return {path.stem: pd.read_csv(path) for path in small_data.glob("*.csv")}


def test_it_gives_the_fits_own_numbers(model, small_fit):
    x, summary, saved = model.start, small_fit.summary, small_fit.arrays("stock")
    assert len(model.names) == len(x) == summary["parameter_count"]
    assert float(model.objective(x)) == pytest.approx(summary["objective"], abs=1e-7)
    components, stock = quick_jit(lambda x: (model.components(x), model.stock(x)))(x)
    assert jax.tree.map(float, components) == pytest.approx(summary["components"], abs=1e-7)
    assert type(stock.years) is type(stock.ages) is np.ndarray and stock.years[-1] == 2026
    for name in ("tro", "relative_tro", "recruits", "numbers", "biomass", "adult_biomass"):
        np.testing.assert_allclose(getattr(stock, name), saved[name], rtol=1e-9)
    np.testing.assert_allclose(
        stock.catch_at_age["LL1"][:-1], saved["catch_at_age"].sel(fleet="LL1")
    )
    np.testing.assert_allclose(stock.relative_adult_biomass, saved["relative_adult_biomass"])
    by_year = [leaf for leaf in jax.tree.leaves(stock) if leaf is not stock.natural_mortality]
    assert {len(leaf) for leaf in by_year} == {len(stock.years)}


def test_the_density_is_the_one_that_sample_draws_from(model, small_fit, small_posterior):
    members = draw_ensemble(small_posterior, 3, seed=0).members
    points = np.stack([member.point for member in members])
    drawn = small_posterior.arrays("posterior", "sample_stats")["lp"].to_numpy().ravel()

    def both(x):
        return model.log_density(x), log_density(model.numpyro_model, (), {}, {"x": x})[0]

    densities, numpyros = map(np.asarray, quick_jit(jax.vmap(both))(points))
    assert np.abs(densities[:, None] - drawn[None, :]).min(axis=1).max() < 1e-6
    np.testing.assert_allclose(numpyros, densities)


def test_the_exact_hessian_gives_the_fits_standard_errors(model, small_fit):
    estimate, table = model.optimise(), small_fit.table("parameters")
    covariance = np.linalg.inv(quick_jit(jax.hessian(model.objective))(model.start))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance))[4:], table["se"][4:], rtol=1e-3)
    np.testing.assert_allclose(np.diag(estimate.covariance), np.diag(covariance), rtol=2e-3)
    errors = estimate.standard_error(
        lambda stock: {"all": stock.relative_tro, "last": stock.tro[-1]}
    )
    saved = small_fit.table("trajectory").set_index("quantity")["se"]
    np.testing.assert_allclose(errors["all"], saved["relative_tro"], rtol=1e-3, atol=1e-8)
    assert errors["last"] == pytest.approx(saved["tro"].iloc[-1], rel=1e-3)


def test_every_entry_of_x_fixed_and_data_has_its_slope_in_both_modes(model):
    def value(given):
        x, fixed, data = given
        status = model.stock(x, fixed=fixed, data=data).relative_tro[-1]
        return model.objective(x, fixed=fixed, data=data) + 1e3 * status

    given = model.start + 0.01, model.fixed, model.data
    assert float(model.objective(given[0], fixed=given[1], data=given[2])) == pytest.approx(
        float(model.objective(given[0])), abs=1e-7
    )
    given = jax.tree.map(np.asarray, given)
    with_slopes, (leaves, structure) = quick_jit(jax.value_and_grad(value)), jax.tree.flatten(given)
    slopes = with_slopes(given)[1]
    rng, changes = np.random.default_rng(0), []
    for i, (path, slope) in enumerate(jax.tree.leaves_with_path(slopes)):
        changes.append(
            leaves[i] * rng.uniform(0, 1, np.shape(leaves[i])) * (1e-7 if i == 0 else 1e-5)
        )
        moved = ([*leaves[:i], leaves[i] + s * changes[i], *leaves[i + 1 :]] for s in (1, -1))
        up, down = (float(with_slopes(structure.unflatten(each))[0]) for each in moved)
        assert abs(up - down) > 1e-10, path
        assert float(np.vdot(slope, changes[i])) == pytest.approx(
            (up - down) / 2, rel=1e-3, abs=2e-9
        ), path
    forward = quick_jit(lambda at, along: jax.jvp(value, (at,), (along,))[1])(
        given, structure.unflatten(changes)
    )
    assert float(forward) == pytest.approx(sum(map(np.vdot, jax.tree.leaves(slopes), changes)))


def test_reverse_over_reverse_can_be_traced_too(model):
    second = jax.eval_shape(jax.grad(lambda x: jax.grad(model.objective)(x)[0]), model.start)
    assert second.shape == model.start.shape


def test_other_data_give_what_other_files_give(model, small_data, small_config, tmp_path):
    changes = {
        "catch": lambda t: t.assign(LL4=1.5 * t["LL4"], Indonesia=0.5 * t["Indonesia"]),
        "GTs": lambda t: t.assign(Nmatch=t["Nmatch"] + 3),
        "POPs": lambda t: t.assign(NPOPS=2 * t["NPOPS"]),
        "HSPs": lambda t: t.assign(nK=t["nK"] + 1),
        "cpue": lambda t: t.assign(CPUE=t["CPUE"] ** 2),
        "aerial_survey": lambda t: t.assign(Unscaled_Index=t["Unscaled_Index"] ** 0.5),
        "age_freq": lambda t: t.assign(**{"4": 2 * t["4"]}),
        "tag_recaptures": lambda t: t.assign(**{"4": 2 * t["4"]}),
    }
    other = sbt_jax.evaluate(
        edited(small_data, tmp_path / "other", **changes),
        jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, model.parameters(model.start))),
        small_config,
    )
    data = sbt_jax.load_model(tmp_path / "other", small_config).data
    moved = float(model.objective(model.start, fixed=model.fixed, data=data))
    assert (
        moved == pytest.approx(other["objective"], abs=1e-6)
        and moved > model.objective(model.start) + 10
    )
    assert {name: len(v) for name, v in model.data_labels.items()} == {
        n: len(v) for n, v in data.items()
    }


def test_vectors_convert_to_and_from_named_parameters(model, small_fit):
    named = model.parameters(model.start)
    assert float(named["m4"]) == pytest.approx(small_fit.summary["estimates"]["m4"])
    np.testing.assert_allclose(model.vector(named), model.start, atol=1e-12)
    np.testing.assert_allclose(
        model.vector(small_fit.json("parameters.json")), model.start, atol=1e-12
    )
    assert float(model.parameters(model.vector({"m30": 0.3}))["m30"]) == pytest.approx(0.3)


def test_frames_are_read_and_checked_as_files_are(model, frames, small_config):
    in_memory = sbt_jax.load_model(
        frames | {"cpue": frames["cpue"].set_index("Year")}, small_config
    )
    assert in_memory.optimise().objective == pytest.approx(
        float(model.objective(model.start)), abs=1e-6
    )
    negative = frames["catch"].assign(LL1=lambda t: t["LL1"].mask(t["Year"] == 1990, -5))
    with pytest.raises(sbt_jax.InputError, match=r"catch, row 5, column LL1: '-5' is impossible"):
        sbt_jax.load_model(frames | {"catch": negative}, small_config)
    with pytest.raises(sbt_jax.InputError, match="Did you mean 'HSPs'"):
        sbt_jax.load_model(frames | {"HSP": frames["HSPs"]}, small_config)


def test_simulated_frames_can_be_fitted_and_find_the_truth(model, small_config):
    again = sbt_jax.load_model(model.simulate(model.start, seed=1), small_config)
    assert not np.array_equal(again.data["hsp"], model.data["hsp"])
    estimate = again.optimise()
    errors = (estimate.x - model.start) / np.sqrt(np.diag(estimate.covariance))
    assert estimate.converged and np.abs(errors).max() < 4


def test_a_fit_may_be_loaded_under_other_settings(model, small_fit):
    steeper = sbt_jax.load_model(small_fit.path, {"parameters.h": 0.8, "fit.max_iterations": 2})
    np.testing.assert_array_equal(steeper.start, model.start)
    assert steeper.fixed == model.fixed | {"h": 0.8}
    unfinished = steeper.optimise()
    with pytest.raises(sbt_jax.InputError, match="no covariance"):
        _ = unfinished.covariance


def test_misuse_is_named(model):
    for call, words in [
        (lambda: model.objective(model.start[1:]), "shape"),
        (lambda: model.objective(model.start, fixed={"steepness": 0.6}), "unknown name"),
        (lambda: model.stock(model.start, data={"cpue": np.ones(3)}), "cpue must have the shape"),
        (lambda: model.vector({"h": 0.6}), "h is fixed"),
        (lambda: model.vector({"M30": 0.6}), "Did you mean 'm30'"),
    ]:
        with pytest.raises(sbt_jax.InputError, match=words):
            call()
    with jax.enable_x64(False), pytest.raises(sbt_jax.InputError, match="jax_enable_x64"):
        jax.grad(model.objective)(model.start)


def test_a_type_checker_sees_the_public_signatures(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sbt_jax, sbt_jax.report\n"
        "sbt_jax.fit('data', 'out', overwite=True)\n"
        "sbt_jax.load_model('data').objectve\n"
        "sbt_jax.report.kobe('run').no_such_method\n"
        "sbt_jax.project('run', 'out', ['reclow', {'projection.seed': 1}])\n"
    )
    checked = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    said = subprocess.run(checked, cwd=ROOT, capture_output=True, text=True).stdout
    assert [f"script.py:{line}: error" in said for line in (2, 3, 4, 5)] == [True] * 3 + [False]
    assert "config: Config = None" in str(inspect.signature(sbt_jax.fit))


def test_on_the_real_data_the_catch_has_its_slope(real_fit, shared):
    model = sbt_jax.load_model(real_fit)
    reference = json.loads((shared / "reference" / "fit.json").read_text())["objective"]
    assert float(quick_jit(model.objective)(model.start)) == pytest.approx(reference, abs=1e-3)
    catches = {name: v for name, v in model.data.items() if name.startswith("catch.")}

    @quick_jit
    @jax.value_and_grad
    def status(scale):
        return model.stock(
            model.start, data={n: scale * v for n, v in catches.items()}
        ).relative_tro[-1]

    difference = float(status(1 + 1e-6)[0] - status(1 - 1e-6)[0]) / 2e-6
    assert float(status(1.0)[1]) == pytest.approx(difference, rel=1e-5) and difference < 0
