"""The solver's public face: the fit of one block in memory, whatever the shape of its pixels."""

import math
from typing import Any

import xarray as xr

from lildask import schema
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.separation.fit import fit_coords
from lildask.separation.per_pixel import prepare_block
from lildask.settings import METHODS, OPTIONS, FitSettings, PresetName


def fit_block(
    block: xr.Dataset, model: Model | PresetName | None = None, **options: Any
) -> xr.Dataset:
    """Fit each pixel of one block now, in memory. It needs no HEALPix grid.

    This is the solver that `fit` maps over chunks, for use with `xarray.map_blocks` on any pixels.

    Parameters
    ----------
    block
        ``signal`` in K_CMB and its ``variance``, along ``channel`` and any other dimensions, such
        as ``y`` and ``x``. ``attrs["bands"]`` has a `Band` for each channel. It may hold the other
        variables of maps too: Q and U along ``stokes``, or halves.
    model
        A `Model` or a preset's name. The default is the block's own, or ``"lil"``.
    options
        Those of `fit` that concern one pixel at a time, such as ``select`` or ``covariance``.

    Returns
    -------
    xarray.Dataset
        The variables of `fit`, along the block's own dimensions.

    Examples
    --------
    >>> maps = lildask.simulate(64)
    >>> fit = xarray.map_blocks(lildask.fit_block, maps, template=lildask.fit(maps))
    """
    block = _with_plain_bands(block)
    schema.validate_block(block)
    settings = FitSettings.of(block, model=model, **options)
    _check_for_block(settings)
    fitter, attrs = prepare_block(block, settings)
    used = block[fitter.reads].sel(channel=[band["name"] for band in attrs["bands"]])
    grid = {dim: used.sizes[dim] for dim in schema.pixel_dims(used)}
    count, arrays = math.prod(grid.values()), {}
    for name, array in used.items():
        ordered = array.transpose(*schema.NOT_PIXELS, *grid, missing_dims="ignore")
        arrays[str(name)] = ordered.values.reshape(*ordered.shape[: array.ndim - len(grid)], count)
    found = fitter.fit(arrays) if count else {}
    coords = fit_coords(fitter, block)
    variables = {
        name: row.on_grid(found.get(name), coords, grid) for name, row in fitter.variables.items()
    }
    places = {name: own.variable for name, own in block.coords.items() if set(own.dims) <= {*grid}}
    return xr.Dataset(variables, places | coords, attrs)


def _with_plain_bands(block: xr.Dataset) -> xr.Dataset:
    """`block` with its bands as maps record them. Channels that have no names get the bands'."""
    schema.require_kind(block, "maps", ("signal", "variance"))
    given = block.attrs.get("bands")
    if not isinstance(given, list | tuple) or not all(isinstance(b, Band | dict) for b in given):
        raise LildaskError('A block needs attrs["bands"]: a lildask.Band for each channel.')
    bands = [band if isinstance(band, Band) else Band.from_dict(band) for band in given]
    if block.sizes.get("channel") == 0:
        block = _with_no_pixels(block, len(bands))
    if "channel" in block.indexes and block["channel"].dtype.kind in "OU":
        return block.assign_attrs(bands=[band.to_dict() for band in bands])
    if block.sizes.get("channel") != len(bands):
        raise LildaskError(
            f"The block has {len(bands)} bands, so it needs a dimension `channel` of that length."
        )
    return schema.with_bands(block, bands)


def _with_no_pixels(empty: xr.Dataset, channels: int) -> xr.Dataset:
    """xarray finds a result's variables from a block in which every dimension is empty."""
    sizes = {"split": 2, "stokes": 2, "channel": channels}
    widths = {dim: (0, size) for dim, size in sizes.items() if dim in empty.dims}
    block = empty.drop_vars(name for name in empty.coords if {*empty[name].dims} & {*sizes})
    block = block.pad(widths).assign_attrs(empty.attrs)
    return block.assign_coords(stokes=list(schema.STOKES)) if "stokes" in widths else block


def _check_for_block(settings: FitSettings) -> None:
    values = {name: getattr(settings, name) for name, own in OPTIONS.items() if own.needs_sky}
    names = [name for name, value in values.items() if value is not None and value is not False]
    if METHODS[settings.method].by_scale:
        names = [f"method {settings.method!r}"]
    if names:
        raise LildaskError(
            f"A block does not know where its pixels lie, so it takes no {names[0]}. "
            "Use lildask.fit, or leave that out of the arguments and the run file."
        )
