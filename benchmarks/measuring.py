"""Timing a call, a whole process, or a job of the TMB peer."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


def median_seconds(
    call: Callable[[], Any], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> float:
    call()
    moments = [clock()]
    for _ in range(repeats):
        call()
        moments.append(clock())
    return float(np.median(np.diff(moments)))


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float  # the peak resident memory
    summary: dict[str, Any]


def whole_process(cache: Path, *arguments: Any) -> Process:
    """One sbt-jax command, from start-up to exit. A new `cache` folder makes it compile."""
    command = [sys.executable, "-m", "sbt_jax", *map(str, arguments), "--json"]
    command += ["--overwrite"] * (arguments[0] != "report")
    cache.mkdir(parents=True, exist_ok=True)
    output, errors = cache.with_suffix(".out"), cache.with_suffix(".err")
    with output.open("w") as out, errors.open("w") as err:
        start = time.perf_counter()
        environment = os.environ | {"SBT_JAX_CACHE": str(cache)}
        process = subprocess.Popen(command, stdout=out, stderr=err, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{errors.read_text()}")
    per_gigabyte = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return Process(seconds, usage.ru_maxrss / per_gigabyte, json.loads(output.read_text()))


@dataclass(frozen=True)
class Peer:
    build: Path

    def __call__(self, request: dict[str, Any]) -> Any:
        self.build.mkdir(parents=True, exist_ok=True)
        asked, answered = self.build / "request.json", self.build / "result.json"
        asked.write_text(json.dumps(request | {"build": self.build}, default=str))
        driver = Path(__file__).parent / "tmb" / "run.R"
        subprocess.run(["Rscript", driver, asked, answered], check=True, stdout=sys.stderr)
        return json.loads(answered.read_text())
