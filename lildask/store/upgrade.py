"""What older stores do not state, filled in when they are opened. No other file guesses at it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Floats
from lildask.errors import LildaskError, LildaskWarning
from lildask.physics.instruments import find_band
from lildask.schema import noise
from lildask.schema.noise import History
from lildask.sphere.beams import gaussian_window
from lildask.sphere.correlation import NoiseSpectrum


def upgraded(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with the attributes and coordinates of a new one. Its values are untouched."""
    if "pix" not in dataset.dims:
        return dataset
    if dataset.attrs["format_version"] == 1:
        dataset = _with_unsmoothed_truth(dataset)
    if "signal" in dataset and "channel" in dataset.dims:
        dataset = _with_channel_coordinates(dataset)
    # Not by the version: a store of format 1 may have been written again in format 2.
    if noise.KEY not in dataset.attrs:
        histories = [_guess_history(dataset, name) for name in noise.channel_names(dataset)]
        if any(history.to_dict() for history in histories):
            dataset = noise.with_histories(dataset, histories)
    return noise.with_beam(dataset) if dataset.attrs.get("kind") == "fit" else dataset


def _with_unsmoothed_truth(maps: xr.Dataset) -> xr.Dataset:
    """Format 1 stated a beam only on the CMB's truth. The others had none."""
    truths = {
        name: array.assign_attrs({"fwhm_arcmin": 0.0} | array.attrs)
        for name, array in maps.items()
        if str(name).startswith("true_") and "channel" not in array.dims
    }
    return maps.assign(truths)


def _with_channel_coordinates(maps: xr.Dataset) -> xr.Dataset:
    """The first stores of maps have each channel's frequency and beam only in `bands`."""
    known = {band["name"] for band in maps.attrs.get("bands", ())}
    if {"frequency", "fwhm"} & maps.variables.keys() or not known >= set(maps["channel"].values):
        return maps
    return schema.with_bands(maps, schema.bands_of(maps)).assign_attrs(bands=maps.attrs["bands"])


def _guess_history(data: xr.Dataset, name: str) -> History:
    """Format 1 kept a channel's new beam, but neither its old one nor its noise's correlation."""
    attrs = data.attrs
    nside = attrs.get("degraded_from") or attrs.get("nside") or schema.nside_of(data)
    files = {row["band"]: row["nside"] for row in attrs.get("channels", ())}
    if change := attrs.get("rebeam", {}).get(name):
        # A fit does not say that its maps were degraded, but it lists their files.
        finest = max([nside, *files.values()])
        if "degraded_from" in attrs or finest > nside:
            warnings.warn(
                "An earlier lildask rebeamed and degraded these data. If it did so in that order, "
                "it took smoothed noise as white, and their errors are too small. Make them again "
                "from the original maps.",
                LildaskWarning,
                stacklevel=2,
            )
        lmax = min(change["lmax"] or 3 * finest, 3 * finest - 1)
        window = _guess_window(attrs, name, change["fwhm"], lmax)
        return History(lmax=lmax, spectrum=NoiseSpectrum.of(finest, window**2))
    if name in attrs.get("simulation", {}).get("coarse", ()):
        return History(observed_nside=nside // 2)
    return History(observed_nside=files[name] if files.get(name, nside) < nside else None)


def _guess_window(attrs: Mapping[str, Any], name: str, new: float, lmax: int) -> Floats:
    if attrs.get("simulation", {}).get("beams") is False:
        return gaussian_window(new, lmax)
    try:
        old, source = find_band(name).fwhm or 0.0, "that of its instrument"
    except LildaskError:
        old, source = 0.0, "for want of a better"
    warnings.warn(
        f"These maps were rebeamed by a lildask that did not record the old beam of {name}. To "
        f"tell how its noise is correlated, it is taken as {old:g}′, {source}. Rebeam the "
        "original maps again to be sure.",
        LildaskWarning,
        stacklevel=2,
    )
    change = np.maximum(gaussian_window(np.sqrt(abs(new**2 - old**2)), lmax), 1e-30)
    return change if new >= old else np.minimum(1 / change, 1e3)
