"""The report: what its figures draw, what its page says, and that a browser loads it cleanly."""

import os
import shutil

import numpy as np
import pytest
from projection_support import cape_town_run

import sbt_jax
from sbt_jax import report
from sbt_jax.data.label import read_label
from sbt_jax.report.catalogue import ENTRIES, holder

HOSTILE = "<b>$\\frac$&_x"


@pytest.fixture(scope="module")
def other_runs(small_fit, small_posterior, small_data, small_config, once):
    """A run of every kind that the conftest does not make."""
    loop = cape_town_run(small_fit, once)
    few = {"diagnose": {"peels": 1, "jitters": 2, "self_tests": 2, "profile_points": 3}}
    procedures = {HOSTILE: {}, "other": {"cape_town.largest_change": 500.0}}
    newer = once("newer-data", lambda out: sbt_jax.replicate_data(loop, 0, out))
    makers = {
        "refits": lambda out: sbt_jax.diagnose(small_fit, few, out=out),
        "checks": lambda out: sbt_jax.diagnose(small_posterior, out=out),
        "advice": lambda out: sbt_jax.tac(small_data, 2025, 20_000, out, small_config),
        "compared": lambda o: sbt_jax.compare(
            small_fit, o, procedures, ["reference", "reclow"], replicates=25
        ),
        "tuned": lambda out: sbt_jax.tune(small_fit, out, replicates=25),
        "exceptional": lambda out: sbt_jax.exceptional_circumstances(loop, newer, out),
    }
    return {"loop": loop} | {
        n: sbt_jax.Run(once(f"report-{n}", make)) for n, make in makers.items()
    }


def line(axes, label):
    return next(mark for mark in axes.lines if mark.get_label() == label).get_ydata()


def test_figures_draw_the_runs_own_numbers(small_fit, small_grid, other_runs):
    history = report.stock_history(small_fit, small_grid.path)
    for run, drawn in zip((small_fit, small_grid), history.axes[0].lines, strict=False):
        stated = [three["estimate"] for three in run.summary["relative_tro"].values()]
        np.testing.assert_allclose(drawn.get_ydata(), stated)
    np.testing.assert_allclose(
        1e6 * history.axes[1].lines[0].get_ydata(), small_fit.arrays("stock")["tro"]
    )
    cpue = small_fit.table("fit_indices").query("source == 'cpue'")
    axes = report.index_fits(small_fit).axes[0]
    np.testing.assert_allclose(
        [line(axes, "Observed"), line(axes, "Expected")], cpue[["observed", "expected"]].T
    )
    points = small_fit.summary["reference_points"]
    last = report.kobe(small_fit).axes[0].lines[-1].get_xydata()[-1]
    np.testing.assert_allclose(
        last, [points[k]["estimate"] for k in ("tro_over_tromsy", "f_over_fmsy")]
    )
    bars = [bar.get_height() for bar in report.grid_levels(small_grid).axes[1].patches]
    np.testing.assert_allclose(bars, small_grid.table("cells").groupby("m10")["weight"].sum())
    tacs = [three["estimate"] / 1000 for three in other_runs["loop"].summary["tac"].values()]
    np.testing.assert_allclose(report.fans(other_runs["loop"]).axes[2].lines[0].get_ydata(), tacs)


def test_a_figure_that_does_not_apply_says_so(small_fit):
    with pytest.raises(sbt_jax.InputError, match="'Levels' does not apply"):
        report.grid_levels(small_fit)
    with pytest.raises(sbt_jax.InputError, match="Did you mean 'LL1'"):
        report.composition_fits(small_fit, "ll1")


def test_every_figure_is_public_and_draws_with_labelled_axes(
    small_fit, small_grid, small_posterior, other_runs
):
    assert sorted(entry.draw.__name__ for entry in ENTRIES) == sorted(report.__all__)
    runs = [small_fit, small_grid, small_posterior, *other_runs.values()]
    for entry in ENTRIES:
        run = next(run for run in runs if holder(run, entry.needs))
        variant = entry.variants(run)[0] if entry.variants else ""
        figure = entry.draw(run, *filter(None, [variant]))
        assert figure.get_supxlabel() or any(axes.get_xlabel() for axes in figure.axes), entry.title
        assert len(entry.caption) > 30


def test_an_unconverged_run_is_reported_as_such(small_data, small_config, tmp_path):
    stopped = [small_config, {"fit.max_iterations": 3}]
    run = sbt_jax.grid(small_data, tmp_path / "grid", [*stopped, {"grid.axes.h": [0.6, 0.7]}])
    fit = sbt_jax.fit(small_data, tmp_path / "fit", stopped)
    page = sbt_jax.write_report(run, fit).read_text()
    assert page.count("NOT CONVERGED. Do not use") == 2
    assert "0 of 2 cells converged" in page and "The largest gradient is" in page
    assert [mark.get_text() for mark in report.kobe(fit).texts] == ["NOT CONVERGED"]


def test_the_label_of_simulated_inputs_follows_them_into_every_run(
    small_fit, small_grid, small_posterior, other_runs
):
    for run in (small_fit, small_grid, small_posterior, *other_runs.values()):
        assert read_label(run.path / "inputs") == "SIMULATED DATA", run.kind


def test_a_report_marks_only_the_runs_whose_inputs_are_labelled(
    small_data, small_config, other_runs, tmp_path
):
    unlabelled = shutil.copytree(small_data, tmp_path / "data")
    (unlabelled / "README.txt").write_text("These are not SIMULATED DATA.", encoding="utf-16")
    sbt_jax.tac(unlabelled, 2025, 20_000, tmp_path / "advice", small_config)
    page = sbt_jax.write_report(tmp_path / "advice", other_runs["advice"]).read_text()
    assert page.count("Its inputs are labelled") == 1
    assert "Its inputs are labelled SIMULATED DATA" in page


def test_a_browser_loads_the_report_with_no_request_or_error(other_runs, tmp_path, command):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    first = shutil.copytree(other_runs["compared"].path, tmp_path / "_$x$ & y")
    others = [run.path for name, run in other_runs.items() if name != "compared"]
    assert command("report", first, *others).out.strip().endswith("report.html")
    address, requests, errors = (first / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        page = playwright.chromium.launch(executable_path=chromium, args=quiet).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(address)
        widths = page.locator("img").evaluate_all("images => images.map(i => i.naturalWidth)")
        text = page.locator("body").inner_text()
        assert page.locator("table b").count() == 0
    assert len([url for url in requests if not url.startswith("data:")]) == 1 and errors == []
    assert len(widths) > 15 and min(widths) > 0
    assert HOSTILE in text and "_$x$ & y" in text and "The TAC breakdown" in text
