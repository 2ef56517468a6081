"""The label on a folder of simulated inputs, which follows them into runs and reports."""

from pathlib import Path

SIMULATED = "SIMULATED DATA"
PARTLY_SIMULATED = f"PARTLY {SIMULATED}"
_FILE = "README.txt"


def write_label(folder: Path, label: str, explanation: str = "") -> None:
    (folder / _FILE).write_text(f"{label}. {explanation}".strip() + "\n", encoding="utf-8")


def read_label(folder: Path) -> str:
    """The label that the folder's README starts with, or nothing."""
    try:
        with (folder / _FILE).open(encoding="utf-8-sig", errors="replace") as file:
            start = file.read(len(PARTLY_SIMULATED))
    except OSError:
        return ""
    return next((label for label in (SIMULATED, PARTLY_SIMULATED) if start.startswith(label)), "")
