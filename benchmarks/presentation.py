"""A fit's report and the whole demo, against a cold fit. Each starts with an empty cache."""

from pathlib import Path
from typing import Any

from measuring import whole_process

LIMITS = {"report": 0.5, "demo": 6.0}  # in cold fits


def measure(data: Path, scratch: Path) -> dict[str, Any]:
    commands = {
        "fit": ["fit", data, "--out", scratch / "reported-fit"],
        "report": ["report", scratch / "reported-fit"],
        "demo": ["demo", "--out", scratch / "demo"],
    }
    seconds = {
        name: whole_process(scratch / f"empty-cache-of-{name}", *arguments).seconds
        for name, arguments in commands.items()
    }
    return {
        f"{name}_against_a_cold_fit": {
            "seconds": round(seconds[name], 1),
            "cold_fit_seconds": round(seconds["fit"], 1),
            "times_as_long": round(seconds[name] / seconds["fit"], 2),
            "limit": limit,
        }
        for name, limit in LIMITS.items()
    }
