"""A small empirical rule that the tests of designs share, with the settings that keep it cheap."""

RULE = """
import jax.numpy as jnp

PARAMETERS = {"base": 12000.0, "gains": [0.5, 0.5], "power": 1.0, "cliff": 0.0}

def procedure(data, tac, parameters):
    def level(values, weights):
        recent = weights * (data.years >= data.year - 5)
        return (values @ recent / recent.sum()) / (values @ weights / weights.sum())

    status = jnp.stack([
        level(data.cpue, data.cpue > 0), level(data.gene_tag_estimate, data.gene_tag_matches)
    ])
    signal = jnp.log(status) @ parameters["gains"]
    response = jnp.expm1(parameters["power"] * signal)
    advice = jnp.where(signal < parameters["cliff"] - 9, 0.0, parameters["base"] * (1 + response))
    return {"tac": advice, "signal": signal, "signal_response": response}
"""
SHORT = {"projection.final_year": 2040, "performance.limit": 0.45}


def rule(once):
    """As settings."""
    path = once("rule.py", lambda path: path.write_text(RULE))
    return SHORT | {"procedure.name": str(path)}
