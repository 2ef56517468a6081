"""The report: what its figures draw, and what its page says."""

# ruff: noqa: F811

import re
import shutil

import numpy as np
import pytest
from report_support import compared, few_figures, other_runs  # noqa: F401

import sbt_jax
from sbt_jax import report
from sbt_jax.data.label import read_label
from sbt_jax.report.catalogue import ENTRIES, holder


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
        if entry.section == "Design and monitoring":
            continue  # tests/jobs/test_design.py has their runs, and draws them
        run = next(run for run in runs if holder(run, entry.needs))
        variant = entry.variants(run)[0] if entry.variants else ""
        figure = entry.draw(run, *filter(None, [variant]))
        assert figure.get_supxlabel() or any(axes.get_xlabel() for axes in figure.axes), entry.title
        assert len(entry.caption) > 30


def test_an_unconverged_run_is_reported_as_such(small_data, small_config, tmp_path, few_figures):
    stopped = [small_config, {"fit.max_iterations": 3}]
    run = sbt_jax.grid(small_data, tmp_path / "grid", [*stopped, {"grid.axes.h": [0.6, 0.7]}])
    fit = sbt_jax.fit(small_data, tmp_path / "fit", stopped)
    page = sbt_jax.write_report(run, fit).read_text()
    assert page.count("NOT CONVERGED. Do not use") == 2
    assert "0 of 2 cells converged" in page and "The largest gradient is" in page
    assert 'class="answer"' not in page and re.search("Serious.*The largest gradient is", page)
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
    assert re.findall(r"The inputs (.*?) are labelled <b>(.*?)<", page) == [
        ("of report-advice", "SIMULATED DATA")
    ]


def test_a_grids_and_a_posteriors_kobe_paths_end_at_their_status(small_grid, small_posterior):
    for run in (small_grid, small_posterior):
        x, y = report.kobe(run).axes[0].lines[0].get_xydata()[-1]
        across, up = (
            run.summary["reference_points"][k] for k in ("tro_over_tromsy", "f_over_fmsy")
        )
        assert abs(x - across["estimate"]) < 0.1 * (across["upper"] - across["lower"])
        assert abs(y - up["estimate"]) < 0.3 * (up["upper"] - up["lower"])


def test_an_axis_of_names_shows_them_all(small_posterior, other_runs):
    for figure, names in [
        (report.sampler_health(small_posterior), small_posterior.table("sampler")["name"]),
        (
            report.sample_sizes(other_runs["refits"]),
            other_runs["refits"].table("sample_sizes")["source"],
        ),
    ]:
        shown = {label.get_text() for label in figure.axes[0].get_yticklabels()} - {""}
        assert len(shown) == names.nunique()


def test_each_tile_holds_its_own_years_composition(small_fit):
    table = small_fit.table("fit_compositions").query("source == 'composition.LL1'")
    marks = report.composition_fits(small_fit, "LL1").axes[0].collections
    lines = next(mark for mark in marks if mark.get_label() == "Expected").get_segments()
    heights = np.concatenate([line[:, 1] + i // 8 for i, line in enumerate(lines)])
    np.testing.assert_allclose(
        heights / heights.max(), table["expected"] / table["expected"].max(), atol=1e-9
    )


def test_compared_runs_share_their_figures_and_their_warnings(
    small_fit, small_grid, small_posterior, other_runs, few_figures, tmp_path
):
    labels = [mark.get_label() for mark in report.index_fits(small_fit, small_grid).axes[0].lines]
    assert labels == ["small-fit", "small-grid", "Observed"]
    runs = [small_fit, small_posterior, other_runs["loop"]]
    runs = [sbt_jax.Run(run.path) for run in runs]
    for run, prefix in zip(runs, ["", "", "From conditioning: "], strict=True):
        run.converged, run.summary["warnings"] = True, [f"{prefix}Something is odd."]
    page = sbt_jax.write_report(*runs, out=tmp_path / "page.html").read_text()
    assert page.count("Something is odd.") == 1 and page.count('alt="Catches') == 1


def test_the_page_opens_with_the_runs_own_answer(small_fit, other_runs, few_figures, tmp_path):
    def answer(run):
        page = sbt_jax.write_report(run, out=tmp_path / "page.html").read_text()
        return re.search(r'class="answer">(.*?)<', page)[1]

    now = small_fit.summary["relative_tro"]["2026"]
    shares = [int(share) / 100 for share in re.findall(r"(\d+)%", answer(small_fit))[:4]]
    assert shares == pytest.approx([now["estimate"], 0.8, now["lower"], now["upper"]], abs=0.005)
    assert f"{other_runs['advice'].summary['tac']:,.0f} t a year" in answer(other_runs["advice"])
