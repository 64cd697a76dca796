"""Bring channels to a common beam, as in section 4.2 of Khatri (2015), or any map to another."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Angle, Array, Floats
from lildask.compute import blocks, workers
from lildask.errors import LildaskError, unknown, warn_from_task
from lildask.physics.bands import Band
from lildask.physics.model import nearest_band
from lildask.physics.units import parse_width
from lildask.resolution.responses import grid_window, known_beam, noise_shape
from lildask.schema import noise
from lildask.schema.noise import History
from lildask.sphere import beams
from lildask.sphere.correlation import NoiseSpectrum
from lildask.sphere.filter_variance import Filter
from lildask.sphere.pixels import BEYOND_ANY_SKY

#: Sharpening that multiplies some scale by more than this leaves only noise.
MOST_GAIN = 1000.0
# The halves overrule the variances where they differ by this many of their standard errors. A
# change by more than this share draws a warning: the variances are good to a few percent.
_SIGNIFICANT, _NOTABLE = 3.5, 0.05
# For each value of a map, at the peak of its task.
_BYTES = 45
_WHOLE, _HALVES = ("signal", "variance", "qu_covariance"), ("split_signal", "split_variance")
_PAPER_FWHM, _PAPER_CUT, _PAPER_CUT_BANDS, _HFI_FROM = "5 arcmin", 2800, (100.0, 143.0), 95.0


def rebeam(
    maps: xr.Dataset,
    *,
    fwhm: "Angle | None" = None,
    channels: str | Sequence[str] | None = None,
    lmax: int | Mapping[str, int] | None = None,
    preset: str | None = None,
) -> xr.Dataset:
    """`lildask.rebeam` for the channels of `maps`."""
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
    target = parse_width(fwhm, "fwhm")
    chosen: Sequence[int] = range(len(bands))
    if channels is not None:
        chosen = [channel_position(bands, name) for name in np.atleast_1d(channels).tolist()]
    if isinstance(lmax, Mapping):
        cuts = {channel_position(bands, name): checked_cut(cut) for name, cut in lmax.items()}
    else:
        cuts = dict.fromkeys(chosen, checked_cut(lmax))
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
        result = blocks.as_results(result.assign(_filtered_channels(maps, changed)))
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


def channel_position(bands: Sequence[Band], name: str) -> int:
    """Of the channel with this name: whole, or the part after the slash."""
    wanted = str(name).strip().lower()
    for spelling in (str.lower, lambda text: text.lower().rpartition("/")[2]):
        matches = [k for k, band in enumerate(bands) if spelling(band.name) == wanted]
        if len(matches) == 1:
            return matches[0]
    raise unknown("channel", name, (band.name for band in bands))


def checked_cut(lmax: Any) -> int | None:
    if lmax is None:
        return None
    if not isinstance(lmax, int | np.integer) or lmax < 2:
        raise LildaskError(f"`lmax` must be a whole number, 2 or more, not {lmax!r}.")
    return int(lmax)


def _window(
    band: Band, history: History, target: float, cut: int | None, nside: int, spin: int
) -> Floats | None:
    """The new response to the sky over the old, or None if there is nothing to do."""
    old, grid = known_beam(band), grid_window(history, nside, 3 * nside - 1)
    held = int(np.flatnonzero(grid)[-1])
    lmax = min(held, cut or held)
    if is_at_beam(old, target) and lmax == held and history.copies(nside) == 1:
        return None
    return change_of_beam(band.name, old, target, grid[: lmax + 1], spin)


def is_at_beam(old: Mapping[Any, Any], target: float) -> bool:
    """Whether these attributes state a Gaussian of `target` arcminutes."""
    return "beam_window" not in old and abs(old["fwhm_arcmin"] - target) <= 1e-5 * target


def change_of_beam(
    name: str, old: Mapping[Any, Any], target: float, pixels: Floats, spin: int
) -> Floats:
    """The window from the beam that `old` states, times `pixels`, to a Gaussian of `target`."""
    lmax = len(pixels) - 1
    if "beam_window" in old:
        table = beams.stated_window({"beam_window": old["beam_window"]}, lmax)
        new = beams.gaussian_window(target, lmax, spin)
        # Q and U have nothing below ℓ = 2, where their tables often hold zeros.
        table[:spin] = table[spin]
        # Past the end of a table nothing is known, which matters if the new beam reaches it.
        window = np.divide(new, table, out=np.where(new < 1e-6, 0, np.inf), where=table > 0)
    else:
        excess = target**2 - old["fwhm_arcmin"] ** 2
        change = beams.gaussian_window(np.sqrt(abs(excess)), lmax, spin)
        window = np.maximum(change, 1e-30) ** np.sign(excess)
    window /= pixels
    if (beyond := np.flatnonzero(window > MOST_GAIN)).size:
        raise LildaskError(
            f"Taking {name} to {target:g}′ would multiply its noise by more than "
            f"{MOST_GAIN:g} from ℓ = {beyond[0]}, or outrun its beam table. "
            "Set `lmax` below that, choose a wider beam, or leave it out."
        )
    return window[: max(np.flatnonzero(window)[-1], 2) + 1]


def filtered_map(filter: Filter, values: Any, sigma: Any = None) -> tuple[Any, Any]:
    """One lazy map, or Q and U, through `filter`; and its new σ, if it has a `sigma`."""
    shape = (2, *values.shape)
    with workers.whole_maps("Rebeaming", _BYTES * values.size):
        whole = blocks.in_one_task(
            "rebeam-map", _apply_with_sigma, filter, values, sigma, shape=shape, dtype=np.float32
        )
    return tuple(blocks.split(whole, values.chunksize[-1]))


def _apply_with_sigma(filter: Filter, values: Array, sigma: Array | None) -> Array:
    maps = np.atleast_2d(np.asarray(values, np.float32))
    # A pixel with a value and no σ holds its component at exactly zero.
    variance = np.zeros_like(maps) if sigma is None else np.atleast_2d(np.nan_to_num(sigma) ** 2)
    is_known = variance[:, ~np.isnan(maps).any(axis=0)].any()
    noise = variance if is_known else np.ones_like(maps)
    if filter.spin:
        noise = np.vstack([noise, np.zeros_like(noise[0])])
    maps, noise = filter(maps, noise.astype(np.float32))
    found = np.sqrt(noise[: len(maps)]) if is_known else np.full_like(maps, np.nan)
    return np.array([maps, found], dtype=np.float32).reshape(2, *values.shape)


def _filtered_channels(maps: xr.Dataset, filters: Mapping[int, Filter]) -> dict[str, xr.Variable]:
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
    named = {noise.channel_names(maps)[k]: filter for k, filter in filters.items()}
    level = _levels(new[1:], named, like.numblocks[-1])
    result = {}
    for name, array in old.items():
        # The old chunks are held through the transforms only if some channel stays as it is.
        kept = array if len(filters) < array.shape[-2] else level
        merge = partial(_merge, name, array.shape[:-1], tuple(filters))
        own = rows[1:] if name in _HALVES else rows[:1]
        merged = blocks.per_chunk("rebeamed", merge, kept, level, *own, leading=array.shape[:-1])
        result[name] = schema.MAPS[name].wrap(merged)
    return result


def _levels(halves: list[list[Any]], filters: dict[str, Filter], chunks: int) -> Any:
    """`_level` of each channel, shaped (stokes, channel, chunk). Without halves it is 1."""
    shape = (2 if any(filter.spin for filter in filters.values()) else 1, len(filters))
    if not halves:
        return da.ones((*shape, chunks), chunks=(*shape, 1))
    found = [
        blocks.in_one_task("noise-level", _level, *arguments, shape=shape[:1], dtype=float)
        for arguments in zip(*halves, filters.values(), filters, strict=True)
    ]
    level = da.stack(found, axis=1).rechunk(-1)[..., None]
    return da.broadcast_to(level, (*shape, chunks), chunks=(*shape, 1))


def _filtered(given: list[Any], channel: int, filter: Filter) -> Any:
    arrays = [array[..., channel, :] for array in given]
    shape = (5 if filter.spin else 2, arrays[0].shape[-1])
    with workers.whole_maps("Rebeaming", _BYTES * arrays[0].size):
        return blocks.in_one_task(
            "rebeam-map", _apply, filter, *arrays, shape=shape, dtype=np.float32
        )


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


def _level(first: Array, second: Array, filter: Filter, name: str) -> Array:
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
    if np.abs(levels - 1).max() > _NOTABLE:
        factors = " and ".join(f"{level:.3g}" for level in levels)
        warn_from_task(
            f"The halves of {name} show {factors} times the noise variance that is stated, so "
            "rebeam rescales the variance by that. To keep the stated one, leave out the halves: "
            'maps.drop_dims("split").'
        )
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
