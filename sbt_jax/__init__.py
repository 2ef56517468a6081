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
    "demo": "jobs.demo",
    "write_report": "report.page",
    "example": "jobs.example",
    "check": "jobs.check",
    "evaluate": "jobs.evaluate",
    "fit": "jobs.fit",
    "grid": "jobs.grid",
    "reweight": "jobs.reweight",
    "sample": "jobs.sample",
    "diagnose": "jobs.diagnose",
    "tac": "jobs.tac",
    "project": "jobs.project",
    "compare": "jobs.compare",
    "tune": "jobs.tune",
    "exceptional_circumstances": "jobs.exceptional",
    "replicate_data": "jobs.replicate_data",
    "projection_derivatives": "jobs.constant_catch",
    "solve_constant_tac": "jobs.constant_catch",
    "Observations": "projection.monitoring.observations",
    "close_kin_indices": "projection.monitoring.close_kin_indices",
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
