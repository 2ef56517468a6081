"""Retrospective peels, Mohn's rho, and the skill of each peel's forecast of the indices."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.fit.starts import carried_over
from sbt_jax.conditioning.results.description import Description, describe
from sbt_jax.conditioning.results.fits_to_data import index_fits
from sbt_jax.conditioning.results.stock_tables import TRAJECTORIES, trajectories, years_and_next
from sbt_jax.conditioning.setup.assembly import assemble
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalars import plan_scalars
from sbt_jax.data.inputs import prepare_inputs
from sbt_jax.model.selectivity import cell_slices
from sbt_jax.settings import load_settings
from sbt_jax.settings.model import CPUE


def peeled(base: Base, years_removed: int) -> Problem:
    full = base.problem
    last_year = full.frame.last_year - years_removed
    changes: dict[str, Any] = {"last_year": last_year}
    if (full.settings.biology.reference_year or 0) > last_year:
        changes["biology.reference_year"] = None
    return base.variant(changes)


def peel(base: Base, years_removed: int) -> dict[str, pd.DataFrame]:
    full = base.problem
    if years_removed == 0:
        return {"retrospective": _series(full, describe(full, base.point), 0, True)}
    problem = peeled(base, years_removed)
    indices = [name for name, rows in problem.inputs.observations.items() if "index" in rows]
    solution = base.refit(problem, carried_over(full, base.point, problem), indices)
    tables = {
        "retrospective": _series(problem, solution.description, years_removed, not solution.faults)
    }
    if not solution.faults:
        longer = _carried_on(problem, full)
        forecast = describe(longer, _continued(problem, solution.optimum.point, longer, base))
        if len(rows := _hindcast(problem, solution.description, longer, forecast)):
            tables["hindcast"] = rows.assign(peel=years_removed)
    return tables


def _series(problem: Problem, description: Description, peel: int, converged: bool) -> pd.DataFrame:
    labels = {"peel": peel, "converged": converged, "year": years_and_next(problem)}
    return pd.DataFrame(labels | trajectories(description))


def _carried_on(shorter: Problem, full: Problem) -> Problem:
    """The peel's own model over all the years. The full one may have other blocks and removals.

    It keeps the full model's later blocks, so that as a rule it needs no new compilation.
    """
    end, settings = shorter.frame.last_year, full.settings
    changes: dict[str, Any] = {}
    for name, own in shorter.inputs.block_years.items():
        later = [year for year in full.inputs.block_years.get(name, []) if year > max(end, own[-1])]
        changes[f"selectivity.{name}"] = {"years": [*map(int, [*own, *later])], "yearly_last": 0}
    if CPUE not in shorter.inputs.block_years:
        changes["exclude"] = [*settings.exclude, f"composition.{CPUE}"]
    inputs = prepare_inputs(full.frame.tables, load_settings(changes, base=settings))
    removed = {
        name: np.vstack([ages, inputs.removed_ages[name][len(ages) :]])
        for name, ages in shorter.inputs.removed_ages.items()
    }
    inputs = replace(inputs, removed_ages=removed)
    plan = plan_scalars(inputs)
    return Problem(inputs, plan, assemble(inputs, plan.free, plan.fixed)).with_fixed(full.fixed)


def _continued(shorter: Problem, point: Point, full: Problem, base: Base) -> Point:
    """The peel's estimates in the longer model, its last selectivity and q going on unchanged.

    Later recruits keep the full fit's values: no index sees them in the year after the peel.
    """
    known = dict(zip(shorter.names, point, strict=True))
    vector = np.array([known.get(name, np.nan) for name in full.names])
    shapes = full.unsettled.selectivity.shapes
    for shape, cells in zip(shapes, cell_slices(shapes).values(), strict=True):
        field = vector[full.layout.field_slice][cells].reshape(shape.blocks, shape.ages)
        field[:] = pd.DataFrame(field).ffill()
    for i, name in enumerate(full.layout.free_names):
        if name.startswith("cpue_q.") and name not in known:
            vector[i] = vector[i - 1]
    return np.where(np.isnan(vector), carried_over(base.problem, base.point, full), vector)


def _hindcast(
    shorter: Problem, fitted: Description, full: Problem, forecast: Description
) -> pd.DataFrame:
    own = {
        table["source"].iloc[0]: table.set_index("year") for table in index_fits(shorter, fitted)
    }
    year, rows = shorter.frame.last_year + 1, []
    for table in index_fits(full, forecast):
        source, table = table["source"].iloc[0], table.set_index("year")
        if source in own and year in table.index:
            # Catchability comes from the peel's own years, and never from the one forecast.
            last = own[source].index[-1]
            scale = own[source].at[last, "expected"] / table.at[last, "expected"]
            rows.append({
                "source": source,
                "year": year,
                "observed": table.at[year, "observed"],
                "forecast": scale * table.at[year, "expected"],
                "naive": own[source].at[last, "observed"],
            })  # fmt: skip
    return pd.DataFrame(rows)


def mohns_rho(series: pd.DataFrame, years_back: int = 0) -> dict[str, float | None]:
    """The mean, over converged peels, of the relative error at each one's end, or years before.

    A peel ends at the start of the year after its last.
    """
    full = series[series["peel"] == 0].set_index("year")
    peels = series[(series["peel"] > 0) & series["converged"]]
    ends = peels.groupby("peel").nth(-1 - years_back).set_index("year")
    return {
        name: float(np.mean(ends[name] / full.loc[ends.index, name] - 1)) if len(ends) else None
        for name in TRAJECTORIES
    }


def mase(hindcast: pd.DataFrame) -> dict[str, float | None]:
    """The forecasts' mean absolute log error over that of repeating the last observation."""
    errors = np.abs(np.log(hindcast[["forecast", "naive"]].div(hindcast["observed"], axis=0)))
    means = errors.groupby(hindcast["source"]).mean()
    return {
        str(s): row["forecast"] / row["naive"] if row["naive"] else None
        for s, row in means.iterrows()
    }
