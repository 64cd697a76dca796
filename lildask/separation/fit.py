"""Maps in, a lazy fit out."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask.compute.blocks import unpack
from lildask.errors import LildaskError
from lildask.physics.presets import choose_model
from lildask.resolution.rebeam import rebeam
from lildask.schema import patches
from lildask.schema.noise import with_noise_of
from lildask.separation.patches import kept_pixels, sources_of
from lildask.separation.per_pixel import BlockFitter, prepare
from lildask.separation.sources import can_search, with_sources_flagged
from lildask.separation.spanning import fit_in_rounds
from lildask.separation.zero_levels import subtract_levels
from lildask.settings import METHODS, FitSettings, takes


@takes(FitSettings)
def fit(maps: xr.Dataset, **options: Any) -> xr.Dataset:
    """Separate the components in every pixel (LIL, Khatri 2015). Nothing is computed yet.

    A setting that is not given is taken from the maps' run file, if that has it.

    Parameters
    ----------
    maps
        From `open_maps`, `from_arrays` or `simulate`. Channels that the model does not use are
        passed over.
    {options}

    Returns
    -------
    xarray.Dataset
        The variables of docs/reference/store-format.md, with the settings and provenance as
        attributes.

    Examples
    --------
    >>> maps = lildask.simulate(64, stokes="QU", instrument="litebird")
    >>> fit = lildask.fit(maps, model="dust-sync", index_nside="auto").compute()
    """
    schema.validate_maps(maps)
    settings = FitSettings.of(maps, **options)
    method = METHODS[settings.method]
    if settings.fwhm is not None and not method.by_scale:  # as a run file may have it
        maps = rebeam(maps, fwhm=settings.fwhm)
    maps, settings, levels = _less_zero_levels(maps, settings)
    sources, settings = _sources_to_flag(maps, settings)
    separate = _fit_needlets if method.by_scale else _fit_pixels
    result = separate(maps, settings).assign(levels)
    if sources is not None:
        result = with_sources_flagged(result, maps, sources, _kept(maps, settings))
    return patches.with_kept_maps(result)


def _fit_pixels(maps: xr.Dataset, settings: FitSettings) -> xr.Dataset:
    fitter, inputs, attrs = prepare(maps, settings)
    if fitter.local_patch(attrs["nside"]):
        fitted = da.map_blocks(
            partial(_fit_chunk, fitter, list(inputs)),
            *inputs.values(),
            name=f"fit_pixels-{tokenize(fitter, *inputs.values())}",
            dtype=object,  # each chunk is a dict of all the fit's variables
        )
    else:
        fitted = fit_in_rounds(fitter, inputs)
    coords = fit_coords(fitter, maps)
    variables = {
        name: row.wrap(unpack(fitted, name, row.leading_shape(coords), row.dtype))
        for name, row in fitter.variables.items()
    }
    result = xr.Dataset(variables | _kept_maps(fitter, inputs), coords, attrs)
    return with_noise_of(result, maps)


def _fit_chunk(fitter: BlockFitter, names: list[str], *arrays: Any) -> Any:
    return fitter.fit(dict(zip(names, arrays, strict=True)))


def _fit_needlets(maps: xr.Dataset, settings: FitSettings) -> xr.Dataset:
    from lildask.separation.multiscale import fit_multiscale

    return fit_multiscale(maps, settings)


def _less_zero_levels(
    maps: xr.Dataset, settings: FitSettings
) -> tuple[xr.Dataset, FitSettings, dict[str, xr.Variable]]:
    """The maps to fit, the settings as they are recorded, and the variables for the levels."""
    if settings.zero_levels is None:
        return maps, settings, {}
    model = choose_model(settings.model)
    found = subtract_levels(maps, settings.zero_levels, model, _kept(maps, settings))
    record: Any = found.record
    return found.maps, replace(settings, zero_levels=record), found.variables


def _sources_to_flag(maps: xr.Dataset, settings: FitSettings) -> tuple[Any, FitSettings]:
    """A catalogue, "find" or None; and the settings as they are recorded."""
    given = settings.sources
    if given is None and METHODS[settings.method].finds_sources:
        model = choose_model(settings.model)
        used = [band.name for band in schema.bands_of(maps) if model.uses(band)]
        given = "find" if used and can_search(maps.sel(channel=used)) else None
    if given is None:
        return None, settings
    if given is False or (isinstance(given, str) and given == "none"):
        return None, replace(settings, sources="none")
    if not isinstance(given, xr.Dataset | str | os.PathLike):
        raise LildaskError(f'`sources` must be "find", False or a catalogue, not {given!r}.')
    is_file = not isinstance(given, xr.Dataset) and given != "find"
    record = sources_of(given)[0] if is_file else "find" if isinstance(given, str) else "given"
    return given, replace(settings, sources=record)


def _kept(maps: xr.Dataset, settings: FitSettings) -> Any:
    return None if settings.mask is None else kept_pixels(settings.mask, maps)


def fit_coords(fitter: BlockFitter, maps: xr.Dataset) -> dict[Any, xr.Variable]:
    """Of the fit's dimensions other than its pixels."""
    stokes = {"stokes": maps["stokes"].variable} if "stokes" in maps.dims else {}
    return stokes | fitter.coords


def _kept_maps(fitter: BlockFitter, inputs: dict[str, Any]) -> dict[str, xr.Variable]:
    """The mask and the label maps, each behind a step of its own, which dask cannot fuse away."""
    rows = {name: patches.LABELS for name in fitter.partitions if isinstance(name, str)}
    if patches.MASK_NAME in inputs:
        rows[patches.MASK_NAME] = schema.MASK
    return {
        name: row.wrap(inputs[name].map_blocks(np.array, row.dtype, dtype=row.dtype, token="keep"))
        for name, row in rows.items()
    }
