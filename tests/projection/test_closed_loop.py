"""The closed loop: the same procedure as `tac`, and the same results however it is run."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from projection_support import cape_town_run, edited, experiment, results
from quick_compiling import own_programs

import sbt_jax
from sbt_jax.projection.loop import chunks
from sbt_jax.projection.loop.closed_loop import run_chunk

ODD_ADVICE = """
import jax.numpy as jnp

PARAMETERS = {"bad": 0.0}

def procedure(data, tac, parameters):
    newest = [
        jnp.max(data.years * (data.cpue > 0)),
        jnp.max(data.years * (data.gene_tag_matches > 0)),
        jnp.max(data.cohorts * (data.hsp_comparisons.sum(axis=1) + data.pop_pairs > 0)),
    ]
    lags = sum(10**i * (data.year - year) for i, year in enumerate(newest))
    bad = jnp.array([jnp.nan, jnp.inf, -1.0])[parameters["bad"].astype(int)]
    return jnp.where(data.year == 2031, bad, 10_000 + lags + 1000 * (data.year > 2031))
"""


@pytest.fixture(scope="module")
def loop(small_fit, once):
    return cape_town_run(small_fit, once)


def assert_same_replicates(run, loop, tolerance):
    for name in ("projection", "monitoring", "close_kin"):
        ours = run.arrays(name).drop_vars("decision_fit_max_gradient", errors="ignore")
        theirs = loop.arrays(name).sel(replicate=ours["replicate"])[list(ours)]
        xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-12)


def assert_tac_repeats_the_loop(run, replicate, year, folder):
    data = sbt_jax.replicate_data(run, replicate, folder)
    path = run.arrays("projection").sel(replicate=replicate)
    current = float(path["tac"].sel(year=year + 1))
    advice = sbt_jax.tac(data, year, current, config=data / "settings.toml").summary
    assert advice["tac"] == pytest.approx(float(path["tac"].sel(year=year + 2)), rel=1e-6)
    for term in ("eta", "tro_slope", "cpue_mean", "age2_mean", "unlimited_tac"):
        used = float(path[f"decision_{term}"].sel(decision=year))
        assert advice[term] == pytest.approx(used, rel=1e-5, abs=1e-6)


def test_decisions_set_the_tac_two_to_four_years_on(loop):
    arrays = loop.arrays("projection")
    assert arrays["decision"].to_numpy().tolist() == list(range(2025, 2047, 3))
    assert (arrays["tac"].sel(year=2026) == 12_000).all()
    np.testing.assert_array_equal(
        arrays["tac"][:, 1:], np.repeat(arrays["decision_tac"].to_numpy(), 3, axis=1)
    )
    assert loop.summary["decisions"]["followed"] == loop.summary["decisions"]["adult_fits"] == 3200
    assert all(np.isfinite(values).all() for values in arrays.values())


@own_programs
def test_a_replicates_data_given_to_tac_return_the_loops_advice(loop, tmp_path):
    assert_tac_repeats_the_loop(loop, 3, 2043, tmp_path / "data")


@own_programs
def test_on_the_real_data_every_fit_converges_and_tac_repeats_the_loop(real_fit, tmp_path):
    run = sbt_jax.project(real_fit, tmp_path / "loop", "missing-ck", replicates=100)
    assert run.summary["decisions"]["followed"] == 800
    assert_tac_repeats_the_loop(run, 7, 2046, tmp_path / "data")


def test_another_chunk_size_on_several_devices_changes_nothing(small_fit, loop, tmp_path):
    script = (
        "import sys, sbt_jax; from sbt_jax.projection.loop.chunks import loop_program;"
        "from quick_compiling import compiling_quickly; compiling_quickly().start();"
        "sbt_jax.project(*sys.argv[1:], replicates=40, chunk=7); print(loop_program.compilations)"
    )
    flags = {
        "XLA_FLAGS": f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2",
        "SBT_JAX_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    arguments = [sys.executable, "-c", script, small_fit.path, tmp_path / "p"]
    done = subprocess.run(
        arguments, env=os.environ | flags, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["2"]  # one for each device
    assert_same_replicates(sbt_jax.Run(tmp_path / "p"), loop, 1e-8)


def test_dask_changes_nothing(small_fit, loop, cluster, tmp_path):
    run = sbt_jax.project(
        small_fit, tmp_path / "p", replicates=60, scheduler=cluster.scheduler_address
    )
    assert_same_replicates(run, loop, 1e-8)


def test_an_interrupted_run_continues_from_its_finished_chunks(
    small_fit, loop, tmp_path, monkeypatch
):
    run_one, started = chunks._run, []

    def interrupted(job, first):
        if first == 75:
            raise KeyboardInterrupt
        return run_one(job, first)

    monkeypatch.setenv("SBT_JAX_THREADS", "1")
    monkeypatch.setattr(chunks, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sbt_jax.project(small_fit, tmp_path / "p", replicates=100)
    (tmp_path / "p" / "chunks" / "25-50.npz").write_bytes(b"PK\x03\x04 cut short")
    monkeypatch.setattr(
        chunks, "_run", lambda job, first: started.append(first) or run_one(job, first)
    )
    run = sbt_jax.project(small_fit, tmp_path / "p", replicates=100)
    assert started == [25, 75]
    assert not (run.path / "chunks").exists()
    assert_same_replicates(run, loop, 0)


def test_the_loop_lowers_for_cuda_without_a_host_callback(small_fit, x64):
    planned = experiment(small_fit)
    starts = jax.tree.map(lambda each: each[[0, 0]], planned.starts)
    exported = jax.export.export(jax.jit(run_chunk), platforms=["cuda"])(
        planned.loop, starts, np.arange(2)
    )
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:infeed|outfeed|send|recv)", text)


def test_the_default_chunk_follows_a_gpus_memory(small_fit, loop):
    planned = experiment(small_fit).loop
    each = chunks.replicate_bytes(planned)

    def chunk(memory, devices, replicates):
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
        return chunks.default_chunk(planned, replicates, [gpu] * devices)

    assert chunk(600 * each, 1, 2000) == 300
    assert chunk(10**6 * each, 4, 2000) == 500
    assert chunk(1, 1, 2000) == 1


def test_failed_fits_keep_the_tac_and_are_reported(command, small_fit, tmp_path):
    options = "--replicates", 5, "--set", "adult_model.max_iterations=2", "--json"
    done = command("project", small_fit.path, "--out", tmp_path / "p", *options)
    assert done.status == 3
    assert done.json["decisions"]["fit_failed"] == 40
    assert {year["estimate"] for year in done.json["tac"].values()} == {12_000}
    assert "40 of 40 decisions had an adult model that did not converge" in done.err


@pytest.mark.parametrize(
    ("missing", "stays"),
    [
        ({"cpue.missing": [2028, 2029, 2030]}, 2031),
        ({"gene_tagging.missing": [2028, 2029, 2030, 2031]}, 2034),
    ],
)
def test_too_few_data_keep_the_tac_and_are_counted(small_fit, missing, stays):
    found, decision = (
        results(small_fit, {f"monitoring.{key}": v for key, v in missing.items()}),
        (stays - 2025) // 3,
    )
    np.testing.assert_array_equal(
        found["decision_outcome"] == 1, np.tile(np.arange(8) == decision, (25, 1))
    )
    np.testing.assert_array_equal(
        found["decision_tac"][:, decision], found["decision_tac"][:, decision - 1]
    )


@pytest.mark.parametrize("bad", [0, 1, 2])
@own_programs
def test_a_users_procedure_sees_lagged_data_and_its_bad_advice_is_not_followed(
    small_fit, tmp_path, bad
):
    (tmp_path / "mine.py").write_text(ODD_ADVICE)
    (tmp_path / "mine.toml").write_text(
        f'procedure = {{ name = "mine.py", parameters.bad = {bad} }}'
    )
    run = sbt_jax.project(small_fit, tmp_path / "p", tmp_path / "mine.toml", replicates=4)
    advised = run.arrays("projection")["decision_tac"].to_numpy()
    np.testing.assert_array_equal(advised, np.tile([10_521] * 3 + [11_521] * 5, (4, 1)))
    assert run.summary["decisions"]["invalid_advice"] == 4
    assert "4 of 32 decisions gave advice that was NaN" in run.summary["warnings"][0]
    assert run.settings.procedure.name == str(run.path / "procedure.py")
    assert (run.path / "procedure.py").read_text() == ODD_ADVICE


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def procedure(data, tac, parameters)\n", "line 1: SyntaxError"),
        ("def advise(data, tac, parameters): ...", "needs a function `procedure"),
        ("def procedure(data, tac, p):\n    return tac if tac > 1 else 1", "line 2: .* jnp.where"),
        ("def procedure(data, tac, p):\n    return data.cpue", "must return one number"),
        ("def procedure(data, tac, p):\n    return data.tro", "line 2: AttributeError"),
    ],
)
def test_mistakes_in_a_procedure_are_named_before_anything_runs(
    small_fit, tmp_path, source, message
):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(sbt_jax.InputError, match=message):
        sbt_jax.project(small_fit, tmp_path / "p", {"procedure.name": str(tmp_path / "mine.py")})
    assert not (tmp_path / "p").exists()


@own_programs
def test_decisions_before_the_first_kin_pair_lack_data_and_are_no_failed_fits(
    small_data, small_config, tmp_path
):
    data = edited(small_data, tmp_path / "data", POPs=None, HSPs=None)
    fit = sbt_jax.fit(data, tmp_path / "fit", [small_config, {"exclude": ["aerial", "troll"]}])
    summary = sbt_jax.project(fit, tmp_path / "loop", replicates=25).summary
    assert summary["converged"] and summary["decisions"]["too_few_data"] >= 25
    assert "or no kin pair" in summary["warnings"][0]
    assert any("aerial survey was not fitted" in warning for warning in summary["warnings"])


def test_a_lag_that_shows_unsampled_juveniles_is_warned_of(small_fit):
    for lag, expected in [(3, 1), (4, 0)]:
        warnings = experiment(small_fit, {"schedule.cohort_lag": lag}).warnings
        assert sum("not yet sampled" in warning for warning in warnings) == expected
