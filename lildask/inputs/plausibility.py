"""Judge, from a sample of pixels, whether a map can be what it is said to be."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lildask._typing import Array
from lildask.errors import LildaskError, LildaskWarning
from lildask.inputs.channels import MapRecipe
from lildask.inputs.readers import SAMPLE_SIZE, Pixels
from lildask.physics.bands import Band
from lildask.physics.constants import SOLAR_DIPOLE
from lildask.sphere.pixels import blanked, directions, galactic_direction, spread

_FEWEST = 40
# The scatter of any real sky, in K_CMB up to 400 GHz and in MJy/sr above. A slip of the prefix
# is a factor of 1,000, so these can be generous.
_SCATTER = (2e-6, 2e-2)
_SCATTER_ABOVE_400_GHZ = (5e-3, 20.0)
# Dust and zodiacal light are brightest above 1000 GHz.
_SCATTER_ABOVE_1000_GHZ = (3e-3, 200.0)
_POLARIZED_SHARE = 3e-3
# K_CMB. Up to 400 GHz, noise above this would show in any map that it is in.
_LOUD_NOISE = 5e-4
_FAINTEST_MASK = 0.05
# Smoothing a mask rings this far beyond 0 and 1.
_RINGING = 0.01
# What surveys write in pixels without data. Those that a sky could reach need a sample's word.
_SENTINELS = (-999999.0, -99999.0, -32768.0, -32767.0, -9999.0)
_NEARER_SENTINELS = (-9999.9, -999.9, -999.0, -99.0)


def warn_of_doubts(recipe: MapRecipe, band: Band, frame: str) -> None:
    """Look at a sample of one channel."""
    layer, noise = recipe.signal[0], recipe.noise
    pixels, signal = replace(layer, convert=replace(layer.convert, sentinels=())).sample()
    # Only the noise's typical size is judged, so it need not be sampled at the same pixels.
    variance = np.asarray(
        noise.covariance(recipe.stokes, lambda part: part.sample()[1])[recipe.stokes[0] * 2]
    )
    variance = variance[(variance > 0) & np.isfinite(variance)]
    # Maps of noise or of hits mark the pixels without data themselves.
    is_marked = noise.hits or any(not isinstance(part, float) for part in noise.parts.values())
    filler = _filler(signal)
    found = []
    if filler is not None:
        share = np.mean(signal == filler)
        if not (is_marked and _unobserved_share(recipe) > share / 2):
            mark = f"{filler / layer.convert.scale + 0:.7g}"
            advice = (
                "They are taken as missing. To confirm that"
                if float(mark) in layer.convert.sentinels
                else "If they were not observed"
            )
            found.append(
                f"{100 * share:.2g}% of its pixels are exactly {mark}. {advice}, set `missing` "
                f"to {mark}."
            )
        signal = np.where(signal == filler, np.nan, signal)
    signal = signal - recipe.offsets_at(pixels)
    found += _doubts(recipe, band, frame, signal, variance, pixels)
    for doubt in found:
        warnings.warn(f"{recipe.label}: {doubt}", LildaskWarning, stacklevel=3)


def sentinels_of(pixels: Pixels) -> tuple[float, ...]:
    """The usual marks for no data that lie far below a sky's values, in the unit that it has.

    A sample may miss a few such pixels, so they are looked for wherever the map is read.
    """
    if pixels.is_lazy:
        return _SENTINELS
    marks = (*_SENTINELS, *_NEARER_SENTINELS)
    values = np.asarray(blanked(pixels.sample()[1]), dtype=np.float32)
    values = values[np.isfinite(values) & ~np.isin(values, np.array(marks, np.float32))]
    if not values.size:
        return _SENTINELS
    low, middle = np.quantile(values, [0.01, 0.5])
    return tuple(mark for mark in marks if mark < low - 2 * (middle - low))


def round_off_of(mask: Pixels) -> float:
    """A mask that dips below 0 rises as far above it, in pixels that are meant to be left out."""
    if mask.is_lazy:
        return 0.0
    values = np.nan_to_num(np.asarray(blanked(mask.sample()[1]), dtype=float))
    dip = -float(values.min())
    # A sky in kelvin is as small as round-off, and must still be seen for what it is.
    return min(2 * dip, _RINGING) if 0 < dip <= _RINGING and values.max() > 0.5 else 0.0


def warn_of_filler(values: Array, weights: Array, label: str) -> None:
    """For a task that holds a whole map: many of the pixels that are kept hold one value."""
    pixels = spread(values.shape[-1], SAMPLE_SIZE)
    kept = np.atleast_2d(values)[0, pixels[weights[pixels] > 0]]
    if (filler := _filler(kept)) is not None:
        from distributed import warn  # which reaches the user from a worker too

        warn(
            f"{label}: {100 * np.mean(kept == filler):.2g}% of the pixels that are used are "
            f"exactly {filler + 0:.7g}. If they were not observed, leave them out with a mask.",
            LildaskWarning,
        )


def _filler(signal: Array) -> float | None:
    """A value that many pixels share, in a map whose other pixels all differ."""
    values, counts = np.unique(signal[np.isfinite(signal)], return_counts=True)
    if values.size < 10:
        return None
    second, most = np.sort(counts)[-2:]
    if most > max(0.02 * signal.size, 10 * second):
        return float(values[counts.argmax()])
    # A mark such as −32768 lies far below all else, and no source is negative.
    is_far_below = values[1] - values[0] > 10 * (values[values.size // 2] - values[1])
    return float(values[0]) if counts[0] > 1 and is_far_below else None


def _unobserved_share(recipe: MapRecipe) -> float:
    parts = [recipe.noise.hits, recipe.noise.parts[recipe.stokes[0] * 2]]
    samples = [part.sample()[1] for part in parts if part and not isinstance(part, float)]
    return max(float(np.mean(~(values > 0))) for values in samples)


def _doubts(
    recipe: MapRecipe, band: Band, frame: str, signal: Array, variance: Array, pixels: Array
) -> list[str]:
    unit, polarized = recipe.unit, recipe.stokes == "QU"
    valid = np.isfinite(signal)
    if valid.sum() >= _FEWEST and not variance.size:
        return ["Its noise is zero, negative or missing wherever it was sampled."]
    if recipe.signal[0].file and not valid.any():
        return [f"It has no Stokes {recipe.stokes} wherever it was sampled. Check `stokes`."]
    if valid.sum() < _FEWEST:
        return []
    signal, sigma = signal[valid], float(np.sqrt(np.median(variance)))
    scatter = 1.48 * float(np.median(np.abs(signal - np.median(signal))))
    if np.array_equal(np.unique(signal / recipe.signal[0].convert.scale).round(6), [0, 1]):
        return ["It holds only 0 and 1, so it looks like a mask. Check its `column`."]
    if scatter == 0:
        return []
    found = []
    low, high = _plausible_scatter(band)
    if polarized:
        low *= _POLARIZED_SHARE
    if band.frequency >= 15 and not low <= scatter <= high:
        found.append(
            f"Read as {unit}, its values scatter by {_shown(scatter, band)}, which is "
            f"implausible at {band.frequency:.4g} GHz. Check its `unit`."
        )
    elif not 1e-4 * scatter <= sigma <= _loudest(scatter, band):
        found.append(
            f"Its noise, {_shown(sigma, band)}, is implausible for values that scatter by "
            f"{_shown(scatter, band)}. Check the noise's unit, and that it is σ or σ²."
        )
    sees_dipole = not polarized and band.unit == "K_CMB"
    if sees_dipole and _holds_solar_dipole(signal, directions(recipe.nside, pixels[valid]), frame):
        where = "in a run file, " if recipe.signal[0].file else ""
        found.append(
            f'It still holds the solar dipole. Set dipole = "solar" {where}to subtract it.'
        )
    return found


def _plausible_scatter(band: Band) -> tuple[float, float]:
    if band.frequency < 400:
        return _SCATTER
    low, high = _SCATTER_ABOVE_400_GHZ if band.frequency < 1000 else _SCATTER_ABOVE_1000_GHZ
    return low * band.per_mjy, high * band.per_mjy


def _shown(reading: float, band: Band) -> str:
    if band.frequency > 1000:
        return f"{reading / band.per_mjy:.3g} MJy/sr"
    return f"{reading * 1e6:.3g} µK_CMB"


def _loudest(scatter: float, band: Band) -> float:
    """A map may be free of the noise that it is given, as for a forecast."""
    return (
        float(np.clip(_LOUD_NOISE, 5 * scatter, 100 * scatter))
        if band.frequency < 400
        else 100 * scatter
    )


def _holds_solar_dipole(signal: Array, vectors: Array, frame: str) -> bool:
    clean = np.abs(vectors @ galactic_direction(0, 90, frame)) > 0.35
    template = SOLAR_DIPOLE[0] * vectors[clean] @ galactic_direction(*SOLAR_DIPOLE[1:], frame)
    if clean.sum() < _FEWEST or template.std() == 0:
        return False
    slope, offset = np.polyfit(template, signal[clean], 1)
    # Sky is correlated, so ask that the dipole stand out of the scatter, not only of its mean.
    scatter = np.median(np.abs(signal[clean] - offset - slope * template))
    return bool(0.7 < slope < 1.3 and scatter < template.std())


def refuse_as_mask(values: Array, what: str, *, is_brightness: bool = False) -> None:
    """Real masks may keep the unit of a map, so one that `is_brightness` need only reach 1."""
    check_weights(values, what)
    values, least = np.nan_to_num(values), 0.9 if is_brightness else _FAINTEST_MASK
    if np.count_nonzero(values) >= min(_FEWEST, values.size / 2) and values.max() < least:
        raise LildaskError(
            f"{what} has no weight above {values.max():.2g}, so it looks like a sky. A mask holds "
            "weights from 0 (leave out) to 1 (keep)."
        )


def check_weights(values: Array, what: str = "This one") -> None:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (low < -_RINGING or high > 1 + _RINGING):
        return
    cure = ""
    if low > -0.25 and 0.9 < high < 1.25:
        cure = " If it rings from being smoothed, clip it: numpy.clip(mask, 0, 1)."
    elif low >= 0:
        cure = " If they are weights on another scale, divide it by its largest."
    raise LildaskError(
        f"A mask holds weights from 0 (leave out) to 1 (keep). {what} has values from "
        f"{low:g} to {high:g}.{cure}"
    )


def check_labels(values: Array, what: str = "This one") -> None:
    if values.dtype.kind == "f" and (broken := values[values % 1 > 0]).size:
        raise LildaskError(f"Labels must be integers. {what} holds {broken[0]:g}.")
    if values.dtype.kind == "f" and ((np.abs(values) >= 2.0**53) & (values != -(2.0**63))).any():
        raise LildaskError(
            f"{what} holds labels of 2⁵³ or more, which a file cannot give exactly. Number them "
            "from 0, or pass them as an array of integers."
        )


def _refuse_negative(values: Array, what: str) -> None:
    # One negative number is a mark for missing data. Many are a sky.
    negative = values[values < 0]
    if negative.size > 0.1 * np.count_nonzero(np.abs(values) > 0) and np.unique(negative).size > 10:
        raise LildaskError(
            f"{what} is often negative, so it is neither noise nor hits. Check what was "
            "given, and a file's `noise_column`."
        )


#: For each role, what refuses a sample of values that cannot have it.
RULES: dict[str, Callable[[Array, str], None]] = {
    "mask": refuse_as_mask,
    "labels": check_labels,
    "noise": _refuse_negative,
    "hits": _refuse_negative,
}
