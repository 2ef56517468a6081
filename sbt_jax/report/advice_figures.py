"""Figures of one piece of TAC advice."""

import pandas as pd
from matplotlib.figure import Figure

from sbt_jax.formatting import interval_label
from sbt_jax.names import source_name
from sbt_jax.report import drawing as d
from sbt_jax.report.catalogue import figure
from sbt_jax.report.fit_figures import pair_panels
from sbt_jax.runs.run import Run

SECTION = "The TAC advice"


@figure(SECTION, "The rule's inputs", "rule_inputs.csv", opens=True)
def tac_inputs(run: Run) -> Figure:
    """The series that the rule averages, with the years used in orange and their mean as a line.
    Between the dashed lines, a series asks for no change."""
    means = {
        "cpue": ("cpue_mean", "Scaled index", 1.0),
        "gene_tagging": ("age2_mean", "Fish at age 2 (millions)", 1e-6),
    }
    result, groups = d.by_group(run.table("rule_inputs"), "source")
    for axes, source, rows in groups:
        (key, unit, scale), used = means[source], rows[rows["weight"] > 0]
        axes.plot(rows["year"], scale * rows["value"], ".-", color=d.BLUE, linewidth=1)
        axes.plot(used["year"], scale * used["value"], "o", color=d.ORANGE)
        axes.hlines(scale * run.summary[key], used["year"].min(), used["year"].max(), d.ORANGE)
        for level in ("low", "high"):
            d.reference_line(axes, scale * rows[level].iloc[0])
        d.label(axes, source_name(source), "Year", unit)
        d.from_zero(axes)
    return result


@figure(SECTION, "The adult model", "adult_model.csv", opens=True)
def adult_model(run: Run) -> Figure:
    """The procedure's own estimates of adult TRO and total mortality, with their intervals."""
    result, groups = d.by_group(run.table("adult_model"), "quantity")
    for axes, quantity, rows in groups:
        title, scale = d.QUANTITIES.get(quantity, ("Z (per year)", 1.0))
        d.band(axes, rows, scale, name=f"Estimate, with {interval_label(run.summary)} interval")
        d.label(axes, x="Year", y=title)
        d.from_zero(axes)
    d.legend(result)
    return result


def _adult_fits(run: Run) -> pd.DataFrame:
    names = {"lower_95": "lower", "upper_95": "upper", "level": "year", "second_level": "label"}
    return run.table("adult_fits").rename(columns=names)


@figure(SECTION, "The adult model's fits", "adult_fits.csv")
def adult_model_fits(run: Run) -> Figure:
    """Kin pairs found, and expected by the adult model."""
    result, groups = d.by_group(_adult_fits(run).query("by != 'pair'"), ["source", "by"], 2, 2.4)
    for axes, (source, by), rows in groups:
        d.observed_and_expected(axes, rows["year"], rows)
        title = by.replace("_", " ").capitalize() + " (years)" * by.endswith("age")
        d.label(axes, source_name(source), title, "Pairs (number)")
        d.from_zero(axes)
    d.legend(result)
    return result


def _has_pairs(run: Run) -> bool:
    return bool((run.table("adult_fits")["by"] == "pair").any())


@figure(SECTION, "The adult model's half-sibling pairs", "adult_fits.csv", applies=_has_pairs)
def adult_model_pairs(run: Run) -> Figure:
    """HSPs between each two cohorts, with a panel for each first cohort."""
    return pair_panels(_adult_fits(run).query("by == 'pair'"))
