"""What a map may be called. xarray hands an operand's name and unit on to what is made of it."""

from typing import Any

import numpy as np
import xarray as xr

from lildask.report.tables import display_unit

# Kelvin. The sky's typical pixel lies between these, and its square or its µK do not.
_BRIGHTNESS, _FAINTEST, _BRIGHTEST = ("K_CMB", "K_RJ"), 2e-8, 0.05


def describe(array: xr.DataArray, values: Any) -> tuple[str, float, str]:
    """The title, and the factor and name of the unit to show; blank where they may be untrue.

    `values` are some of the map's. Where operands disagree, xarray drops their names and those
    attributes. So a map of two others has no name, and one of a value and a σ has no role.
    """
    attrs = array.attrs
    unit = attrs.get("units", "")
    if array.dtype == bool:
        is_changed = attrs.get("role") != "mask"
    elif unit in _BRIGHTNESS:
        sizes = np.abs(values[values != 0])
        is_changed = bool(sizes.size) and not _FAINTEST < np.median(sizes) < _BRIGHTEST
    else:
        is_changed = array.name is None and not {"role", "sources"} & set(attrs)
    if is_changed:
        return "", 1, ""
    return "" if array.name is None else str(attrs.get("long_name", array.name)), *display_unit(
        unit
    )
