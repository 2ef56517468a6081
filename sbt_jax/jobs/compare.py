"""`compare`: several procedures against several robustness tests, on common random numbers."""

import json
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import tomli_w

from sbt_jax.compute.tracing import float64
from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.ensemble import Origin
from sbt_jax.data.folder import Folder
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs
from sbt_jax.progress import say, tracked
from sbt_jax.projection.loop.chunks import check_chunk, simulate
from sbt_jax.projection.loop.experiment import Experiment, prepare
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.runs.cases import REFERENCE, Choices, case_settings
from sbt_jax.runs.conditioned import CONDITIONED, ensemble_for
from sbt_jax.runs.files import table_from_csv
from sbt_jax.runs.projected import (
    KeptChunks,
    discard_chunks,
    procedure_digest,
    procedure_files,
    stored_settings,
)
from sbt_jax.runs.run import EXTENSION_FILE, Run, open_run
from sbt_jax.runs.writer import RunWriter, new_run
from sbt_jax.settings import Config
from sbt_jax.settings.layers import defaults, differences, no_effect_warnings

ROBUSTNESS_TESTS = (
    "reclow", "rechigh", "gtqlow", "gtqtr", "gtod", "cpuenocrp", "highcpuecv", "highaerialcv",
    "updownq", "selrev", "selalt", "nouam", "missing-gt", "missing-cpue", "missing-ck",
)  # fmt: skip


@float64
def compare(
    run: Run | Folder,
    out: Folder,
    procedures: Choices | None = None,
    tests: Choices | None = None,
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
    """Runs each procedure under each test, and writes one table of performance, `comparison`.

    By default that is the settings' own procedure, under the reference case and every shipped
    test. A procedure may also be a .py file. Settings apply as `config`, procedure, test, and
    last `overrides`, which is the command's --set.
    """
    parent = open_run(run, *CONDITIONED)
    check_chunk(chunk)
    base, cases, warnings = case_settings(
        parent, procedures, tests or [REFERENCE, *ROBUSTNESS_TESTS], config, overrides,
        replicates=replicates, seed=seed, trust_code=trust_code,
    )  # fmt: skip
    ensemble = ensemble_for(parent, base)
    # Every case is prepared first, so that a mistake in the last does not waste the others.
    experiments = {case: prepare(ensemble, settings) for case, settings in cases.items()}
    inputs = [
        [*case, e.settings.as_table(), procedure_digest(e)] for case, e in experiments.items()
    ]
    warnings += _unused_in_every_case(list(experiments.values()))
    used = base if base in cases.values() else next(iter(cases.values()))
    with Workers(scheduler) as workers, new_run(
        out, "compare", ensemble.members[0].problem.frame.tables, used, overwrite=overwrite,
        resumable=True, seed=base.projection.seed, parent=parent, depends_on=inputs,
    ) as writer:  # fmt: skip
        folders = {case: f"cases/{number:03d}" for number, case in enumerate(cases)}
        for number, (case, folder) in enumerate(tracked(folders.items(), "Cases", len(cases)), 1):
            experiment = replace(experiments.pop(case), unused={})
            if not writer.has(f"{folder}/case.json"):
                say(f"{case[0]} under {case[1]} ({number} of {len(cases)})")
                kept = KeptChunks(writer, f"chunks/{number}")
                results = simulate(experiment, workers, chunk, kept, details=False)
                _keep_case(writer, folder, experiment, Outcomes(experiment, results))
                discard_chunks(writer)
        return _finish(writer, folders, ensemble.origin, warnings)


def _unused_in_every_case(experiments: list[Experiment]) -> list[str]:
    """One procedure's settings mean nothing to another, and need no warning for that."""
    used = {
        key
        for each in experiments
        for key in differences(defaults(), each.settings)
        if key not in each.unused
    }
    return no_effect_warnings(
        {key: why for each in experiments for key, why in each.unused.items() if key not in used}
    )


def _keep_case(writer: RunWriter, folder: str, experiment: Experiment, outcomes: Outcomes) -> None:
    settings = stored_settings(experiment).as_table()
    settings |= {"extension": f"../../{EXTENSION_FILE}"} if "extension" in settings else {}
    writer.write(f"{folder}/settings.toml", tomli_w.dumps(settings).encode())
    writer.save(Outputs(files=procedure_files(experiment)), f"{folder}/")
    tables = outcomes.tables()
    writer.tables({f"{folder}/{name}": tables[name] for name in ("performance", "fans", "paths")})
    writer.json(f"{folder}/case.json", outcomes.summary() | {"warnings": outcomes.warnings})


def _finish(
    writer: RunWriter, folders: Mapping[tuple[str, str], str], origin: Origin, warnings: list[str]
) -> Run:
    def gathered(name: str) -> pd.DataFrame:
        parts = {
            case: table_from_csv(writer.folder / at / f"{name}.csv") for case, at in folders.items()
        }
        return pd.concat(parts, names=["procedure", "test"]).reset_index([0, 1])

    fans = gathered("fans")
    writer.tables({"comparison": gathered("performance"), "fans": fans, "paths": gathered("paths")})
    summaries = {
        case: json.loads((writer.folder / at / "case.json").read_bytes())
        for case, at in folders.items()
    }
    first, kept = (
        next(iter(summaries.values())),
        ("converged", "tuning_year", "performance", "performance_error", "decisions"),
    )
    shared = [
        text for text in first["warnings"] if all(text in s["warnings"] for s in summaries.values())
    ]
    labelled = shared + [
        f"{p} under {t}: {text}"
        for (p, t), s in summaries.items()
        for text in s["warnings"]
        if text not in shared
    ]
    labelled += [
        f"{p} under {t}: its {key.replace('_', ' ')} is {s[key]}, not {first[key]} as in the first "
        "case, so its statistics cover other years."
        for (p, t), s in summaries.items()
        for key in ("tuning_year", "final_year")
        if s[key] != first[key]
    ]
    warnings = warnings + labelled + origin.inherited_warnings
    warn(warnings)
    summary = (
        {
            "converged": all(summary["converged"] for summary in summaries.values()),
            "cases": [
                {"procedure": procedure, "test": test, "folder": folders[procedure, test]}
                | {key: summary[key] for key in kept}
                for (procedure, test), summary in summaries.items()
            ],
            "warnings": warnings,
        }
        # Relative TRO is the first case's; `fans` has them all.
        | {
            key: first[key]
            for key in ("replicates", "seed", "tuning_year", "relative_tro", "sources")
        }
    )
    return writer.finish(Outputs(summary))
