"""Figures of the model's fit to each data source."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sbt_jax.errors import InputError, suggest
from sbt_jax.names import source_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure, run_names
from sbt_jax.report.tiles import Tiles
from sbt_jax.runs.run import Run

SECTION = "Fits to the data"
_BY_AGE = "adult age"
_COUNT_AXES = {
    "release": "Release year",
    "cohort": "Juveniles' cohort",
    "capture year": "Adults' capture year",
    _BY_AGE: "Adults' age at capture (years)",
    "first cohort": "First cohort",
}


def _fitted_panels(
    runs: Sequence[Run], tables: Sequence[pd.DataFrame], keys: list[str], columns: int
) -> tuple[Figure, list[tuple[Axes, tuple]]]:
    """A panel for each group of rows, along their column `x`. Several runs have a line each."""
    table = pd.concat(own.assign(run=i) for i, own in enumerate(tables))
    result, groups = d.by_group(table, keys, columns, 2.4)
    names, panels = run_names(list(runs)), []
    for axes, key, rows in groups:
        if len(runs) == 1:
            d.observed_and_expected(axes, rows["x"], rows)
        else:
            for i, own in rows.groupby("run"):
                axes.plot(own["x"], own["expected"], label=d.named(names[i]), **d.line_style(i))
            seen = rows.drop_duplicates(["x", "observed"])
            axes.plot(seen["x"], seen["observed"], "o", color=d.BLACK, ms=3, label="Observed")
        d.from_zero(axes)
        panels.append((axes, key))
    d.legend(result)
    return result, panels


@figure(SECTION, "Abundance indices", "fit_indices.csv", compares=True)
def index_fits(*runs: Run) -> Figure:
    """Each index beside the model's value. A single run also has the range that 95% of the
    observations should be in."""
    tables = [run.table("fit_indices").rename(columns={"year": "x"}) for run in runs]
    result, panels = _fitted_panels(runs, tables, ["source"], 1)
    for axes, (source,) in panels:
        d.label(axes, source_name(source), "Year", "Index (the file's units)")
    return result


def _count_panels(runs: Sequence[Run], name: str) -> Figure:
    tables = []
    for table in (run.table(name) for run in runs):
        table = table[table["by"].isin(_COUNT_AXES)]
        tables.append(table.assign(x=table["label"].where(table["by"] == _BY_AGE, table["year"])))
    result, panels = _fitted_panels(runs, tables, ["source", "by"], 2)
    for axes, (source, by) in panels:
        unit = "Matches" if source == "gene_tagging" else "Pairs"
        d.label(axes, source_name(source), _COUNT_AXES[by], f"{unit} (number)")
    return result


@figure(SECTION, "Gene tags and kin pairs", "fit_counts.csv", compares=True)
def count_fits(*runs: Run) -> Figure:
    """Gene-tag matches and kin pairs, found and expected. The panel by adult age leaves out adults
    that have only a length, so its expected pairs add up to fewer than the other panels' do."""
    return _count_panels(runs, "fit_counts")


@figure("The grid", "Gene tags and kin pairs over the grid", "grid_counts.csv")
def grid_count_fits(run: Run) -> Figure:
    """Expected matches and pairs, averaged over the cells by weight and inverse variance. Ranges
    are by the normal approximation."""
    return _count_panels([run], "grid_counts")


def pair_panels(pairs: pd.DataFrame) -> Figure:
    """HSPs with the first cohort in `year` and the second in `label`."""
    pairs = pairs.assign(gap=pairs["label"] - pairs["year"])
    cohorts, parts = zip(*pairs.groupby("year"), strict=True)
    top = 1.15 * pairs[["observed", "expected", "upper"]].max(axis=None)
    tiles = Tiles([f"{year:.0f}" for year in cohorts], 6, 1.1, (0, pairs["gap"].max() + 1), top)
    lower, upper, expected, observed = (
        np.vstack([tiles.place(i, rows["gap"], rows[column]) for i, rows in enumerate(parts)])
        for column in ("lower", "upper", "expected", "observed")
    )
    ranges = np.stack([lower, upper], axis=1)
    tiles.lines(ranges, color=d.SKY, linewidth=3, alpha=0.6, label="95% predictive range")
    tiles.axes.plot(*expected.T, "_", color=d.BLUE, label="Expected")
    tiles.axes.plot(*observed.T, "o", color=d.ORANGE, ms=3, clip_on=False, label="Observed")
    return tiles.finished("Years to the second cohort", "Pairs (number)")


def _has_hsps(run: Run) -> bool:
    return "hsp" in run.summary["sources"]["used"]


@figure(SECTION, "Half-sibling pairs", "fit_counts.csv", applies=_has_hsps)
def hsp_fits(run: Run) -> Figure:
    """HSPs between each two cohorts, with a panel for each first cohort."""
    return pair_panels(run.table("fit_counts").query("by == 'pair'"))


def _composition_fleets(run: Run) -> list[str]:
    parts = (source.partition(".") for source in run.summary["sources"]["used"])
    return [fleet for kind, _, fleet in parts if kind == "composition"]


def _yearly_panels(table: pd.DataFrame, x: str, title: str) -> Figure:
    """Observed shares shaded, and expected ones as a line, in a small panel for each year."""
    years = list(table.groupby("year"))
    names = [f"{year:.0f}" + _sample_size(rows) for year, rows in years]
    top = 1.25 * table[["observed", "expected"]].max(axis=None)
    tiles = Tiles(names, 8 if len(years) > 20 else 6, 0.8, (table[x].min(), table[x].max()), top)
    observed, expected = [], []
    for i, (_, rows) in enumerate(years):
        at = rows[x].to_numpy(float)
        edges = np.concatenate([at[:1], (at[1:] + at[:-1]) / 2, at[-1:]])
        steps = np.pad(np.repeat(rows["observed"].to_numpy(), 2), 1)
        observed.append(tiles.place(i, np.repeat(edges, 2), steps))
        expected.append(tiles.place(i, at, rows["expected"]))
    tiles.areas(observed, facecolor=d.GOLD, alpha=0.55, label="Observed")
    tiles.lines(expected, color=d.BLUE, linewidth=1.1, label="Expected")
    return tiles.finished(title, "Share of the sample")


def _sample_size(rows: pd.DataFrame) -> str:
    if "size" not in rows:
        return ""
    size = rows["size"].iloc[0]
    return f", N {size:.0f}" if size >= 10 else f", N {size:.2g}"


@figure(SECTION, "Compositions", "fit_compositions.csv", variants=_composition_fleets)
def composition_fits(run: Run, fleet: str) -> Figure:
    """Each year's composition and the model's. N is its effective sample size, times any weight.
    The first and last bins also hold all fish beyond them."""
    if fleet not in (fleets := _composition_fleets(run)):
        raise InputError(f"{run.path}: no compositions of '{fleet}'. {suggest(fleet, fleets)}")
    table = run.table("fit_compositions")
    rows = table[table["source"] == f"composition.{fleet}"]
    titles = {
        "length": "Length (cm)",
        "age": "Age (years)",
        "sliced": "Age sliced from length (years)",
    }
    return _yearly_panels(rows, "label", titles[rows["kind"].iloc[0]])


@figure(SECTION, "Composition residuals", "fit_compositions.csv")
def composition_residuals(run: Run) -> Figure:
    """One-step-ahead residuals, in standard deviations. If the model is right they are noise;
    diagonal streaks are cohorts that it misses. Red is more than expected, and blue fewer."""
    residuals = run.table("residuals")
    kinds = run.table("fit_compositions").groupby("source")["kind"].first()
    own = residuals[residuals["source"].isin(kinds.index)].astype({"label": float})
    result, groups = d.by_group(own, "source", 2, 1.9, sharex=True)
    for axes, source, rows in groups:
        mesh = d.heat_map(axes, rows, "label", "residual", cmap="RdBu_r", vmin=-3, vmax=3)
        unit = "Length (cm)" if kinds[source] == "length" else "Age (years)"
        d.label(axes, source_name(source), y=unit)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    result.supxlabel("Year", fontsize=9)
    d.colour_bar(result, mesh, result.axes, "Residual (SDs)")
    return result


@figure(SECTION, "Conventional tags", "fit_tags.csv")
def tag_fits(run: Run) -> Figure:
    """Returns at each age, summed over release ages and tagger groups, with a panel for each
    cohort. The last panel has each set's standardised residuals, whose mean square is the
    over-dispersion that they imply."""
    table = run.table("fit_tags")
    totals = table.groupby(["cohort", "label"], as_index=False)[["observed", "expected"]].sum()
    result, (*grid, last) = d.panels(totals["cohort"].nunique() + 1, 3, 2.2)
    for axes, (cohort, rows) in zip(grid, totals.groupby("cohort"), strict=True):
        d.observed_and_expected(axes, rows["label"], rows)
        d.label(axes, f"Cohort {cohort}", "Age (years)", "Returns (number)")
        d.from_zero(axes)
    last.plot(table["label"], table["standardised"], "o", color=d.GREY, markersize=3, alpha=0.5)
    d.reference_line(last, 0)
    implied = run.summary["residuals"]["tags"]["implied_overdispersion"]
    d.label(last, f"Implied over-dispersion {implied:.2f}", "Age (years)", "Residual (SDs)")
    d.legend(result)
    return result


@figure(SECTION, "Residuals of every source", "residuals.csv")
def residuals(run: Run) -> Figure:
    """Residuals by year, which are standard normal if the model is right. About 95% should lie
    between the dashed lines, and their SD (SDNR) should be near 1."""
    result, groups = d.by_group(run.table("residuals"), "source", 3, 1.8, sharey=True)
    for axes, source, rows in groups:
        size, alpha = (3.5, 0.9) if len(rows) < 150 else (2, 0.35)
        (dots,) = axes.plot(rows["year"], rows["residual"], "o", color=d.BLUE, ms=size, alpha=alpha)
        dots.set_rasterized(len(rows) >= 150)
        for level in (-1.96, 1.96):
            d.reference_line(axes, level)
        sdnr = run.summary["residuals"][source]["sdnr"]
        d.label(axes, source_name(source) + ("" if sdnr is None else f", SDNR {sdnr:.2f}"))
        axes.locator_params("x", nbins=4)
    d.label_all(result, "Year or cohort", "Residual (SDs)")
    return result


@figure(SECTION, "Sliced compositions", "sliced_ages.csv")
def sliced_ages(run: Run) -> Figure:
    """The ages that cohort slicing makes of each fleet's lengths."""
    result, groups = d.by_group(run.table("sliced_ages"), "fleet")
    for axes, fleet, rows in groups:
        mesh = d.heat_map(axes, rows, "age", "share", vmin=0)
        d.colour_bar(result, mesh, axes, "Share of the sample")
        d.label(axes, fleet, "Year", "Age (years)")
    return result


def _direct_fleets(run: Run) -> list[str]:
    return [str(fleet) for fleet in run.table("direct_lengths")["fleet"].unique()]


@figure(SECTION, "Lengths of direct removals", "direct_lengths.csv", variants=_direct_fleets)
def direct_lengths(run: Run, fleet: str) -> Figure:
    """A direct fleet's lengths, and those that its removals imply. These are not fitted, and the
    second is the smoother, as each sliced age is spread back over lengths."""
    if fleet not in (fleets := _direct_fleets(run)):
        raise InputError(
            f"{run.path}: '{fleet}' is not removed by length. {suggest(fleet, fleets)}"
        )
    table = run.table("direct_lengths")
    return _yearly_panels(table[table["fleet"].astype(str) == fleet], "length", "Length (cm)")


def _fleets_with_ages(run: Run) -> list[str]:
    return [str(fleet) for fleet in run.table("direct_ages")["fleet"].unique()]


@figure(SECTION, "Ages of direct removals", "direct_ages.csv", variants=_fleets_with_ages)
def direct_ages(run: Run, fleet: str) -> Figure:
    """A direct fleet's ages, read or sliced from its lengths, and those that the model removed.
    They differ only where the harvest cap binds."""
    if fleet not in (fleets := _fleets_with_ages(run)):
        raise InputError(f"{run.path}: '{fleet}' is not removed directly. {suggest(fleet, fleets)}")
    table = run.table("direct_ages")
    return _yearly_panels(table[table["fleet"].astype(str) == fleet], "age", "Age (years)")


@figure(SECTION, "Ages of length-only adults", "adult_ages.csv")
def adult_age_priors(run: Run) -> Figure:
    """The prior for the age of a close-kin adult that has only a length, by capture year."""
    result, (axes,) = d.panels(1)
    mesh = d.heat_map(axes, run.table("adult_ages"), "age", "share", vmin=0)
    d.colour_bar(result, mesh, axes, "Probability")
    d.label(axes, x="Capture year", y="Age (years)")
    return result


@figure(SECTION, "Lengths of length-only adults", "adult_lengths.csv")
def adult_length_fits(run: Run) -> Figure:
    """The genotyped adults by length bin, beside the lengths that the age prior implies. In years
    that genotyped_adults.csv does not have, the length-only comparisons stand in for them."""
    return _yearly_panels(run.table("adult_lengths"), "bin", "Length bin (number)")
