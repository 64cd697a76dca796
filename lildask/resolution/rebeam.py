"""Bring channels to a common beam: section 4.2 of Khatri (2015)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array, Floats
from lildask.compute import blocks
from lildask.errors import LildaskError, unknown
from lildask.physics.bands import Band
from lildask.physics.model import nearest_band
from lildask.physics.units import parse_width
from lildask.resolution.responses import beam_of, grid_window, noise_shape
from lildask.schema import noise
from lildask.schema.noise import History
from lildask.sphere import beams
from lildask.sphere.correlation import NoiseSpectrum
from lildask.sphere.filter_variance import Filter
from lildask.sphere.pixels import BEYOND_ANY_SKY

#: Sharpening that multiplies some scale by more than this leaves only noise.
MOST_GAIN = 1000.0
_PAPER_FWHM, _PAPER_CUT, _PAPER_CUT_BANDS, _HFI_FROM = "5 arcmin", 2800, (100.0, 143.0), 95.0


def rebeam(
    maps: xr.Dataset,
    *,
    fwhm: str | None = None,
    channels: Sequence[str] | None = None,
    lmax: int | Mapping[str, int] | None = None,
    preset: str | None = None,
) -> xr.Dataset:
    """Smooth or sharpen channels to a Gaussian beam, lazily, one task for each whole map.

    The variances follow, and the result records how its noise is now correlated, for `degrade`,
    `fit` and a later `rebeam`. If two halves show another level of noise than the variances claim,
    that level is taken. Missing pixels stay missing. A channel that was upgraded from a coarser
    nside loses the windows of those pixels, so that all channels respond to the sky alike.

    Parameters
    ----------
    fwhm
        The new beam, such as ``"5 arcmin"``.
    channels
        Names, whole or the part after the slash. The default is all.
    lmax
        Cut all power above this multipole: one number, or one for each of some channels.
    preset
        ``"paper"``: HFI to 5′, 100 and 143 GHz cut at ℓ = 2800, and LFI left alone.
    """
    schema.validate_maps(maps)
    maps = schema.chunk_by_patch(
        maps.transpose("split", "stokes", "channel", "pix", missing_dims="ignore")
    )
    bands = list(schema.bands_of(maps))
    if preset is not None:
        if preset != "paper":
            raise unknown("preset", preset, ["paper"])
        if (fwhm, channels, lmax) != (None, None, None):
            raise LildaskError("The preset sets `fwhm`, `channels` and `lmax`: give it alone.")
        fwhm, channels, lmax = _PAPER_FWHM, *_paper_channels(bands)
    if fwhm is None:
        raise LildaskError('Give the new beam, like fwhm="5 arcmin", or preset="paper".')
    target = parse_width(fwhm)
    chosen = (
        range(len(bands)) if channels is None else [_position(bands, name) for name in channels]
    )
    if isinstance(lmax, Mapping):
        cuts = {_position(bands, name): cut for name, cut in lmax.items()}
    else:
        cuts = {} if lmax is None else dict.fromkeys(chosen, lmax)

    return _rebeamed(maps, target, {k: cuts.get(k) for k in chosen})


def _rebeamed(maps: xr.Dataset, target: float, cuts: Mapping[int, int | None]) -> xr.Dataset:
    """`cuts` has an entry for the position of each channel to change."""
    bands, histories = list(schema.bands_of(maps)), noise.histories_of(maps)
    nside, spin = schema.nside_of(maps), 2 * ("stokes" in maps.dims)
    record, changed = dict(maps.attrs.get("rebeam", {})), {}
    for k, cut in cuts.items():
        window = _window(bands[k], histories[k], target, cut, nside, spin)
        if window is not None:
            shape = noise_shape(histories[k], nside, len(window) - 1)
            changed[k] = Filter(window, shape, nside, spin)
            spectrum = NoiseSpectrum.of(nside, shape * window**2)
            histories[k] = History(None, len(window) - 1, histories[k].knee, spectrum)
            record[bands[k].name] = {"fwhm": target, "lmax": cut}
        bands[k] = replace(bands[k], fwhm=target, window=())
    # The foregrounds' truth in each channel was that of the old beams.
    result = maps.drop_vars("true_foreground", errors="ignore")
    if changed:
        result = blocks.as_results(result.assign(filtered_maps(maps, changed)))
    return noise.with_histories(schema.with_bands(result, bands), histories).assign_attrs(
        rebeam=record
    )


def _paper_channels(bands: Sequence[Band]) -> tuple[list[str], dict[str, int]]:
    hfi = [band for band in bands if band.frequency >= _HFI_FROM]
    if not hfi:
        raise LildaskError(
            "The paper's preset changes channels of 100 GHz and up, and there are none."
        )
    cut = (nearest_band(hfi, frequency) for frequency in _PAPER_CUT_BANDS)
    return [band.name for band in hfi], {hfi[k].name: _PAPER_CUT for k in cut if k is not None}


def _position(bands: Sequence[Band], name: str) -> int:
    wanted = str(name).strip().lower()
    for spelling in (str.lower, lambda text: text.lower().rpartition("/")[2]):
        matches = [k for k, band in enumerate(bands) if spelling(band.name) == wanted]
        if len(matches) == 1:
            return matches[0]
    raise unknown("channel", name, (band.name for band in bands))


def _window(
    band: Band, history: History, target: float, cut: int | None, nside: int, spin: int
) -> Floats | None:
    """The new response to the sky over the old, or None if there is nothing to do."""
    if cut is not None and cut < 2:
        raise LildaskError(f"`lmax` must be 2 or more, not {cut}.")
    grid = grid_window(history, nside, 3 * nside - 1)
    held = int(np.flatnonzero(grid)[-1])
    lmax = min(held, cut or held)
    old = beam_of(band, lmax, spin)
    if band.window:
        new = beams.gaussian_window(target, lmax, spin)
        # Q and U have nothing below ℓ = 2, where their tables often hold zeros.
        old[:spin] = old[spin]
        # Past the end of a table nothing is known, which matters if the new beam reaches it.
        window = np.divide(new, old, out=np.where(new < 1e-6, 0, np.inf), where=old > 0)
    else:
        excess = target**2 - (band.fwhm or 0.0) ** 2
        if abs(excess) <= 2e-5 * target**2 and lmax == held and history.copies(nside) == 1:
            return None
        change = beams.gaussian_window(np.sqrt(abs(excess)), lmax, spin)
        window = np.maximum(change, 1e-30) ** np.sign(excess)
    window /= grid[: lmax + 1]
    if (beyond := np.flatnonzero(window > MOST_GAIN)).size:
        raise LildaskError(
            f"Taking {band.name} to {target:g}′ would multiply its noise by more than "
            f"{MOST_GAIN:g} from ℓ = {beyond[0]}, or outrun its beam table. "
            "Set `lmax` below that, choose a wider beam, or leave it out of `channels`."
        )
    return window[: max(np.flatnonzero(window)[-1], 2) + 1]


#: The halves overrule the variances where they differ by this many of their standard errors.
_SIGNIFICANT = 3.5
_WHOLE, _HALVES = ("signal", "variance", "qu_covariance"), ("split_signal", "split_variance")


def filtered_maps(maps: xr.Dataset, filters: Mapping[int, Filter]) -> dict[str, xr.Variable]:
    """The variables that change if the channel at each position goes through its filter.

    `maps` must be chunked by patch, and have its dimensions in the order of `schema.MAPS`.
    """
    old = {name: maps[name].data for name in (*_WHOLE, *_HALVES) if name in maps}
    sets = [[old[name] for name in _WHOLE if name in old]]
    if "split_signal" in old:
        variances = old.get("split_variance", [2 * old["variance"]] * 2)
        sets += [list(half) for half in zip(old["split_signal"], variances, strict=True)]
    else:
        old.pop("split_variance", None)
    # For each set of maps and each filtered channel: rows of signal, variance and covariance.
    new = [[_filtered(given, k, filters[k]) for k in filters] for given in sets]
    like = old["signal"]
    rows = [da.stack([blocks.split(a, like.chunksize[-1]) for a in each], axis=1) for each in new]
    level = _levels(new[1:], list(filters.values()), like.numblocks[-1])
    result = {}
    for name, array in old.items():
        # The old chunks are held through the transforms only if some channel stays as it is.
        kept = array if len(filters) < array.shape[-2] else level
        merge = partial(_merge, name, array.shape[:-1], tuple(filters))
        own = rows[1:] if name in _HALVES else rows[:1]
        merged = blocks.per_chunk("rebeamed", merge, kept, level, *own, leading=array.shape[:-1])
        result[name] = schema.MAPS[name].wrap(merged)
    return result


def _levels(halves: list[list[Any]], filters: list[Filter], chunks: int) -> Any:
    """`_level` of each channel, shaped (stokes, channel, chunk). Without halves it is 1."""
    shape = (2 if filters[0].spin else 1, len(filters))
    if not halves:
        return da.ones((*shape, chunks), chunks=(*shape, 1))
    found = [
        blocks.in_one_task("noise-level", _level, *arguments, shape=shape[:1], dtype=float)
        for arguments in zip(*halves, filters, strict=True)
    ]
    level = da.stack(found, axis=1).rechunk(-1)[..., None]
    return da.broadcast_to(level, (*shape, chunks), chunks=(*shape, 1))


def _filtered(given: list[Any], channel: int, filter: Filter) -> Any:
    arrays = [array[..., channel, :] for array in given]
    shape = (5 if filter.spin else 2, arrays[0].shape[-1])
    return blocks.in_one_task("rebeam-map", _apply, filter, *arrays, shape=shape, dtype=np.float32)


def _apply(
    filter: Filter, signal: Array, variance: Array, covariance: Array | None = None
) -> Array:
    signal, noise = (np.atleast_2d(np.asarray(a, np.float32)) for a in (signal, variance))
    valid = ((np.abs(signal) < BEYOND_ANY_SKY) & (noise > 0) & (noise < BEYOND_ANY_SKY)).all(axis=0)
    if filter.spin:
        covariance = np.zeros_like(noise[0]) if covariance is None else covariance
        valid &= np.abs(covariance) < BEYOND_ANY_SKY
        noise = np.vstack([noise, covariance], dtype=np.float32)
    signal = signal if valid.all() else np.where(valid, signal, np.nan)
    return np.vstack(filter(signal, noise), dtype=np.float32)


def _level(first: Array, second: Array, filter: Filter) -> Array:
    """For each Stokes parameter, the noise that the halves' difference shows over that claimed.

    Real noise is not quite white, and the paper takes its level from the halves (section 4.2).
    They hold few modes after a wide beam, and are then believed only beyond their own scatter.
    """
    stokes, power = len(first) // 2, filter.shape * filter.window**2
    modes = 2 * np.arange(len(power)) + 1
    levels = np.ones(stokes)
    for row in range(stokes):
        ratios = (first[row] - second[row]) ** 2 / (first[stokes + row] + second[stokes + row])
        if count := np.count_nonzero(present := np.isfinite(ratios)):
            level = ratios[present].mean(dtype=float)
            scatter = np.sqrt(2 * (modes @ power**2) * ratios.size / count) / (modes @ power)
            if level > 0 and abs(np.log(level)) > _SIGNIFICANT * scatter:
                levels[row] = level
    return levels


def _merge(
    name: str,
    leading: tuple[int, ...],
    channels: tuple[int, ...],
    old: Array,
    level: Array,
    *new: Array,
) -> Array:
    """A chunk of the variable `name`, with its filtered `channels` replaced."""
    rows, stokes = np.array(new), len(level)
    if name == "qu_covariance":
        values = rows[:, -1] * np.sqrt(level.prod(axis=0))
    elif name.endswith("variance"):
        values = rows[:, stokes : 2 * stokes] * level
    else:
        values = rows[:, :stokes]
    merged = np.empty((*leading, rows.shape[-1]), dtype=np.float32)
    if len(channels) < leading[-1]:
        merged[:] = old
    merged[..., channels, :] = values.reshape(*leading[:-1], len(channels), -1)
    return merged
