"""Several cases in one run: each simulated once and kept in its folder, then tabled together."""

import json
import shutil
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from sbt_jax.compute.workers import Workers
from sbt_jax.data.folder import Folder
from sbt_jax.errors import warn
from sbt_jax.outputs import Outputs
from sbt_jax.progress import say
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.procedures.outside.failure import FIRST_FAILURE
from sbt_jax.projection.results.comparison import (
    SERIES,
    Case,
    Replicates,
    differences,
    replicate_tables,
)
from sbt_jax.projection.results.outcomes import Outcomes, statistics_of
from sbt_jax.runs.cases import PreparedCases
from sbt_jax.runs.conditioned import run_inputs
from sbt_jax.runs.files import table_from_csv
from sbt_jax.runs.kept_procedure import failure_files
from sbt_jax.runs.projected import (
    KeptChunks,
    discard_chunks,
    procedure_files,
    procedure_table,
    stored_settings,
)
from sbt_jax.runs.run import EXTENSION_FILE, Run
from sbt_jax.runs.writer import RunWriter, new_run

UNFINISHED = "unfinished"  # the folder of what is needed only to continue
_GATHERED = ("fans", "paths", "responses")
_OF_EACH_CASE = ("converged", "tuning_year", "performance", "performance_error", "decisions")


def cases_run(
    out: Folder, kind: str, cases: PreparedCases, parent: Run, overwrite: bool
) -> AbstractContextManager[RunWriter]:
    return new_run(
        out, kind, run_inputs(parent), cases.settings, overwrite=overwrite, resumable=True,
        seed=cases.settings.projection.seed, parent=parent, depends_on=cases.identity,
    )  # fmt: skip


@dataclass
class ComparedCases:
    writer: RunWriter
    workers: Workers
    chunk: int | None
    replicates: dict[Case, Replicates] = field(default_factory=dict)
    summaries: dict[Case, dict[str, Any]] = field(default_factory=dict)
    folders: dict[Case, str] = field(default_factory=dict)
    inherited: dict[Case, list[str]] = field(default_factory=dict)

    def add(self, case: Case, experiment: Experiment) -> Replicates:
        """Simulates it, unless that was done before an interruption."""
        number = f"{len(self.folders):03d}"
        folder, kept = f"cases/{number}", KeptChunks(self.writer, UNFINISHED)
        if not self.writer.has(f"{folder}/case.json") or (arrays := kept.find(number)) is None:
            say(f"{case[0]} under {case[1]}")
            chunks = KeptChunks(self.writer, f"chunks/{number}")
            results = simulate(experiment, self.workers, self.chunk, chunks, details=False)
            outcomes = Outcomes(replace(experiment, unused={}), results)
            kept.keep(number, arrays := _arrays(outcomes))
            self._save(folder, outcomes)
            discard_chunks(self.writer)
        defined = statistics_of(experiment)
        self.replicates[case] = Replicates(
            defined,
            {name: arrays[name] for name in defined},
            experiment.timetable.years,
            {name: arrays[f"series {name}"] for name in SERIES if f"series {name}" in arrays},
        )
        self.summaries[case] = json.loads((self.writer.folder / folder / "case.json").read_bytes())
        self.folders[case], self.inherited[case] = folder, experiment.origin.inherited_warnings
        return self.replicates[case]

    def put_last(self, procedure: str) -> None:
        """Differences are from the first procedure, whichever had to be simulated first."""
        for by_case in (self.replicates, self.summaries, self.folders):
            for case in [case for case in by_case if case[0] == procedure]:
                by_case[case] = by_case.pop(case)  # type: ignore[assignment]

    def _save(self, folder: str, outcomes: Outcomes) -> None:
        writer, experiment = self.writer, outcomes.experiment
        settings, files = stored_settings(experiment).as_table(), procedure_files(experiment)
        settings |= procedure_table(experiment)
        if (extension := experiment.frame.tables.extension) is not None:
            settings["extension"], files[EXTENSION_FILE] = EXTENSION_FILE, extension.file.source
        writer.write(f"{folder}/settings.toml", tomli_w.dumps(settings).encode())
        tables = outcomes.tables()
        kept = {
            name: table for name, table in tables.items() if name in ("performance", *_GATHERED)
        }
        writer.save(Outputs(tables=kept, files=files | failure_files(outcomes)), f"{folder}/")
        warnings = [
            w.replace(FIRST_FAILURE, f"{folder}/{FIRST_FAILURE}", 1) for w in outcomes.warnings
        ]
        writer.json(f"{folder}/case.json", outcomes.summary() | {"warnings": warnings})

    def _gathered(self, name: str) -> pd.DataFrame:
        parts = {
            case: table_from_csv(self.writer.folder / folder / f"{name}.csv")
            for case, folder in self.folders.items()
            if self.writer.has(f"{folder}/{name}.csv")
        }
        return (
            pd.concat(parts, names=["procedure", "test"]).reset_index([0, 1])
            if parts
            else pd.DataFrame()
        )

    def _warnings(self) -> list[str]:
        first = next(iter(self.summaries.values()))
        other_years = [
            f"{p} under {t}: its {key.replace('_', ' ')} is {own[key]}, not {first[key]} as in the "
            "first case, so its statistics cover other years."
            for (p, t), own in self.summaries.items()
            for key in ("tuning_year", "final_year", "last_year")
            if own[key] != first[key]
        ]
        by_case = {f"{p} under {t}": s["warnings"] for (p, t), s in self.summaries.items()}
        by_test = {f"Under {test}": own for (_, test), own in self.inherited.items()}
        inherited = next(iter(by_test.values()))
        others = {test: [w for w in own if w not in inherited] for test, own in by_test.items()}
        return _labelled(by_case) + other_years + inherited + _labelled(others)

    def finish(self, warnings: list[str], outputs: Outputs | None = None) -> Run:
        """`outputs` are saved with the cases' tables, and their summary has the last word."""
        outputs, first = outputs or Outputs(), next(iter(self.summaries.values()))
        tables = {name: self._gathered(name) for name in _GATHERED}
        tables = {name: table for name, table in tables.items() if len(table)}
        tables |= {"comparison": self._gathered("performance")}
        tables |= {"differences": differences(self.replicates)} | replicate_tables(self.replicates)
        self.writer.tables(tables)
        warnings = warnings + self._warnings()
        warn(warnings)
        is_sound = all(own["converged"] for own in self.summaries.values())
        # Relative TRO is the first case's; `fans` has them all.
        of_first = (
            "replicates",
            "seed",
            "tuning_year",
            "ensemble",
            "periods",
            "interval_level",
            "relative_tro",
            "sources",
        )
        summary = {
            "cases": [
                {"procedure": procedure, "test": test, "folder": self.folders[procedure, test]}
                | {key: own[key] for key in _OF_EACH_CASE}
                for (procedure, test), own in self.summaries.items()
            ],
            **{key: first[key] for key in of_first},
            **outputs.summary,
            "converged": is_sound and outputs.summary.get("converged", True),
            "warnings": warnings,
        }
        shutil.rmtree(self.writer.folder / UNFINISHED)
        return self.writer.finish(replace(outputs, summary=summary))


def _arrays(outcomes: Outcomes) -> dict[str, np.ndarray]:
    detailed = outcomes.experiment.settings.projection.detailed_replicates
    series = {name: outcomes.paths[name][:detailed] for name in SERIES if name in outcomes.paths}
    return outcomes.values | {f"series {n}": own.astype(np.float32) for n, own in series.items()}


def _labelled(warnings: Mapping[str, list[str]]) -> list[str]:
    """Those that all have, said once; then the others, each with its label."""
    shared = [
        w for w in next(iter(warnings.values())) if all(w in own for own in warnings.values())
    ]
    return shared + [
        f"{label}: {text}" for label, own in warnings.items() for text in own if text not in shared
    ]
