"""A procedure's decisions as tables: their outcomes, their terms, and its response to each."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.projection.loop.closed_loop import Results
from sbt_jax.projection.procedures.base import Outcome
from sbt_jax.projection.results.fans import fan, leading

_RESPONSE = "_response"
_RANKS = 50


def decision_tables(
    results: Results, timetable: Timetable, level: float
) -> dict[str, pd.DataFrame]:
    years, outcome = timetable.decisions, results["decision_outcome"]
    counts = {event.name.lower(): np.sum(outcome == event, axis=0) for event in Outcome}
    tables = {"decision_outcomes": pd.DataFrame({"year": years} | counts)}
    terms = {
        name.removeprefix("decision_"): values
        for name, values in results.items()
        if name.startswith("decision_")
        and not name.startswith(("decision_fit_", "decision_outcome"))
    }
    fans = [
        fan(values[given, i, None], level).assign(year=year, term=name)
        for i, year in enumerate(years)
        for name, values in terms.items()
        if (given := (outcome[:, i] == Outcome.FOLLOWED) & np.isfinite(values[:, i])).any()
    ]
    if fans:
        tables["decisions"] = leading(pd.concat(fans), "year", "term")
        tables |= _responses(terms, outcome)
    return tables


def _responses(
    terms: dict[str, Float[ndarray, "replicate decision"]],
    outcome: Int[ndarray, "replicate decision"],
) -> dict[str, pd.DataFrame]:
    """Each term `x_response` against its signal `x`, at evenly spaced ranks of the signal."""
    followed, parts = outcome == Outcome.FOLLOWED, []
    for name in (name for name in terms if name + _RESPONSE in terms):
        given = followed & np.isfinite(terms[name]) & np.isfinite(terms[name + _RESPONSE])
        signal, response = terms[name][given], terms[name + _RESPONSE][given]
        if not given.any():
            continue
        ranks = np.linspace(0.01, 0.99, _RANKS)
        rows = np.argsort(signal)[(ranks * len(signal)).astype(int)]
        columns = {"signal": name, "rank": ranks, "value": signal[rows], "response": response[rows]}
        parts.append(pd.DataFrame(columns))
    return {"responses": pd.concat(parts)} if parts else {}
