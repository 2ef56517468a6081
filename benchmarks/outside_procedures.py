"""The closed loop under a compiled program and under an R function, beside the same rule in JAX.

Each time is the better of two whole processes, with a warm cache. The program's bare starts are
made on all cores too, each in a folder that has its input.
"""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from measuring import whole_process

from sbt_jax.compute.workers import cores

JOBS = ("program", "r_function")
REPLICATES = 2000
_RULES = Path(__file__).parent.parent / "tests" / "support" / "procedures"
_TRIVIAL_PROGRAM = r"""
#include <stdio.h>
int main(void) {
    int first, last, year;
    FILE *data = fopen("sbtOMdata", "r");
    if (!data || fscanf(data, "%*[^\n] %d %d %d", &first, &last, &year) != 3) return 2;
    fprintf(fopen("tacfile", "w"), "%d 20000\n", year);
    return 1;
}
"""
_TRIVIAL_JAX = "def procedure(data, tac, parameters):\n    return 20_000.0\n"


def _projection(grid: Path, scratch: Path, setting: str, replicates: int) -> tuple[float, Any]:
    """Its seconds, and its summary."""
    project = partial(
        whole_process, scratch / "outside-cache", "project", grid, "--out", scratch / "outside",
        "--set", setting, "--replicates",
    )  # fmt: skip
    project(1)
    quickest = min((project(replicates) for _ in range(2)), key=lambda process: process.seconds)
    decisions = quickest.summary["decisions"]
    if decisions["followed"] != decisions["total"]:
        raise RuntimeError(f"{setting}: not every decision was followed: {decisions}")
    return quickest.seconds, quickest.summary


def _bare_starts(program: Path, count: int) -> float:
    def start_many(core: int) -> None:
        folder = program.with_name(f"bare-{core}")
        folder.mkdir(exist_ok=True)
        (folder / "sbtOMdata").write_text("# years\n2023 2050 2027 2026\n")
        answer = folder / "tacfile"
        for _ in range(core, count, cores()):
            subprocess.run([program], cwd=folder)
            answer.unlink()

    start = time.perf_counter()
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(start_many, range(cores())))
    return time.perf_counter() - start


def _difference(one: dict, other: dict) -> float:
    """The largest relative one, between two summaries' median TACs."""
    pairs = zip(one["tac"].values(), other["tac"].values(), strict=True)
    return max(abs(a["estimate"] / b["estimate"] - 1) for a, b in pairs)


def program(grid: Path, scratch: Path, replicates: int = REPLICATES) -> dict[str, Any]:
    built, in_jax = scratch / "trivial", scratch / "trivial.py"
    subprocess.run(
        ["cc", "-O2", "-x", "c", "-", "-o", built], input=_TRIVIAL_PROGRAM.encode(), check=True
    )
    in_jax.write_text(_TRIVIAL_JAX)
    own_loop, expected = _projection(grid, scratch, f"procedure.name='{in_jax}'", replicates)
    seconds, found = _projection(grid, scratch, f"procedure.command=['{built}']", replicates)
    starts = found["decisions"]["total"]
    bare = min(_bare_starts(built, starts) for _ in range(2))
    figures = {"seconds": seconds, "starts": starts, "bare_seconds": bare, "jax_seconds": own_loop}
    figures |= {"times_their_sum": seconds / (bare + own_loop)}
    return {"a trivial program": figures | {"tac_difference": _difference(found, expected)}}


def r_function(grid: Path, scratch: Path, replicates: int = REPLICATES) -> dict[str, Any]:
    (in_jax, expected), *others = (
        _projection(grid, scratch, f"procedure.name='{_RULES / name}'", replicates)
        for name in ("rule_jax.py", "rule.R", "rule_plain.py")
    )
    return {
        label: {
            "seconds": seconds,
            "jax_seconds": in_jax,
            "times_as_long": seconds / in_jax,
            "tac_difference": _difference(found, expected),
        }
        for label, (seconds, found) in zip(
            ("an R function", "ordinary Python"), others, strict=True
        )
    }
