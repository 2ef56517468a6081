"""Fitting the adult model, quickly enough to do it at every decision in every replicate.

A Hessian would cost a hundred gradients. But the information in close-kin data depends mostly on
who was compared with whom, which is much the same in all replicates. So it is computed once for
each decision, and each fit is a few L-BFGS steps in coordinates whitened by it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.compute.programs import Program
from sbt_jax.model.arrays import Scalar
from sbt_jax.model.kin import parent_probability
from sbt_jax.model.tuned.kernels import one_kernel, stored
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.cape_town import adult_gradient
from sbt_jax.projection.procedures.cape_town.adult_model import (
    AdultModel,
    KinTotals,
    Theta,
    objective,
)

GRADIENT_TOLERANCE = 1e-4
_TILT = 1e-4  # in SDs of the estimate: small enough for the optimum to move in proportion
_TILT_ACCURACY = 1e-2  # far finer than any mean over replicates
_REMEMBERED = 8
_LONGEST_STEP = 1.0  # in ln R̄, or in prior SDs


class Guide(eqx.Module):
    """The Fisher information of one decision's comparisons, for a stock at the priors' means."""

    directions: Float[Array, "*decision parameter parameter"]
    information: Float[Array, "*decision parameter"]  # along each direction, for one pair found
    pairs_at_unit_recruits: Float[Array, "*decision"]


class AdultFit(eqx.Module):
    theta: Theta
    gradient: Float[Array, "parameter"]  # in the guide's whitened coordinates
    max_gradient: Scalar
    gradients: Int[Array, ""]
    converged: Bool[Array, ""]


def _flat_stock(model: AdultModel) -> tuple[Any, Any]:
    theta = jnp.zeros(len(model.prior_sd))
    values, linear = jax.linearize(model.kin, theta)
    return values, jax.vmap(linear)(jnp.eye(len(theta)))


_flat_stock_program = Program(_flat_stock, optimise=False)


def build_guides(model: AdultModel, designs: Sequence[Observations]) -> Guide:
    """A guide for each decision. Only the comparisons of `designs` are used, and may be rough."""
    (tro, half_sibling), (tro_slope, half_sibling_slope) = _flat_stock_program(model)
    log_slope = np.hstack([
        tro_slope / tro, (half_sibling_slope / (half_sibling + 1e-300)).reshape(len(tro_slope), -1),
    ])  # fmt: skip
    guides = []
    for design in designs:
        compared = design.pop_comparisons[:, -len(model.output) :]
        pops = parent_probability(compared @ model.output, tro)
        expected = np.concatenate([pops, (design.hsp_comparisons * half_sibling).ravel()])
        total, slope = expected.sum() + 1e-300, log_slope[:, expected > 0]
        information, directions = np.linalg.eigh(slope * expected[expected > 0] / total @ slope.T)
        guides.append(Guide(directions, np.maximum(information, 0.0), total))  # type: ignore[arg-type]
    return jax.tree.map(lambda *each: np.stack(each), *guides)


def cold_start(guide: Guide, kin: KinTotals) -> Theta:
    """The priors' means, and the R̄ at which as many pairs are expected as were found."""
    log_recruits = jnp.log(guide.pairs_at_unit_recruits / jnp.maximum(kin.pairs, 1.0))
    return jnp.zeros(len(guide.information)).at[0].set(log_recruits)


class _Whitened(NamedTuple):
    """The objective about `start`, in coordinates where its Hessian is near the identity."""

    model: AdultModel
    kin: KinTotals
    start: Theta
    directions: Float[Array, "parameter parameter"]
    transposed: Float[Array, "parameter parameter"]
    scales: Float[Array, "parameter"]

    @classmethod
    def about(cls, model: AdultModel, kin: KinTotals, guide: Guide, start: Theta) -> "_Whitened":
        scales = lax.rsqrt(1 + kin.pairs * guide.information)
        return cls(model, kin, start, guide.directions, stored(guide.directions.T), scales)

    def as_theta(self, point: Array) -> Theta:
        return (self.scales * point) @ self.transposed

    def whitened(self, gradient: Theta) -> Array:
        return (gradient @ self.directions) * self.scales

    def slope(self, point: Array) -> tuple[Array, Scalar]:
        theta = self.start + self.as_theta(point)
        gradient = one_kernel(adult_gradient.gradient, self.model, self.kin, theta)
        return self.whitened(gradient), jnp.max(jnp.abs(gradient / self.model.prior_sd))


def fit_adults(
    model: AdultModel, kin: KinTotals, guide: Guide, start: Theta, max_gradients: Int[Array, ""]
) -> AdultFit:
    """It has no derivative; `slope_by_data` gives the optimum's."""
    space = _Whitened.about(*lax.stop_gradient((model, kin, guide, start)))
    # Without a pair the likelihood has no maximum, though its slope fades as R̄ grows.
    is_bounded = kin.pairs > 0
    found = _descend(space.slope, space.as_theta, len(start), max_gradients * is_bounded)
    converged = (found.largest < GRADIENT_TOLERANCE) & is_bounded
    theta = space.start + space.as_theta(found.point)
    return AdultFit(theta, found.gradient, found.largest, found.rounds, converged)


def slope_by_data(
    model: AdultModel,
    kin: KinTotals,
    guide: Guide,
    fit: AdultFit,
    by_theta: Theta,
    max_gradients: Int[Array, ""],
) -> KinTotals:
    """The slope of any one number by the data, through the optimum, given its slope by θ.

    By the implicit function theorem that is −(∂²f/∂data ∂θ)·H⁻¹·`by_theta`. H⁻¹·`by_theta` is how
    far the optimum moves when the objective is tilted that way, so the fit's own search finds it.
    """
    space = _Whitened.about(model, kin, guide, fit.theta)
    size = jnp.linalg.norm(tilt := space.whitened(by_theta)) / _TILT
    target = fit.gradient + tilt / jnp.where(size > 0, size, 1.0)

    def tilted(point: Array) -> tuple[Array, Scalar]:
        left = space.slope(point)[0] - target
        return left, jnp.linalg.norm(left) * (GRADIENT_TOLERANCE / (_TILT * _TILT_ACCURACY))

    found = _descend(tilted, space.as_theta, len(tilt), max_gradients * fit.converged)
    by_kin = partial(jax.grad(objective, 1), model, kin)
    slopes = jax.jvp(by_kin, (fit.theta,), (-size * space.as_theta(found.point),))[1]
    return jax.tree.map(lambda each: jnp.where(fit.converged, each, 0.0), slopes)


class _Descent(NamedTuple):
    point: Float[Array, "parameter"]
    gradient: Float[Array, "parameter"]
    largest: Scalar  # of the gradient, in the model's own units
    step: Float[Array, "parameter"]  # to try next
    history: tuple[tuple[Array, Array, Scalar], ...]  # step, change of gradient, 1/their product
    rounds: Int[Array, ""]


def _descend(slope: Callable, as_theta: Callable, size: int, limit: Int[Array, ""]) -> _Descent:
    """L-BFGS with one gradient to a round, so that a batch of fits stays in step.

    The objective is never evaluated: the mean of the slopes at a step's two ends says whether it
    went downhill, and goes on saying so where differences in the objective are lost in rounding.
    """

    def attempt(now: _Descent) -> _Descent:
        gradient, largest = slope(now.point + now.step)
        before, after = now.gradient @ now.step, gradient @ now.step
        accepted = (after <= -0.9 * before) & jnp.isfinite(largest)
        is_convex = accepted & (after > before)
        weight = is_convex / jnp.where(is_convex, after - before, 1.0)
        change = jnp.where(is_convex, gradient - now.gradient, 0.0)
        history = (*now.history[1:], (now.step, change, weight))
        onward = _quasi_newton_step(gradient, history)
        onward *= jnp.minimum(1.0, _LONGEST_STEP / jnp.max(jnp.abs(as_theta(onward))))
        back = jnp.where(jnp.isfinite(after), jnp.clip(before / (before - after), 0.1, 0.5), 0.1)
        return _Descent(
            point=jnp.where(accepted, now.point + now.step, now.point),
            gradient=jnp.where(accepted, gradient, now.gradient),
            largest=jnp.where(accepted, largest, now.largest),
            step=jnp.where(accepted, onward, back * now.step),
            history=history,
            rounds=now.rounds + 1,
        )

    # A first step of zero length takes the gradient at the start.
    zero = jnp.zeros(size)
    blank = ((zero, zero, jnp.zeros(())),) * _REMEMBERED
    first = _Descent(zero, zero, jnp.asarray(np.inf), zero, blank, jnp.zeros((), int))
    return lax.while_loop(
        lambda now: (now.largest >= GRADIENT_TOLERANCE) & (now.rounds < limit), attempt, first
    )


def _quasi_newton_step(gradient: Array, history: tuple[tuple[Array, Array, Scalar], ...]) -> Array:
    direction, shares = -gradient, []
    for step, change, weight in reversed(history):
        shares.append(weight * (step @ direction))
        direction -= shares[-1] * change
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        direction += (share - weight * (change @ direction)) * step
    return direction
