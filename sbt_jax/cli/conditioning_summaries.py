"""What the conditioning commands print."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sbt_jax.cli.printing import (
    print_ending,
    print_if_unconverged,
    print_sources,
    print_table,
    verdict,
)
from sbt_jax.formatting import (
    GRID_CAVEAT,
    interval_label,
    number,
    status_figures,
    with_interval,
)
from sbt_jax.names import scalar_name, source_name

if TYPE_CHECKING:
    from sbt_jax.runs.run import Run

_PLAIN = {
    "tro": "TRO",
    "relative_tro": "relative TRO",
    "at_the_fit": "ended at the fit",
    "better": "ended better",
    "worse": "ended worse",
}


def studies(listed: Mapping[str, Mapping[str, str]]) -> None:
    for kind in dict.fromkeys(study["kind"] for study in listed.values()):
        print(f"{kind.capitalize()} studies:")
        for name, study in listed.items():
            if study["kind"] == kind:
                print(f"  {name:24}{study['description']}")


def check(result: Mapping[str, Any]) -> None:
    print(
        f"The inputs are valid: years {result['first_year']} to {result['last_year']}, "
        f"ages 0 to {result['oldest_age']}."
    )
    print_sources(result["sources"])
    print_table(["File", "Rows"], result["files"].items())
    priors = [
        (
            scalar_name(name),
            prior["scale"],
            " to ".join(map(number, prior["range_95"] or [])) or "flat",
        )
        for name, prior in result["priors"].items()
    ]
    print_table(["Estimated", "Prior's scale", "95% of the prior, in natural units"], priors)
    if "changes" in result:
        _changes(result["changes"]["series"])
    for heading, key in [("Left out", "left_out"), ("Notes", "notes"), ("Odd", "warnings")]:
        # The sources are above, and so, on a terminal, are the warnings.
        lines = [line for line in result[key] if not line.startswith("Data ")]
        if lines and not (key == "warnings" and sys.stdout.isatty() and sys.stderr.isatty()):
            print("", f"{heading}:", *(f"- {line}" for line in lines), sep="\n")


def _changes(series: list[dict[str, Any]]) -> None:
    from sbt_jax.data.changes import series_name
    from sbt_jax.data.reading.findings import spans

    def in_years(years: list[int]) -> str:
        return f" ({spans(years)})" if years else ""

    lines = []
    for own in series:
        said = ["DID NOT MOVE ON"] if own["did_not_move_on"] else []
        for kind in ("new", "lost"):
            if count := own[f"{kind}_rows"]:
                said.append(f"{kind} rows: {count:,}{in_years(own[f'{kind}_years'])}")
        if largest := own["largest_revision"]:
            said.append(
                f"revised values: {own['revised_values']:,}{in_years(own['revised_years'])}, "
                f"most in row {largest['row']}, column {largest['column']}, from "
                f"{largest['old']:.7g} to {largest['new']:.7g}"
            )
        if said:
            lines.append(f"- {series_name(own)}: {'; '.join(said)}.")
    print("", "Changes:" if lines else "No input has changed.", *lines, sep="\n")


def _components(components: Mapping[str, float | None]) -> None:
    rows = [
        (source_name(name), "n/a" if v is None else f"{v:,.4f}") for name, v in components.items()
    ]
    print_table(["Component", "Negative log"], rows)


def evaluation(result: Mapping[str, Any]) -> None:
    print(f"Objective {result['objective']:,.6f}")
    print_sources(result["sources"])
    _components(result["components"])
    if "gradient_seconds" in result:
        print(f"\nValue and gradient: {1e3 * result['gradient_seconds']:.3f} ms")


def _status(run: "Run") -> None:
    summary = run.summary
    rows = status_figures(summary).items()
    print_table(["Stock status", f"Estimate ({interval_label(summary)} interval)"], rows)
    if rows and run.kind == "grid":
        print(f"\n{GRID_CAVEAT}")
    if capped := sorted({place["cohort"] for place in summary.get("harvest_cap", [])}):
        print(f"\nCohorts at the harvest cap: {', '.join(map(str, capped))} (see harvest_cap.csv)")
    print_ending(run)


def fit(run: "Run") -> None:
    summary = run.summary
    objective = "n/a" if summary["objective"] is None else f"{summary['objective']:,.4f}"
    print(
        f"{verdict(run)}: objective {objective}, largest "
        f"gradient {number(summary['max_gradient'])}, {summary['parameter_count']:,} parameters"
    )
    if laplace := summary.get("laplace"):
        print(
            f"The objective is the negative log marginal likelihood, with "
            f"{laplace['random_effects']:,} random effects integrated out."
        )
    _components(summary["components"])
    errors = summary["standard_errors"]
    rows = [(scalar_name(key), value, errors[key]) for key, value in summary["estimates"].items()]
    print_table(["Scalar", "Estimate", "SE"], rows)
    _status(run)


def grid(run: "Run") -> None:
    cells = run.summary["cells"]
    converged = sum(cell["converged"] for cell in cells)
    print(f"{converged} of {len(cells)} cells converged. Weights are by {run.summary['score']}.")
    levels = run.table("levels")
    levels["axis"] = levels["axis"].map(scalar_name)
    print_table(["Axis", "Level", "Prior", "Weight", "Drawn"], levels.itertuples(index=False))
    _status(run)


def sample(run: "Run") -> None:
    summary = run.summary
    print(
        f"{verdict(run)}: {summary['draws']:,} draws, "
        f"{summary['divergences']} divergent, largest R-hat {number(summary['max_rhat'])}, "
        f"smallest bulk ESS {number(summary['min_ess'])}"
    )
    rows = [
        (scalar_name(name), with_interval(three)) for name, three in summary["estimates"].items()
    ]
    print_table(["Scalar", f"Median ({interval_label(summary)} interval)"], rows)
    _status(run)


def diagnostics(run: "Run") -> None:
    summary = run.summary
    labels = {
        "mohns_rho_last_year": "Mohn's rho in each peel's last year",
        "mohns_rho": "Mohn's rho a year on",
        "mase": "MASE",
        "jitter": "Jitter",
        "predictive_p": "Predictive p-value",
    }
    rows = [
        (f"{label}, {_PLAIN.get(k) or source_name(k)}", v)
        for key, label in labels.items()
        for k, v in summary.get(key, {}).items()
    ]
    rows += [
        (
            f"Self-test's median error in the last year, {_PLAIN.get(name, name)}",
            errors["median_error"],
        )
        for name, errors in summary.get("self_test", {}).items()
    ]
    if run.has("profiles.csv"):
        totals = run.table("profiles").query("term == 'objective' and converged")
        rows += [
            (f"Profile of {name}, least at", own["value"][own["negative_log"].idxmin()])
            for name, own in totals.groupby("scalar")
        ]
    if rows:
        print_table(["Diagnostic", "Value"], rows)
    _sample_sizes(run)
    print()
    print_if_unconverged(summary)
    print(f"The diagnostics are in {run.path}")


def _sample_sizes(run: "Run") -> None:
    sizes, iterated = run.summary.get("sample_sizes", {}), run.summary.get("francis_weights")
    columns = {
        "francis_factor": "Francis factor",
        "mcallister_ianelli_factor": "McAllister-Ianelli factor",
        "weight": "Weight now",
        "next_weight": "Weight to set next",
    }
    rows = [
        (
            source_name(name),
            own["sdnr"],
            *(sizes[name][key] if name in sizes else "" for key in columns),
        )
        for name, own in run.summary["residuals"].items()
    ]
    print_table(["Source", "SDNR", *columns.values()], rows)
    if iterated:
        state = "Settled" if iterated["settled"] else "NOT SETTLED"
        weights = [(source_name(name), weight) for name, weight in iterated["weights"].items()]
        print_table(["Source", f"{state} after {iterated['rounds']} rounds"], weights)
        print(
            f"\nWith these weights relative TRO is {number(iterated['relative_tro'])}. To use "
            f"them, fit with --config {run.path / 'weights.toml'}"
        )
    elif sizes:
        print(
            "\nThe factors are on the files' N. To refit until the weights settle, diagnose a fit "
            "or grid with --set diagnose.francis_rounds=20"
        )
