"""Drawing an ensemble of fitted stocks, for projection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from sbt_jax.conditioning.fit.convergence import curvature_faults, uncertainty
from sbt_jax.conditioning.fit.laplace import random_effects
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.solution import solve
from sbt_jax.conditioning.grid.cells import Cells
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import coordinates
from sbt_jax.errors import InputError
from sbt_jax.ranking import INHERITED

if TYPE_CHECKING:
    import xarray as xr

_DISTINCT_LAPLACE_DRAWS = 2000  # of one fit; further replicates use them again


@dataclass(frozen=True, eq=False)
class Member:
    problem: Problem
    point: Point
    cell: int = 0  # its number in a grid


@dataclass(frozen=True)
class Origin:
    """What a projection repeats of the conditioning behind it."""

    kind: str = "fit"
    converged: bool = True
    sources: dict[str, list[str]] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @property
    def inherited_warnings(self) -> list[str]:
        unsound = [f"The {self.kind} behind this projection has not converged."] * (
            not self.converged
        )
        return unsound + [INHERITED + text for text in self.warnings]


@dataclass(frozen=True)
class Ensemble:
    members: list[Member]  # the distinct ones
    member_of_replicate: Int[ndarray, "replicate"]
    point_estimates: bool  # so that their newest cohorts carry no uncertainty of their own
    origin: Origin = field(default_factory=Origin)


def optima_ensemble(
    optimum_of: Callable[[int], Member], reference_set: Int[ndarray, "draw"] | None, replicates: int
) -> Ensemble:
    """The cells of a grid's reference set in turn, or else the one fit."""
    cells = np.zeros(1, dtype=int) if reference_set is None else reference_set
    used, member = np.unique(np.resize(cells, replicates), return_inverse=True)
    return Ensemble([optimum_of(cell) for cell in used.tolist()], member, point_estimates=True)


def laplace_ensemble(
    optima: Ensemble, distinct: int | None, seed: int, outer_hessian: list | None
) -> Ensemble:
    """Each of the first `distinct` replicates gets a draw about its optimum; later ones repeat."""
    optimum_of_draw = optima.member_of_replicate[: distinct or _DISTINCT_LAPLACE_DRAWS]
    members = {}
    for i, optimum in enumerate(optima.members):
        root = covariance_root(optimum, outer_hessian)
        for draw in np.flatnonzero(optimum_of_draw == i).tolist():
            z = np.random.default_rng([seed, draw]).standard_normal(len(root))
            members[draw] = Member(optimum.problem, optimum.point + z @ root, optimum.cell)
    draw_of_replicate = np.arange(len(optima.member_of_replicate)) % len(members)
    return Ensemble(
        [members[i] for i in range(len(members))], draw_of_replicate, point_estimates=False
    )


def covariance_root(optimum: Member, outer: Any) -> ndarray:
    problem = optimum.problem
    if outer is None and len(random_effects(problem)):
        outer = solve(problem, optimum.point).outer_hessian
    outer = None if outer is None else np.array(outer)
    spread = uncertainty(problem, Objective(problem), optimum.point, outer)
    if spread.root is None or not spread.is_definite:
        faults = " ".join(curvature_faults(problem, spread))
        raise InputError(f"No Laplace draws can be made at {problem.fixed}. {faults}")
    return spread.root


def posterior_ensemble(
    cells: Cells,
    weights: dict[int, float],
    draws_of: Callable[[int], "xr.Dataset"],
    replicates: int,
    seed: int,
) -> Ensemble:
    shares = np.cumsum(list(weights.values()))
    chosen = np.searchsorted(
        shares[:-1], np.random.default_rng(seed).random(replicates) * shares[-1]
    )
    members: list[Member] = []
    member_of_replicate = np.zeros(replicates, dtype=int)
    for i, cell in enumerate(weights):
        if len(own := np.flatnonzero(chosen == i)):
            problem = cells.problem(cells.all[cell]).without_stationarity()
            points = posterior_points(problem, draws_of(cell))
            order = np.random.default_rng([seed, cell]).permutation(len(points))[: len(own)]
            member_of_replicate[own] = len(members) + np.arange(len(own)) % len(order)
            members += [Member(problem, points[draw], cell) for draw in order]
    return Ensemble(members, member_of_replicate, point_estimates=False)


def posterior_points(problem: Problem, posterior: "xr.Dataset") -> ndarray:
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
