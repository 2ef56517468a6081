"""The closed loop under procedures outside JAX, beside the same rule in JAX.

Each is one whole process, with a warm cache. The program's bare starts are made on all cores too,
each in a folder that has its input.
"""

import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import HERE, Bench, Process
from table import Row, Timing, Yardstick

from jobs.closed_loop import projection

_RULES = HERE.parent / "tests" / "support" / "procedures"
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


def _projection(bench: Bench, setting: str) -> Process:
    bench.untimed(*projection(bench, 1), "--set", setting)  # compiles
    done = bench.warm(*projection(bench, bench.stock.replicates), "--set", setting)
    decisions = done.result["decisions"]
    if decisions["followed"] != decisions["total"]:
        raise RuntimeError(f"{setting}: not every decision was followed: {decisions}")
    return done


def _bare_starts(program: Path, count: int, cores: int) -> float:
    def start_many(core: int) -> None:
        folder = program.with_name(f"bare-{core}")
        folder.mkdir(exist_ok=True)
        (folder / "sbtOMdata").write_text("# years\n2023 2050 2027 2026\n")
        answer = folder / "tacfile"
        for _ in range(core, count, cores):
            subprocess.run([program], cwd=folder)
            answer.unlink()

    start = time.perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(start_many, range(cores)))
    return time.perf_counter() - start


def _difference(one: Process, other: Process) -> dict[str, float]:
    """The largest relative one, between two runs' median TACs."""
    pairs = zip(one.result["tac"].values(), other.result["tac"].values(), strict=True)
    return {"tac_difference": max(abs(a["estimate"] / b["estimate"] - 1) for a, b in pairs)}


def program(bench: Bench) -> Iterator[Row]:
    built, rule = map(bench.new_folder().joinpath, ("trivial", "trivial.py"))
    subprocess.run(
        ["cc", "-O2", "-x", "c", "-", "-o", built], input=_TRIVIAL_PROGRAM.encode(), check=True
    )
    rule.write_text(_TRIVIAL_JAX)
    in_jax = _projection(bench, f"procedure.name='{rule}'")
    done = _projection(bench, f"procedure.command=['{built}']")
    starts = done.result["decisions"]["total"]
    bare = _bare_starts(built, starts, bench.machine["cores"])
    both = Timing(bare + in_jax.timing.seconds, flaws=in_jax.timing.flaws)
    yield Row(
        f"A trivial program, {bench.stock.replicates:,} replicates, warm cache",
        done.timing,
        Yardstick(f"{starts:,} bare starts, plus the rule in JAX", both, target=2),
        {"bare_seconds": bare, "jax_seconds": in_jax.timing.seconds} | _difference(done, in_jax),
    )


def _function(bench: Bench, label: str, file: str, target: float | None) -> Row:
    in_jax, done = (
        _projection(bench, f"procedure.name='{_RULES / name}'") for name in ("rule_jax.py", file)
    )
    job = f"{label}, {bench.stock.replicates:,} replicates, warm cache"
    beside = Yardstick("The rule in JAX", in_jax.timing, target=target)
    return Row(job, done.timing, beside, _difference(done, in_jax))


def r_function(bench: Bench) -> Iterator[Row]:
    yield _function(bench, "An R function", "rule.R", 30)


def python_function(bench: Bench) -> Iterator[Row]:
    yield _function(bench, "An ordinary Python function", "rule_plain.py", None)
