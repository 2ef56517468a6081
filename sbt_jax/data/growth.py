"""What follows from length at age: weights, age-length keys and cohort slicing."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy.special import ndtr

from sbt_jax.settings.model import LengthWeight

_STEP_CM = 0.5


def weight_at_age(
    mean_length: Float[ndarray, "year age"],
    sd_length: Float[ndarray, "age"],
    relations: Sequence[LengthWeight],
) -> Float[ndarray, "year age"]:
    """Mean weight in tonnes, summed in half-centimetre steps over four SDs each side."""
    mean_length, growth_of_year = np.unique(mean_length, axis=0, return_inverse=True)
    steps = np.ceil(8 * sd_length / _STEP_CM)
    step = np.arange(steps.max())
    upper = -4 + _STEP_CM * (step + 1) / sd_length[:, None]
    mass = np.diff(ndtr(upper), prepend=0.0) * (step < steps[:, None])
    length = (mean_length - 4 * sd_length)[:, :, None] + _STEP_CM * (step + 0.5)
    log_length = np.log(np.maximum(length, 1e-9))
    weight = np.zeros_like(mean_length)
    for i, relation in enumerate(sorted(relations, key=lambda r: r.above)):
        kilograms = relation.a * np.sum(mass * np.exp(relation.b * log_length), axis=2)
        weight = np.where((mean_length > relation.above) | (i == 0), kilograms / 1000, weight)
    return weight[growth_of_year]


def length_key(
    mean_length: Float[ndarray, "*year age"],
    sd_length: Float[ndarray, "age"],
    inner_edges: Sequence[float] | Float[ndarray, "edge"],
) -> Float[ndarray, "*year age bin"]:
    """The chance of each length bin at each age, the two end bins being open."""
    below = ndtr((np.asarray(inner_edges) - mean_length[..., None]) / sd_length[:, None])
    return np.diff(below, prepend=0.0, append=1.0)


def share_between(
    upper_edges: Float[ndarray, "cell"], cuts: Float[ndarray, "*row cut"]
) -> Float[ndarray, "*row cell cut+1"]:
    """The share of each of a file's length cells that lies between consecutive cuts."""
    width = upper_edges[1] - upper_edges[0] if len(upper_edges) > 1 else upper_edges[0]
    below = np.clip((cuts[..., None, :] - upper_edges[:, None]) / width + 1, 0, 1)
    return np.diff(below, prepend=0.0, append=1.0)


def slicing(
    upper_edges: Float[ndarray, "cell"], mean_length: Float[ndarray, "*row age"]
) -> Float[ndarray, "*row cell age"]:
    """Cohort slicing: the ages that each length cell is assigned to."""
    return share_between(upper_edges, (mean_length[..., :-1] + mean_length[..., 1:]) / 2)
