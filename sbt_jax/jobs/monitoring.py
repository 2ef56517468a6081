"""`monitoring`: what each plan of sampling is worth, in catch and in precision."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers, in_threads
from sbt_jax.conditioning.ensemble import Ensemble
from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError
from sbt_jax.outputs import Outputs
from sbt_jax.progress import progress
from sbt_jax.projection.design.goals import Goals, Space
from sbt_jax.projection.design.plans import (
    check_plans,
    effort_and_cost,
    headline_precision,
    retuned_value,
)
from sbt_jax.projection.design.precision import expected_precision
from sbt_jax.projection.loop.chunks import check_chunk
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.results.comparison import Replicates
from sbt_jax.runs.cases import Choices, PreparedCases, labelled, prepare_cases
from sbt_jax.runs.compared import ComparedCases, cases_run
from sbt_jax.runs.conditioned import CONDITIONED
from sbt_jax.runs.designing import Designer, design_file, misses
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.projected import procedure_files
from sbt_jax.runs.run import Run, open_run
from sbt_jax.settings import Config
from sbt_jax.settings.load import read_layers
from sbt_jax.settings.management import calendar_year

CURRENT, START = "current", "start"


@float64
def value_of_monitoring(
    run: Run | Folder,
    out: Folder,
    plans: Choices,
    config: Config = None,
    *,
    overrides: Config = None,
    retune: bool = True,
    replicates: int | None = None,
    seed: int | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """Sets each plan beside the current one, in the table `monitoring`.

    A plan is a study or a settings file, laid over `config` and under `overrides`. The procedure
    is designed anew for each, as the table `design` asks; without `retune` it is only run as it is.
    """
    parent = open_run(run, *CONDITIONED)
    layers = read_layers(config)
    given = labelled(plans, "plan")
    last = read_layers(overrides)
    check_chunk(chunk)
    if not given or given.keys() & {CURRENT, START}:
        raise InputError(f"Give at least one --plan, and name none '{CURRENT}' or '{START}'.")
    options = future_settings(parent, [*layers, *last], trust_code, quiet=True).design
    cases = prepare_cases(
        parent, {CURRENT: [], **given}, options.tests, layers, last,
        replicates=replicates, seed=seed, trust_code=trust_code,
    )  # fmt: skip
    cases, test = replace(cases, identity=[*cases.identity, retune]), next(iter(cases.ensembles))
    by_plan = {label: own for (label, its), own in cases.experiments.items() if its == test}
    check_plans(by_plan)
    year, first = _assessment_year(by_plan[CURRENT]), by_plan[CURRENT]
    if retune:
        first.loop.procedure.require_jax("Designing anew for each plan (without --no-retune)")
        space, goals = Space.of(first), Goals.of(cases.of(CURRENT))
    with (
        Workers(scheduler) as workers,
        cases_run(out, "monitoring", cases.naming_copies_of(first), parent, overwrite) as writer,
    ):
        compared = ComparedCases(writer, workers, chunk)
        outputs = Outputs(files=procedure_files(first))
        rows: dict[str, dict[str, Any]] = {n: effort_and_cost(own) for n, own in by_plan.items()}
        warnings = []
        if retune:
            warnings = _retune(Designer(compared, space), cases, goals, rows, outputs)
        else:
            for case, experiment in cases.experiments.items():
                compared.add(case, experiment)
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("plan")
        current = compared.replicates[CURRENT, test]
        precision = _precision(by_plan, cases.ensembles[test], current, year, warnings)
        if precision is not None:
            headline = headline_precision(precision, first.timetable.years[0], year)
            table, outputs.tables["precision"] = table.join(headline), precision
        outputs.tables["monitoring"] = table.reset_index()
        outputs.summary |= {
            "assessment_year": year,
            "plans": table.reset_index().to_dict("records"),
        }
        return compared.finish(warnings + cases.warnings, outputs)


def _assessment_year(experiment: Experiment) -> int:
    timetable, given = experiment.timetable, experiment.settings.design.assessment_year
    year = calendar_year(given or timetable.tuning_year, experiment.frame.last_year)
    if year not in timetable.years[1:]:
        raise InputError(
            f"Setting design.assessment_year: {year} must be after {timetable.years[0]}, and no "
            f"later than {timetable.years[-1]}."
        )
    return year


def _retune(
    designer: Designer, cases: PreparedCases, goals: Goals, rows: dict[str, Any], outputs: Outputs
) -> list[str]:
    """Every plan goes on from one design on the same batches, so the searches' luck cancels."""
    start = designer.measure(START, cases.of(CURRENT))
    goals = goals.given_start(start)
    common = designer.search(START, cases.of(CURRENT), goals)
    designs = {label: designer.design(label, cases.of(label), goals, common) for label in rows}
    warnings = []
    for number, (label, designed) in enumerate(designs.items()):
        experiment = cases.of(label)[goals.aim.test]
        is_sound = designer.compared.summaries[label, goals.aim.test]["converged"]
        rows[label] |= retuned_value(designed, designs[CURRENT]) | {
            "file": f"designed-{number}.toml"
        }
        outputs.files[rows[label]["file"]] = design_file(designed, experiment, is_sound)
        warnings += misses(designed, f"Under the plan {label}, the nearest design")
        warnings += designed.labelled_doubts(label, start if label == CURRENT else None)
    outputs.summary["converged"] = not any(designed.missed for designed in designs.values())
    designer.compared.put_last(START)
    return warnings


def _precision(
    plans: Mapping[str, Experiment],
    ensemble: Ensemble,
    current: Replicates,
    year: int,
    warnings: list[str],
) -> pd.DataFrame | None:
    """The mean over the first futures of the current plan, with the range among them."""
    tacs = current.series["tac"][: plans[CURRENT].settings.design.assessed_replicates].astype(float)

    @float64
    def in_future(replicate: int) -> pd.DataFrame | None:
        try:
            return expected_precision(plans, ensemble, replicate, tacs[replicate], year)
        except InputError as error:  # the searches are done, and must not be lost for it
            warnings.append(f"The precision leaves out replicate {replicate}. {error}")
            return None
        finally:
            bar.advance()

    with progress(f"Precision in {year}", len(tacs)) as bar:
        found = [own for own in in_threads(in_future, range(len(tacs))) if own is not None]
    if not found:
        return None
    each = pd.concat(found, axis=1)
    columns = {"cv": each.mean(axis=1), "lowest": each.min(axis=1), "highest": each.max(axis=1)}
    return pd.DataFrame(columns).reset_index()
