"""What the jobs are run on, and at what size."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Stock:
    name: str
    data: Path
    parameters: Path  # where single calls are timed
    config: list[str] = field(default_factory=list)  # of the model
    sizes: dict[str, Any] = field(default_factory=dict)  # settings that later commands inherit
    few_cells: str = "h = [0.55, 0.63, 0.72, 0.8], m10 = [0.065, 0.085, 0.105]"
    replicates: int = 2000
    draws: int = 1000  # for each chain
    is_tiny: bool = False

    @property
    def arguments(self) -> list[Any]:
        """For `fit` and `grid`."""
        return [self.data, *(f"--config={own}" for own in [*self.config, json.dumps(self.sizes)])]


_TINY_SIZES = {
    "grid": {"axes": {"h": [0.63, 0.72], "m10": [0.065, 0.085]}, "draws": 200},
    "sample": {"warmup": 40},
    "diagnose": {"peels": 1, "profile_points": 2, "jitters": 1},
    "design": {"steps": 4, "batch": 10},
}


def real(shared: Path) -> Stock:
    optimum = shared / "reference" / "default" / "parameters.json"
    return Stock("the real data", shared / "data" / "ccsbt-2026", optimum)


def example(data: Path) -> Stock:
    return Stock("the simulated example stock", data, data / "true_parameters.json")


def tiny(data: Path) -> Stock:
    return Stock(
        "the small simulated stock, at a size too small for timing",
        data,
        data / "true_parameters.json",
        [str(data / "settings.toml")],
        _TINY_SIZES,
        few_cells="h = [0.63, 0.72]",
        replicates=20,
        draws=80,
        is_tiny=True,
    )
