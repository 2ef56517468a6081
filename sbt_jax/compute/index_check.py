"""Finding an index that JAX would clamp or wrap round, in a function that it has traced."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

IsWrong = Callable[[int, np.ndarray], np.ndarray]


def wrong_indices(closed: Any, is_wrong: IsWrong) -> Iterator[tuple[int, int, Any]]:
    """The axis's length, the position and the step, wherever `is_wrong(length, positions)` holds.

    Only indices that are known without the function's arguments can be seen.
    """
    return _walk(closed, [None] * len(closed.in_avals), is_wrong, [])


def _walk(closed: Any, arguments: Sequence, is_wrong: IsWrong, results: list) -> Iterator[tuple]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known.get(variable)

    for step in jaxpr.eqns:
        given, name = [read(variable) for variable in step.invars], step.primitive.name
        values: list = []
        if name == "jit":
            for length, position, _ in _walk(step.params["jaxpr"], given, is_wrong, values):
                yield length, position, step
        elif all(value is not None for value in given) and not step.effects:
            with jax.ensure_compile_time_eval():
                result = step.primitive.bind(*given, **step.primitive.get_bind_params(step.params))
            values = result if step.primitive.multiple_results else [result]
            # Every index passes through where(i < 0, i + length, i).
            if name == "select_n" and np.issubdtype(result.dtype, np.integer) and result.size:
                positions, lengths = np.ravel(given[1]), np.unique(np.subtract(given[2], given[1]))
                if len(lengths) == 1 and np.array_equal(np.ravel(given[0]), positions < 0):
                    for position in positions[is_wrong(int(lengths[0]), positions)][:1]:
                        yield int(lengths[0]), int(position), step
        known |= zip(step.outvars, values, strict=False)
    results += map(read, jaxpr.outvars)
