"""The Cape Town Procedure's control rule, from its four signals to a TAC."""

import jax
import jax.numpy as jnp

from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.projection.future.stand_ins import dead_band


def control_rule(signals: Scalars, tac: Scalar, rule: Scalars) -> Scalars:
    """Every term of the rule. `rule` holds the numbers of the `cape_town` settings."""
    rebuilt = jax.nn.sigmoid(2 * rule["sharpness"] * signals["eta"])

    def gain(source: str) -> Scalar:
        return rule[f"{source}_gain_below"] * (1 - rebuilt) + rule[f"{source}_gain_above"] * rebuilt

    def response(mean: Scalar, source: str) -> Scalar:
        """1 between the source's two thresholds, and a power of the ratio beyond either."""
        mean = jnp.where(mean > 0, mean, rule[f"{source}_low"])  # no data say nothing
        below = jnp.minimum(mean / rule[f"{source}_low"], 1.0) ** rule[f"{source}_power_low"]
        above = jnp.maximum(mean / rule[f"{source}_high"], 1.0) ** rule[f"{source}_power_high"]
        return below * above

    delta_cpue = gain("cpue") * (response(signals["cpue_mean"], "cpue") - 1)
    delta_ck = gain("kin") * (signals["tro_slope"] - rule["least_growth"] * (1 - rebuilt))
    delta_gt = response(signals["age2_mean"], "gene_tag")
    multiplier = (1 + delta_cpue + delta_ck) * delta_gt
    change = jnp.clip(tac * (multiplier - 1), -rule["largest_change"], rule["largest_change"])
    change = dead_band(change, rule["smallest_change"])
    return {
        "delta_gt": delta_gt,
        "delta_cpue": delta_cpue,
        "delta_ck": delta_ck,
        "multiplier": multiplier,
        "unlimited_tac": tac * multiplier,
        "tac": jnp.maximum(tac + change, 0.0),
    }
