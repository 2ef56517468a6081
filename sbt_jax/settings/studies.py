"""The study files that ship with the package."""

from pathlib import Path

KINDS = ("conditioning", "projection")


def study_folder(kind: str) -> Path:
    """Inside the package when it was installed from a wheel, beside it in a checkout."""
    package = Path(__file__).parent.parent
    installed = package / "studies" / kind
    return installed if installed.is_dir() else package.parent / kind


def study_files() -> dict[str, Path]:
    return {path.stem: path for kind in KINDS for path in sorted(study_folder(kind).glob("*.toml"))}


def studies() -> dict[str, dict[str, str]]:
    """Each shipped study's kind, file and description (the first line of its file), by name."""
    return {
        name: {
            "kind": path.parent.name,
            "file": str(path),
            "description": path.read_text(encoding="utf-8").splitlines()[0].lstrip("# "),
        }
        for name, path in study_files().items()
    }
