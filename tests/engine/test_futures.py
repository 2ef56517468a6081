"""`load_futures`: the replicates of `project`, as a JAX function."""

import jax
import numpy as np
import pytest
from projection_support import cape_town_run, constant
from quick_compiling import quick_jit

import sbt_jax

pytestmark = pytest.mark.usefixtures("x64")


def test_under_jit_and_vmap_they_are_the_replicates_of_project(small_fit, once, tmp_path):
    futures = sbt_jax.load_futures(small_fit)
    changes = np.array([futures.parameters["largest_change"], 200.0])
    both = quick_jit(jax.vmap(lambda change: futures.simulate({"largest_change": change}, 30)))(
        changes
    )
    limited = sbt_jax.project(
        small_fit, tmp_path / "p", {"cape_town.largest_change": 200}, replicates=30
    )
    for i, run in enumerate([cape_town_run(small_fit, once), limited]):
        saved = run.arrays("projection").isel(replicate=slice(30))
        np.testing.assert_array_equal(futures.years, saved["year"])
        for name in ("relative_tro", "tac", "catch", "recruits"):
            np.testing.assert_allclose(both[name][i], saved[name], rtol=1e-5)
    assert not np.allclose(*both["tac"]) and not both["no_advice"].any()


def test_a_constant_tac_on_a_grid_has_its_derivative(small_grid):
    futures = sbt_jax.load_futures(small_grid, constant(15_000))

    def last_tro(tac):
        return futures.simulate({"tac": tac}, 20)["relative_tro"][:, -1].mean()

    with_slope = quick_jit(lambda tac: jax.jvp(last_tro, (tac,), (1.0,)))
    difference = float(with_slope(15_001.0)[0] - with_slope(14_999.0)[0]) / 2
    assert float(with_slope(15_000.0)[1]) == pytest.approx(difference, rel=1e-5)
    for arguments, words in [
        (({"TAC": 1.0}, 2), "Did you mean"),
        (({}, 2001), "projection.replicates"),
    ]:
        with pytest.raises(sbt_jax.InputError, match=words):
            futures.simulate(*arguments)


def test_decisions_without_advice_are_shown(small_fit, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jax.numpy as jnp\n"
        "procedure = lambda data, tac, _: jnp.where(data.year == 2031, -1, tac)"
    )
    futures = sbt_jax.load_futures(small_fit, {"procedure.name": str(tmp_path / "mine.py")})
    np.testing.assert_array_equal(futures.simulate({}, 2)["no_advice"], [futures.years == 2033] * 2)
