"""A differentiable engine for the CCSBT's southern bluefin tuna operating model.

The names here, and the figures of `sbt_jax.report`, are the whole public API. Each is imported
when it is first used, so that `import sbt_jax` does not wait for JAX.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "InputError": "errors",
    "Run": "runs.run",
    "Settings": "settings",
    "load_settings": "settings",
    "studies": "settings.studies",
    "demo": "demonstration",
    "write_report": "report.page",
    "example": "conditioning.example",
    "check": "conditioning.checking",
    "evaluate": "conditioning.evaluation",
    "fit": "conditioning.fitting",
    "grid": "conditioning.grids",
    "reweight": "conditioning.grids",
    "sample": "conditioning.sampling",
    "diagnose": "conditioning.diagnostics.diagnosing",
    "tac": "projection.advice",
    "project": "projection.projecting",
    "compare": "projection.comparing",
    "tune": "projection.tuning",
    "exceptional_circumstances": "projection.exceptional",
    "replicate_data": "projection.replicate_data",
    "projection_derivatives": "projection.derivatives",
    "solve_constant_tac": "projection.constant_catch",
    "Observations": "projection.observations",
    "close_kin_indices": "projection.indices",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sbt-jax")
    if name not in _HOMES:
        raise AttributeError(f"module 'sbt_jax' has no attribute '{name}'")
    return getattr(import_module(f"sbt_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
