"""Another form of natural mortality starts as a copy of this file.

Siler's form is a constant, plus a juvenile part that fades with age, plus a senescent part that
grows. It is written in m0, m10 and m30, so that the usual grid applies. It has no m4.
"""

import jax.numpy as jnp
from jax import Array

from sbt_jax import Biology

PARAMETERS = {
    "juvenile_fade": {  # a year
        "start": 0.3,
        "prior": {"distribution": "normal", "scale": "log", "mean": -1.2, "sd": 0.5},
    },
    "senescent_growth": {"start": 0.5, "bounds": [0.0, 3.0], "estimate": False},
}


def natural_mortality(biology: Biology, parameters: dict[str, Array]) -> Array:
    ages, adult = biology.ages, parameters["m10"]
    juvenile = (parameters["m0"] - adult) * jnp.exp(-parameters["juvenile_fade"] * ages)
    senescent = (parameters["m30"] - adult) * jnp.exp(
        parameters["senescent_growth"] * (ages - ages[-1])
    )
    return adult + juvenile + senescent
