"""Growth and reproductive output of each sex, for the settings that tell the sexes apart."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import expit

from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError
from sbt_jax.settings.model import Sex

SEXES = {"female": 1, "male": 2}  # as the Sex column holds them; 0 is unknown
_LENGTH_POINTS = np.linspace(-1.98, 1.98, 15)  # in SDs, as for the sexes together


def lengths_of(
    frame: Frame, sex: str
) -> tuple[Float[ndarray, "year season age"], Float[ndarray, "season age"]]:
    """The mean and SD of one sex's length at age."""
    own: Sex = getattr(frame.settings.reproduction, sex)
    mean, sd = frame.mean_length, np.tile(frame.sd_length, (2, 1))
    if (curve := own.growth) is not None:
        age = frame.ages[None, :] + np.array([[0.0], [0.5]])
        length = np.maximum(-curve.linf * np.expm1(-curve.k * (age - curve.t0)), 1e-6)
        scale = np.reshape(frame.growth_scale, (-1, 1, 1))
        mean, sd = np.broadcast_to(scale * length, mean.shape), curve.cv * length
    return own.length_ratio * mean, own.length_ratio * sd


def output_by_sex(frame: Frame) -> dict[str, Float[ndarray, "year+1 age"]]:
    """φ of each sex, over the years and the one after them. Empty if the settings give only one."""
    options = frame.settings.reproduction
    if options.form == "by-sex":
        return {sex: _built_output(frame, sex) for sex in SEXES}
    if len(ogives := np.atleast_2d(options.ogive)) == len(SEXES):
        return {
            sex: np.tile(ogive, (len(frame.years) + 1, 1))
            for sex, ogive in zip(SEXES, ogives, strict=True)
        }
    return {}


def _built_output(frame: Frame, sex: str) -> Float[ndarray, "year+1 age"]:
    """Maturity × fecundity × share of days spawning, averaged over length at age."""
    own: Sex = getattr(frame.settings.reproduction, sex)
    mean, sd = lengths_of(frame, sex)
    length = np.maximum(mean[:, 1, :, None] + sd[1, :, None] * _LENGTH_POINTS, 1e-6)
    at_length = expit(np.log(19.0) * (length - own.l50) / (own.l95 - own.l50))
    at_length *= (length / own.l50) ** own.fecundity_power
    if own.spawning_share:
        at_length *= np.interp(length, *np.transpose(own.spawning_share))
    output = at_length @ np.exp(-0.5 * _LENGTH_POINTS**2)
    if not (output[:, -1] > 1e-6).all():
        raise InputError(
            f"Setting reproduction.{sex}: even the oldest fish, of {mean[:, 1, -1].min():.4g} cm, "
            "hardly breed. Are its growth and maturity in cm?"
        )
    return (output / output[:, -1:])[frame.output_years]
