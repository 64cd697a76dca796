"""Each channel's monopole and dipole: found from the maps, subtracted, and kept with a fit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array, MapLike
from lildask.compute import blocks
from lildask.compute.graph import afresh
from lildask.errors import LildaskError
from lildask.inputs.masks import mask_weights
from lildask.inputs.single_maps import as_map
from lildask.physics.bands import MIXED_UNITS, Band
from lildask.physics.model import Model
from lildask.physics.presets import choose_model
from lildask.resolution.degrade.datasets import degrade
from lildask.resolution.rebeam import channel_position
from lildask.separation.zero_levels.regression import COLUMNS, Regression
from lildask.sphere.nested import tiles

_AXES = ("x", "y", "z")
#: The dimension of a fit along which it keeps its zero levels.
_FITTED = "fitted_channel"
# The maps are averaged to this nside in their chunks, and further in one task.
_GATHERED_NSIDE = 64


def zero_levels(
    maps: xr.Dataset,
    *,
    model: Model | str | None = None,
    trusted: str | Sequence[str] = (),
    mask: MapLike | None = None,
) -> xr.Dataset:
    """Each channel's monopole and dipole, from the maps alone. Nothing is computed yet.

    Data cannot tell a zero level from a component's own monopole or dipole. So, by convention,
    the CMB has neither, the faintest sky of each foreground has no dipole, and that sky has a
    third of the emission of the lower quartile. Whatever is added to the maps' zero levels is
    added to the result. The errors include the convention's.

    Parameters
    ----------
    maps
        Intensity, in any frame, on the whole sky or a part of it.
    model
        As for `fit`. It says which foregrounds there are. Their spectra are measured.
    trusted
        Channels known to have no monopole and no dipole. They take the convention's place.
    mask
        Use only the pixels where this is above 0. The Galaxy need not be masked.

    Returns
    -------
    xarray.Dataset
        ``monopole`` along ``channel``, and ``dipole`` along ``channel`` and ``axis`` (x, y, z in
        the maps' frame), each with its ``_sigma``, in the maps' unit. ``chi2``, with ``dof``
        degrees of freedom, is that of maps with no zero levels at all.

    Examples
    --------
    >>> maps = lildask.simulate(64, monopole=True, dipole=True)
    >>> levels = lildask.zero_levels(maps).compute()
    >>> fit = lildask.fit(maps, zero_levels=levels)  # or zero_levels="fit"
    """
    schema.validate_maps(maps)
    _check_intensity(maps)
    bands, nside = schema.bands_of(maps), schema.nside_of(maps)
    chosen = choose_model(maps.attrs.get("model") if model is None else model)
    names = [trusted] if isinstance(trusted, str | int) else list(trusted)
    regression = Regression.of(
        chosen, bands, sorted({channel_position(bands, name) for name in names})
    )

    data = schema.chunk_by_patch(maps[["signal", "variance"]].transpose("channel", "pix"))
    if mask is not None:
        data["signal"] = data["signal"].where(xr.Variable("pix", mask_weights(mask, data) > 0))
    coarse = degrade(data, nside=min(nside, _GATHERED_NSIDE))
    # Under keys of their own, or dask would hold every chunk for the fit until these are known.
    arrays = afresh(coarse["signal"].data, coarse["variance"].data)
    found = blocks.in_one_task(
        "fit-zero-levels", regression, *arrays, shape=(len(bands), COLUMNS), dtype=float
    )
    variables = {
        **level_variables(found[:, :4], bands),
        **level_variables(found[:, 4:8], bands, suffix="_sigma"),
        "chi2": xr.Variable((), found[0, 8], {"units": "1", "long_name": "χ² of no zero levels"}),
        "dof": xr.Variable((), found[0, 9], {"units": "1", "long_name": "degrees of freedom"}),
    }
    origins = [maps] if mask is None else [maps, as_map(mask, "mask")]
    derived = schema.derived_attrs("zero_levels", nside, *origins)
    attrs = {key: derived[key] for key in ("kind", "lildask_version", "frame", "sources")}
    attrs["trusted"] = [bands[k].name for k in regression.trusted]
    coords = {"channel": maps["channel"].variable, "axis": schema.labels("axis", _AXES, "axis")}
    return xr.Dataset(variables, coords, attrs)


class Subtracted(NamedTuple):
    """Maps less their zero levels, the fit's variables for these, and its setting."""

    maps: xr.Dataset
    variables: dict[str, xr.Variable]
    record: str | dict[str, list[str]]


def subtract_levels(
    maps: xr.Dataset, setting: object, model: Model, mask: MapLike | None = None
) -> Subtracted:
    """`setting` is ``"fit"``, ``{"trusted": channels}``, or a Dataset like that of `zero_levels`.

    Both halves lose the same levels as the whole.
    """
    _check_intensity(maps)
    record: str | dict[str, list[str]]
    if isinstance(setting, xr.Dataset):
        levels, record = setting, "given"
    elif isinstance(setting, Mapping) and set(setting) == {"trusted"}:
        levels = zero_levels(maps, model=model, trusted=setting["trusted"], mask=mask)
        record = {"trusted": levels.attrs["trusted"]}
    elif isinstance(setting, str) and setting == "fit":
        levels, record = zero_levels(maps, model=model, mask=mask), "fit"
    else:
        raise LildaskError(
            '`zero_levels` must be "fit", {"trusted": [channels]}, or the result of '
            f"lildask.zero_levels, not {setting!r}."
        )
    schema.derived_attrs("maps", 1, maps, levels)  # a dipole is given in a frame
    bands = [band for band in schema.bands_of(maps) if model.uses(band)]
    values = _stacked(levels, bands)
    variables = level_variables(values, bands, dim=_FITTED)
    if "monopole_sigma" in levels:
        sigma = _stacked(levels, bands, "_sigma")
        variables.update(level_variables(sigma, bands, suffix="_sigma", dim=_FITTED))
    return Subtracted(_less(maps, bands, values), variables, record)


def as_fitted(fit: xr.Dataset, maps: xr.Dataset) -> xr.Dataset:
    """`maps` less the zero levels that `fit` took from them, if it took any."""
    if "monopole" not in fit or _FITTED not in fit["monopole"].dims:
        return maps
    levels, bands = fit[["monopole", "dipole"]], schema.bands_of(fit)
    if "pix" in levels.dims:  # as after where() on the whole fit
        levels = levels.max("pix")
    values = da.concatenate([levels["monopole"].data[:, None], levels["dipole"].data], axis=1)
    return _less(maps, bands, values)


def level_variables(
    levels: Any, bands: Sequence[Band], prefix: str = "", suffix: str = "", dim: str = "channel"
) -> dict[str, xr.Variable]:
    """(channel, 4) as a monopole and a dipole, named with ``true_`` or ``_sigma`` if given."""
    about = "standard deviation of the " if suffix else prefix.replace("_", " ")
    unit = "K_CMB" if all(band.unit == "K_CMB" for band in bands) else MIXED_UNITS
    parts = {"monopole": ((dim,), levels[:, 0]), "dipole": ((dim, "axis"), levels[:, 1:])}
    return {
        f"{prefix}{name}{suffix}": xr.Variable(
            dims, values, {"units": unit, "long_name": f"{about}{name}"}
        )
        for name, (dims, values) in parts.items()
    }


def with_offsets(sky: Any, levels: Any) -> Any:
    """A lazy (..., channel, pixel) plus each channel's monopole and dipole, (channel, 4)."""
    add = partial(_add_offsets, schema.nside_for(sky.shape[-1]))
    arrays = blocks.chunk_starts(sky), sky, da.asarray(levels).rechunk(-1)
    return blocks.per_chunk("add-zero-levels", add, *arrays, leading=sky.shape[:-1])


def _add_offsets(nside: int, start: Array, sky: Array, levels: Array) -> Array:
    result, levels = np.empty(sky.shape, np.float32), levels.astype(np.float32)
    for place, tile in tiles(nside, int(start[0]), sky.shape[-1]):
        z, cosine, azimuth = tile.angles()
        basis = np.stack([np.ones_like(z), cosine * np.cos(azimuth), cosine * np.sin(azimuth), z])
        np.add(sky[..., place], levels @ basis, out=result[..., place])
    return result


def _less(maps: xr.Dataset, bands: Sequence[Band], levels: Any) -> xr.Dataset:
    """`levels` are those of `bands`. The other channels are left as they are."""
    names = [band.name for band in bands]
    rows = [names.index(name) if name in names else len(names) for name in maps["channel"].values]
    padded = da.concatenate([-levels, np.zeros((1, 4))])[rows]
    skies = [name for name in ("signal", "split_signal") if name in maps]
    chunked = schema.chunk_by_patch(maps[skies].transpose(..., "channel", "pix"))
    return maps.assign(
        {
            name: sky.variable.copy(data=with_offsets(sky.data, padded))
            for name, sky in chunked.items()
        }
    )


def _stacked(levels: xr.Dataset, bands: Sequence[Band], suffix: str = "") -> Any:
    """Lazy (channel, 4) for `bands`. Without a dipole it is 0."""
    monopole, dipole, names = f"monopole{suffix}", f"dipole{suffix}", [band.name for band in bands]
    if monopole not in levels or levels[monopole].dims != ("channel",):
        raise LildaskError("Zero levels need a `monopole` along `channel`, as zero_levels gives.")
    known = levels["channel"].values.tolist()
    if missing := [name for name in names if name not in known]:
        raise LildaskError(f"These zero levels lack the channels {', '.join(missing)}.")
    own = levels.sel(channel=names)
    for name in own.keys() & {monopole, dipole}:
        if (unit := own[name].attrs.get("units", "K_CMB")) not in ("K_CMB", MIXED_UNITS):
            raise LildaskError(f"The `{name}` must be in K_CMB, as the maps are, not in {unit}.")
    vectors: Any = np.zeros((len(names), 3))
    if dipole in own:
        if dict(own[dipole].sizes) != {"channel": len(names), "axis": 3}:
            raise LildaskError("The `dipole` must lie along `channel` and `axis`: x, y and z.")
        vectors = own[dipole].transpose("channel", "axis").data
    return da.concatenate([own[monopole].data[:, None], vectors], axis=1).astype(float).rechunk(-1)


def _check_intensity(maps: xr.Dataset) -> None:
    if "stokes" in maps.coords:
        raise LildaskError(
            "Zero levels are for intensity. Q and U have no monopole or dipole that holds in "
            "every frame, so leave `zero_levels` out."
        )
