"""The coordinates in which NUTS moves a selectivity field whose hyperparameters it also samples.

Sampled as it stands, the part of a field that the data say little about makes a funnel with σ.
Sampled as innovations, the part that they pin down makes a thin, bent ridge with the correlations.
So the field's departure from the mode is scaled by a power of σ. An AR(1) field's level, which no
data see and whose prior widens without limit as ρ_age nears 1, is sampled as standard normals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sbt_jax.compute.programs import Program
from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.model.field_prior import Recursion, mean_fields
from sbt_jax.model.objective import Equations, Vector
from sbt_jax.model.selectivity import CurveShape, cell_slices

_POWER = 0.7  # about the share of a field's directions that its prior decides


def sampled_curves(model: Equations) -> list[CurveShape]:
    return [
        shape
        for shape in model.selectivity.shapes
        if any(name.startswith(f"selectivity.{shape.name}.") for name in model.layout.free_names)
    ]


def _field(model: Equations, shape: CurveShape, cells: Float[Array, "cell"]) -> Array:
    return cells[cell_slices(model.selectivity.shapes)[shape.name]].reshape(shape.blocks, -1)


def _with_field(model: Equations, shape: CurveShape, vector: Vector, field: Array) -> Vector:
    first = model.layout.field_slice.start + cell_slices(model.selectivity.shapes)[shape.name].start
    return vector.at[first : first + shape.cells].set(field.ravel())


def model_vector(model: Equations, centre: Vector, sampled: Vector) -> tuple[Vector, Scalar]:
    """The model's vector from the sampled one, and the log of the Jacobian."""
    vector, log_jacobian = sampled, jnp.zeros(())
    for shape in sampled_curves(model):
        given, usual = model.layout.unpack(sampled), model.layout.unpack(centre)
        sigma = f"selectivity.{shape.name}.sigma"
        scale = (given.scalars[sigma] / usual.scalars[sigma]) ** _POWER
        own, mode = (_field(model, shape, at.fields) for at in (given, usual))
        field = mode + scale * (own - mode)
        log_jacobian += shape.cells * jnp.log(scale)
        if shape.form == "ar1":
            means = _field(model, shape, mean_fields(model.selectivity, given.mean_curves))
            shift, log_sds = _level_shift(shape, given.scalars, field - means, own.mean(axis=1))
            field += shift
            log_jacobian += log_sds - shape.blocks * jnp.log(scale)
        vector = _with_field(model, shape, vector, field)
    return vector, log_jacobian


def _level_shift(
    shape: CurveShape,
    scalars: Scalars,
    deviations: Float[Array, "block age"],
    standard: Float[Array, "block"],
) -> tuple[Float[Array, "block 1"], Scalar]:
    """What gives the field the level that `standard` stands for, and the log of its SDs' product.

    The level is the generalised least-squares mean over ages, as that is independent of the rest.
    """
    year, age, sigma = (
        scalars[f"selectivity.{shape.name}.{name}"] for name in ("rho_year", "rho_age", "sigma")
    )
    steps = jnp.sum(deviations[:, 1:] - age * deviations[:, :-1], axis=1)
    precision = 1 - age**2 + (shape.ages - 1) * (1 - age) ** 2
    present = ((1 - age**2) * deviations[:, 0] + (1 - age) * steps) / precision
    sd = sigma / jnp.sqrt(precision * jnp.where(np.arange(shape.blocks) == 0, 1 - year**2, 1.0))
    wanted = Recursion(year, jnp.zeros(()), jnp.zeros(()), sd[:, None]).field(standard[:, None])
    return wanted - present[:, None], jnp.sum(jnp.log(sd))


def _centre_and_slopes(model: Equations, mode: Vector) -> tuple[Vector, Array]:
    """A mode in these coordinates, and the slopes of the model's vector there."""
    centre = mode
    for shape in (shape for shape in sampled_curves(model) if shape.form == "ar1"):
        field = _field(model, shape, mode[model.layout.field_slice])
        centre = _with_field(model, shape, centre, field - field.mean(axis=1)[:, None])
    return centre, jax.jacfwd(lambda at: model_vector(model, centre, at)[0])(centre)


centre_and_slopes = Program(_centre_and_slopes)
