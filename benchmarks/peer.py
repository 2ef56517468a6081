"""The same model in TMB, run by R. `tmb/run.R` describes the requests."""

import json
import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from turns import Running

_DEFAULT_CELL = {"h": 0.72, "psi": 1.75, "m0": 0.4, "m10": 0.085}
NEIGHBOURS = [_DEFAULT_CELL | change for change in ({"h": 0.63}, {"m10": 0.105}, {"psi": 2.0})]
_DRIVER = Path(__file__).resolve().parent / "tmb" / "run.R"
_CROWDING_TURNS = 7


def tmb_version() -> str:
    command = "Rscript", "-e", 'cat(format(packageVersion("TMB")))'
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@dataclass(frozen=True)
class Peer:
    build: Path
    scratch: Path
    data: Path
    parameters: Path

    def __call__(self, job: str, **request: Any) -> Any:
        process, result = self._request(job, **request)
        with process:
            process.finish()
        return json.loads(result.read_text())

    def timer(self, call: str) -> Running:
        """Of `gradient`, `value_and_gradient` or `hessian`."""
        return self._request("timer", call=call, repeats=1 if call == "hessian" else 200)[0]

    def fit_cells(self, cells: list[dict[str, float]], cores: int) -> list[dict[str, Any]]:
        """By nlminb with Hessians, from the default cell's optimum, with a core for each.

        Cores that share a cache slow each other. So that this does not count against TMB, `seconds`
        is the time taken, divided by that slowing.
        """
        at_once = min(cores, len(cells))
        crowding = max(self._crowding(at_once), 1.0) if at_once > 1 else 1.0
        requests = [self._request("fit", start=self.parameters, fixed=fixed) for fixed in cells]
        with ExitStack() as stack:
            started: list[Running] = []
            for process, _ in requests:
                while sum(not other.has_ended for other in started) >= at_once:
                    time.sleep(0.5)
                started.append(stack.enter_context(process))
            for process in started:
                process.finish()
        fits = [json.loads(result.read_text()) for _, result in requests]
        return [
            fit | {"fixed": fixed, "crowding": crowding, "seconds": fit["seconds"] / crowding}
            for fit, fixed in zip(fits, cells, strict=True)
        ]

    def _crowding(self, count: int) -> float:
        """How many times as long gradients take in so many processes at once, as in one."""
        with ExitStack() as stack:
            timers = []
            for _ in range(count):  # one at a time, as the first may compile the template
                timers.append(stack.enter_context(self.timer("gradient")))
                timers[-1].answer()

            def seconds(some: list[Running]) -> float:
                asked = [timer.ask() for timer in some]
                return median(timer.answer() for timer in asked)

            return median(seconds(timers) / seconds(timers[:1]) for _ in range(_CROWDING_TURNS))

    def _request(self, job: str, **request: Any) -> tuple[Running, Path]:
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        asked, result = folder / "request.json", folder / "result.json"
        usual = {"job": job, "build": self.build, "data": self.data, "parameters": self.parameters}
        asked.write_text(json.dumps(usual | request, default=str))
        one_core = os.environ | {"OMP_NUM_THREADS": "1"}
        return Running(["Rscript", _DRIVER, asked, result], one_core), result
