"""A flexible rule, for `sbt-jax design` to shape. As it stands it never changes the TAC.

Each decision changes the TAC by a drift, plus a response to each of five signals. A signal is the
log of a ratio, and its response is a broken line through 0. The parameters are the slopes of the
pieces, so bounds on their sign make every response run one way, which keeps it easy to read.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbt_jax import Observations

KNOTS = np.linspace(-1.0, 1.0, 11)  # beyond the last ones a response is flat
SIGNALS = ("cpue", "cpue_trend", "gene_tags", "close_kin", "tac_level")
PARAMETERS = {
    "drift": 0.0,
    **{name: np.zeros(len(KNOTS) - 1) for name in SIGNALS},
    "usual_tac": 20647.0,  # tonnes
    "largest_change": 3000.0,
}


def log_ratio(above: Array, below: Array) -> Array:
    """0 if either is. Zeros are kept out of the logarithm, or its slope would be NaN."""
    is_known = (above > 0) & (below > 0)
    return jnp.log(jnp.where(is_known, above, 1.0) / jnp.where(is_known, below, 1.0))


def mean(values: Array, weights: Array) -> Array:
    return jnp.sum(values * weights) / jnp.maximum(jnp.sum(weights), 1e-9)


def first(has_data: Array, count: int) -> Array:
    return has_data & (jnp.cumsum(has_data) <= count)


def last(has_data: Array, count: int) -> Array:
    return first(has_data[::-1], count)[::-1]


def signals(data: Observations, tac: Array, usual_tac: Array) -> dict[str, Array]:
    has_cpue, matches = data.cpue > 0, data.gene_tag_matches
    cpue = mean(data.cpue, last(has_cpue, 3))
    tags = [mean(data.gene_tag_estimate, matches * end(matches > 0, 4)) for end in (last, first)]
    # More adults give fewer pairs for each comparison.
    compared = data.pop_comparisons.sum(axis=1) + data.hsp_comparisons.sum(axis=1)
    pairs = data.pop_pairs + data.hsp_pairs.sum(axis=1)
    old, new = first(compared > 0, 12), last(compared > 0, 5)
    return {
        "cpue": log_ratio(cpue, mean(data.cpue, first(has_cpue, 50))),
        "cpue_trend": log_ratio(cpue, mean(data.cpue, last(has_cpue, 6) & ~last(has_cpue, 3))),
        "gene_tags": log_ratio(*tags),
        "close_kin": log_ratio(
            mean(compared, new) * mean(pairs, old), mean(compared, old) * mean(pairs, new)
        ),
        "tac_level": log_ratio(tac, usual_tac),
    }


def procedure(data: Observations, tac: Array, parameters: dict[str, Array]) -> dict[str, Array]:
    terms, change = signals(data, tac, parameters["usual_tac"]), parameters["drift"]
    for name in SIGNALS:
        pieces = jnp.clip(terms[name], KNOTS[:-1], KNOTS[1:]) - np.clip(0, KNOTS[:-1], KNOTS[1:])
        # A term named after another, with _response, is drawn against it in the report.
        terms[f"{name}_response"] = parameters[name] @ pieces
        change += terms[f"{name}_response"]
    limit = parameters["largest_change"]
    return terms | {"tac": jnp.maximum(tac + jnp.clip(tac * change, -limit, limit), 0.0)}
