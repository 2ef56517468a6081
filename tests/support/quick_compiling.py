"""For functions that a test calls only a few times, where compiling is nearly all of the cost."""

import jax

from sbt_jax.compute.xla_options import accepted_options


def quick_jit(function):
    options = accepted_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=options)
