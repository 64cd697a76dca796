"""The tensor-to-scalar ratio r: measured on an observed sky, or forecast on simulated ones."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

from lildask._typing import Angle, MapLike, MaskLike
from lildask.errors import LildaskError, LildaskWarning
from lildask.forecasting import tasks
from lildask.forecasting.settings import ForecastSettings, checked_maps, compared, simulated_galaxy
from lildask.physics.model import Model
from lildask.settings import MethodName, PresetName
from lildask.store.location import PathLike
from lildask.store.read import open_store


def measure_r(
    maps: xr.Dataset,
    *,
    model: Model | PresetName | None = None,
    index_nside: "int | Literal['auto'] | MapLike | Mapping[str, int | MapLike] | None" = None,
    mask: "MaskLike | Literal[False] | None" = None,
    marginalize: bool | None = None,
    lensing: float | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    bin_width: int | None = None,
    noise_simulations: int | None = None,
    seed: int | None = None,
    splits: bool | None = None,
    noise_maps: ArrayLike | xr.Dataset | Sequence[xr.Dataset | PathLike] | None = None,
    knee: ArrayLike | None = None,
    knee_slope: ArrayLike | None = None,
    noise_spectrum: ArrayLike | PathLike | None = None,
    transfer: ArrayLike | PathLike | None = None,
    pixel_window: bool | None = None,
) -> xr.Dataset:
    """Measure r in observed Q and U, with its posterior and a test for leftover foreground. Lazy.

    The channels are brought to the widest beam and fitted, and r is estimated from the purified BB
    of the CMB, as for each sky of a `forecast`. Simulations about the fitted Galaxy give the
    covariance. Call ``.compute()`` on the result, or `write` it, before reading more than one
    variable. A setting that is None is taken from the maps' run file, or else has its default.

    Parameters
    ----------
    maps
        Q and U at their own beams, of nside 8 to 2048. Bands that state no beam have none.
    model, index_nside
        As for `fit`. The default model is ``"dust-sync"``, with the dust's temperature fixed if
        there are under 8 channels.
    mask
        Weights from 0 to 1, which must rise smoothly from 0: see `apodize`. The default is the
        whole sky.
    marginalize
        Also fit the amplitude of leftover foreground, whose spectrum the residuals give.
    lensing
        The share of lensing's BB that is in the maps: 1 by default, and less if they are delensed.
    lmin, lmax, bin_width
        The bins that r is estimated from. They are 10 wide, from ℓ = 2 (or 30, on under a quarter
        of the sky) to twice the nside, but no further than 260 or than the beam allows.
    noise_simulations, seed
        How many skies are simulated, from 10 to 2,000, and their seed. The defaults are 40 and 0.
    splits
        If the maps have two halves, their cross spectrum is used, which has no noise bias. With
        False, or with no halves, the simulations give that bias.
    noise_maps
        Your own draws of the noise, one for each simulation, which then give the noise bias too.
        They are maps like `maps`, or their stores, in a list; or an array in K_CMB and NESTED
        order, shaped (realization, stokes, channel, pix).
    knee, knee_slope
        1/f noise as in `simulate`, for maps whose variance is the white level. The default is
        what the maps record, or else their bands' preset.
    noise_spectrum
        In place of a knee, N_ℓ of Q and U in K_CMB², as the maps hold it. The variance then gives
        only the pattern of depth. It is an array from ℓ = 0, or a text file whose first column is
        ℓ, with values for all channels alike or for each.
    transfer
        The share of the sky's power that filtering has left at each ℓ, as such a table.
    pixel_window
        True if the pixels are averages, as a map maker's are, and False if they sample the sky at
        their centres, as simulated ones do. By default only lildask's own degrading is undone.

    Returns
    -------
    xarray.Dataset
        ``r``, which may be negative, with ``r_sigma``; the ``posterior`` and its 95% limit
        ``r_upper``; the band powers ``bb``; and ``leftover_significance``, above 3 of which r
        cannot be trusted. docs/methods/b-modes.md has the rest.
    """
    given = dict(locals())
    maps = checked_maps(given.pop("maps"), given)
    settings = ForecastSettings.of(maps, given | {"r": 0.0}).for_observed(maps)
    if noise_maps is None:
        noise_maps = maps.attrs.get("forecast_settings", {}).get("noise_maps")
    return tasks.lazy_measurement(maps, settings, noise_maps)


def forecast(
    maps: xr.Dataset | None = None,
    *,
    model: Model | PresetName | None = None,
    method: MethodName | None = None,
    index_nside: "int | Literal['auto'] | MapLike | Mapping[str, int | MapLike] | None" = None,
    mask: "MaskLike | Literal[False] | None" = None,
    r: float | None = None,
    realizations: int | None = None,
    seed: int | None = None,
    marginalize: bool | None = None,
    lensing: float | None = None,
    gain_error: ArrayLike | None = None,
    angle_error: "Angle | Sequence[Angle] | None" = None,
    lmin: int | None = None,
    lmax: int | None = None,
    bin_width: int | None = None,
    noise_simulations: int | None = None,
    knee: ArrayLike | None = None,
    knee_slope: ArrayLike | None = None,
    noise_spectrum: ArrayLike | PathLike | None = None,
    transfer: ArrayLike | PathLike | None = None,
    galaxy: str | None = None,
    beamed: bool | None = None,
    instrument: str | None = None,
    nside: int | None = None,
    compare: Mapping[str, Mapping[str, Any]] | None = None,
) -> xr.Dataset:
    """Estimate r from many simulated skies, each fitted as `measure_r` would fit it. Lazy.

    Each realization draws a CMB and noise on one Galaxy. Call ``.compute()`` on the result, or
    `write` it, before reading more than one variable. A setting that is None is taken from the
    maps' run file, or else has its default.

    Parameters
    ----------
    maps
        Q and U of nside 8 to 2048. `signal` is the Galaxy alone, and `variance` the noise to draw.
        The bands' beams are applied here. With no maps, `instrument` sees the simulated Galaxy.
    model, index_nside, mask, marginalize, lmin, lmax, bin_width, noise_simulations
        As for `measure_r`. With no maps, the default mask is one that suits the instrument.
    knee, knee_slope, noise_spectrum, transfer
        As for `measure_r`. The filter of `transfer` is applied here, to the sky alone.
    method
        As for `fit`.
    r
        Of the simulated CMB, from 0, the default, to 1000.
    realizations, seed
        How many, up to 100,000; 100 by default. Each depends only on the seed and its own number.
    lensing
        The share of lensing's BB that delensing leaves. The default is 1.
    gain_error, angle_error
        The σ of each channel's gain, such as 0.01, and of its polarization angle, such as
        ``"0.2 deg"``: one for all, or one a channel. Each realization draws new errors. The
        analysis does not know of them, so they show in the bias and the scatter of r, not in σ.
    galaxy
        The variable of `maps` that is the Galaxy. The default is ``signal``, which is refused if
        it holds noise; but of a whole sky from `simulate` it is ``true_foreground``.
    beamed
        True if the Galaxy is smoothed by the beams already. That is known of maps from `rebeam`
        and `simulate`.
    instrument, nside
        With no maps: ``"litebird"`` (the default, at nside 64) or ``"so-sat"`` (at 128).
    compare
        Several settings on the same skies, such as ``{"coarse": {"index_nside": 4}, "fine":
        {"index_nside": 16}}``. Each may change `model`, `method`, `index_nside`, `mask`, `r`,
        `marginalize`, `lensing` and the two errors. The result gains a dimension ``setting``.

    Returns
    -------
    xarray.Dataset
        ``r`` and ``r_sigma`` along ``realization``, and the band powers ``bb``, ``bb_noise`` and
        ``bb_foreground``. docs/methods/b-modes.md has the rest.
    """
    given = dict(locals())
    del given["maps"]
    if maps is None:
        maps, footprint = simulated_galaxy(instrument or "litebird", nside)
        given |= {"mask": footprint if mask is None else mask, "galaxy": galaxy or "signal"}
    elif instrument is not None or nside is not None:
        raise LildaskError(
            "`instrument` and `nside` are for a forecast without maps. Give them to open_maps or "
            "from_arrays instead."
        )
    maps = checked_maps(maps, given)
    if (
        {"simulation", "rebeam"} <= maps.attrs.keys()
        and "true_foreground" not in maps
        and not galaxy
    ):
        warnings.warn(
            "These maps were simulated and then rebeamed, so their Galaxy can no longer be told "
            "from their CMB and noise, and all of `signal` is taken as the Galaxy. Give the sky "
            "as `simulate` made it: the forecast brings it to one beam itself.",
            LildaskWarning,
            stacklevel=2,
        )
    if compare is None:
        compare = maps.attrs.get("forecast_settings", {}).get("compare")
    settings = compared(maps, given, {"": {}} if compare is None else compare)
    return tasks.lazy_forecast(maps, settings, compared=compare is not None)


def open_forecast(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open a forecast that `write` finished. An unfinished or damaged store is refused.

    `path` may be an fsspec URL, for which `storage_options` are passed to fsspec.
    """
    return open_store(path, "forecast", storage_options)


def open_measurement(
    path: PathLike, *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """`open_forecast` for the result of `measure_r`."""
    return open_store(path, "measurement", storage_options)
