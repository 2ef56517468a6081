"""What the management commands print."""

from collections.abc import Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any

from sbt_jax.cli.printing import print_ending, print_if_unconverged, print_sources, print_table
from sbt_jax.formatting import (
    BY_PERIOD,
    COMPARED,
    case_remark,
    error_text,
    interval_label,
    number,
    shown_periods,
    statistic_text,
    with_interval,
)
from sbt_jax.names import procedure_name, robustness_name, source_name

if TYPE_CHECKING:
    from sbt_jax.jobs.tac import TacAdvice
    from sbt_jax.runs.run import Run

_YEARS_SHOWN = 6


def _spaced(years: list[str]) -> list[str]:
    return years[:: -max(len(years) // _YEARS_SHOWN, 1)][::-1]


def advice(result: "TacAdvice") -> None:
    summary, tables = result.summary, result.tables
    (first, last), level = summary["tac_years"], interval_label(summary)
    own = summary.get("procedure", {}).get("name")
    if not result.converged:
        cause = "the procedure gave no TAC" if own else "the adult model could not be fitted"
        print(f"NOT CONVERGED: {cause}, so there is no advice.")
        return
    print(
        f"{own or 'Cape Town Procedure'}, {summary['year']}: a TAC of {summary['tac']:,.0f} t for "
        f"{first}-{last}, from {summary['current_tac']:,.0f} t."
    )
    print_sources(summary["sources"])
    print_table(["Term", "Value", "Meaning"], tables["tac_breakdown"].itertuples(index=False))
    if own:
        return
    print_table(
        ["Adult model", f"TRO ({level})", f"Z ({level})"],
        [
            (
                year,
                with_interval(summary["adult_tro"][year]),
                with_interval(summary["adult_z"][year]),
            )
            for year in _spaced(list(summary["adult_tro"]))
        ],
    )
    rows = []
    for (source, by), fits in tables["adult_fits"].groupby(["source", "by"], sort=False):
        outside = ~fits["observed"].between(fits["lower_95"], fits["upper_95"])
        totals = fits["observed"].sum(), fits["expected"].sum(), f"{outside.sum()} of {len(fits)}"
        rows.append((f"{source_name(source)} by {by.replace('_', ' ')}", *totals))
    print_table(["Fit", "Pairs found", "Expected", "Groups outside 95%"], rows)
    if (starts := summary["other_starts"])["tried"]:
        print(
            f"Of {starts['tried']} other starting values, {starts['converged']} converged and "
            f"{starts['same_optimum']} reached the same optimum. Before its limits, the TAC "
            f"differs by at most {starts['largest_tac_difference']:.2g} t."
        )


def _rounded(case: Mapping[str, Any], statistic: str) -> str:
    estimate, error = (case[key].get(statistic) for key in ("performance", "performance_error"))
    return statistic_text(statistic, estimate, error)


def _note_single_fit(summary: Mapping[str, Any]) -> None:
    if summary["ensemble"] == "fit":
        print("These leave out the fit's own uncertainty; projection.laplace = true brings it in.")


def projection(run: "Run") -> None:
    summary, decisions, level = run.summary, run.summary["decisions"], interval_label(run.summary)
    print(
        f"{summary['replicates']:,} replicates of a {summary['ensemble']} to "
        f"{summary['final_year']}, under {procedure_name(summary['procedure']['name'])}."
    )
    if fits := decisions["adult_fits"]:
        print(f"Adult fits converged: {fits - decisions['unconverged_adult_fits']:,} of {fits:,}.")
    rows: list[tuple] = [
        (
            year,
            *(with_interval(summary[key][year]) for key in ("relative_tro", "tac")),
            summary["catch"][year]["estimate"],
        )
        for year in sorted({*_spaced(list(summary["tac"])), str(summary["tuning_year"])})
    ]
    print_table(["Year", f"Relative TRO ({level})", f"TAC, t ({level})", "Removals, t"], rows)
    _note_single_fit(summary)
    table = run.table("performance")
    headline = [
        (row.meaning, _rounded(summary, row.statistic), error_text(row.statistic, row.error))
        for row in table[table["period"].isna()].itertuples()
    ]
    print_table(["Performance", "Estimate", "MC error"], headline)
    periods = shown_periods(summary)
    rows = [
        (heading, *(_rounded(summary, f"{name}_{period}") for period in periods))
        for name, heading in BY_PERIOD.items()
    ]
    print_table(["By period", *periods.values()], rows)
    print_ending(run)


def tuning(run: "Run") -> None:
    found = run.summary["tuning"]
    values = ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} (an array)"
        for name, value in found["parameters"].items()
    )
    print(
        f"{'Tuned' if found['reached'] else 'TARGET NOT REACHED; the nearest'}: {values} "
        f"(multiplier {number(found['multiplier'])}, Monte Carlo error "
        f"{number(found['multiplier_error'])}).\nThe chance that relative TRO exceeds "
        f"{found['level']:g} in {found['year']} is {found['probability']:.4f} (Monte Carlo error "
        f"{found['probability_error']:.4f}); the target is {found['target_probability']:g}.\n"
    )
    projection(run)


def comparison(run: "Run") -> None:
    case_tables(run)
    print_ending(run)


def case_tables(run: "Run") -> None:
    summary = run.summary
    print(f"{summary['replicates']:,} replicates a case; tuning year {summary['tuning_year']}.")
    _note_single_fit(summary)
    for key, group in groupby(summary["cases"], lambda case: case["procedure"]):
        procedure, cases = procedure_name(key), list(group)
        rows = [
            (
                robustness_name(case["test"]) + case_remark(case, summary),
                *(_rounded(case, name) for name in COMPARED),
            )
            for case in cases
        ]
        print_table([procedure, *COMPARED.values()], rows)
        for period, years in shown_periods(summary).items():
            rows = [
                (
                    robustness_name(case["test"]),
                    *(_rounded(case, f"{name}_{period}") for name in BY_PERIOD),
                )
                for case in cases
            ]
            print_table([f"{procedure}, {years}", *BY_PERIOD.values()], rows)
    meanings = run.table("comparison").groupby("statistic")["meaning"].first()
    legend = [
        (
            heading,
            meanings[name],
            error_text(
                name, max(case["performance_error"][name] or 0 for case in summary["cases"])
            ),
        )
        for name, heading in COMPARED.items()
    ]
    print_table(["Column", "Meaning", "Largest MC error"], legend)
    print(
        f"\nEvery statistic, with its Monte Carlo error, is in {run.path / 'comparison.csv'}. "
        "differences.csv has the differences between cases, whose paired errors are much smaller."
    )


def exceptional(summary: Mapping[str, Any]) -> None:
    observations = summary["observations"]
    print(
        f"{summary['outside']} of {len(observations)} new observations are outside their projected "
        f"95% range; chance alone would put about {summary['expected_outside']:.1f} there."
    )
    keys = ("year", "observed", "lower_95", "upper_95", "percentile")
    print_table(
        ["Source", "Year or cohort", "Observed", "2.5%", "97.5%", "Percentile", ""],
        [
            (
                source_name(row["source"]),
                *(row[key] for key in keys),
                "OUTSIDE" if row["outside"] else "",
            )
            for row in observations
        ],
    )
    print_if_unconverged(summary)
