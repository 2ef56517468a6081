"""One rule, which the files beside this one repeat in ordinary Python, R and C.

It counts the POPs of new cohorts only. Older ones may have shares of a pair, from adults with only
a length, and a program's files round those.
"""

import jax.numpy as jnp

PARAMETERS = {"gain": 0.3}
STATE = {"index": 0.0}


def procedure(data, tac, parameters, state):
    is_future = data.years >= 2026
    has_cpue = is_future & (data.cpue > 0)
    cpue = jnp.sum(has_cpue * data.cpue) / jnp.maximum(jnp.sum(has_cpue), 1)
    matches = is_future * data.gene_tag_matches
    tagged = matches @ data.gene_tag_estimate / jnp.maximum(jnp.sum(matches), 1)
    pop = jnp.sum(data.pop_comparisons) / (1 + data.pop_pairs @ (data.cohorts >= 2022))
    hsp = jnp.sum(data.hsp_comparisons) / jnp.sum(data.hsp_pairs)
    index = cpue * tagged * pop * hsp
    ratio = jnp.where(state["index"] > 0, index / state["index"], 1.0)
    return {"tac": tac * ratio ** parameters["gain"], "ratio": ratio, "state": {"index": index}}
