"""A matrix product whose gradient has no transposed operand.

XLA hands such a product to a library, and from JAX 0.12 the kernel around it then falls apart.
"""

from jaxtyping import Array, Float

from sbt_jax.model.tuned.custom_gradient import with_gradient
from sbt_jax.model.tuned.gathers import is_inside_a_kernel
from sbt_jax.model.tuned.kernels import stored

Factors = tuple[Float[Array, "m k"], Float[Array, "k n"]]


def _plain(factors: Factors, _: None) -> Float[Array, "m n"]:
    return factors[0] @ factors[1]


def _backwards(factors: Factors, cotangent: Float[Array, "m n"]) -> Factors:
    left, right = stored((factors[0].T, factors[1].T))
    return stored((cotangent @ right, left @ cotangent))


_product = with_gradient(_plain, lambda factors, _: (_plain(factors, None), factors), _backwards)


def matmul(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    return _product((left, right), None) if is_inside_a_kernel() else left @ right
