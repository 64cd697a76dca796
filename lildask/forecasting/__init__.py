"""From a Galaxy and an instrument to the tensor-to-scalar ratio r, by Monte Carlo."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from lildask import schema
from lildask._version import __version__
from lildask.errors import LildaskError
from lildask.forecasting import planning, tasks
from lildask.inputs.single_maps import MapLike
from lildask.physics.model import Model
from lildask.schema.noise import knees_of
from lildask.store.location import PathLike
from lildask.store.read import open_store


def forecast(
    maps: xr.Dataset | None = None,
    *,
    model: Model | str | None = None,
    index_nside: Any = None,
    mask: MapLike | None = None,
    r: float | None = None,
    realizations: int | None = None,
    seed: int | None = None,
    marginalize: bool | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    bin_width: int | None = None,
    noise_simulations: int | None = None,
    knee: ArrayLike | None = None,
    knee_slope: ArrayLike | None = None,
    beamed: bool | None = None,
    instrument: str | None = None,
    nside: int | None = None,
    compare: Mapping[str, Mapping[str, Any]] | None = None,
) -> xr.Dataset:
    """Estimate r from many simulated skies, each fitted as real data would be. Lazy.

    Each realization draws a CMB and noise, brings the channels to the widest beam, fits them,
    takes the purified BB of the CMB, and estimates r. Call ``.compute()`` on the result, or
    `write` it, before reading more than one variable. A setting that is None is taken from the
    maps' run file, or else has its default.

    Parameters
    ----------
    maps
        Q and U. `signal` is the Galaxy alone, and `variance` the noise to draw. The bands' beams
        are applied here. Of a sky from `simulate`, the Galaxy is taken. With no maps, the
        simulated Galaxy is seen by `instrument`.
    model, index_nside
        As for `fit`. The default model is ``"dust-sync"``, with the dust's temperature fixed if
        there are under 8 channels.
    mask
        Weights from 0 to 1, which must rise smoothly from 0: see `apodize`. The default is the
        whole sky or, with no maps, a patch that suits the instrument.
    r
        Of the simulated CMB. The default is 0.
    realizations
        How many; 100 by default.
    seed
        A realization depends only on this (default 0) and its own number.
    marginalize
        Also fit the amplitude of a foreground residual that has the Galaxy's spectrum.
    lmin, lmax, bin_width
        The bins that r is estimated from. They are 10 wide, from ℓ = 2 (or 30, on under a quarter
        of the sky) to twice the nside, but no further than 260 or than the beam allows.
    noise_simulations
        The further skies, 40 by default, that give the noise bias and the covariance.
    knee, knee_slope
        1/f noise as in `simulate`, for maps whose variance is the white level. The default is
        what the maps record, or else their bands' preset.
    beamed
        True if `signal` is smoothed by the beams already. That is known of maps from `rebeam`
        and `simulate`.
    instrument, nside
        With no maps: ``"litebird"`` (the default, at nside 64) or ``"so-sat"`` (at 128).
    compare
        Several settings on the same skies, such as ``{"coarse": {"index_nside": 4}, "fine":
        {"index_nside": 16}}``. Each may change `model`, `index_nside`, `mask`, `r` and
        `marginalize`. The result gains a dimension ``setting``.

    Returns
    -------
    xarray.Dataset
        ``r`` and ``r_sigma`` along ``realization``, and the band powers ``bb``, ``bb_noise`` and
        ``bb_foreground``. docs/forecast.md has the rest.
    """
    given = {"model": model, "index_nside": index_nside, "mask": mask, "r": r, "seed": seed}
    given |= {"realizations": realizations, "marginalize": marginalize, "beamed": beamed}
    given |= {"lmin": lmin, "lmax": lmax, "bin_width": bin_width}
    given |= {"noise_simulations": noise_simulations}
    if maps is None:
        maps, patch = planning.simulated_galaxy(instrument or "litebird", nside, knee, knee_slope)
        given["mask"] = patch if mask is None else mask
    elif instrument is not None or nside is not None:
        raise LildaskError(
            "`instrument` and `nside` are for a forecast without maps. Give them to open_maps or "
            "from_arrays instead."
        )
    else:
        maps = planning.with_noise(maps, knee, knee_slope)
    if compare is None:
        compare = maps.attrs.get("forecast_settings", {}).get("compare")
    plans = planning.plan_all(maps, given, compare)
    results = [tasks.lazy_results(plan) for plan in plans.values()]
    settings = {name: plan.settings for name, plan in plans.items()}
    if compare is None:
        found, settings = results[0], settings[""]
    else:
        found = xr.concat(results, "setting", data_vars="all", coords="minimal", compat="override")
        found = found.assign_coords(setting=schema.labels("setting", list(plans), "setting"))
    attrs = {key: maps.attrs[key] for key in ("bands", "frame") if key in maps.attrs}
    attrs["sources"] = sorted({path for plan in plans.values() for path in plan.sources})
    attrs |= {"kind": "forecast", "lildask_version": __version__, "settings": settings}
    attrs |= {"format_version": schema.FORMAT_VERSION, "maps_nside": schema.nside_of(maps)}
    attrs["knees"] = [list(pair or (0.0, 0.0)) for pair in knees_of(maps)]
    attrs["identity"] = tokenize({name: plan.identity for name, plan in plans.items()})
    return found.assign_attrs(attrs)


def open_forecast(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open a forecast that `write` finished. An unfinished or damaged store is refused.

    `path` may be an fsspec URL, for which `storage_options` are passed to fsspec.
    """
    return open_store(path, "forecast", storage_options)
