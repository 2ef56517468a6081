"""A differentiable engine for the CCSBT's southern bluefin tuna operating model.

The names in `__init__.pyi`, and the figures of `sbt_jax.report`, are the whole public API. Each is
imported when it is first used, so that `import sbt_jax` does not wait for JAX.
"""

from typing import Any

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("sbt-jax")
    return _public(name)
