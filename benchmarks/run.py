"""Times sbt-jax, and makes one Markdown table. Run it on an idle machine.

By default it runs beside TMB on the real data, in the folder that SBT_JAX_SHARED names. That needs
R with TMB, RcppEigen and jsonlite. With --example it needs only sbt-jax.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import stocks
from bench import HERE, Bench
from jobs import calls, checks, closed_loop, conditioning, designs, outside_procedures, presentation
from peer import NEIGHBOURS, Peer, tmb_version
from record import Job, Record
from table import Finding, Row, Yardstick

# In order of importance, for a run that is stopped early.
MAIN: list[Job] = [
    calls.gradient, calls.batch, calls.hessian, calls.leapfrog, conditioning.fit,
    conditioning.grid, closed_loop.closed_loop,
]  # fmt: skip
FURTHER: list[Job] = [
    conditioning.diagnose, outside_procedures.program, outside_procedures.r_function,
    presentation.report, calls.plain_jit, conditioning.more_cells, closed_loop.more_replicates,
    conditioning.more_draws, conditioning.laplace, designs.slopes, presentation.demo,
    conditioning.grid_posterior, designs.design,
]  # fmt: skip
ON_REQUEST: list[Job] = [
    outside_procedures.python_function, designs.design_steps, designs.monitoring, checks.agreement,
    checks.slope_agreement, checks.search_race,
]  # fmt: skip
FOR_THE_EXAMPLE = [*MAIN, closed_loop.more_replicates, designs.slopes]
JOBS = {job.__name__: job for job in [*MAIN, *FURTHER, *ON_REQUEST]}


def parse() -> argparse.Namespace:
    def names(jobs: list[Job]) -> str:
        return " ".join(job.__name__ for job in jobs)

    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"The default jobs: {names(MAIN + FURTHER)}. With --example: "
        f"{names(FOR_THE_EXAMPLE)}. Only when named: {names(ON_REQUEST)}.",
    )
    add = parser.add_argument
    add("jobs", nargs="*", metavar="JOB")
    add("--example", action="store_true", help="use the simulated stock, without TMB")
    add("--tiny", action="store_true", help="only check that the jobs run, on the small stock")
    add(
        "--out",
        type=Path,
        default=time.strftime("benchmark-%Y%m%d-%H%M%S"),
        metavar="NAME",
        help="write NAME.md and NAME.json after every row; by default, benchmark-DATE-TIME",
    )
    add("--other-python", metavar="PATH", help="time the gradient in this environment too")
    add("--build", type=Path, metavar="DIR", help="keep the compiled TMB templates here")
    add(
        "--tmb-cells",
        type=int,
        default=len(NEIGHBOURS),
        choices=range(len(NEIGHBOURS) + 1),
        help="how many cells TMB fits, at some minutes each; by default, all",
    )
    options = parser.parse_intermixed_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}. The jobs are {', '.join(JOBS)}")
    if options.other_python and not shutil.which(options.other_python):
        parser.error(f"--other-python {options.other_python}: no such program")
    if not os.access(options.out.parent, os.W_OK):
        parser.error(f"--out: cannot write in {options.out.parent}")
    for path in (Path(f"{options.out}{suffix}") for suffix in (".md", ".json")):
        if path.exists():
            parser.error(f"--out: {path} exists")
    return options


def _commit() -> str:
    with suppress(OSError, subprocess.CalledProcessError):
        command = "git", "-C", str(HERE), "describe", "--always", "--dirty"
        found = subprocess.run(command, capture_output=True, text=True, check=True)
        return f" at {found.stdout.strip()}"
    return ""


def prepare(options: argparse.Namespace, scratch: Path) -> tuple[Bench, str]:
    """The bench, and the line that describes it."""
    if options.example or options.tiny:
        stock = (stocks.tiny if options.tiny else stocks.example)(scratch / "stock")
        bench, peer = Bench(stock, scratch, other_python=options.other_python), ""
        bench.probe("setting_up.example", stock.data, stock.is_tiny)
    else:
        shared = Path(os.environ.get("SBT_JAX_SHARED", HERE.parents[1] / "shared")).resolve()
        stock = stocks.real(shared)
        if not stock.parameters.is_file():
            sys.exit(f"No CCSBT data in {shared}. Set SBT_JAX_SHARED, or use --example.")
        try:
            peer = f", TMB {tmb_version()}"
        except (OSError, subprocess.CalledProcessError):
            sys.exit("The peer needs R with TMB. Install them, or use --example.")
        tmb = Peer(
            (options.build or scratch / "tmb").resolve(), scratch, stock.data, stock.parameters
        )
        bench = Bench(stock, scratch, tmb, options.tmb_cells, options.other_python)
    head = (
        "Device: {device}. Processor: {processor}, cores: {cores}. {system}, Python {python}, "
        "JAX {jax}{peer}, sbt-jax {sbt_jax}{commit}. On {stock}."
    )
    return bench, head.format(**bench.machine, peer=peer, commit=_commit(), stock=stock.name)


def beside_the_cpu(job: Job, cpu: Bench, bench: Bench) -> Iterator[Row | Finding]:
    """Each row is made on the device, and then on the same machine's CPU."""
    twins = job(cpu)
    for row in job(bench):
        twin = bench.attempt(f"{row.job}, on the CPU,", lambda: next(twins, None))
        if isinstance(row, Row) and isinstance(twin, Row):
            row = replace(row, beside=Yardstick("The CPU", twin.ours, is_rival=True))
        yield row


def measure(options: argparse.Namespace, scratch: Path) -> int:
    bench, head = prepare(options, scratch)
    usual = FOR_THE_EXAMPLE if options.example else MAIN + FURTHER
    jobs = {name: JOBS[name] for name in options.jobs or [job.__name__ for job in usual]}
    if bench.machine["platform"] != "cpu" and bench.tmb is None:
        on_cpu = {"JAX_PLATFORMS": "cpu"}
        cpu = Bench(bench.stock, bench.new_folder(), environment=on_cpu, failures=bench.failures)
        jobs = {name: partial(beside_the_cpu, job, cpu) for name, job in jobs.items()}
    elif options.example:
        print("JAX is using no GPU, so these are the CPU's times.", file=sys.stderr)
    print(f"Writing {options.out}.md and {options.out}.json.", file=sys.stderr)
    record = Record(head, options.out)
    record.run(bench, jobs)
    is_flawed = not options.tiny and any(row.is_flawed for row in record.rows)
    return int(bool(bench.failures) or is_flawed)


if __name__ == "__main__":
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as folder:
            sys.exit(measure(parse(), Path(folder).resolve()))
    except KeyboardInterrupt:
        sys.exit("Stopped. The finished rows are kept.")
