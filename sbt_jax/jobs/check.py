"""`check`: what was read, used, left out and odd. Nothing here needs JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sbt_jax.conditioning.setup.input_warnings import input_warnings, source_notes
from sbt_jax.conditioning.setup.inputs import read_inputs
from sbt_jax.conditioning.setup.scalar_ranges import prior_range, starting_scalars
from sbt_jax.conditioning.setup.scalars import plan_scalars
from sbt_jax.data.changes import change_warnings, input_changes
from sbt_jax.data.folder import Data, read_tables
from sbt_jax.data.inputs import SOURCE_TABLES, Inputs, prepare_inputs
from sbt_jax.data.reading.file_layouts import file_layouts
from sbt_jax.data.reading.findings import spans
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError, warn
from sbt_jax.runs.run import Run, inputs_folder, is_run, open_run
from sbt_jax.runs.trust import user_settings
from sbt_jax.settings import Config, Settings


def check(
    data: Data, config: Config = None, *, against: Data | Run | None = None
) -> dict[str, Any]:
    """Validates a folder of inputs under these settings, or raises `InputError`.

    `against` is an earlier folder or run. The result then has `changes`: new years, revised
    values, and the series that did not move on.
    """
    settings = user_settings(config)
    tables = read_inputs(data, settings)
    inputs = prepare_inputs(tables, settings)
    plan, frame, sources = plan_scalars(inputs), inputs.frame, inputs.sources
    if tables.extension is not None:
        from sbt_jax.conditioning.fit.starts import computable_start
        from sbt_jax.conditioning.setup.problem import Problem

        problem = Problem.build(tables, settings)
        computable_start(problem)
        sources = problem.sources
    warnings = input_warnings(inputs, plan)
    compared = {}
    if against is not None:
        compared["changes"], more = _changes(tables, against, settings)
        warnings += more
    warn(warnings)
    start = starting_scalars(plan, plan.fixed, b0=1.0)
    return {
        "first_year": frame.first_year,
        "last_year": frame.last_year,
        "oldest_age": int(frame.ages[-1]),
        "files": {tables.file(name): len(table) for name, table in tables.frames.items()},
        "sources": sources,
        "left_out": _left_out(inputs),
        "priors": {
            scalar.name: {"scale": scalar.scale, "range_95": prior_range(scalar, start)}
            for scalar in plan.free
        },
        "notes": [*tables.notes, *source_notes(inputs.sources)],
        "warnings": warnings,
    } | compared


def _changes(tables: Tables, against: Data | Run, settings: Settings) -> tuple[dict, list[str]]:
    sources = () if tables.extension is None else tables.extension.sources.values()
    more = [source.layout for source in sources if source.frame is None and source.is_new]
    earlier: Any = against
    name, read_with = "the earlier set" if isinstance(against, Mapping) else str(against), settings
    if is_run(against):
        run = open_run(earlier)
        name, earlier, read_with = str(run.path), inputs_folder(run), run.settings
    try:
        old = read_tables(earlier, read_with, ["catch"], more)
    except InputError as error:
        raise InputError(f"--against {name}: {problem}" for problem in error.problems) from None
    changes = input_changes(tables, old, [*file_layouts(settings), *more], settings)
    return changes, change_warnings(changes, name)


def _unused_adults(inputs: Inputs) -> list[str]:
    frame, rows, lines = inputs.frame, inputs.observations.get("pop"), []
    if rows is not None and np.any(rows.get("sex")) and not rows["by_sex"]:
        lines.append(
            f"{frame.tables.file('POPs')}: the adults' sexes, as the settings give no "
            "reproductive output for each sex."
        )
    if "genotyped_adults" in frame.tables:
        fitted = [] if rows is None or rows["age_prior"] is None else rows["capture_years"]
        years = set(frame.tables["genotyped_adults"]["Year"]) - set(frame.years[fitted])
        if years:
            lines.append(
                f"{frame.tables.file('genotyped_adults')}: {spans(years)}, as no length-only "
                "adults of those years take their age prior from lengths."
            )
    return lines


def _left_out(inputs: Inputs) -> list[str]:
    tables, last_year = inputs.frame.tables, inputs.frame.last_year
    used: dict[str, int] = {}
    for rows in inputs.observations.values():
        if "table_row" in rows:
            used[rows["table"]] = used.get(rows["table"], 0) + len(rows["table_row"])
    late = f"after {last_year}"
    newest = last_year - inputs.frame.settings.close_kin.juvenile_age
    reasons = {
        "length_freq": f"{late}, with N = 0, excluded, or of a fleet that is removed directly",
        "POPs": f"{late}, of cohorts after {newest}, or with an adult that cannot be the parent",
        "HSPs": f"of cohorts after {newest}, or within one cohort",
        "cpue": f"{late}, or dropped by the settings",
    }
    reasons["age_freq"] = reasons["length_freq"]
    lines = [
        f"{tables.file(name)}: {len(tables[name]) - count:,} of {len(tables[name]):,} rows are "
        f"not fitted, being {reasons.get(name, late)}."
        for name, count in used.items()
        if count < len(tables[name])
    ]
    lines += _unused_adults(inputs)
    if later := int((tables["catch"]["Year"] > last_year).sum()):
        lines.append(f"{tables.file('catch')}: {later} rows are {late}.")
    if (extension := tables.extension) is not None:
        for name, rows in extension.rows(inputs.frame).items():
            source = extension.sources[name]
            whole = tables[source.layout.name] if source.frame is None else source.frame
            if len(rows) < len(whole):
                lines.append(f"The extension's {name}: {len(whole) - len(rows)} rows are {late}.")
    return lines + [
        f"{tables.file(SOURCE_TABLES[name][0])}: all rows, as {name} is excluded."
        for name in inputs.excluded
        if name in SOURCE_TABLES
    ]
