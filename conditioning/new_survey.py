"""A data source of your own starts as a copy of this file.

It adds an index of age-1 fish, with its own catchability and extra variance. So that it runs as it
stands, it reads the troll series, which the default model leaves out. Name your own file instead.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from sbt_jax import StockSeries

# The file is in the data folder, and has a column Year. Rows after the last year are left out.
OBSERVATIONS = {"survey": {"file": "trolling_index.csv", "columns": ["Median", "SD"]}}

PARAMETERS = {
    "survey_q": {  # the index per million fish
        "start": 0.3,
        "prior": {"distribution": "flat", "scale": "log"},
    },
    "survey_tau": {
        "start": 0.3,
        "prior": {"distribution": "normal", "scale": "log", "mean": -1.2, "sd": 1.0},
    },
}
AGE = 1


def terms(stock: StockSeries, parameters: dict[str, Array], observations: dict) -> dict[str, Array]:
    survey = observations["survey"]
    expected = parameters["survey_q"] * stock.numbers[stock.index(survey["Year"]), AGE] / 1e6
    sd = jnp.sqrt(survey["SD"] ** 2 + parameters["survey_tau"] ** 2)
    return {"survey": -norm.logpdf(jnp.log(survey["Median"]), jnp.log(expected), sd)}
