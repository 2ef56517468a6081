"""Extensions that restate parts of the model must give the model's own results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import SHORT_CHAINS
from projection_support import edited
from quick_compiling import compiling_quickly, own_programs
from scipy.stats import gmean

import sbt_jax
import sbt_jax.report
from sbt_jax.conditioning.diagnostics.base import base_of
from sbt_jax.conditioning.diagnostics.tasks import _possible_peels
from sbt_jax.runs.conditioned import cells_of, fitted_cell

pytestmark = own_programs

# Gene tagging, M, φ, and Beverton and Holt's curve.
RESTATED = """
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import binom

OBSERVATIONS = {"tags": {"file": "mine.csv", "columns": ["Nrel", "Nsam", "Nmatch"]}}
PARAMETERS = {"own_q": {"start": 1.0, "bounds": [0, 2], "estimate": False}}

def terms(stock, parameters, observations):
    rows = observations["tags"]
    fish = parameters["own_q"] * stock.numbers[stock.index(rows["Year"] - 1), 2]
    return {"tags": -binom.logpmf(rows["Nmatch"], rows["Nsam"], rows["Nrel"] / fish)}

def natural_mortality(biology, p):
    fall = np.clip((biology.ages - 1) / 5, 1e-300, 1)
    power = jnp.log((p["m0"] - p["m4"]) / (p["m0"] - p["m10"])) / np.log(fall[3])
    base = p["m0"] - (p["m0"] - p["m10"]) * (biology.ages > 1) * fall**power
    return base + np.maximum(biology.ages - 12, 0) / 3 * (p["m30"] - base)

def reproductive_output(biology, p):
    z = np.linspace(-1.98, 1.98, 15)[:, None, None]
    length = biology.mean_length[None, :, 1] + z * biology.sd_length
    mature = 1 / (1 + 19 ** ((150 - length) / 30))
    output = jnp.sum(np.exp(-z**2 / 2) * mature * length ** (3 * p["psi"]), 0)
    return output / output[:, -1:]

def stock_recruit(tro, b0, r0, p):
    return 4 * p["h"] * r0 * tro / (b0 * (1 - p["h"]) + (5 * p["h"] - 1) * tro)
"""
ONLY_PEELS = {"diagnose": {"peels": 1, "profiles": {}, "jitters": 0, "self_tests": 0}}


@pytest.fixture(scope="module")
def own(small_data, small_config, once):
    """A data folder with one more file, and the settings that name the extension."""

    def make(folder):
        shutil.copytree(small_data, folder)
        tags = pd.read_csv(folder / "GTs.csv").rename(columns={"RecYear": "Year"})
        tags.to_csv(folder / "mine.csv", index=False)
        (folder / "mine.py").write_text(RESTATED)

    data = once("extended-data", make)
    return data, [
        small_config,
        {"extension": str(data / "mine.py"), "exclude": ["troll", "gene_tagging"]},
    ]


@pytest.fixture(scope="module")
def extended(own, once):
    with compiling_quickly():
        return sbt_jax.Run(once("extended-fit", lambda out: sbt_jax.fit(own[0], out, own[1])))


def test_the_fit_is_the_built_in_one_and_keeps_its_code_and_file(extended, small_fit):
    ours, theirs = extended.summary, small_fit.summary
    assert ours["converged"] and ours["objective"] == pytest.approx(theirs["objective"], abs=1e-7)
    assert ours["components"]["extension.tags"] == pytest.approx(
        theirs["components"]["gene_tagging"]
    )
    assert ours["estimates"] == pytest.approx(theirs["estimates"], rel=1e-5)
    for name, interval in theirs["reference_points"].items():
        assert ours["reference_points"][name] == pytest.approx(interval, rel=1e-4)
    assert "extension.tags" in ours["sources"]["used"] and ours["fixed"]["own_q"] == 1
    assert (extended.path / "extension.py").read_text() == RESTATED and extended.has(
        "inputs/mine.csv"
    )
    assert extended.settings.extension == str(extended.path / "extension.py")


def test_so_is_its_retrospective_and_what_is_not_covered_is_said(extended, small_fit, tmp_path):
    ours, theirs = (
        sbt_jax.diagnose(run, ONLY_PEELS, out=tmp_path / run.path.name)
        for run in (extended, small_fit)
    )
    pd.testing.assert_frame_equal(
        ours.table("retrospective"), theirs.table("retrospective"), rtol=1e-5
    )
    assert "There are no residuals or hindcasts for extension.tags." in ours.summary["warnings"]


def test_so_are_its_grid_and_projection_on_dask(own, small_data, small_config, cluster, tmp_path):
    on_dask = {"scheduler": cluster.scheduler_address}
    ours = sbt_jax.grid(
        own[0],
        tmp_path / "ours",
        [*own[1], {"grid.axes": {"m10": [0.07, 0.085], "own_q": [0.8, 1.0]}}],
        **on_dask,
    )
    theirs = sbt_jax.grid(
        small_data,
        tmp_path / "theirs",
        [small_config, {"grid.axes": {"m10": [0.07, 0.085], "gt_q": [0.8, 1.0]}}],
    )
    pd.testing.assert_frame_equal(
        *(run.table("cells")[["objective", "weight", "msy"]] for run in (ours, theirs)), rtol=1e-5
    )
    futures = [
        sbt_jax.project(run, run.path.with_suffix(".future"), catch=15_000, replicates=20, **where)
        for run, where in [(ours, on_dask), (theirs, {})]
    ]
    xr.testing.assert_allclose(*(run.arrays("projection") for run in futures), rtol=1e-5)


def test_a_colleague_must_trust_it_and_needs_no_other_file(
    command, extended, tmp_path, monkeypatch
):
    theirs = shutil.copytree(extended.path, tmp_path / "theirs")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    for job in ("sample", "diagnose", "project", "compare", "tune"):
        refused = command(job, theirs, "--out", tmp_path / "out")
        assert (
            refused.status == 2 and "extension.py" in refused.err and "--trust-code" in refused.err
        )
    for load in (sbt_jax.load_model, sbt_jax.load_futures, sbt_jax.solve_constant_tac):
        with pytest.raises(sbt_jax.InputError, match="trust_code"):
            load(theirs)
    assert sbt_jax.report.stock_history(theirs).axes  # a report runs none of it
    assert sbt_jax.load_model(theirs, trust_code=True).data["extension.tags.Nrel"].size == 9


def test_the_shipped_ones_are_estimated_sampled_and_projected(small_data, small_config, tmp_path):
    """Both in one file, as a user would join them. A fleet has a slash in its name, too."""
    renamed = dict.fromkeys(("catch", "catch_UA"), lambda t: t.rename(columns={"LL1": "NZ/KR"}))
    data = edited(small_data, tmp_path / "data", **renamed)
    table = sbt_jax.load_settings(small_config).as_table()
    fleets = json.loads(json.dumps(table).replace('"LL1"', '"NZ/KR"'))
    survey, siler = (
        Path(sbt_jax.load_settings(name).extension).read_text()
        for name in ("new-survey", "siler-mortality")
    )
    (age := tmp_path / "age").write_text("1")
    survey = survey.replace("AGE = 1", f"AGE = int(open({str(age)!r}).read())")
    (tmp_path / "both.py").write_text(survey + siler.replace("PARAMETERS = ", "PARAMETERS |= "))
    config = {"extension": str(tmp_path / "both.py")}
    fit = sbt_jax.fit(data, tmp_path / "fit", [fleets, config])
    assert fit.converged and "m4" not in fit.summary["estimates"] | fit.summary["fixed"]
    # The index was simulated from the numbers at age 1, with the default extra variance.
    rows = pd.read_csv(small_data / "trolling_index.csv")
    millions = (
        fit.arrays("stock")["numbers"].sel(age=1, year=rows["Year"].to_numpy()).to_numpy() / 1e6
    )
    for name, truth in [("survey_q", gmean(rows["Median"] / millions)), ("survey_tau", 0.369)]:
        assert (
            abs(fit.summary["estimates"][name] - truth) < 3 * fit.summary["standard_errors"][name]
        )
    posterior = sbt_jax.sample(
        fit, tmp_path / "sample", [config, SHORT_CHAINS, {"sample.draws": 20}]
    )
    assert "juvenile_fade" in posterior.summary["estimates"]
    assert posterior.arrays("posterior", "log_likelihood")["row.extension.survey"][0] == 1995
    assert posterior.arrays("posterior", "posterior")["selectivity.NZ/KR"].sizes["age.NZ/KR"] == 8
    assert "composition.NZ/KR" in posterior.arrays("posterior", "log_likelihood")
    future = sbt_jax.project(posterior, tmp_path / "future", catch=12_000, replicates=5)
    assert future.has("extension.py") and future.summary["tac"]["2030"]["estimate"] == 12_000
    age.write_text("2")
    with pytest.raises(sbt_jax.InputError, match="Something that the extension reads has changed"):
        sbt_jax.load_futures(posterior)


TERMS = "import jax.numpy as jnp, numpy as np\ndef terms(stock, parameters):\n"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def terms(stock, parameters)", "line 1: SyntaxError"),
        ("\ndef term(stock, parameters): ...", "line 2: 'term' is not used. Did you mean 'terms'"),
        ("x = 1", "needs one of the functions"),
        (TERMS + " return {'a': parameters['q']}", "line 3: KeyError: 'q'"),
        (TERMS + " return stock.tro", "line 2: TypeError: it must return a dictionary"),
        (TERMS + " return {'a': 1 if stock.tro[0] > 1 else 0}", "line 3: .*jnp.where"),
        (
            TERMS + " return {'a': stock.tro[stock.index([2027])]}",
            "line 3: IndexError: 2027 is not",
        ),
        (
            TERMS + " return {'a': stock.tro[np.array([2020, 2027]) - stock.years[0]]}",
            "line 3: position 41",
        ),
        (
            TERMS + " return {'a': jnp.log(stock.tro)[jnp.array([1980, 2020]) - 1986]}",
            "line 3: position -6",
        ),
        (TERMS + " return {'a': stock.numbers[2030 - stock.years[0], 1]}", "line 3: position 44"),
        (TERMS + " return {'a': stock.numbers[-1, 16]}", "line 3: position 16 .* 16 ages"),
        (TERMS + " return {'a': jnp.log(-stock.tro)}", "line 2: .* extension.a cannot be computed"),
        ("PARAMETERS = {'h': {'start': 1}}\nterms = 1", "line 1: .*'h' is taken"),
        (
            "terms = 1\nPARAMETERS = {'q': {'start': 1, 'bound': [0, 2]}}",
            "line 2: .*Did you mean 'bounds'",
        ),
        (
            "PARAMETERS = {'q': {'start': 3, 'bounds': (0, 2)}}\nterms = 1",
            "must start between 0 and 2",
        ),
        (
            "OBSERVATIONS = {'a': {'file': 'a.csv', 'columns': ['x']}}\nterms = 1",
            "a.csv: .* required",
        ),
        (
            "OBSERVATIONS = {'a': {'Year': [1900], 'x': [1]}}\nterms = 1",
            "row 1, column Year: 1900 is before",
        ),
        (
            "OBSERVATIONS = {'a': {'Year': [2000], 'x': [None]}}\nterms = 1",
            "row 1, column x: .*blank",
        ),
        ("def natural_mortality(biology, p): return 0.1", r"line 1: .*shape \(16,\)"),
        ("def natural_mortality(biology, p): return 0.1 - biology.ages", "line 1: .*above 0"),
        ("def stock_recruit(tro, b0, r0, p): return 2 * r0", "line 1: .*r0 where tro is b0"),
    ],
)
def test_a_mistake_is_named_with_its_line_before_any_fitting(
    small_data, small_config, tmp_path, source, message
):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(sbt_jax.InputError, match=message):
        sbt_jax.check(small_data, [small_config, {"extension": str(tmp_path / "mine.py")}])


def test_scalars_may_be_unbounded_and_a_changed_file_is_noticed(small_data, small_config, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np; observations = 0.5\n"
        "PARAMETERS = {'a': {'start': 1}, 'b': {'start': 1, 'bounds': [-np.inf, 2]}}\n"
        f"def terms(stock, p):\n aim = np.loadtxt({str(tmp_path / 'aim')!r})\n"
        " return {'pull': [observations * (p['a'] - aim) ** 2, 2 * (p['b'] - aim) ** 2,"
        " 0 * stock.tro[np.array([2025]) - 1986][0]]}"
    )
    (tmp_path / "aim").write_text("-3")
    fit = sbt_jax.fit(
        small_data, tmp_path / "fit", [small_config, {"extension": str(tmp_path / "mine.py")}]
    )
    found = [fit.summary[key][name] for key in ("estimates", "standard_errors") for name in "ab"]
    np.testing.assert_allclose(found, [-3, -3, 1, 0.5], rtol=1e-4)
    base = base_of(cells := cells_of(fit), (), *fitted_cell(fit, cells, 0), fit.settings)
    peels, (warning,) = _possible_peels(base)
    assert peels == 1 and "no peels to 2023 or before" in warning and "line 5" in warning
    (tmp_path / "aim").write_text("-4")
    with pytest.raises(sbt_jax.InputError, match="Something that the extension reads has changed"):
        sbt_jax.load_model(fit)
