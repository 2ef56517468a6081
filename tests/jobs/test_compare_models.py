"""Comparing models: against ArviZ, a closed form and the simulated truth; and what is refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from projection_support import edited
from scipy import stats

import sbt_jax
from sbt_jax.conditioning.setup.comparability import (
    data_differences,
    improper_priors,
    log_prior_mass,
)
from sbt_jax.jobs.compare_models import _probabilities

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz


def test_the_true_model_wins_and_loo_is_arvizs(
    command, small_fit, small_posterior, wrong_fit, wrong_posterior, tmp_path
):
    by_evidence = sbt_jax.compare_models(small_fit, wrong_fit)
    assert by_evidence["converged"] and by_evidence["models"][0]["probability"] > 0.99
    assert (
        by_evidence["terms"][0]["negative_log"]
        == small_fit.summary["components"][by_evidence["terms"][0]["source"]]
    )

    twice = sbt_jax.compare_models(small_fit, small_posterior, wrong_fit)["models"]
    assert twice[0]["probability"] == twice[1]["probability"] > 0.99

    done = command(
        "compare-models", small_posterior.path, wrong_posterior.path, "--out", tmp_path / "c"
    )
    loo = sbt_jax.Run(tmp_path / "c").table("loo").set_index(["source", "model"]).sort_index()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = arviz.loo(
            arviz.from_netcdf(small_posterior.path / "posterior.nc"), var_name="cpue"
        )
    expected = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert tuple(loo.loc[("cpue", "small-sample"), ["elpd", "se"]]) == pytest.approx(
        (expected, theirs.se), abs=0.05
    )
    assert (
        loo.loc[("cpue", "wrong-sample"), "difference"] == loo.drop("all")["difference"].min() < -3
    )
    assert loo.loc["all", "elpd"].to_dict() == pytest.approx(
        loo.drop("all")["elpd"].groupby("model").sum().to_dict()
    )
    assert "PSIS-LOO" in done.out and "PSIS-LOO" in sbt_jax.write_report(tmp_path / "c").read_text()


def test_a_model_is_not_certain_because_its_rival_has_no_evidence():
    assert _probabilities(pd.Series([-5.0, -5.0, np.nan])).isna().all()
    assert _probabilities(pd.Series([-5.0, -5.0])).isna().all()  # a fit and its own posterior
    found = _probabilities(pd.Series([-5.0, np.nan, -5.0 - np.log(3)]))
    np.testing.assert_allclose(found, [0.75, np.nan, 0.25])


def test_other_data_or_weights_are_refused(
    small_fit, small_data, small_config, small_grid, tmp_path
):
    revised = edited(small_data, tmp_path / "data", GTs=lambda t: t.assign(Nmatch=t["Nmatch"] + 1))
    config = [small_config, {"weights.hsp": 0.5}]
    with pytest.raises(sbt_jax.InputError, match=r"(?s)gene_tagging differ.*hsp differ"):
        sbt_jax.compare_models(small_fit, sbt_jax.fit(revised, tmp_path / "fit", config))
    for runs in [(small_fit,), (small_fit, small_fit.path), (small_fit, small_grid)]:
        with pytest.raises(sbt_jax.InputError, match=r"two or more|a grid run"):
            sbt_jax.compare_models(*runs)


def test_what_else_makes_models_incomparable_and_what_bounds_do_to_evidence(small_problem):
    usual, scalars = small_problem(), {"m0": 0.4, "m10": 0.085}
    for change, words in [
        ({"exclude": []}, "only one of them fits troll"),
        ({"last_year": 2024}, "catches differ"),
        ({"compositions.likelihood": "dirichlet"}, "different scales"),
    ]:
        assert any(words in text for text in data_differences(usual, small_problem(change)))
    assert not list(data_differences(usual, changed := small_problem({"cpue.q_changes": [2008]})))
    assert improper_priors(changed, scalars) - improper_priors(usual, scalars) == {
        "the flat prior on cpue_q.2008"
    }
    bounded = small_problem(
        {"parameters.m30.bounds": [0.45, 0.9], "parameters.cpue_q.bounds": [0.5, 2.0]}
    )
    mass = (stats.norm.cdf(np.log(2) / 0.5) - 0.5) * np.log(4)
    assert log_prior_mass(bounded, scalars) == pytest.approx(np.log(mass)) and log_prior_mass(
        usual, scalars
    ) == pytest.approx(0)
