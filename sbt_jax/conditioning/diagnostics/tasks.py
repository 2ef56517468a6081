"""Running all the refits that the diagnostics need."""

from collections import defaultdict

import pandas as pd

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.diagnostics import refits, retrospective
from sbt_jax.conditioning.diagnostics.base import Base
from sbt_jax.conditioning.diagnostics.profile import profile_point, profile_values, profile_warnings
from sbt_jax.errors import InputError, log
from sbt_jax.progress import tracked


def _run_task(base: Base, task: tuple) -> dict[str, pd.DataFrame]:
    return task[0](base, *task[1:])


def refit_tables(base: Base, workers: Workers) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables, and a warning for whatever they cannot cover."""
    options, frame = base.cells.settings.diagnose, base.problem.frame
    if options.peels >= len(frame.years) - 1:
        raise InputError(f"Setting diagnose.peels: the model has only {len(frame.years)} years.")
    peels, warnings = _possible_peels(base)
    tasks: list[tuple] = [(retrospective.peel, k) for k in range(peels + 1) if peels]
    for name, given in options.profiles.items():
        values = profile_values(base, name, given, options.profile_points)
        tasks += [(profile_point, name, value) for value in values]
    tasks += [(refits.jitter, trial) for trial in range(options.jitters)]
    tasks += [(refits.self_test, trial) for trial in range(options.self_tests)]
    if base.is_marginal and tasks:
        log.info(f"Each of the {len(tasks)} refits is a Laplace fit, as this run was.")
    results = dict(tracked(workers.map(_run_task, base, tasks), "Refits", len(tasks)))
    parts = defaultdict(list)
    for task in tasks:
        for name, table in results[task].items():
            parts[name].append(table)
    tables = {name: pd.concat(own, ignore_index=True) for name, own in parts.items()}
    if "profiles" in tables:
        warnings += profile_warnings(base, tables["profiles"])
    return tables, warnings


def _possible_peels(base: Base) -> tuple[int, list[str]]:
    """As many as an extension's terms allow."""
    problem, peels = base.problem, base.cells.settings.diagnose.peels
    if not (problem.extension_components and peels):
        return peels, []
    for k in range(1, peels + 1):
        try:
            retrospective.peeled(base, k)
        except InputError as error:
            return k - 1, [
                f"There are no peels to {problem.frame.last_year - k} or before. {error}"
            ]
    extension = problem.frame.tables.extension
    if extension.sources:
        return peels, []
    return peels, [
        f"{extension.file.path} declares no OBSERVATIONS, so a peel drops its later data only if "
        "`terms` leaves them out by stock.years."
    ]
