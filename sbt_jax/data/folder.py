"""Reading and writing a folder of inputs."""

from pathlib import Path

import pandas as pd

from sbt_jax.data.tables import Tables
from sbt_jax.settings import Settings

_NAMES = (
    "mean_length sd_length catch catch_UA scenarios_LL1 scenarios_surface length_freq age_freq "
    "cpue GTs POPs HSPs trolling_index aerial_survey aerial_cov tag_releases tag_recaptures "
    "tag_reporting tag_shedding"
)


def read_tables(folder: Path, settings: Settings) -> Tables:
    """Every input in `folder`, or an `InputError` that lists all their problems."""
    frames, files = {}, {}
    for name in _NAMES.split():
        path = folder / f"{name}.csv"
        if name == "length_freq" and (folder / "lf_assessment.csv").exists():
            path = folder / "lf_assessment.csv"
        if path.exists():
            frame = pd.read_csv(path, float_precision="round_trip").fillna(0.0)
            frame.columns = [int(c) if c.isdigit() else c for c in frame.columns]
            if name == "POPs":
                frame = frame.groupby(list(frame.columns[:4]), as_index=False).sum()
            if name == "mean_length":
                frame = frame.sort_values(["Year", "Season"])
            if name == "cpue" and "CV" not in frame:
                frame["CV"] = 0.0
            frames[name], files[name] = frame.set_axis(frame.index + 2), path.name
    return Tables(frames, files)


def write_tables(tables: Tables, folder: Path) -> None:
    """Writes clean CSV files from which `read_tables` gets the very same numbers."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in tables.frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
