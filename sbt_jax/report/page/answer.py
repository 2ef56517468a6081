"""What some runs found, in a few sentences. A run that has not converged gives none."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from sbt_jax.formatting import (
    chance,
    difference_text,
    how_met,
    interval_label,
    interval_texts,
    statistic_text,
    to_error,
)
from sbt_jax.names import robustness_name
from sbt_jax.runs.run import Run

_MOST_DESCRIBED = 3  # procedures; the table has them all
_CLEAR_RISE = 1.15


def sentences(named: dict[str, Run], performance: pd.DataFrame) -> list[str]:
    """A paragraph for the stock, and one for each run that says something else."""
    sound = {name: run for name, run in named.items() if run.converged}
    stocks = {name: run for name, run in sound.items() if run.kind in ("fit", "grid", "sample")}
    paragraphs = [" ".join(_stock(stocks))] if stocks else []
    others = {name: run for name, run in sound.items() if run.kind in _OF_KIND}
    for name, run in others.items():
        said = _OF_KIND[run.kind](run, performance[performance["run"] == name])
        paragraphs.append(f"{name}: " * (len(others) > 1) + " ".join(said))
    return paragraphs


def _latest(summary: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    return list(summary["relative_tro"].items())[-1]


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _stock(named: dict[str, Run]) -> Iterator[str]:
    (name, run), *others = named.items()
    year, now = _latest(run.summary)
    estimate, *ends = (
        f"{now[k]:.0%}" for k in ("estimate", "lower", "upper") if now[k] is not None
    )
    within = f" ({interval_label(run.summary)} interval: {' to '.join(ends)})" if ends else ""
    yield (
        f"{f'In {name}, the' if others else 'The'} stock's total reproductive output (TRO) at the "
        f"start of {year} is {estimate} of its unfished level{within}."
    )
    latest = {other: _latest(own.summary) for other, own in others}
    if listed := [
        f"{three['estimate']:.0%} in {other}" + f" (for {then})" * (then != year)
        for other, (then, three) in latest.items()
    ]:
        yield f"It is {_joined(listed)}."
        return  # the rest would be of one run alone
    past = {then: three["estimate"] for then, three in run.summary["relative_tro"].items()}
    lowest = min(past, key=past.__getitem__)
    if now["estimate"] > _CLEAR_RISE * past[lowest]:
        yield f"It has risen from a low of {past[lowest]:.0%} in {lowest}."
    tro, f = (run.summary["reference_points"][key] for key in ("tro_over_tromsy", "f_over_fmsy"))
    if tro["estimate"] is not None and f["estimate"] is not None:
        yield (
            f"TRO is {interval_texts(tro)[0]} times its level at the maximum sustainable yield "
            f"(MSY), and fishing mortality is {interval_texts(f)[0]} times its level at MSY."
        )


def _procedures(run: Run, table: pd.DataFrame) -> Iterator[str]:
    table = table.assign(label=table["label"].str.removeprefix(f"{table['run'].iloc[0]}: "))
    first = table[table["is_first_test"]].groupby("label", sort=False)
    cases = [(label, own.set_index("statistic")) for label, own in first]
    for i, (label, own) in enumerate(cases[:_MOST_DESCRIBED]):
        above, tac = own.loc["p_above_30"], own.loc["mean_tac", "text"]
        is_same = i and above["meaning"] == cases[i - 1][1].loc["p_above_30", "meaning"]
        what = "that chance" if is_same else f"the {above['meaning']}"
        yield (
            f"Under {label}{above['remark']}, {what} is {above['text']}, with a mean TAC of "
            f"{tac} t until then."
        )
    if len(cases) > _MOST_DESCRIBED:
        yield f"The table has all {len(cases)} procedures."
    if run.summary.get("ensemble") == "fit":
        yield "This leaves out the fit's own uncertainty."
    chances = table[table["statistic"] == "p_above_30"]
    chances = chances[chances["meaning"] == chances["meaning"].iloc[0]]  # in the same year
    by_test = chances.groupby("test", sort=False)["estimate"].mean()
    if (hardest := by_test.idxmin()) != by_test.index[0]:
        rows = chances[chances["test"] == hardest].head(_MOST_DESCRIBED)
        listed = _joined([f"{row.text} under {row.label}" for row in rows.itertuples()])
        yield f"The hardest test is {robustness_name(hardest)}, where the chance is {listed}."


def _tuning(run: Run, table: pd.DataFrame) -> Iterator[str]:
    found = run.summary["tuning"]
    yield (
        f"The procedure is tuned to a {found['target_probability']:.0%} chance that relative TRO "
        f"exceeds {found['level']:g} in {found['year']}, by a multiplier of "
        f"{to_error(found['multiplier'], found['multiplier_error'])} on "
        f"{_joined(list(found['parameters']))}."
    )
    yield from _procedures(run, table)


def _aim(table: pd.DataFrame, statistic: str) -> pd.Series:
    return table[table["statistic"] == statistic].iloc[0]


def _design(run: Run, table: pd.DataFrame) -> Iterator[str]:
    found = run.summary["design"]["aim"]
    aim = _aim(table, found["statistic"])
    new, old = (
        statistic_text(aim["base"], found[k], found["error"]) for k in ("estimate", "start")
    )
    change = difference_text(aim["base"], found["difference"], found["difference_error"])
    yield (
        f"The design {how_met(run.summary['design'])} on {run.summary['replicates']:,} futures "
        f"that the search never saw. Its aim ({aim['meaning']}) is {new}, against {old} at the "
        f"start: a change of {change}."
    )


def _monitoring(run: Run, table: pd.DataFrame) -> Iterator[str]:
    current, *plans = run.summary["plans"]
    if "statistic" in current:
        aim = _aim(table, current["statistic"])
        listed = [
            difference_text(aim["base"], plan["at_same_risk"], plan["at_same_risk_error"])
            + f" under {plan['plan']}"
            for plan in plans
        ]
        yield (
            f"With the procedure designed anew for each plan, the aim ({aim['meaning']}) changes "
            f"at the same risk by {_joined(listed)}."
        )
    else:
        yield from _procedures(run, table)
    if all(plan.get("tro_cv") is not None for plan in (current, *plans)):
        listed = [f"{plan['tro_cv']:.1%} under {plan['plan']}" for plan in plans]
        yield (
            f"An assessment in {run.summary['assessment_year']} would know TRO with a CV of "
            f"{current['tro_cv']:.1%} under the current plan, against {_joined(listed)}."
        )


def _advice(run: Run, _: pd.DataFrame) -> Iterator[str]:
    tac, unlimited = run.summary["tac"], run.summary.get("unlimited_tac")
    change, (first, last) = tac - run.summary["current_tac"], run.summary["tac_years"]
    how = (
        f"{abs(change):,.0f} t {'more' if change > 0 else 'less'} than" if change else "the same as"
    )
    own = run.summary.get("procedure")
    name = f"The procedure {own['name']}" if own else "The Cape Town Procedure"
    yield (
        f"{name} gives a TAC of {tac:,.0f} t a year for {first}–{last}, which is "
        f"{how} the current one."
    )
    if unlimited is not None and round(unlimited) != round(tac):
        yield f"Without its limits on a change, the rule would give {unlimited:,.0f} t."


def _exceptional(run: Run, _: pd.DataFrame) -> Iterator[str]:
    summary = run.summary
    yield (
        f"{summary['outside']} of {len(summary['observations'])} new observations are outside the "
        f"95% range that was projected for them. Chance alone would put about "
        f"{summary['expected_outside']:.1f} there."
    )


def _models(run: Run, _: pd.DataFrame) -> Iterator[str]:
    models = run.summary["models"]
    yield f"{len(models)} runs are compared on the same data."
    if known := [model for model in models if model["probability"] is not None]:
        best = max(known, key=lambda model: model["probability"])
        share = chance(best["probability"])
        yield f"The evidence is highest for {best['model']}, whose probability is {share}."


def _diagnostics(run: Run, _: pd.DataFrame) -> Iterator[str]:
    if (rho := run.summary.get("mohns_rho", {}).get("tro")) is not None:
        yield f"In the retrospective refits, Mohn's rho for TRO is {rho:.2f}."
    count = len(run.summary["warnings"])
    yield f"The diagnostics give {count or 'no'} warning{'s' * (count != 1)}."


_OF_KIND: dict[str, Callable[[Run, pd.DataFrame], Iterator[str]]] = {
    "project": _procedures,
    "compare": _procedures,
    "tune": _tuning,
    "design": _design,
    "monitoring": _monitoring,
    "tac": _advice,
    "exceptional": _exceptional,
    "compare-models": _models,
    "diagnose": _diagnostics,
}
