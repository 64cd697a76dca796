"""The monopole of the cosmic infrared background, which Planck's HFI maps hold on purpose."""

import warnings

import numpy as np
import xarray as xr

from lildask import schema
from lildask.errors import LildaskWarning
from lildask.physics.bands import Band

#: What ``attrs["cib"]`` says of a channel.
LEFT_IN, SUBTRACTED = "left in", "subtracted"
# MJy/sr, by GHz (Planck 2018 results III).
_MONOPOLES = {100: 0.0030, 143: 0.0079, 217: 0.033, 353: 0.13, 545: 0.35, 857: 0.64}


def settle(maps: xr.Dataset, subtract: bool | None) -> xr.Dataset:
    """Subtract it, lazily and only once; or warn of it; or, for False, let it be."""
    if subtract is False:
        return maps
    state, bands = dict(maps.attrs.get("cib", {})), schema.bands_of(maps)
    if subtract is None:
        if holding := [band for band in bands if state.get(band.name) == LEFT_IN]:
            size = _monopole(holding[-1]) * 1e6
            _warn(
                f"HFI's 2015 and 2018 maps hold the CIB monopole: {size:,.0f} "
                f"µK_CMB in {holding[-1].name}. It will be fitted as dust. Pass --subtract-cib "
                "(subtract_cib = true) to remove it, or --no-subtract-cib (false) if it is gone."
            )
        return maps
    due = [
        band
        for band in bands
        if state.get(band.name) == LEFT_IN
        or (band.name not in state and band.name.startswith("planck"))
        if _monopole(band) and "stokes" not in maps.dims
    ]
    if not due:
        if SUBTRACTED not in state.values() and "stokes" not in maps.dims:
            _warn("`subtract_cib` has no effect: no channel is one of Planck's HFI bands.")
        return maps
    offsets = np.array([_monopole(band) if band in due else 0 for band in bands], dtype=np.float32)
    skies = {name: maps[name].variable for name in ("signal", "split_signal") if name in maps}
    less = {n: v.copy(data=(v - xr.Variable("channel", offsets)).data) for n, v in skies.items()}
    return maps.assign(less).assign_attrs(cib=state | {band.name: SUBTRACTED for band in due})


def _monopole(band: Band) -> float:
    """K_CMB, and 0 for a band that is not HFI's."""
    near = (mjy for ghz, mjy in _MONOPOLES.items() if abs(band.frequency / ghz - 1) < 0.1)
    return next(near, 0.0) * band.per_mjy


def _warn(text: str) -> None:
    warnings.warn(text, LildaskWarning, stacklevel=5)
