"""The rows of the CPUE series, the aerial survey and the troll index."""

from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.data.frame import Frame


def _index_rows(frame: Frame, name: str, rows: pd.DataFrame, column: str) -> dict[str, Any]:
    return {
        "table": name,
        "table_row": rows.index.to_numpy(),
        "year": frame.index(rows["Year"]),
        "index": rows[column].to_numpy(float),
    }


def cpue_rows(frame: Frame) -> dict[str, Any] | None:
    options = frame.settings.cpue
    rows = frame.up_to_last_year("cpue")
    rows = rows.iloc[: max(len(rows) - options.drop_last, 0)]
    rows = rows[~rows["Year"].isin(options.drop_years)]
    if rows.empty:
        return None
    # A change in q with no observation on one side of it could not be estimated.
    period = np.searchsorted(options.q_changes, rows["Year"], side="right")
    observed, period = np.unique(period, return_inverse=True)
    reference_ages = frame.age_mask(options.ages[0], options.ages[1], "cpue.ages")
    return _index_rows(frame, "cpue", rows, "CPUE") | {
        "cv": rows["CV"].to_numpy(float) * options.use_cv,
        "counted": frame.age_mask(options.youngest_age, frame.ages[-1], "cpue.youngest_age"),
        "reference_ages": reference_ages / reference_ages.sum(),
        "period": period,
        "q_names": ["cpue_q", *(f"cpue_q.{options.q_changes[i - 1]}" for i in observed[1:])],
    }


def aerial_weights(frame: Frame) -> np.ndarray:
    """What one fish adds to the aerial index, by year and age."""
    options = frame.settings.aerial
    oldest = options.first_age + len(options.selectivity) - 1
    selectivity = frame.age_mask(options.first_age, oldest, "aerial.first_age")
    selectivity[selectivity > 0] = options.selectivity
    return selectivity * frame.weight[frame.settings.roles.surface]


def aerial_rows(frame: Frame) -> dict[str, Any] | None:
    rows = frame.up_to_last_year("aerial_survey")
    if rows.empty:
        return None
    if "aerial_cov" in frame.tables:
        years = rows["Year"].tolist()
        covariance = frame.tables["aerial_cov"].set_index("Year").loc[years, years].to_numpy(float)
    else:
        covariance = np.diag(rows["CV"].to_numpy(float) ** 2)
    return _index_rows(frame, "aerial_survey", rows, "Unscaled_Index") | {
        "seen": aerial_weights(frame)[frame.index(rows["Year"])],
        "covariance": covariance,
        "tau_name": "aerial_tau",
    }


def troll_rows(frame: Frame) -> dict[str, Any] | None:
    rows, age = frame.up_to_last_year("trolling_index"), frame.settings.troll.age
    if rows.empty:
        return None
    return _index_rows(frame, "trolling_index", rows, "Median") | {
        "seen": np.tile(frame.age_mask(age, age, "troll.age"), (len(rows), 1)),
        "covariance": np.diag(rows["SD"].to_numpy(float) ** 2),
        "tau_name": "troll_tau",
    }
