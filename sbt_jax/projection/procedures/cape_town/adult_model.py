"""The Cape Town Procedure's adult model: its dynamics, and its objective on close-kin data.

The vector θ holds ln R̄, then χ_init and each ζ, then each ξ. All but the first are in SDs of
their priors, so that their penalty is half a sum of squares.
"""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.setup.assembly import reproduction
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar
from sbt_jax.model.biology import Reproduction, numbers_per_recruit
from sbt_jax.model.kin import half_sibling_probability, parent_probability
from sbt_jax.model.season import grow_older
from sbt_jax.projection.monitoring.observations import Observations

Theta: TypeAlias = Float[Array, "1+2*cohort"]
ORDERS = (1, 2, 3, 4)  # of the series for ln(1 − p); real probabilities are near 1e-6
TINY = 1e-100  # keeps a cell without comparisons from giving 0/0


class AdultModel(eqx.Module):
    """Ages run from the youngest adult. Years run on past the newest cohort, to the decision."""

    output: Float[Array, "age"]
    senescence: Float[Array, "age"]  # how far Z has moved from the year's value to `z_oldest`
    # An adult's φ in two years, multiplied: below the plus group, that transposed, and in it.
    younger_output: Float[Array, "later age earlier"]
    younger_transposed: Float[Array, "later earlier age"]
    oldest_output: Float[Array, "later+1 earlier"]
    chi_loading: Float[Array, "year cohort"]
    epsilon_loading: Float[Array, "year+1 cohort"]
    prior_sd: Theta
    chi_mean: Scalar
    log_bias: Scalar
    z_min: Scalar
    z_max: Scalar
    z_oldest: Scalar
    hsp_detection: Scalar

    @property
    def cohorts(self) -> int:
        return self.chi_loading.shape[1]

    def drivers(self, theta: Theta) -> tuple[Array, Float[Array, "year+1"], Float[Array, "year"]]:
        """The first year's numbers at age, the recruits, and Z."""
        chi = self.chi_mean + self.chi_loading @ theta[1 : 1 + self.cohorts]
        z = self.z_min + (self.z_max - self.z_min) * jax.nn.sigmoid(chi)
        epsilon = self.epsilon_loading @ theta[1 + self.cohorts :]
        recruits = jnp.exp(theta[0] + epsilon - self.log_bias)
        return recruits[0] * numbers_per_recruit(self.z_at_age(z[:1])[0]), recruits, z

    def z_at_age(self, z: Float[Array, "year"]) -> Float[Array, "year age"]:
        return z[:, None] + self.senescence[None, :] * (self.z_oldest - z[:, None])

    def numbers(self, theta: Theta) -> Float[Array, "year age"]:
        def year(numbers: Array, this: tuple[Array, Array]) -> tuple[Array, Array]:
            return grow_older(numbers * this[0], this[1]), numbers

        first, recruits, z = self.drivers(theta)
        return lax.scan(year, first, (jnp.exp(-self.z_at_age(z)), recruits[1:]))[1]

    def tro(self, theta: Theta) -> Float[Array, "year"]:
        return self.numbers(theta) @ self.output

    def kin(self, theta: Theta) -> tuple[Float[Array, "cohort"], Float[Array, "later earlier"]]:
        """TRO, and the chance of a half-sibling pair, which means something below the diagonal."""
        numbers, z = self.numbers(theta)[: self.cohorts], self.drivers(theta)[2][: self.cohorts]
        tro = numbers @ self.output
        relative = self.output[None, :] / tro[:, None]
        chance = half_sibling_probability(numbers * relative, -self.z_at_age(z), relative)
        return tro, self.hsp_detection * jnp.tril(chance.T, -1)


class KinTotals(eqx.Module):
    """All that the likelihood needs of the close-kin data."""

    pop_pairs: Float[Array, "cohort"]
    pop_moments: Float[Array, "order cohort"]  # Σ failures·(2φ)ᵏ/k
    hsp_pairs: Float[Array, "later earlier"]
    hsp_failures: Float[Array, "later earlier"]

    @classmethod
    def of(cls, model: AdultModel, data: Observations) -> "KinTotals":
        comparisons = data.pop_comparisons[:, -len(model.output) :]
        chance = parent_probability(model.output, jnp.ones(()))
        # Pairs are a millionth of the comparisons, so the ages that they leave hardly matter.
        found_share = data.pop_pairs / (comparisons @ chance + TINY)
        moments = [
            (comparisons @ chance**k - found_share * (comparisons @ chance ** (k + 1))) / k
            for k in ORDERS
        ]
        failures = data.hsp_comparisons - data.hsp_pairs
        return cls(data.pop_pairs, jnp.stack(moments), data.hsp_pairs, failures)

    @property
    def pairs(self) -> Scalar:
        return jnp.sum(self.pop_pairs) + jnp.sum(self.hsp_pairs)


def objective(model: AdultModel, kin: KinTotals, theta: Theta) -> Scalar:
    """The binomial likelihoods and the penalties, as negative logs without their constants."""
    tro, p = model.kin(theta)
    pop = kin.pop_pairs * jnp.log(tro) + sum(kin.pop_moments[k - 1] / tro**k for k in ORDERS)
    hsp = kin.hsp_failures * sum(p**k / k for k in ORDERS) - kin.hsp_pairs * jnp.log(p + TINY)
    return jnp.sum(pop) + jnp.sum(hsp) + 0.5 * jnp.sum(theta[1:] ** 2)


def _last_output(output: Reproduction, psi: Scalar) -> Float[Array, "age"]:
    return output({"psi": psi})[-1]


_output_program = Program(_last_output, optimise=False)


def adult_output(frame: Frame) -> Float[np.ndarray, "age"]:
    """φ at every age: the user's, or the conditioning model's in its last year."""
    options = frame.settings.adult_model
    if options.output:
        if len(options.output) != len(frame.ages) or options.output[-1] == 0:
            raise InputError(
                f"Setting adult_model.output: needs a value for each age from 0 to "
                f"{frame.ages[-1]}, the last of them above 0."
            )
        return np.array(options.output, float)
    output = reproduction(frame)
    return _output_program(output, options.psi) if isinstance(output, Reproduction) else output[-1]


def build_adult_model(frame: Frame, cohorts: int, years: int) -> AdultModel:
    options, oldest = frame.settings.adult_model, frame.ages[-1]
    if not options.youngest_age <= options.senescence_after < oldest:
        raise InputError(
            f"Setting adult_model.senescence_after: must be from {options.youngest_age} to "
            f"{oldest - 1}, as the oldest age in {frame.tables.file('mean_length')} is {oldest}."
        )
    ages, output = frame.ages[options.youngest_age :], adult_output(frame)[options.youngest_age :]
    since = np.arange(years + 1)[:, None] - np.arange(cohorts)[None, :]
    then = np.arange(len(ages))[None, :, None] - since[: cohorts + 1, None, :]
    is_first = np.arange(cohorts) == 0
    chi_sd = np.where(is_first, options.chi_init_sd, options.sigma_chi)
    innovation = options.sigma_r * np.where(is_first, 1.0, np.sqrt(1 - options.rho**2))
    shared = output[:, None] * output[np.clip(then, 0, len(ages) - 1)] * (then >= 0)
    younger = shared[:-1] * (ages < oldest)[None, :, None]
    arrays: dict[str, Any] = {
        "output": output,
        "senescence": np.maximum(ages - options.senescence_after, 0)
        / (oldest - options.senescence_after),
        "younger_output": younger,
        "younger_transposed": younger.swapaxes(1, 2).copy(),
        "oldest_output": shared[:, -1],
        "chi_loading": (since[:-1] >= 0) * chi_sd,
        "epsilon_loading": (since >= 0) * options.rho ** np.maximum(since, 0) * innovation,
        "prior_sd": np.concatenate([[1.0], chi_sd, np.full(cohorts, options.sigma_r)]),
        "chi_mean": options.chi_init_mean,
        "log_bias": options.sigma_r**2 / 2,
        "z_min": options.z_min,
        "z_max": options.z_max,
        "z_oldest": options.z_oldest,
        "hsp_detection": options.hsp_q * frame.settings.close_kin.hsp_retention,
    }
    return AdultModel(**arrays)
