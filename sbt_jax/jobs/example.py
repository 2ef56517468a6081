"""`example`: the input folder of a simulated stock."""

from pathlib import Path

import numpy as np
import tomli_w

from sbt_jax.conditioning.results.stock_tables import trajectories, years_and_next
from sbt_jax.conditioning.setup.parameter_file import as_parameters
from sbt_jax.conditioning.simulation.example_design import FULL, REBUILDING, SMALL
from sbt_jax.conditioning.simulation.example_stock import true_stock
from sbt_jax.conditioning.simulation.observations import simulate
from sbt_jax.data.folder import Folder, write_tables
from sbt_jax.data.label import SIMULATED, write_label
from sbt_jax.errors import InputError
from sbt_jax.runs.files import as_json
from sbt_jax.settings.load import nested

_EXPLANATION = """\
sbt-jax made these files from a made-up stock that resembles southern bluefin tuna.
They are not CCSBT data, and say nothing of the real stock.

true_parameters.json holds the values they were drawn from, and truth.json the stock's history.
"""


def example(out: Folder, *, seed: int = 1, small: bool = False, rebuilding: bool = False) -> Path:
    """Writes the input folder of a simulated stock, and its true values.

    The small stock has fewer ages, years and fleets; fit it with the `settings.toml` beside it.
    The `rebuilding` stock is the demo's: it was fished down like the real one, and is recovering.
    """
    if small and rebuilding:
        raise InputError("--small and --rebuilding are two different stocks. Choose one.")
    design = SMALL if small else REBUILDING if rebuilding else FULL
    folder, rng = Path(out), np.random.default_rng(seed)
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{out}: exists and is not an empty folder. Choose another --out.")
    truth = true_stock(design, rng)
    tables = simulate(truth.problem, truth.description, rng)
    years = years_and_next(truth.problem)
    scalars = truth.description.scalars
    scalars["cpue_q"] /= tables["cpue"]["CPUE"].mean()  # q is relative to the series' mean
    history = trajectories(truth.description)
    files = {
        "true_parameters.json": as_json(as_parameters(truth.problem, truth.point, scalars)),
        "truth.json": as_json({k: dict(zip(years, v, strict=True)) for k, v in history.items()}),
    }
    if small:
        files["settings.toml"] = tomli_w.dumps(nested(design.config))
    write_tables(tables, folder)
    write_label(folder, SIMULATED, _EXPLANATION)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder
