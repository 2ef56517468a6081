"""The fitted stocks that a run holds, and drawing an ensemble of them for projection."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from sbt_jax.conditioning.cells import Cells
from sbt_jax.conditioning.convergence import curvature_faults, uncertainty
from sbt_jax.conditioning.fitting import solve
from sbt_jax.conditioning.gradient import Objective
from sbt_jax.conditioning.grids import axes_of, cell_file
from sbt_jax.conditioning.laplace import random_effects
from sbt_jax.conditioning.parameter_file import at_parameters
from sbt_jax.conditioning.problem import Point, Problem
from sbt_jax.conditioning.ranges import coordinates
from sbt_jax.errors import InputError
from sbt_jax.runs.run import Run, open_run, run_inputs

if TYPE_CHECKING:
    import xarray as xr

_DISTINCT_LAPLACE_DRAWS = 2000  # of one fit; further replicates use them again


@dataclass(frozen=True, eq=False)
class Member:
    problem: Problem
    point: Point


@dataclass(frozen=True)
class Ensemble:
    members: list[Member]  # the distinct ones
    member_of_replicate: Int[ndarray, "replicate"]
    point_estimates: bool  # so that their newest cohorts carry no uncertainty of their own


def cells_of(run: Run) -> Cells:
    """The run's cells. A plain fit is one cell on no axes."""
    cells = Cells(run_inputs(run), run.settings, axes_of(run))
    return cells.freeing(run.settings.sample.free, run.settings) if run.kind == "sample" else cells


def cell_weights_of(run: Run) -> dict[int, float]:
    """The weight of each cell that has any. A run with no converged fit is refused."""
    if run.kind == "sample":
        return {int(cell): weight for cell, weight in run.summary["cell_weights"].items()}
    listed = run.summary["cells"] if run.kind == "grid" else [{"weight": float(run.converged)}]
    weights = {i: cell["weight"] for i, cell in enumerate(listed) if cell["weight"] > 0}
    if not weights:
        raise InputError(
            f"{run.path}: this {run.kind} has not converged, so nothing can be built on it. "
            f"{run.summary['warnings'][0]}"
        )
    return weights


def fitted_cell(run: Run, cells: Cells, number: int) -> tuple[Problem, Point]:
    name = cell_file(number) if run.kind == "grid" else "parameters.json"
    values = run.json(name)
    problem = cells.problem(cells.all[number])
    return at_parameters(problem, values.get("parameters", values), str(run.path / name))


def posterior_name(cell: int, cells: Cells) -> str:
    return f"cells/{cell:04d}" if cells.axes else "posterior"


def draw_ensemble(run: Run, replicates: int, seed: int, laplace: bool = False) -> Ensemble:
    """A stock for each replicate, which stays the same when more replicates are asked for.

    `laplace` gives each draw of a fit or cell its own point from the normal approximation.
    """
    run = open_run(run, "fit", "grid", "sample")
    cells, weights = cells_of(run), cell_weights_of(run)
    if run.kind == "sample":
        return _posterior_ensemble(run, cells, weights, replicates, seed)
    drawn = np.zeros(_DISTINCT_LAPLACE_DRAWS, dtype=int)
    if run.kind == "grid":
        drawn = run.table("reference_set")["cell"].to_numpy()
    drawn, draw_of_replicate = drawn[:replicates], np.arange(replicates) % len(drawn)
    used, member = np.unique(drawn, return_inverse=True)
    optima = [Member(*fitted_cell(run, cells, number)) for number in used]
    if not laplace:
        return Ensemble(optima, member[draw_of_replicate], point_estimates=True)
    members = {}
    for i, optimum in enumerate(optima):
        root = _covariance_root(run, optimum)
        for draw in np.flatnonzero(member == i).tolist():
            z = np.random.default_rng([seed, draw]).standard_normal(len(root))
            members[draw] = Member(optimum.problem, optimum.point + z @ root)
    return Ensemble(
        [members[i] for i in range(len(drawn))], draw_of_replicate, point_estimates=False
    )


def _covariance_root(run: Run, optimum: Member) -> ndarray:
    problem, outer = optimum.problem, run.summary.get("laplace", {}).get("outer_hessian")
    if outer is None and len(random_effects(problem)):
        outer = solve(problem, optimum.point).outer_hessian
    outer = None if outer is None else np.array(outer)
    spread = uncertainty(problem, Objective(problem), optimum.point, outer)
    if spread.root is None or not spread.is_definite:
        faults = " ".join(curvature_faults(problem, spread))
        raise InputError(f"{run.path}: no Laplace draws can be made at {problem.fixed}. {faults}")
    return spread.root


def _posterior_ensemble(
    run: Run, cells: Cells, weights: dict[int, float], replicates: int, seed: int
) -> Ensemble:
    shares = np.cumsum(list(weights.values()))
    chosen = np.searchsorted(
        shares[:-1], np.random.default_rng(seed).random(replicates) * shares[-1]
    )
    members: list[Member] = []
    member_of_replicate = np.zeros(replicates, dtype=int)
    for i, cell in enumerate(weights):
        if len(own := np.flatnonzero(chosen == i)):
            problem = cells.problem(cells.all[cell])
            points = _points(problem, run.arrays(posterior_name(cell, cells), "posterior"))
            order = np.random.default_rng([seed, cell]).permutation(len(points))[: len(own)]
            member_of_replicate[own] = len(members) + np.arange(len(own)) % len(order)
            members += [Member(problem, points[draw]) for draw in order]
    return Ensemble(members, member_of_replicate, point_estimates=False)


def _points(problem: Problem, posterior: "xr.Dataset") -> ndarray:
    """The vector of every draw."""
    draws, layout = posterior.sizes["chain"] * posterior.sizes["draw"], problem.layout

    def flat(name: str) -> ndarray:
        return posterior[name].to_numpy().reshape(draws, -1)

    scalars = np.hstack([np.zeros((draws, 0)), *map(flat, layout.free_names)])
    known = (problem.fixed | dict(zip(layout.free_names, row, strict=True)) for row in scalars)
    shapes = problem.unsettled.selectivity.shapes
    return np.hstack([
        np.reshape([coordinates(layout.free, own, "posterior") for own in known], scalars.shape),
        np.log(flat("recruits")[:, 1:]),
        *(flat(f"selectivity.{shape.name}") for shape in shapes),
        *(flat(f"selectivity_mean.{shape.name}") for shape in shapes if shape.has_mean),
    ])  # fmt: skip
