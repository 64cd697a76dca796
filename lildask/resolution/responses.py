"""Each channel's response to the sky, and the spectrum of its noise.

As in any HEALPix map, the window of the maps' own pixels is left in the sky, and counted in no
beam. A channel that was degraded to them has that window too, and so needs no more.
"""

from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Floats
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.schema.noise import History, band_beam, histories_of
from lildask.sphere import beams, correlation


def beam_windows(maps: xr.Dataset, lmax: int) -> Floats:
    """Each channel's whole response to the sky, shaped (channel, ℓ).

    That is its beam, times the windows of the coarser pixels that it was upgraded from. It is 0
    past the end of a beam table, past a cut in ℓ, and past what those coarser pixels can hold.
    """
    nside, spin = schema.nside_of(maps), 2 * ("stokes" in maps.dims)
    channels = zip(schema.bands_of(maps), histories_of(maps), strict=True)
    return np.array(
        [beam_of(band, lmax, spin) * grid_window(past, nside, lmax) for band, past in channels]
    )


def noise_shapes(maps: xr.Dataset, lmax: int) -> Floats:
    """Shaped (channel, ℓ), with N_ℓ = variance × 4π / npix × shape. White noise has 1."""
    nside = schema.nside_of(maps)
    return np.array([noise_shape(history, nside, lmax) for history in histories_of(maps)])


def observed_nsides(maps: xr.Dataset) -> list[int]:
    """The finest grid on which each channel's pixels differ."""
    nside = schema.nside_of(maps)
    return [min(history.observed_nside or nside, nside) for history in histories_of(maps)]


def beam_of(band: Band, lmax: int, spin: int) -> Floats:
    """b_ℓ, which is 0 past the end of a table."""
    return beams.stated_window(known_beam(band), lmax, spin)


def known_beam(band: Band) -> dict[str, Any]:
    """The attributes that state the beam of `band`, which must have one."""
    if not (attrs := band_beam(band)):
        raise LildaskError(f"The beam of {band.name} is not known. Set its `fwhm` or `beam`.")
    return attrs


def grid_window(history: History, nside: int, lmax: int) -> Floats:
    """The part of a channel's response that is not its beam."""
    last = lmax if history.lmax is None else history.lmax
    if history.observed_nside and history.observed_nside < nside:
        last = min(last, 3 * history.observed_nside - 1)
    # Averaging smooths the sky by the pixel's window, and repeating the averages does so again.
    return _repetition(history, nside, lmax) ** 2 * (np.arange(lmax + 1) <= last)


def noise_shape(history: History, nside: int, lmax: int) -> Floats:
    """One row of `noise_shapes`."""
    shape = _repetition(history, nside, lmax) ** 2
    if history.spectrum:
        shape *= correlation.averaged(history.spectrum, nside).shape(lmax)
    return shape


def _repetition(history: History, nside: int, lmax: int) -> Floats:
    if history.observed_nside and history.observed_nside < nside:
        return beams.pixel_window(history.observed_nside, lmax, within=nside)
    return np.ones(lmax + 1)
