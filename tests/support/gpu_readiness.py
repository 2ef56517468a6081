"""Whether a program could run on a GPU, as far as that can be told without one."""

import re

import jax

from sbt_jax.compute.tracing import standard_jax

_ON_THE_HOST = (
    r"custom_call @(?:\w*callback|lapack)|stablehlo\.(?:infeed|outfeed|send|recv)|xla_cpu"
)


def assert_lowers_for_cuda(program):
    """With the arguments for which this process last compiled or loaded it."""
    packing, shapes, *_ = list(program._executables)[-1]
    arrays = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    buffers = len({buffer for buffer, _, _ in packing.leaves})
    with standard_jax():
        traced = program._traced(packing, arrays[:buffers], arrays[buffers:], tuned=False)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.findall(_ON_THE_HOST, text)
