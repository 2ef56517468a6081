"""What the jobs need before they can time anything."""

import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

import sbt_jax
from sbt_jax.compute.workers import cores


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def machine() -> dict[str, Any]:
    first, *others = jax.local_devices()
    device = "CPU"
    if first.platform != "cpu":
        driver = " ".join(first.client.platform_version.split())
        device = f"{1 + len(others)} × {first.device_kind} ({driver})"
    return {
        "processor": _processor(),
        "cores": cores(),
        "platform": first.platform,
        "device": device,
        "system": platform.system(),
        "python": platform.python_version(),
        "jax": jax_version(),
        "sbt_jax": sbt_jax.__version__,
    }


def jax_version() -> str:
    return jax.__version__


def example(folder: str, small: bool) -> None:
    sbt_jax.example(folder, seed=0 if small else 1, small=small)  # as in the tests, and the manual


def replicates(projection: str, folders: list[str]) -> dict[str, Any]:
    """Writes the data of the first replicates, and returns what the adult model made of them."""
    run = sbt_jax.Run(projection)
    for replicate, folder in enumerate(folders):
        sbt_jax.replicate_data(run, replicate, folder)
    ours = run.arrays("projection").isel(replicate=slice(len(folders)))
    signals = {key: ours[f"decision_{key}"].to_numpy() for key in ("eta", "tro_slope")}
    return signals | {"years": ours["decision"].to_numpy()}
