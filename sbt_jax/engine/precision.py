"""The one thing that the engine asks of the user's JAX."""

import jax

from sbt_jax.errors import InputError


def require_float64() -> None:
    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "JAX is in 32 bits, which is too coarse for this model. Call "
            'jax.config.update("jax_enable_x64", True) at the start of your script, or set '
            "JAX_ENABLE_X64=1."
        )
