"""The checked contents of an input folder, before any setting has been applied."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Tables:
    """One frame for each input that is present, under the name of its usual file.

    Frames have the documented column names, with numbered columns (ages, lengths, years) as
    increasing ints, and are sorted by their key columns. Keys are ints, Fishery being the fleet's
    number; every other cell is a finite float. An index year without a value has no row, and a
    missing CPUE CV is 0. Each frame's index is the row's number in its file.

    `lf_assessment` is held as `length_freq`, and `POPs_v1` as `POPs`. POP rows with equal keys are
    summed, and have the key Sex only if their file does: 1 for a female, 2 for a male, else 0. An
    HSP row has the earlier cohort first.
    """

    frames: Mapping[str, pd.DataFrame]
    files: Mapping[str, str] = field(default_factory=dict)  # where each frame was read from
    notes: tuple[str, ...] = ()  # what was done in reading that `check` should mention
    warnings: tuple[str, ...] = ()
    label: str = ""  # set if the folder says that its data are simulated
    extension: Any = None  # the user's addition to the model, which goes wherever its inputs do

    def __contains__(self, name: str) -> bool:
        return name in self.frames

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.frames[name]

    def file(self, name: str) -> str:
        return self.files.get(name, f"{name}.csv")

    def as_inputs(self) -> dict[str, pd.DataFrame]:
        """The frames in a form that can be read again: sexes are letters."""
        frames = dict(self.frames)
        if "POPs" in frames and "Sex" in (pops := frames["POPs"]):
            frames["POPs"] = pops.assign(Sex=["UFM"[int(code)] for code in pops["Sex"]])
        return frames

    def with_frames(self, frames: Mapping[str, pd.DataFrame]) -> "Tables":
        return replace(self, frames={**self.frames, **frames})


def sexes_together(pops: pd.DataFrame) -> pd.DataFrame:
    """POP rows summed over the adults' sexes, each under the number of the first of them."""
    if "Sex" not in pops:
        return pops
    keys, counts = ["Cohort", "CaptureYear", "CaptureCov", "CaptureSwitch"], ["NPOPS", "Comps"]
    summed = pops.assign(**pops.groupby(keys)[counts].transform("sum"))
    return summed.drop_duplicates(keys).drop(columns="Sex")


def numbered(frame: pd.DataFrame) -> list[int]:
    """The labels of a frame's numbered columns."""
    return [label for label in frame.columns if not isinstance(label, str)]
