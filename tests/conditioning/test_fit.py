"""Fitting: truth recovered, standard errors, and plain words when it goes wrong."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from quick_compiling import own_programs

import sbt_jax
from sbt_jax.conditioning.fit import objective as gradient
from sbt_jax.conditioning.fit.convergence import Uncertainty, curvature_faults
from sbt_jax.conditioning.fit.lbfgs import _MEMORY, Memory, Whitener, minimise
from sbt_jax.conditioning.fit.search import optimise
from sbt_jax.conditioning.results.description import describe, reference_points
from sbt_jax.runs.conditioned import draw_ensemble


def test_fitting_the_example_recovers_its_true_tro(tmp_path, command):
    assert command("example", "--out", tmp_path / "data").status == 0
    assert "SIMULATED" in (tmp_path / "data" / "README.txt").read_text()
    result = command("fit", tmp_path / "data", "--out", tmp_path / "fit", "--json")
    assert result.status == 0 and result.json["converged"]
    assert result.json["parameter_count"] == 1531 and result.json["sources"]["absent"] == []
    truth = json.loads((tmp_path / "data" / "truth.json").read_text())
    table = sbt_jax.Run(tmp_path / "fit").table("trajectory")
    for quantity in ("tro", "relative_tro"):
        own = table[table["quantity"] == quantity].iloc[1:]
        errors = np.abs(own["estimate"] - list(truth[quantity].values())[1:]) / own["se"]
        assert errors.max() < 3 and errors.iloc[-1] < 2


def test_standard_errors_are_the_spread_of_draws_from_the_normal_approximation(small_fit):
    members = draw_ensemble(small_fit, 1500, seed=0, laplace=True).members
    drawn = [describe(member.problem, member.point) for member in members]
    summary = small_fit.summary
    for name, se in summary["standard_errors"].items():
        assert np.std([d.scalars[name] for d in drawn]) == pytest.approx(se, rel=0.08)
    stated = summary["reference_points"] | {"depletion": summary["relative_tro"]["2026"]}
    values = reference_points([(members[0].problem.model.reference_year, d.state) for d in drawn])
    values["depletion"] = [d.stock.tro[-1] / d.stock.tro[0] for d in drawn]
    stated["adults"] = summary["relative_adult_biomass"]["2026"]
    weight = small_fit.arrays("stock")["weight"].sel(fleet="Indonesia").to_numpy()[[0, -1], 7:]
    biomass = np.sum([d.stock.numbers[[0, -1], 7:] * weight for d in drawn], axis=2)
    values["adults"] = biomass[:, 1] / biomass[:, 0]
    assert np.median(values["adults"]) == pytest.approx(stated["adults"]["estimate"], rel=0.02)
    for name, three in stated.items():
        width = np.log(three["upper"] / three["lower"]) / (2 * 1.2816)
        assert np.std(np.log(values[name])) == pytest.approx(width, rel=0.1), name


def test_the_parameter_file_gives_the_objective_back(small_fit, small_data, small_config, command):
    files = "--config", small_config, "--parameters", small_fit.path / "parameters.json"
    result = command("evaluate", small_data, *files, "--time", "--json").json
    assert result["components"] == pytest.approx(small_fit.summary["components"], abs=1e-7)
    assert result["gradient_seconds"] > 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"recruits": [1.0, 2.0]}, "recruits must be 40 values, for 1987 to 2026, but is 2"),
        ({"B0": None}, "B0 is missing"),
        ({"h": "high"}, "h must hold finite numbers"),
        ({"h": 0.1}, "h: 0.1 is impossible"),
        ({"m4": 0.39}, "m4 is 0.39"),
        ({"selectivity": {}}, "selectivity.LL1 is missing"),
    ],
)
def test_a_bad_parameter_file_is_refused_by_name(small_data, small_config, change, words):
    values = json.loads((small_data / "true_parameters.json").read_text()) | change
    with pytest.raises(sbt_jax.InputError, match=words):
        sbt_jax.evaluate(small_data, values, small_config)


def fit_with(command, small_data, tmp_path, *changes):
    sets = [word for change in changes for word in ("--set", change)]
    config = small_data / "settings.toml"
    return command("fit", small_data, "--config", config, *sets, "--out", tmp_path / "fit")


def test_too_few_iterations_is_saved_but_not_shown_as_good(command, small_data, tmp_path):
    result = fit_with(command, small_data, tmp_path, "fit.max_iterations=5")
    assert result.status == 3
    assert "NOT CONVERGED" in result.out and "The largest gradient is" in result.err
    assert sbt_jax.Run(tmp_path / "fit").converged is False
    assert "NaN" not in (tmp_path / "fit" / "summary.json").read_text()
    refusal = command("sample", tmp_path / "fit", "--out", tmp_path / "posterior")
    assert refusal.status == 2 and "has not converged" in refusal.err


@own_programs
def test_scalars_that_are_undetermined_or_on_a_bound_are_named(command, small_data, tmp_path):
    flat = '{ estimate = true, prior = { distribution = "flat", scale = "log" } }'
    changes = [f"parameters.{name}={flat}" for name in ("hsp_q", "tag_mixing")]
    changes += ["weights={ hsp = 1e-12 }", "parameters.m30={ bounds = [0.1, 0.3] }"]
    result = fit_with(command, small_data, tmp_path, *changes)
    assert result.status == 3 and "m30 sits on its upper bound, 0.3" in result.err
    assert "the data do not determine hsp_q" in result.err and "tag_mixing (" not in result.err
    assert sbt_jax.Run(tmp_path / "fit").summary["relative_tro"]["2026"]["lower"] is None


def test_an_undetermined_combination_is_named_by_its_members(small_truth):
    problem, _ = small_truth
    flat = np.zeros(problem.layout.size)
    flat[[problem.names.index("B0"), *range(problem.layout.size)[problem.layout.recruit_slice]]] = 1
    precision = np.eye(len(flat)) - np.outer(flat, flat) / flat.sum()
    (fault,) = curvature_faults(
        problem, Uncertainty(precision, precision, None, np.arange(len(precision)), precision)
    )
    assert "a combination of B0, 40 of recruits" in fault


def test_other_fixed_values_need_no_new_compilation(small_truth):
    problem, point = small_truth
    before = gradient.Objective(problem)(point)[0], gradient.value_and_gradient.compilations
    value = gradient.Objective(problem.with_fixed({"h": 0.6, "psi": 2.0, "m10": 0.07}))(point)[0]
    assert value != before[0] and gradient.value_and_gradient.compilations == before[1]


def test_results_are_float64_and_the_users_32_bits_are_left_alone(small_truth):
    assert describe(*small_truth).stock.numbers.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32


def test_lbfgs_finds_the_minimum_of_a_curved_valley():
    from scipy.optimize import rosen, rosen_der, rosen_hess

    start = np.full(20, -1.2)
    for whitener in (None, Whitener(rosen_hess(start))):
        best = minimise(lambda x: (rosen(x), rosen_der(x)), start, whitener, 2000)
        np.testing.assert_allclose(best.point, 1.0, atol=1e-4)


@pytest.mark.parametrize("size", [1, 50])
def test_the_direction_is_scipys_as_the_memory_fills_and_turns_over(size):
    from scipy.optimize import LbfgsInvHessProduct

    rng, memory = np.random.default_rng(0), Memory(size)
    steps = rng.standard_normal((70, size)) * np.logspace(0, -7, 70)[:, None]
    changes = steps * rng.uniform(0.1, 10, steps.shape)
    for count, (step, change) in enumerate(zip(steps, changes, strict=True), 1):
        memory.add(step, change)
        kept, scale = slice(max(count - _MEMORY, 0), count), step @ change / (change @ change)
        slope = rng.standard_normal(size)
        theirs = -LbfgsInvHessProduct(steps[kept], scale * changes[kept]).matvec(scale * slope)
        np.testing.assert_allclose(memory.direction(slope), theirs, rtol=1e-8)


def test_help_and_check_do_not_load_jax(small_data, small_config):
    script = (
        "import sys; from sbt_jax.cli import run;"
        "assert run(['--help']) == 0;"
        f"assert run(['check', r'{small_data}', '--config', r'{small_config}']) == 0;"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize("tilt", [-0.1, 0.1])
def test_of_two_dimples_the_better_is_kept(tilt):
    def wells(x):
        return float((x[0] ** 2 - 1) ** 2 + tilt * x[0]), 4 * x * (x**2 - 1) + tilt

    start, whitener = np.array([-1.2]), Whitener(np.array([[8.0]]))
    assert optimise(wells, start, whitener).point < 0
    best = optimise(wells, start, whitener, relief=lambda _: np.array([2.2]))
    assert best.point == pytest.approx(-np.sign(tilt), abs=0.02)
