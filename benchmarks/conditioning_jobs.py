"""Each conditioning job, on our side and on TMB's."""

import json
import shutil
import time
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
import variances
from measuring import Peer, Process, median_seconds, whole_process

import sbt_jax
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.chains import ModeTask, find_whitening, target_of
from sbt_jax.conditioning.setup.parameter_file import at_parameters, read_parameters
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.data.folder import read_tables

Figures = dict[str, Any]
DEFAULT_CELL = {"h": 0.72, "psi": 1.75, "m0": 0.4, "m10": 0.085}
NEIGHBOURS = [DEFAULT_CELL | change for change in ({"h": 0.63}, {"m10": 0.105}, {"psi": 2.0})]
_ROUNDS = 5  # the two sides take turns, so that a slow spell of the machine falls on both


def row(ours: float, peer: float, **more: Any) -> Figures:
    return {"ours_seconds": ours, "tmb_seconds": peer, "ratio": peer / ours, **more}


@dataclass
class Bench:
    shared: Path
    scratch: Path
    tmb: Peer
    runs: dict[str, Path] = field(default_factory=dict)

    @property
    def data(self) -> Path:
        return self.shared / "data" / "ccsbt-2026"

    def parameters(self, case: str) -> Path:
        return self.shared / "reference" / case / "parameters.json"

    def at(self, data: Path, case: str) -> tuple[Problem, Point]:
        settings = sbt_jax.load_settings(self.shared / "reference" / case / "config.toml")
        problem = Problem.build(read_tables(data, settings), settings)
        return at_parameters(problem, read_parameters(self.parameters(case)), case)

    def tmb_timing(self, **repeats: int) -> Figures:
        request = {"job": "evaluate", "data": self.data, "parameters": self.parameters("default")}
        return self.tmb(request | repeats)

    @cached_property
    def tmb_cells(self) -> list[Figures]:
        """Three cells by nlminb with Hessians, each from the optimum of the cell next to it."""
        request = {"job": "fit", "data": self.data, "start": self.parameters("default")}
        return [self.tmb(request | {"fixed": fixed}) for fixed in NEIGHBOURS]

    @property
    def tmb_cell_seconds(self) -> float:
        return float(np.mean([cell["seconds"] for cell in self.tmb_cells]))

    def cold_and_warm(self, command: str, source: Path, *more: str) -> tuple[Process, Process]:
        cache, out = self.scratch / f"cache-{command}", self.scratch / command
        shutil.rmtree(cache, ignore_errors=True)
        cold, warm = (whole_process(cache, command, source, "--out", out, *more) for _ in range(2))
        self.runs[command] = out
        return cold, warm

    def run_of(self, command: str) -> Path:
        if command not in self.runs:
            self.runs[command] = self.scratch / command
            whole_process(self.scratch / "cache", command, self.data, "--out", self.runs[command])
        return self.runs[command]

    def agreement(self) -> Figures:
        """Value and gradient beside TMB's, with every data source in use."""
        data = self.scratch / "all-sources"
        data.mkdir(exist_ok=True)
        for path in (self.shared / "data").glob("*/*.csv"):
            shutil.copyfile(path, data / path.name)
        problem, point = self.at(data, "all-sources")
        value, gradient = Objective(problem)(point)
        request = {"job": "evaluate", "data": data, "parameters": self.parameters("all-sources")}
        peer = self.tmb(request | {"troll": True})
        slopes = peer["gradient"]
        theirs = np.concatenate([
            [slopes[name] for name in problem.layout.free_names],
            slopes["recruits"],
            *(np.ravel(slopes["selectivity"][name]) for name in problem.inputs.block_years),
        ])  # fmt: skip
        differences = {
            "value": abs(value / peer["objective"] - 1),
            "gradient": float(np.abs(gradient - theirs).max() / np.abs(theirs).max()),
        }
        if not max(differences.values()) < 1e-6:
            raise RuntimeError(f"The two models disagree: {differences}")
        return {"relative difference from TMB": differences} | variances.agreement(
            self.scratch, self.tmb
        )

    def gradient(self) -> Figures:
        """Tuned, as the commands run it, and as a user would write it."""
        problem, point = self.at(self.data, "default")
        objective, tuned, plain, theirs = Objective(problem), [], [], []
        with jax.enable_x64(True):
            own = jax.jit(jax.value_and_grad(sbt_jax.load_model(self.data).objective))
            for _ in range(_ROUNDS):
                theirs.append(self.tmb_timing(gradient_repeats=200)["value_and_gradient_seconds"])
                tuned.append(median_seconds(lambda: objective(point), 2000))
                plain.append(median_seconds(lambda: np.asarray(own(point)[1]), 2000))
        ours, users, peer = (float(np.median(times)) for times in (tuned, plain, theirs))
        return {
            "value and gradient": row(ours, peer),
            "the same under a plain jax.jit": row(users, peer),
            "plain jax.jit over tuned": users / ours,
        }

    def hessian(self) -> Figures:
        problem, point = self.at(self.data, "default")
        objective, theirs = Objective(problem), self.tmb_timing(hessian_repeats=2)
        ours = median_seconds(lambda: objective.curvature(point), 9)
        return {"Hessian": row(ours, theirs["hessian_seconds"])}

    def fit(self) -> Figures:
        peer = self.tmb_cell_seconds
        cold, warm = self.cold_and_warm("fit", self.data)
        return {
            "cold fit, compiling": row(cold.seconds, peer, gigabytes=cold.gigabytes),
            "cold fit, warm cache": row(warm.seconds, peer, gigabytes=warm.gigabytes),
        }

    def laplace(self) -> Figures:
        return variances.timing(self.data, self.scratch)

    def grid(self) -> Figures:
        peer = 108 * self.tmb_cell_seconds
        cold, warm = self.cold_and_warm("grid", self.data)
        ours = {json.dumps(cell["fixed"], sort_keys=True): cell for cell in warm.summary["cells"]}
        gaps = [
            cell["objective"] - ours[json.dumps(fixed, sort_keys=True)]["objective"]
            for fixed, cell in zip(NEIGHBOURS, self.tmb_cells, strict=True)
        ]
        return {
            "grid, compiling": row(cold.seconds, peer, gigabytes=cold.gigabytes),
            "grid, warm cache": row(warm.seconds, peer, gigabytes=warm.gigabytes),
            "TMB's three cells": {
                "seconds": [cell["seconds"] for cell in self.tmb_cells],
                "max_gradient": [cell["max_gradient"] for cell in self.tmb_cells],
                "objective above ours": gaps,
            },
        }

    def leapfrog(self) -> Figures:
        """The time of whole NUTS iterations over their number of steps: nothing is left out."""
        problem, point = self.at(self.data, "default")
        cells = Cells(problem.frame.tables, problem.settings, {})
        posterior = problem.as_posterior()
        target = target_of(posterior, find_whitening(cells, ModeTask((), point)))
        state = nuts.first_state(target, Objective(posterior), np.random.default_rng(0))
        advance, ours, theirs = nuts.advance.bind(target, like=state), [], []
        for _ in range(_ROUNDS):
            theirs.append(self.tmb_timing(gradient_repeats=200)["gradient_seconds"])
            for _ in range(3):
                start = time.perf_counter()
                state, draws = advance(*state)
                ours.append((time.perf_counter() - start) / draws["n_steps"].sum())
        return {"leapfrog step": row(float(np.median(ours)), float(np.median(theirs)))}

    def sample(self) -> Figures:
        out = self.scratch / "sample"
        run = whole_process(self.scratch / "cache-fit", "sample", self.run_of("fit"), "--out", out)
        health = {key: run.summary[key] for key in ("max_rhat", "min_ess", "divergences", "draws")}
        speed = {"seconds": run.seconds, "min_ess_per_second": health["min_ess"] / run.seconds}
        whole = whole_process(
            self.scratch / "cache-grid",
            "sample",
            self.run_of("grid"),
            "--out",
            self.scratch / "whole",
            "--set",
            "sample.total_draws=4000",
        )
        return {
            "sample, compiling": speed | health | {"gigabytes": run.gigabytes},
            "the grid's posterior, compiling": {key: whole.summary[key] for key in health}
            | {
                "seconds": whole.seconds,
                "times one fit's": whole.seconds / run.seconds,
                "gigabytes": whole.gigabytes,
            },
        }

    def diagnose(self) -> Figures:
        """Five peels, a ten-point profile and ten jitters, beside one of TMB's cell fits."""
        peer = self.tmb_cell_seconds
        cold, warm = self.cold_and_warm(
            "diagnose", self.run_of("fit"), "--set", "diagnose.self_tests=0"
        )
        return {
            "diagnostics, compiling": row(cold.seconds, peer, gigabytes=cold.gigabytes),
            "diagnostics, warm cache": row(warm.seconds, peer, gigabytes=warm.gigabytes),
        }
