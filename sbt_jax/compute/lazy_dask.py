"""Where Dask is installed, xarray imports it unasked, which adds half a second to a command."""

import sys
from typing import Any

_NAMES = ("dask", "distributed")


def hide_dask() -> None:
    absent: Any = None  # which makes `import` fail
    for name in _NAMES:
        sys.modules.setdefault(name, absent)


def reveal_dask() -> None:
    for name in _NAMES:
        if sys.modules.get(name, "") is None:
            del sys.modules[name]
