"""For programs that a test runs only briefly, where compiling is nearly all of the cost.

Without LLVM's optimiser a program compiles in a quarter of the time, and runs 3 to 6 times slower.
"""

from unittest import mock

import jax
import pytest

from sbt_jax.compute.xla_options import accepted_options

_UNOPTIMISED = {"xla_backend_optimization_level": 0}

# Marks a test whose model or procedure is its own. What it compiles goes into the shared cache, so
# it must take any program that others run at length from a fixture, as `small_posterior` is NUTS.
own_programs = pytest.mark.usefixtures("programs_compile_quickly")


def quick_jit(function):
    return jax.jit(function, compiler_options=accepted_options() | _UNOPTIMISED)


def compiling_quickly():
    """A context for each `Program` not yet compiled. A patch of our code would change its key."""
    as_asked = jax.stages.Lowered.compile

    def unoptimised(lowered, compiler_options=None, **others):
        return as_asked(lowered, (compiler_options or {}) | _UNOPTIMISED, **others)

    return mock.patch.object(jax.stages.Lowered, "compile", unoptimised)
