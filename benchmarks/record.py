"""Running jobs, and printing and saving each row as it comes."""

import json
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

from bench import Bench
from table import HEADER, Finding, Row

Job = Callable[[Bench], Iterator[Row | Finding]]


@dataclass
class Record:
    head: str
    out: Path  # without .md or .json
    rows: list[Row] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    job_seconds: dict[str, float] = field(default_factory=dict)

    def run(self, bench: Bench, jobs: dict[str, Job]) -> None:
        self.failures, self.unfinished = bench.failures, list(jobs)
        self._save()
        print(f"{self.head}\n\n{HEADER}", flush=True)
        try:
            for name, job in jobs.items():
                start = time.perf_counter()
                bench.attempt(name, partial(self._take, job, bench))
                self.job_seconds[name] = round(time.perf_counter() - start, 1)
                self.unfinished.remove(name)
                self._save()
        finally:
            print(self._notes(), end="")

    def _take(self, job: Job, bench: Bench) -> None:
        for result in job(bench):
            if isinstance(result, Row):
                self.rows.append(result)
                print(result, flush=True)
            else:
                self.findings.append(result)
            self._save()

    def _notes(self) -> str:
        notes = [
            f"{finding.job}:\n\n```json\n{json.dumps(finding.details, indent=1)}\n```"
            for finding in self.findings
        ]
        notes += [f"```text\n{failure.strip()}\n```" for failure in self.failures]
        if self.unfinished:
            notes.append(f"**Not finished:** {' '.join(self.unfinished)}")
        return "".join(f"\n{note}\n" for note in notes)

    def _save(self) -> None:
        whole = asdict(self) | {"rows": [asdict(row) | {"ratio": row.ratio} for row in self.rows]}
        del whole["out"]
        table = "\n".join([self.head, "", HEADER, *map(str, self.rows), self._notes()])
        for suffix, text in {".md": table, ".json": json.dumps(whole, indent=1)}.items():
            draft = Path(f"{self.out}{suffix}.part")
            draft.write_text(text, encoding="utf-8")
            draft.replace(draft.with_suffix(""))
