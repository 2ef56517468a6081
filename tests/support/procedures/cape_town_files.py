"""The Cape Town Procedure behind a program's files. It knows the simulated data from them alone."""

import os
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from sbt_jax import Observations
from sbt_jax.compute.programs import Program
from sbt_jax.projection.procedures.base import decide

DECIDE = Program(
    lambda procedure, data, tac: decide(procedure, data, tac, procedure.first_memory())
)


def numbers(path):
    lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    return np.array(" ".join(lines).split(), float)


def pairs(folder, kind, columns):
    real, simulated = numbers(folder / f"{kind}_hist.dat"), numbers(folder / f"{kind}_proj.dat")
    count = int(real[0] + numbers(folder / f"{kind}_nsim.dat").item())
    return np.append(real[1:], simulated).astype(int).reshape(count, columns).T


def advise(folder, inputs, planned):
    """Writes `tacfile`. Like the real program, it carries the real CPUE and gene tags itself."""
    like = planned.loop.plan.for_procedure(planned.loop.plan.known_at(0))
    values = numbers(folder / "sbtOMdata")
    first, last, implemented, current = values[:4].astype(int)
    with_cpue, every = np.arange(first, current - 1), np.arange(first, last + 1)
    sizes = [4, implemented - first + 1, *[len(with_cpue)] * 2, max(current - first, 0)]
    _, tacs, cpue, _, _, tags = np.split(values, np.cumsum(sizes))
    estimate, _, matches = tags.reshape(3, len(every))
    early = numbers(folder / "GT_early.dat")[1:].reshape(-1, 4).T
    real_cpue = pd.read_csv(inputs / "cpue.csv").query(f"Year < {min(first, current - 1)}")
    real = pd.read_csv(inputs / "GTs.csv").query(f"RecYear < {first} and RelYear < {current - 2}")

    def by_year(*parts):
        series = pd.concat([pd.Series(np.asarray(own), years) for years, own in parts])
        return series[series > 0].reindex(like.years, fill_value=0.0).to_numpy(float)

    cohort, caught, age, found, compared = pairs(folder, "POP", 5)
    then = age - (caught - cohort)
    counts, cohort = then >= planned.settings.adult_model.youngest_age, cohort - like.cohorts[0]
    pops, hsps = np.zeros((2, *like.pop_comparisons.shape)), np.zeros((2, *like.hsp_pairs.shape))
    for total, own in zip(pops, (compared, found), strict=True):
        np.add.at(total, (cohort[counts], then[counts]), own[counts])
    earlier, later, found, compared = pairs(folder, "HSP", 4)
    hsps[:, later - like.cohorts[0], earlier - like.cohorts[0]] = compared, found
    data = Observations(
        year=np.asarray(current - 1),
        years=like.years,
        cpue=by_year((real_cpue["Year"], real_cpue["CPUE"]), (with_cpue, cpue)),
        aerial=0 * like.aerial,
        gene_tag_estimate=by_year(
            (real["RelYear"], real["Nrel"] * real["Nsam"] / real["Nmatch"]),
            (early[0], early[1]),
            (every, estimate),
        ),
        gene_tag_matches=by_year(
            (real["RelYear"], real["Nmatch"]), (early[0], early[3]), (every, matches)
        ),
        cohorts=like.cohorts,
        pop_comparisons=pops[0],
        pop_pairs=pops[1].sum(axis=1),
        hsp_comparisons=hsps[0],
        hsp_pairs=hsps[1],
    )
    tac = DECIDE(planned.loop.procedure, data, float(tacs[-1])).tac
    (folder / "tacfile").write_text(f"{implemented} {float(tac)!r}\n")


@contextmanager
def as_command(pipe, inputs, planned):
    """A shell script that hands its folder to this process, so that JAX is loaded once."""
    os.mkfifo(pipe)

    def serve():
        while folder := requests.readline().decode().strip():
            try:
                advise(Path(folder), inputs, planned)
            finally:
                Path(folder, "done").write_text("\n")

    with pipe.open("r+b", buffering=0) as requests:
        server = threading.Thread(target=serve)
        server.start()
        try:
            yield ["sh", "-c", f"rm -f done; mkfifo done; pwd > {pipe}; read _ < done; exit 1"]
        finally:
            requests.write(b"\n")
            server.join()
