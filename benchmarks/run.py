"""Times sbt-jax beside the TMB peer on the real data, and prints the ratios.

    python benchmarks/run.py [JOB ...]

Needs R with TMB, RcppEigen and jsonlite, and the data folder that SBT_JAX_SHARED names. Run it on
an idle machine. It uses whatever device JAX finds.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
from pathlib import Path

import closed_loop
import designs
import jax
import outside_procedures
import presentation
from conditioning_jobs import Bench, Figures
from measuring import Peer

from sbt_jax.compute.workers import cores

JOBS = "agreement gradient hessian leapfrog fit laplace grid sample diagnose closed_loop report"
JOBS += " " + " ".join([*designs.JOBS, *outside_procedures.JOBS])


def show(figures: Figures) -> None:
    for name, values in figures.items():
        if isinstance(values, dict) and "ratio" in values:
            memory = f"{values['gigabytes']:8.2f} GB" if "gigabytes" in values else ""
            times = f"{values['ours_seconds']:10.4g} s{values['tmb_seconds']:10.4g} s"
            print(f"{name:32}{times}{values['ratio']:9.1f}x{memory}", flush=True)
        else:
            print(f"{name}: {json.dumps(values)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", help=f"by default all of: {JOBS}")
    parser.add_argument("--build", type=Path, help="keep the compiled TMB templates here")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS.split()):
        parser.error(f"no such job: {', '.join(unknown)}")
    shared = Path(os.environ.get("SBT_JAX_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    if not (shared / "reference").is_dir():
        sys.exit(f"No CCSBT data in {shared}. SBT_JAX_SHARED names their folder.")
    device = jax.local_devices()[0].device_kind
    print(f"{platform.machine()}, {cores()} cores, device {device}, JAX {jax.__version__}")
    print(f"{'':32}{'sbt-jax':>12}{'TMB':>12}{'ratio':>10}{'memory':>11}")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        bench = Bench(shared.resolve(), scratch, Peer((options.build or scratch / "tmb").resolve()))
        for job in options.jobs or JOBS.split():
            if job == "closed_loop":
                show(closed_loop.measure(bench.run_of("grid"), scratch, bench.tmb))
            elif job in designs.JOBS:
                show(getattr(designs, job)(bench.run_of("grid"), scratch))
            elif job in outside_procedures.JOBS:
                show(getattr(outside_procedures, job)(bench.run_of("grid"), scratch))
            elif job == "report":
                show(presentation.measure(bench.data, scratch))
            else:
                show(getattr(bench, job)())


if __name__ == "__main__":
    main()
