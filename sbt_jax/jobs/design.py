"""`design`: a procedure's parameters found by gradient, for an aim under constraints."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError
from sbt_jax.outputs import Outputs
from sbt_jax.projection.design.goals import Goals, Space
from sbt_jax.projection.design.verdicts import ByTest, Designed, measured_goal
from sbt_jax.projection.loop.chunks import check_chunk
from sbt_jax.projection.loop.experiment import Experiment, prepare
from sbt_jax.runs.cases import PreparedCases, prepare_cases
from sbt_jax.runs.compared import ComparedCases, cases_run
from sbt_jax.runs.conditioned import CONDITIONED
from sbt_jax.runs.designing import Designer, design_file, misses
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.projected import procedure_files
from sbt_jax.runs.run import Run, open_run
from sbt_jax.settings import Config
from sbt_jax.settings.layers import under_constant
from sbt_jax.settings.load import read_layers
from sbt_jax.settings.management import CAPE_TOWN, CONSTANT, Procedure

START, DESIGNED = "start", "designed"


@float64
def design(
    run: Run | Folder,
    out: Folder,
    config: Config = None,
    *,
    overrides: Config = None,
    replicates: int | None = None,
    seed: int | None = None,
    chunk: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    trust_code: bool = False,
) -> Run:
    """Designs the procedure as the table `design` asks, and writes it to designed.toml.

    The design and the start are then measured on `replicates` futures that the search never saw.
    If the design misses a constraint there, the run is marked as not converged.
    `overrides` are laid over the tests, as in `compare`.
    """
    parent, layers = open_run(run, *CONDITIONED), read_layers(config)
    last = read_layers(overrides)
    check_chunk(chunk)
    tests = future_settings(parent, [*layers, *last], trust_code, quiet=True).design.tests
    cases = prepare_cases(
        parent, {START: None}, tests, layers, last,
        replicates=replicates, seed=seed, trust_code=trust_code,
    )  # fmt: skip
    by_test = cases.of(START)
    first = next(iter(by_test.values()))
    space, goals, warnings = Space.of(first), Goals.of(by_test), list(cases.warnings)
    marks = _marks(parent, cases, warnings) if first.settings.design.frontier else {}
    with (
        Workers(scheduler) as workers,
        cases_run(out, "design", cases.naming_copies_of(first), parent, overwrite) as writer,
    ):
        designer = Designer(ComparedCases(writer, workers, chunk), space)
        start = designer.measure(START, by_test)
        best = designer.design(DESIGNED, by_test, goals.given_start(start))
        own = designer.compared.summaries[DESIGNED, goals.aim.test]
        tables = {
            "design": pd.DataFrame(rows := best.beside(start)),
            "design_parameters": best.parameter_table(first.parameters),
            "design_search": best.search_table(),
        }
        files = {"designed.toml": design_file(best, first, own["converged"])}
        report = {"parameters": best.parameters, "aim": rows[0], "constraints": rows[1:]}
        kept = ("procedure", "performance", "performance_error", "relative_tro", "tac", "catch")
        summary = {key: own[key] for key in kept} | {"converged": not best.missed}
        outputs = Outputs(
            summary | {"design": report | {"met": not best.missed}},
            tables,
            files=files | procedure_files(first),
        )
        warnings = [
            *misses(best, "The nearest design that was found"),
            *best.doubts(start),
            *warnings,
        ]
        if first.settings.design.frontier:
            others = {START: start} | {name: designer.measure(name, e) for name, e in marks.items()}
            warnings += _add_frontier(outputs, designer, by_test, best, others)
        return designer.compared.finish(warnings, outputs)


def _marks(
    parent: Run, cases: PreparedCases, warnings: list[str]
) -> dict[str, dict[str, Experiment]]:
    """A constant TAC, and Cape Town as the run has it, unless that is the start."""
    marks: dict[str, dict[str, Experiment]] = {CONSTANT: {}, CAPE_TOWN: {}}
    adopted = {"procedure": Procedure(), "cape_town": parent.settings.cape_town}
    for test, start in cases.of(START).items():
        settings, tac = start.settings, start.settings.design.constant_tac
        marks[CONSTANT][test] = prepare(cases.ensembles[test], under_constant(settings, tac))
        if (other := settings.model_copy(update=adopted)) != settings:
            try:
                marks[CAPE_TOWN][test] = prepare(cases.ensembles[test], other)
            except InputError as error:
                warnings.append(f"Cape Town is not marked on the frontier. {error}")
    return {name: own for name, own in marks.items() if len(own) == len(cases.ensembles)}


def _add_frontier(
    outputs: Outputs,
    designer: Designer,
    by_test: Mapping[str, Experiment],
    best: Designed,
    others: Mapping[str, ByTest],
) -> list[str]:
    """Each level is searched from the start, since a neighbour's design may have turned off a
    response that this one needs, and left no slope by which to turn it on again.
    """
    first = next(iter(by_test.values()))
    ((statistic, levels),) = first.settings.design.frontier.items()
    own_level = next(c.level for c in best.goals.constraints if c.statistic == statistic)
    done, warnings = {own_level: (DESIGNED, best)}, []
    for level in sorted(set(levels) - {own_level}):
        label, goals = f"{statistic} {level:g}", best.goals.at_level(statistic, level)
        done[level] = label, (found := designer.design(label, by_test, goals))
        is_sound = designer.compared.summaries[label, goals.aim.test]["converged"]
        outputs.files[f"designed-{level:g}.toml"] = design_file(found, first, is_sound)
        warnings += misses(found, f"On the frontier, the design for {label}")
        warnings += found.labelled_doubts(label, others[START])

    def point(label: str, cases: ByTest, goals: Goals) -> dict[str, Any]:
        risks = [
            (c.sign, measured_goal(c, cases)) for c in goals.constraints if c.statistic == statistic
        ]
        ends = {
            "aim": measured_goal(goals.aim, cases),
            "risk": max(risks, key=lambda risk: risk[0] * risk[1]["estimate"])[1],
        }
        row = {"procedure": label}
        for name, end in ends.items():
            row |= {
                f"{name}_statistic": end["statistic"],
                name: end["estimate"],
                f"{name}_error": end["error"],
            }
        return row

    is_adopted = CAPE_TOWN not in others and first.settings.procedure.name == CAPE_TOWN
    rows = [
        point(label, found.cases, found.goals) | {"level": level, "met": not found.missed}
        for level, (label, found) in sorted(done.items())
    ] + [
        point(CAPE_TOWN if label == START and is_adopted else label, cases, best.goals)
        for label, cases in others.items()
    ]
    outputs.tables["frontier"], outputs.summary["frontier"] = pd.DataFrame(rows), rows
    return warnings
