"""One chain of NumPyro's NUTS on the same objective that `fit` minimises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy import ndarray

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.posterior.field_coordinates import model_vector
from sbt_jax.conditioning.posterior.whitening import Whitening
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.model.objective import Equations, Vector, objective
from sbt_jax.model.tuned.custom_gradient import with_gradient
from sbt_jax.model.tuned.kernels import one_kernel

ITERATIONS_PER_CALL = 20
_DISPERSION = 1.5  # of a chain's start, in posterior SDs
_FIRST_STEP_SIZE = 0.05


class Target(eqx.Module):
    """The posterior in whitened coordinates, and how it is to be sampled."""

    model: Equations  # of `Problem.as_posterior`
    whitening: Whitening
    target_acceptance: Scalar
    warmup: int = static()
    max_tree_depth: int = static()

    def vector_and_log_jacobian(self, z: Vector) -> tuple[Vector, Scalar]:
        return model_vector(self.model, self.whitening.centre, self.whitening(self.model.layout, z))

    def vector(self, z: Vector) -> Vector:
        return self.vector_and_log_jacobian(z)[0]

    def potential(self, z: Vector) -> Scalar:
        vector, log_jacobian = self.vector_and_log_jacobian(z)
        return objective(self.model, vector) - log_jacobian


# NumPyro asks for the gradient by autodiff. This hands it value and gradient from one kernel.
_potential: Callable[[Vector, Target], Scalar] = with_gradient(
    lambda z, target: Target.potential(target, z),
    lambda z, target: one_kernel(jax.value_and_grad(Target.potential, argnums=1), target, z),
    lambda gradient, cotangent: cotangent * gradient,
)


def _kernel(target: Target, z: Vector, key: Array) -> tuple[Any, Callable]:
    """NumPyro's first state and its step. Potential and gradient are left for `_advance`."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    initialise, step = hmc(lambda z: _potential(z, target), algo="NUTS")
    state = initialise(
        ParamInfo(z, jnp.zeros(()), jnp.zeros_like(z)),
        target.warmup,
        step_size=_FIRST_STEP_SIZE,
        adapt_mass_matrix=False,
        target_accept_prob=target.target_acceptance,
        trajectory_length=None,
        max_tree_depth=target.max_tree_depth,
        rng_key=key,
    )
    return state, step


def _first_state(
    target: Target, z: Vector, key: Array, tuned_step: Scalar, value: Scalar, gradient: Vector
) -> list:
    """With a `tuned_step` above 0, the chain takes its warm-up to be over."""
    state = _kernel(target, z, key)[0]
    (_, log_jacobian), pull_back = jax.vjp(target.vector_and_log_jacobian, z)
    step_size = jnp.where(tuned_step > 0, tuned_step, state.adapt_state.step_size)
    state = state._replace(
        i=jnp.where(tuned_step > 0, target.warmup, state.i),
        adapt_state=state.adapt_state._replace(step_size=step_size),
        potential_energy=value - log_jacobian,
        z_grad=pull_back((gradient, -jnp.ones(())))[0],
    )
    return jax.tree.leaves(state)


def _advance(target: Target, *leaves: Array) -> tuple[list, dict[str, Array]]:
    blank, step = _kernel(target, target.whitening.centre, jnp.zeros(2, jnp.uint32))

    def iterate(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        step_size, state = state.adapt_state.step_size, step(state)
        return state, {
            "vector": target.vector(state.z),
            "whitened": state.z,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "step_size": step_size,
        }

    state = jax.tree.unflatten(jax.tree.structure(blank), leaves)
    state, draws = lax.scan(iterate, state, length=ITERATIONS_PER_CALL)
    return jax.tree.leaves(state), draws


_vector_at, _start = (Program(own, optimise=False) for own in (Target.vector, _first_state))
advance = Program(_advance)


def first_state(
    target: Target,
    evaluate: Callable[[ndarray], tuple[float, ndarray]],
    rng: np.random.Generator,
    z: ndarray | None = None,
    tuned_step: float = 0.0,
) -> list[ndarray]:
    """At `z` or a dispersed start, drawn nearer the mode if the posterior is vanishingly small."""
    size = len(target.whitening.centre)
    least = evaluate(_vector_at(target, np.zeros(size)))[0]
    z = _DISPERSION * rng.standard_normal(size) if z is None else z
    while not (found := evaluate(_vector_at(target, z)))[0] - least < 5 * size:
        z = 0.8 * z
    return _start(target, z, rng.integers(2**32, size=2, dtype=np.uint32), tuned_step, *found)


def run_chain(
    target: Target,
    state: list[ndarray],
    iterations: range,
    progress: Callable[[int], None] = lambda _: None,
) -> dict[str, Float[ndarray, "draw ..."]]:
    """The model's vector and the sampler's statistics at these iterations, counted from `state`."""
    step, parts = advance.bind(target, like=state), []
    for done in range(0, iterations.stop, ITERATIONS_PER_CALL):
        progress(done)
        state, part = step(*state)
        parts.append(part)
    return {name: np.concatenate([part[name] for part in parts])[iterations] for name in parts[0]}
