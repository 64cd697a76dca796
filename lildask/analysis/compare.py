"""Differences between a fit and a truth, another fit, or a FITS map."""

import os
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs.masks import HIGH_LATITUDE, beyond_latitude, kept
from lildask.inputs.single_maps import MapLike, as_map, at_nside
from lildask.schema.multiscale import stated_window
from lildask.sphere.beams import convolve
from lildask.sphere.pixels import directions
from lildask.store.read import holds_store, open_store

_BEAM_ATTRS = ("fwhm_arcmin", "taper_ell")
#: A difference in b_ℓ that is not worth a transform.
_NEGLIGIBLE = 1e-4
#: Beyond this factor, undoing a beam would bring up the errors of the transforms.
_MOST_SHARPENING = 30.0


def residual_map(
    first: MapLike,
    second: MapLike,
    component: str = "cmb",
    *,
    nside: int | None = None,
    mask: MapLike | None = None,
    latitude: float = HIGH_LATITUDE,
    remove_dipole: bool = True,
    unit: str | None = None,
) -> xr.Dataset:
    """`first` minus `second`, lazily, with its statistics beyond a Galactic `latitude`.

    Parameters
    ----------
    first, second
        A fit, simulated maps with their truth, a store, a FITS map or a NESTED array. If both
        state a beam, as a simulated truth and a multiscale or rebeamed fit do, the sharper
        one is smoothed to the other's. A map that states none is taken as it is.
    component
        The variable to compare, where there is a choice.
    nside
        The default is the coarser map's.
    mask, latitude
        The statistics are of the pixels beyond `latitude` degrees that `mask` keeps.
    remove_dipole
        Fit a monopole and a dipole to those pixels, and remove them everywhere. Q and U have none.
    unit
        For a FITS file that states none.

    Returns
    -------
    xarray.Dataset
        ``residual`` over the whole sky; ``monopole`` and ``dipole``; and over the pixels that
        were fitted to, their ``count``, and the residual's ``rms`` and ``largest`` size.
    """
    difference = subtract(
        compared_map(first, component, unit), compared_map(second, component, unit), nside
    )
    nside, units = schema.nside_of(difference), difference.attrs["units"]
    values = difference.data
    used = beyond_latitude(difference, latitude) & kept(mask, difference)
    fitted = da.zeros(4)
    if remove_dipole and values.ndim == 1:
        starts = blocks.chunk_starts(values)
        normal = blocks.sum_chunks(
            "fit-dipole", partial(_normal, nside), starts, values, used, shape=(4, 5)
        )
        fitted = blocks.in_one_task("solve-dipole", _solve, normal, shape=(4,), dtype=float)
        everywhere = da.broadcast_to(fitted[:, None], (4, len(starts)), chunks=(4, 1))
        values = blocks.per_chunk(
            "remove-dipole", partial(_remove, nside), values, starts, everywhere
        )
    tally = blocks.per_chunk(
        "tally-residual", _tally, values, used, leading=(3,), chunks=1, dtype=float
    )
    count = tally[0].sum()
    some = da.where(count > 0, 1.0, np.nan)

    def labelled(dims: Any, data: Any, meaning: str, unit: str = units) -> xr.Variable:
        return xr.Variable(dims, data, {"units": unit, "long_name": meaning})

    variables = {
        "residual": labelled(difference.dims, values, f"{component} residual"),
        "monopole": labelled((), fitted[0], "monopole that was removed"),
        "dipole": labelled("axis", fitted[1:], "dipole that was removed, along x, y and z"),
        "rms": labelled((), da.sqrt(tally[1].sum() / (count * some)), "rms of the residual"),
        "largest": labelled((), tally[2].max() * some, "largest size of the residual"),
        "count": labelled((), count.astype(int), "values compared", "1"),
    }
    attrs = schema.derived_attrs("residual", nside, difference) | {"latitude": latitude}
    return blocks.as_results(xr.Dataset(variables, coords=difference.coords, attrs=attrs))


def compared_map(source: MapLike, name: str, unit: str | None = None) -> xr.DataArray:
    """`as_map`, where an amplitude that was fitted to channels of one beam states that beam."""
    if isinstance(source, str | os.PathLike) and holds_store(source):
        source = open_store(source)
    found = as_map(source, name, unit=unit)
    if not isinstance(source, xr.Dataset) or source.attrs.get("kind") != "fit":
        return found
    if "fwhm_arcmin" in found.attrs or not {"model", "bands"} <= source.attrs.keys():
        return found
    beams = {None if band.window else band.fwhm for band in schema.bands_of(source)}
    is_amplitude = any(c.name == name for c in schema.model_of(source).components)
    if is_amplitude and len(beams) == 1 and (fwhm := beams.pop()):
        return found.assign_attrs(fwhm_arcmin=fwhm)
    return found


def subtract(first: xr.DataArray, second: xr.DataArray, nside: int | None = None) -> xr.DataArray:
    """The difference where both have a value, at the wider beam and the coarser nside of the two.

    It is then degraded to `nside`.
    """
    units = common_units(first, second)
    if first.dims != second.dims:
        raise LildaskError("One map is of Q and U, and the other of intensity.")
    shared = min(schema.nside_of(first), schema.nside_of(second))
    attrs = schema.derived_attrs("residual", shared, first, second) | {"units": units}
    first, second = at_beam_of(first, second), at_beam_of(second, first)
    first, second = at_nside(first, shared), at_nside(second, shared)
    operands = first.data, second.data.rechunk(first.data.chunks)
    values = blocks.per_chunk("subtract", _difference, *operands, leading=first.shape[:-1])
    difference = xr.DataArray(values, dims=first.dims, coords=first.coords, attrs=attrs)
    return at_nside(difference, nside or shared)


def _difference(first: Any, second: Any) -> Any:
    wide = np.result_type(first, second, np.float32)
    return np.subtract(first, second, dtype=wide).astype(np.float32, copy=False)


def at_beam_of(array: xr.DataArray, other: xr.DataArray, *, sharpen: bool = False) -> xr.DataArray:
    """`array` with the beam of `other` wherever that is the wider, if both state theirs.

    With `sharpen`, which is for a map without noise, also where it is the narrower.
    """
    if not ("fwhm_arcmin" in array.attrs and "fwhm_arcmin" in other.attrs):
        return array
    lmax = 3 * schema.nside_of(array) - 1
    own, target = (stated_window(each.attrs, lmax) for each in (array, other))
    if sharpen and (target > _MOST_SHARPENING * own + _NEGLIGIBLE).any():
        raise LildaskError(
            f"The truth has a beam of {array.attrs['fwhm_arcmin']:.4g} arcmin, and lacks scales "
            f"that the fit keeps at {other.attrs['fwhm_arcmin']:.4g}. Fit with a wider `fwhm`."
        )
    target = np.minimum(target, own * (_MOST_SHARPENING if sharpen else 1))
    if np.abs(target - own).max() < _NEGLIGIBLE:
        return array
    ratio = np.divide(target, own, out=np.zeros_like(own), where=target > _NEGLIGIBLE**2)
    whole = blocks.in_one_task(
        "match-beam", _smoothed, array.data, ratio, shape=array.shape, dtype=np.float32
    )
    # It states no beam, so that it is not smoothed again.
    attrs = {key: value for key, value in array.attrs.items() if key not in _BEAM_ATTRS}
    values = blocks.split(whole, array.data.chunksize[-1])
    return xr.DataArray(values, array.coords, array.dims, array.name, attrs)


def _smoothed(values: Any, window: Any) -> Any:
    return convolve(np.atleast_2d(values), window).reshape(values.shape).astype(np.float32)


def common_units(*arrays: xr.DataArray) -> str:
    units = {array.attrs["units"] for array in arrays if "units" in array.attrs}
    if len(units) > 1:
        raise LildaskError(f"These maps are in different units: {' and '.join(sorted(units))}.")
    return str(units.pop()) if units else "unknown"


def dipole_templates(nside: int, first: int, count: int) -> Any:
    """1, x, y and z for a run of pixels."""
    return np.vstack([np.ones(count), directions(nside, np.arange(first, first + count)).T])


def _normal(nside: int, first: Any, values: Any, used: Any) -> Any:
    rows = np.vstack([dipole_templates(nside, first[0], values.size), values])
    rows = rows[:, used & ~np.isnan(values)]
    return rows[:4] @ rows.T


def _solve(normal: Any) -> Any:
    return np.linalg.lstsq(normal[:, :4], normal[:, 4], rcond=1e-10)[0]


def _remove(nside: int, values: Any, first: Any, fitted: Any) -> Any:
    templates = dipole_templates(nside, first[0], values.size)
    return (values - (fitted * templates).sum(axis=0)).astype(np.float32)


def _tally(values: Any, used: Any) -> Any:
    sizes = np.abs(values[used & ~np.isnan(values)], dtype=float)
    return np.array([[sizes.size], [np.sum(sizes**2)], [sizes.max(initial=0)]])
