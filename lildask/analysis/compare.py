"""Differences between a fit and a truth, another fit, or a FITS map."""

import warnings
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import MapLike, MaskLike
from lildask.analysis.beams import at_beam_of
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning
from lildask.inputs.masks import HIGH_LATITUDE, beyond_latitude, kept
from lildask.inputs.single_maps import as_map, at_nside
from lildask.schema.noise import UNEQUAL_BEAMS
from lildask.sphere.beams import BEAM_ATTRS, beam_name, stated_window, states_beam
from lildask.sphere.pixels import directions

# A beam matters to a comparison if it passes less than this at ℓ = 2 nside.
_RESOLVED = 0.9


def residual_map(
    first: MapLike | xr.Dataset,
    second: MapLike | xr.Dataset,
    component: str = "cmb",
    *,
    nside: int | None = None,
    mask: MaskLike | None = None,
    latitude: float = HIGH_LATITUDE,
    remove_dipole: bool = True,
    unit: str | None = None,
) -> xr.Dataset:
    """`first` minus `second`, lazily, with its statistics beyond a Galactic `latitude`.

    Parameters
    ----------
    first, second
        A fit, simulated maps with their truth, a store, a FITS map or a NESTED array. If both
        state a beam, the sharper one is smoothed to the other's. A map that states none is taken
        as it is, with a warning if it is a fit or a file and the other's beam is wide.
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
    if not 0 <= latitude <= 90:
        raise LildaskError(f"`latitude` must be from 0 to 90 degrees, not {latitude!r}.")
    sources = [first, second]
    maps = [as_map(source, component, unit=unit) for source in sources]
    difference = subtract(maps[0], maps[1], nside)
    _warn_of_unknown_beam(maps, sources, schema.nside_of(difference))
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
    variables["residual"].attrs |= {k: v for k, v in difference.attrs.items() if k in BEAM_ATTRS}
    attrs = schema.derived_attrs("residual", nside, difference) | {"latitude": latitude}
    return blocks.as_results(xr.Dataset(variables, coords=difference.coords, attrs=attrs))


def _warn_of_unknown_beam(maps: list[xr.DataArray], sources: list[Any], nside: int) -> None:
    """Only the user knows what a bare array is, so that is taken at its word."""
    for stating, other, source in zip(maps, maps[::-1], sources[::-1], strict=True):
        is_wide = stated_window(stating.attrs, 2 * nside)[-1] < _RESOLVED
        if not is_wide or states_beam(other.attrs):
            continue
        if UNEQUAL_BEAMS in other.attrs:
            problem = "is a per-pixel fit of channels with unequal beams"
            cure = "Bring the channels to one beam with `rebeam` before that fit."
        elif isinstance(source, np.ndarray | da.Array | xr.DataArray):
            continue
        else:
            problem, cure = "states none", "State it, as in open_map(path, fwhm=...)."
        warnings.warn(
            f"One map has a beam ({beam_name(stating.attrs)}), and the other {problem}. Neither is "
            f"smoothed, so the residual includes any difference between their beams. {cure}",
            LildaskWarning,
            stacklevel=3,
        )


def subtract(first: xr.DataArray, second: xr.DataArray, nside: int | None = None) -> xr.DataArray:
    """The difference where both have a value, at the wider beam and the coarser nside of the two.

    It is then degraded to `nside`.
    """
    units = common_units(first, second)
    if first.dims != second.dims:
        raise LildaskError("One map is of Q and U, and the other of intensity.")
    shared = min(schema.nside_of(first), schema.nside_of(second))
    attrs = schema.derived_attrs("residual", shared, first, second) | {"units": units}
    matched = at_beam_of(first, second), at_beam_of(second, first)
    if states_beam(first.attrs) and states_beam(second.attrs):
        # The one that was smoothed states no beam, which leaves the wider.
        attrs |= {k: each.attrs[k] for each in matched for k in BEAM_ATTRS if k in each.attrs}
    first, second = matched
    first, second = at_nside(first, shared), at_nside(second, shared)
    operands = first.data, second.data.rechunk(first.data.chunks)
    values = blocks.per_chunk("subtract", _difference, *operands, leading=first.shape[:-1])
    difference = xr.DataArray(values, dims=first.dims, coords=first.coords, attrs=attrs)
    return at_nside(difference, shared if nside is None else schema.check_nside(nside))


def _difference(first: Any, second: Any) -> Any:
    wide = np.result_type(first, second, np.float32)
    return np.subtract(first, second, dtype=wide).astype(np.float32, copy=False)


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
