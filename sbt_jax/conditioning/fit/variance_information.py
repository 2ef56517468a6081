"""A cheap guess at the marginal likelihood's curvature in selectivity's variances."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy import ndarray

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.fit.laplace import Mode, random_effects
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.setup.scalars import field_of
from sbt_jax.model.field_prior import MEAN_CURVE_SD, fields_from_innovations, mean_fields
from sbt_jax.model.objective import Equations, Vector


def average_information(problem: Problem, mode: Mode) -> tuple[Int[ndarray, "variance"], ndarray]:
    """The curvature in the variances and correlations, as in REML: aᵀ(Q⁻¹ − H⁻¹)a.

    They enter only the prior, whose precision is Q; a is the Hessian between them and the effects.
    """
    fields = [field_of(name) for name in problem.layout.free_names]
    variances = np.flatnonzero([field == "selectivity" for field in fields])
    whole = np.zeros((len(variances), problem.layout.size))
    whole[:, random_effects(problem)] = mode.cross[:, variances].T
    spread = _prior_spread_program(problem.model, mode.point, whole) if len(variances) else whole
    return variances, spread @ spread.T + mode.cross[:, variances].T @ mode.response[:, variances]


def _prior_spread(model: Equations, vector: Vector, rows: Float[Array, "row parameter"]) -> Array:
    """Each row times a square root of the prior's covariance."""
    given, selectivity = model.layout.unpack(vector), model.selectivity

    def effects(standard: Vector) -> Vector:
        own = model.layout.unpack(standard)
        means = MEAN_CURVE_SD * own.mean_curves
        fields = fields_from_innovations(selectivity, given.scalars, own.fields)
        others = jnp.zeros(model.layout.field_slice.start)
        return jnp.concatenate([others, fields + mean_fields(selectivity, means), means])

    return jax.vmap(jax.vjp(effects, jnp.zeros_like(vector))[1])(rows)[0]


_prior_spread_program = Program(_prior_spread)
