"""One fit: the optimum, its covariance, and whether it has converged."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from sbt_jax.compute.workers import meanwhile
from sbt_jax.conditioning.fit import convergence
from sbt_jax.conditioning.fit.convergence import Uncertainty, uncertainty
from sbt_jax.conditioning.fit.harvest_cap import cap_relief, least_cap_relief
from sbt_jax.conditioning.fit.laplace import Marginal, log_evidence, random_effects
from sbt_jax.conditioning.fit.laplace_search import LaplaceFit, fit_marginal
from sbt_jax.conditioning.fit.lbfgs import Optimum, Whitener, cholesky
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.fit.search import optimise, progress_reporter
from sbt_jax.conditioning.fit.starts import computable_start
from sbt_jax.conditioning.fit.variance_information import average_information
from sbt_jax.conditioning.results.description import (
    Description,
    describe,
    reference_points,
)
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalars import field_of
from sbt_jax.errors import InputError

_EDGE = 7.6  # the logit of a correlation of 0.999. Beyond it a field's level is lost in rounding


@dataclass(frozen=True)
class Solution:
    optimum: Optimum  # with random effects, its value and gradient are the marginal's
    description: Description
    faults: list[str]  # why it has not converged; empty if it has
    spread: Uncertainty | None
    laplace: LaplaceFit | None
    held: list[str]  # correlations that ran to the edge of their range

    @property
    def outer_hessian(self) -> ndarray | None:
        return self.laplace.outer_hessian if self.laplace else None

    @property
    def warnings(self) -> list[str]:
        return [f"Not converged. {fault}" for fault in self.faults] + [
            f"{name} runs to the edge of its range, and is held at "
            f"{float(self.description.scalars[name]):.4g}. The other estimates are the best given "
            "that. Its standard error means nothing, and the evidence is rough: `sample` gives "
            "its interval."
            for name in self.held
        ]


def solve(
    problem: Problem,
    start: Point,
    whitener: Whitener | None = None,
    *,
    with_hessian: bool = True,
    label: str | None = None,
    roughly: bool = False,
    briefly: bool = False,
    any_dimple: bool = False,
    sources: Collection[str] | None = None,
) -> Solution:
    """Optimises and judges the result. `label` turns on progress messages.

    `roughly` ends a Laplace fit near its optimum, with a guess at its Hessian. `briefly` is as
    for `Objective`, and `sources` as for `describe`. `any_dimple` leaves out the second search,
    from beside the harvest cap.
    """
    objective, random = Objective(problem, briefly=briefly), random_effects(problem)
    report = progress_reporter(label) if label else None
    names, laplace = problem.names, None
    if len(random):
        laplace = _laplace_fit(
            problem, objective, start, report, with_hessian=with_hessian, roughly=roughly
        )
        optimum, names = laplace.optimum, np.delete(names, random).tolist()
    else:
        relief: Callable = np.zeros_like if any_dimple else partial(least_cap_relief, problem)
        budget = problem.settings.fit.max_iterations
        optimum = optimise(objective, start, whitener, budget, report, relief=relief)
    outer_hessian = laplace.outer_hessian if laplace else None
    description = describe(problem, optimum.point, sources)
    faults = [*(laplace.faults if laplace else ()), *convergence.gradient_faults(names, optimum)]
    held = [problem.names[i] for i in laplace.held] if laplace else []
    faults += convergence.bound_faults(problem, description.scalars, held)
    spread = None
    if with_hessian and optimum.max_gradient < np.inf:
        spread = uncertainty(problem, objective, optimum.point, outer_hessian)
        faults += convergence.curvature_faults(problem, spread)
    return Solution(optimum, description, faults, spread, laplace, held)


def _laplace_fit(
    problem: Problem,
    objective: Objective,
    start: Point,
    report: Callable[[Optimum], None] | None,
    **how: bool,
) -> LaplaceFit:
    variances = [i for i, name in enumerate(problem.layout.free_names) if field_of(name)]
    others, budget = (
        np.setdiff1d(np.arange(len(start)), variances),
        problem.settings.fit.max_iterations,
    )
    point = optimise(objective, start, None, budget, report, others).point
    marginal = Marginal(objective, random_effects(problem), partial(cap_relief, problem))
    information, edges = partial(average_information, problem), _correlation_edges(problem)
    return fit_marginal(marginal, point, information, edges=edges, **how)


def _correlation_edges(problem: Problem) -> ndarray:
    """The likelihood may be greatest where a correlation's own range ends. A user's bound is not
    such an end, and to reach one is a fault.
    """
    edges = np.outer([-np.inf, np.inf], np.ones(problem.layout.size))
    for i, scalar in enumerate(problem.layout.free):
        if field_of(scalar.name) and ".rho_" in scalar.name:
            edges[:, i] = (
                -_EDGE if scalar.lower == -1 else -np.inf,
                _EDGE if scalar.upper == 1 else np.inf,
            )
    return edges


def evidence(problem: Problem, solution: Solution) -> float | None:
    """The log marginal likelihood over all parameters, by the Laplace approximation."""
    spread = solution.spread
    if spread is None or spread.root is None or not spread.is_definite:
        return None
    value, point = (
        solution.optimum.value - solution.description.log_jacobian,
        solution.optimum.point,
    )
    if solution.outer_hessian is not None:
        factor = cholesky(solution.outer_hessian)
    elif (relief := cap_relief(problem, point)).any():
        factor = cholesky(Objective(problem).curvature(point + relief).hessian)
    else:
        return log_evidence(value, 1 / np.diagonal(spread.root))
    return None if factor is None else log_evidence(value, np.diagonal(factor))


def checked_start(problem: Problem) -> Point:
    """The generic start. Meanwhile the programs that a fit needs compile side by side."""
    problem.model  # noqa: B018  (settled here, or both threads would do it)
    with meanwhile(Objective, problem) as compiling:
        start, description = computable_start(problem)
        reference_points([(problem.unsettled.reference_year, description.state)])
        import h5netcdf  # noqa: F401  (slow to import, and needed for the results)
        import xarray  # noqa: F401

        gradient = compiling.result()(start)[1]
    extension = problem.frame.tables.extension
    if extension is not None and not np.isfinite(gradient).all():
        raise InputError(
            f"{extension.file.place(extension.functions[0])}: the gradient is not finite at the "
            "starting values. A NaN that jnp.where hides still reaches it, so mask the inputs of a "
            "log, root or power, and not its result."
        )
    return start
