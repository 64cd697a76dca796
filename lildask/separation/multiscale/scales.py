"""The output beam, and the needlets that reach it. They depend on the beams, not the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Floats
from lildask.errors import LildaskError
from lildask.physics.units import parse_width
from lildask.resolution.responses import beam_windows, noise_shapes, observed_nsides
from lildask.solver.tables import Integers
from lildask.sphere import needlets
from lildask.sphere.beams import FWHM_PER_SIGMA, gaussian_window, stated_window
from lildask.sphere.needlet_grids import GaussGrid, Nodes, PixelGrid
from lildask.sphere.pixels import pixel_size

# A channel sits out a needlet in which its noise would be multiplied by more than this.
_MOST_GAIN = 1000.0
# The beam is exact wherever it is above _EXACT. Some channel must get there within _SHARPEST.
_EXACT, _SHARPEST = 0.1, 100.0
# It fades from between these two values, over this factor in ℓ.
_FADES_BY, _NEGLIGIBLE, _FADE = 0.08, 1e-3, 1.2
# The default beam is at least this many pixels wide, as 5′ is at nside 2048.
_LEAST_PIXELS = 2.9
# A wider beam, in arcminutes, leaves too few modes to weigh.
_WIDEST_BEAM = 3600.0
# Each needlet peaks at most this factor, and this share of the last peak, above the one before.
_RATIO, _WIDEST = 1.7, 1 / 7
_LOWEST_POLARIZED = 7
# Rings of nodes, as a power of ℓ: a node has few modes of the first needlet, and many of the last.
_STRIPS, _STRIPS_POWER = 6.0, 0.36
# A foreground's C_ℓ is expected to fall as this power of ℓ, until the data say otherwise.
_SLOPE = -2.6


@dataclass(frozen=True)
class Needlet:
    """One window in ℓ. The arrays along channels are for its own."""

    window: Floats  # to its last ℓ
    grid: GaussGrid | PixelGrid
    channels: Integers  # those that reach it
    noise: Floats  # (channel,): the variance in it, for a variance of 1 in a pixel
    overlaps: Floats  # (3, channel): the same in the result, jointly with the needlets around it
    source: Floats  # (channel,): what it adds to the result at a source that peaks at 1 there
    modes: float  # independent ones, on the whole sky
    foreground: float  # the variance in it of a field with the usual slope
    share: float  # what it adds to the result's variance, over its own variance
    nside: int  # whose pixels are about as large as its features


@dataclass(frozen=True)
class Scales:
    """All the needlets. Without a taper, the last is what the others leave, in the maps' pixels."""

    nside: int
    spin: int  # 0, or 2 for Q and U
    beam: dict[str, Any]  # the attributes that state it
    peaks: list[int]
    gains: Floats  # (channel, ℓ): from each channel's beam to the result's
    widths: Floats  # (channel,): the FWHM of each, in arcminutes
    needlets: list[Needlet]

    @property
    def channels(self) -> list[int]:
        """Those that are in some needlet."""
        return self.needlets[0].channels.tolist()

    @property
    def cell_nside(self) -> int:
        """Of the pixels in which weights and errors are taken as level."""
        return min(_power_of_two(self.needlets[-1].grid.nodes.strips), self.nside)

    @property
    def noise_nside(self) -> int:
        """Of the pixels that the beam's kernel averages the noise over."""
        return int(np.clip(_power_of_two(self.gains.shape[1] / 3), self.cell_nside, self.nside))

    def reach(self, channel: int) -> int:
        """The last ℓ at which `channel` is used."""
        return max(len(own.window) - 1 for own in self.needlets if channel in own.channels)

    def beam_of(self, count: int) -> dict[str, Any]:
        """The beam of a map that has only the first `count` needlets."""
        if count == len(self.needlets):
            return self.beam
        return self.beam | {"taper_ell": self.peaks[count - 1 : count + 1]}


def scales_of(maps: xr.Dataset, fwhm: Any) -> Scales:
    """The scales for these channels, or a clear refusal. `fwhm` None chooses the beam."""
    nside, limit = schema.nside_of(maps), 3 * schema.nside_of(maps) - 1
    spin = 2 if "stokes" in maps.dims else 0
    responses, observed = beam_windows(maps, limit), np.array(observed_nsides(maps))
    responses[:, :spin] = responses[:, spin, None]  # Q and U have no such multipoles
    # Past twice its own nside, an upgraded channel holds echoes of its larger scales.
    responses[
        (observed < observed.max())[:, None] & (np.arange(limit + 1) > 2 * observed[:, None])
    ] = 0
    widths = np.array([_width_of(response) for response in responses])
    width = _default_width(widths, observed.max()) if fwhm is None else parse_width(fwhm, "fwhm")
    gaussian = gaussian_window(width, limit, spin)
    gains = np.divide(
        gaussian, responses, out=np.full(responses.shape, np.inf), where=responses > 1e-30
    )
    _check_nside(nside)
    _check_reach(maps, width, widths, gaussian, gains)
    reaches = np.array([_last(gain <= _MOST_GAIN) for gain in gains])
    taper = _taper(nside, gaussian, gains.min(axis=0), int(reaches.max()))
    beam = {"fwhm_arcmin": width} | ({"taper_ell": list(taper)} if taper else {})
    lmax, peaks = taper[1] if taper else limit, _peaks(taper[0] if taper else 2 * nside, spin)
    stated = stated_window(beam, lmax, spin)
    usable = np.arange(lmax + 1) <= reaches[:, None]
    gains = np.divide(stated, responses[:, : lmax + 1], out=np.zeros(usable.shape), where=usable)
    noise = gains**2 * noise_shapes(maps, lmax)
    found = _needlets(nside, spin, peaks, reaches, noise, stated, responses, bool(taper))
    return Scales(nside, spin, beam, peaks, gains, widths, found)


def scales_at_one_beam(beam: Floats, shapes: Floats, spin: int) -> Scales:
    """For channels that all have this b_ℓ, to ℓ = 3 nside − 1, which the result keeps.

    `shapes` (channel, ℓ) are their noise's spectra, with 1 for white pixels.
    """
    nside, count = len(beam) // 3, len(shapes)
    _check_nside(nside)
    peaks, reaches = _peaks(2 * nside, spin), np.full(count, len(beam) - 1)
    # Only how the beam falls matters here, not what a filter takes from the largest scales.
    falling = np.maximum.accumulate(beam[::-1])[::-1].clip(_NEGLIGIBLE)
    responses, shapes = np.tile(falling, (count, 1)), shapes.clip(_NEGLIGIBLE**4)
    found = _needlets(nside, spin, peaks, reaches, shapes, falling, responses, tapered=False)
    widths = np.full(count, _width_of(falling / falling[0]))
    return Scales(nside, spin, {}, peaks, np.ones(shapes.shape), widths, found)


def _needlets(
    nside: int,
    spin: int,
    peaks: list[int],
    reaches: Integers,
    noise: Floats,
    beam: Floats,
    responses: Floats,
    tapered: bool,
) -> list[Needlet]:
    """`noise` (channel, ℓ) is each channel's spectrum at the `beam`, with 1 for white pixels."""
    lmax, pixels = len(beam) - 1, 12 * nside**2
    ell = np.arange(lmax + 1)
    windows, counts = needlets.windows(peaks, lmax), np.where(ell < spin, 0, 2.0 * ell + 1)
    sources = counts * beam / (responses @ (2 * np.arange(responses.shape[1]) + 1))[:, None]
    if not tapered:
        counts[-1] += pixels - counts.sum()
    passed = np.pad(windows**2, [(1, 1), (0, 0)])
    found = []
    for k, end in enumerate([*peaks[1:], lmax]):
        nodes = Nodes(int(np.clip(_STRIPS * end**_STRIPS_POWER, 2, nside)))
        is_rest = not tapered and k == len(peaks) - 1
        # The rest is filtered once, where a needlet is filtered before its weights and after.
        window = windows[k] ** 2 if is_rest else windows[k]
        power, channels = counts * window**2, np.flatnonzero(reaches >= end)
        needlet = Needlet(
            window[: end + 1],
            PixelGrid(nside, schema.default_chunk(nside), nodes)
            if is_rest
            else GaussGrid(end, nodes),
            channels,
            noise=noise[channels] @ power / pixels,
            overlaps=(passed[k : k + 3] * passed[k + 1] * counts) @ noise[channels].T / pixels,
            source=sources[channels] @ passed[k + 1],
            modes=(2 if spin else 1) * power.sum() ** 2 / (power @ window**2),
            foreground=power @ (beam**2 * (ell + 2.0) ** _SLOPE),
            share=counts @ passed[k + 1] / power.sum(),
            nside=min(_power_of_two(peaks[k] / 2), nside),
        )
        found.append(needlet)
    return found


def _check_nside(nside: int) -> None:
    if nside < 4:
        raise LildaskError(f"Method 'multiscale' needs nside 4 or more, not {nside}.")


def _width_of(response: Floats) -> float:
    """The FWHM of the Gaussian that falls to a half where `response` does."""
    ell = max(_last(response >= 0.5), 1)
    fall = -np.log(np.clip(response[ell], 1e-30, 1))
    return float(np.degrees(np.sqrt(2 * fall / (ell * (ell + 1)))) * 60 * FWHM_PER_SIGMA)


def _default_width(widths: Floats, nside: int) -> float:
    """The second sharpest beam, since one channel separates nothing, if the pixels hold it."""
    width = max(np.sort(widths)[:2].max(), _LEAST_PIXELS * pixel_size(nside))
    return float(f"{width:.2g}")


def _check_reach(
    maps: xr.Dataset, width: float, widths: Floats, gaussian: Floats, gains: Floats
) -> None:
    if width > _WIDEST_BEAM:
        raise LildaskError(
            f"A beam of {width / 60:g}° leaves too few modes to weigh. Set `fwhm` to at most "
            f"{_WIDEST_BEAM / 60:g} deg, and smooth the result with `rebeam`."
        )
    needed = _last(gaussian >= _EXACT)
    reaches = [_last(gain <= _SHARPEST) for gain in gains]
    # The same limit on the gain, for Gaussians, at multipoles that these pixels do not hold.
    narrowest = widths.min() / np.sqrt(1 + np.log(_SHARPEST) / -np.log(_EXACT))
    if max(reaches) >= needed and width >= narrowest * (1 - 1e-9):
        return
    best = int(np.argmin(widths))
    enough = max(widths[best], _width_at(max(reaches), _EXACT) if max(reaches) < needed else 0)
    raise LildaskError(
        f"No channel reaches a beam of {width:g}′. The sharpest, {maps['channel'].values[best]}, "
        f"has {widths[best]:.3g}′: that would multiply its noise by more than {_SHARPEST:g}, or "
        f"outrun its beam table or its pixels. Set `fwhm` to {1.02 * enough:.3g} arcmin or more."
    )


def _width_at(ell: int, value: float) -> float:
    return float(np.degrees(np.sqrt(-2 * np.log(value)) / max(ell, 1)) * 60 * FWHM_PER_SIGMA)


def _taper(nside: int, gaussian: Floats, gain: Floats, reach: int) -> tuple[int, int] | None:
    """Where the beam fades out, or None if it is still there at the last ℓ that the pixels hold.

    Those scales hold mostly noise, and a sharp end would ring around bright sources.
    """
    start = _last(gaussian >= _FADES_BY) + 1
    if 1.1 * start > reach == 3 * nside - 1:
        return None
    # The beam stays whole for longer where that is cheap: nothing is sharpened, on a fine grid.
    start = max(start, min(_last(gaussian >= _NEGLIGIBLE), _last(gain <= 1.05), 7 * nside // 4), 4)
    end = min(round(_FADE * start) + 2, reach)
    return min(max(min(start, round(end / _FADE)), _last(gaussian >= _EXACT)), end - 1), end


def _peaks(last: int, spin: int) -> list[int]:
    """The first needlet is wide: narrow ones would spread the Galactic plane over the sky.

    In Q and U the plane is fainter, and the largest scales need weights of their own for B modes.
    """
    peaks, first = [last], 1.1 * np.sqrt(last)
    while len(peaks) < 2 or peaks[0] / _RATIO >= (min(first, _LOWEST_POLARIZED) if spin else first):
        step = min(peaks[0] * (1 - 1 / _RATIO), max(last * _WIDEST, 2 * first))
        peaks.insert(0, peaks[0] - max(round(step), 1))
    return peaks


def _last(holds: Any) -> int:
    """The last ℓ up to which `holds` is always true."""
    return int(np.argmin(np.append(holds, False))) - 1


def _power_of_two(value: float) -> int:
    return 2 ** max(round(np.log2(max(value, 1))), 0)
