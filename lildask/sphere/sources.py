"""Compact sources in whole NESTED maps: where they are, and the pixels that they spoil.

A source is a peak that stands far above the variation on a ring around it. A bright one does so in
a channel's own map. A faint one does once all channels have been through a matched filter.

Widths are in arcminutes, and NaN pixels are passed over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere import harmonics
from lildask.sphere.beams import FWHM_PER_SIGMA, convolved_alm, fill_holes, gaussian_window
from lildask.sphere.needlets import fade
from lildask.sphere.nested import families
from lildask.sphere.pixels import directions, grid, neighbours, nside_of_map, pixel_size

# A peak is a source at this many times the range on its ring. Once found in one map, it is cut
# from another at the lower figure. It is cut out to where it has fallen to the last.
_FOUND, _CUT, _LEFT = 8.0, 1.5, 0.1
# The ring's radius in beam widths, and its points.
_RADIUS, _POINTS = 2.5, 24
# Only blocks with this many times the usual range are searched.
_SUSPECT = 3.0
#: In pixels: the width of a spike, which no beam has smoothed.
SPIKE = 1.2
# A channel is used as far in ℓ as its beam is above this, and fades out from this share of that.
_FAINTEST_BEAM, _FADES_FROM = 0.05, 0.7
# Sky that is this many times rougher than the usual is weighted down to that.
_ROUGH = 1.5
# A filtered map's scatter is found in blocks this many widths across.
_BLOCK = 12
# A ring's scatter is from few values, so it counts only at this many times the block's.
_RING_ALLOWANCE = 1.5
# Above so many σ a source's own ripples fill its block, so it is set against the blocks around.
_RIPPLES = 12.0


class Cuts(NamedTuple):
    """The pixels that sources spoil, in rising order."""

    pixels: Array
    peak: Floats  # the height of the source there
    scatter: Floats  # of the sky around it


def find_sources(values: Array, width: float) -> Array:
    """The peak pixels of the sources that are about `width` wide."""
    nside = nside_of_map(values)
    if _RADIUS * width > 60 * 45:
        return np.empty(0, np.int64)
    side = min(2 ** int(np.ceil(np.log2(max(2 * width / pixel_size(nside), 8)))), nside)
    blocks = values.reshape(-1, side**2)
    ranges = np.fmax.reduce(blocks, axis=1) - np.fmin.reduce(blocks, axis=1)
    usual = np.median(ranges[ranges > 0]) if (ranges > 0).any() else np.inf
    suspects = np.flatnonzero(ranges > _SUSPECT * usual)
    peaks = suspects * side**2 + np.nan_to_num(blocks[suspects], nan=-np.inf).argmax(axis=1)
    height, spread = _against_ring(values, peaks, width)
    return peaks[height > _FOUND * np.maximum(spread, usual / _SUSPECT)]


def even_weights(roughness: Floats, nside: int) -> Array:
    """A smooth map that is 1 on usual sky, and brings rougher sky down to it.

    `roughness` is each channel's scatter in blocks. Without these weights the Galactic plane would
    decide the spectra from which a filter is made.
    """
    usual = np.array([np.median(row[row > 0]) if (row > 0).any() else np.inf for row in roughness])
    excess = np.log(np.fmax.reduce(roughness / (_ROUGH * usual[:, None]), axis=0, initial=1))
    coarse = nside_of_map(excess)
    excess = np.maximum(excess, excess[neighbours(coarse, np.arange(excess.size))].max(axis=1))
    window = gaussian_window(2 * pixel_size(coarse), 3 * coarse)
    alm = convolved_alm(excess[None].astype(np.float32), window, iterations=1)
    weights = harmonics.synthesise(alm, nside)[0]
    return np.exp(np.negative(weights, out=weights), out=weights)


def useful_part(beam: Floats) -> Floats:
    """`beam` as far in ℓ as a filter uses it."""
    faint = np.flatnonzero(beam[2:] < _FAINTEST_BEAM * beam.max())
    return beam[: max(faint[0] + 2, 4)] if faint.size else beam


def weighted_alm(values: Array, weights: Array, lmax: int) -> Array:
    """Of one channel, with its holes filled."""
    if np.isnan(values).all():
        return np.zeros((1, (lmax + 1) * (lmax + 2) // 2), np.complex64)
    whole = fill_holes(values)
    # An offset would take the shape of the weights.
    whole = (whole - np.median(whole[:: max(whole.size // 3072, 1)])) * weights
    return convolved_alm(whole[None], np.ones(lmax + 1), iterations=0)


class Filter(NamedTuple):
    """Windows in ℓ whose sum over channels reads a source's strength at its centre."""

    windows: Floats  # (channel, ℓ)
    sigma: float  # of that reading, on usual sky
    width: float  # of a source once it is filtered

    def applied(self, alms: Sequence[Array]) -> Array:
        lmax = self.windows.shape[1] - 1
        total = np.zeros((1, (lmax + 1) * (lmax + 2) // 2), np.complex64)
        for alm, window in zip(alms, self.windows, strict=True):
            own = harmonics.filtered(alm, window)
            total[:, _places(harmonics.lmax_of(own), lmax)] += own
        return total


class Clutter(NamedTuple):
    """The spectra of all that hides a source: the CMB, the foregrounds and the noise."""

    beams: Floats  # (channel, ℓ): 1 where a channel is not used
    trust: Floats  # (channel, ℓ): 1, and falling to 0 where it is not used
    spectra: Floats  # (ℓ, channel, channel), without the beams

    @classmethod
    def of(cls, alms: Sequence[Array], beams: Sequence[Floats]) -> "Clutter":
        """From each channel's `weighted_alm`, which reaches as far as its `useful_part`."""
        count, size = len(alms), max(map(len, beams))
        padded, trust = np.ones((count, size)), np.zeros((count, size))
        spectra = np.zeros((size, count, count))
        for k, beam in enumerate(beams):
            padded[k, : len(beam)] = beam
            trust[k, 2:] = fade(_FADES_FROM * len(beam), len(beam), size - 1)[2:] * alms[k].any()
            for other in range(k + 1):
                end = min(len(beam), len(beams[other]))
                pair = (harmonics.truncated(alms[own], end - 1)[0] for own in (k, other))
                own = harmonics.cross_spectrum(*pair) / (beam[:end] * beams[other][:end])
                spectra[:end, k, other] = spectra[:end, other, k] = own
        # Without the beams the CMB is alike in all channels at every ℓ, so it survives smoothing.
        smooth = np.empty_like(spectra)
        for ell in range(size):
            reach = max(ell // 12, 15 * count // (ell + 1), 2)
            smooth[ell] = spectra[max(ell - reach, 2) : ell + reach + 1].mean(axis=0)
        return cls(padded, trust, smooth)

    def matched(self, spectrum: Floats) -> Filter:
        """The filter of least variance for a source that reads `spectrum` × sr in the channels."""
        scale = np.sqrt(np.einsum("lcc->lc", self.spectra))
        scale[scale == 0] = 1
        trust = self.trust.T
        # A channel that is not trusted counts as noisy. A trace of noise serves maps with none.
        matrix = self.spectra * (trust / scale)[:, :, None] * (trust / scale)[:, None, :]
        matrix += np.eye(len(spectrum)) * (1 - trust**2 + 1e-5)[:, None, :]
        weights = np.linalg.solve(matrix, (spectrum * trust / scale)[..., None])[..., 0]
        weights *= trust / scale
        ell = np.arange(len(weights))
        information = weights @ spectrum * (2 * ell + 1) / (4 * np.pi)
        if not (total := information.sum()) > 0:
            return Filter(np.zeros_like(self.beams), np.inf, 0.0)
        sharpness = np.sqrt(information @ (ell * (ell + 1.0)) / total / 2)
        width = np.degrees(FWHM_PER_SIGMA / sharpness) * 60
        return Filter(weights.T / self.beams / total, total**-0.5, float(width))

    def of_channel(self, channel: int) -> Filter:
        """`matched`, for one channel alone."""
        own = slice(channel, channel + 1)
        return Clutter(self.beams[own], self.trust[own], self.spectra[:, own, own]).matched(
            np.ones(1)
        )


def significant_peaks(
    values: Array, weights: Array, width: float, threshold: float
) -> tuple[Floats, Floats]:
    """Unit vectors to a filtered map's peaks above `threshold` σ, and each one's height in σ.

    `weights` are the `even_weights` that the map holds.
    """
    nside, nothing = nside_of_map(values), (np.empty((0, 3)), np.empty(0))
    width = max(width, SPIKE * pixel_size(nside))
    if _RADIUS * width > 60 * 45:
        return nothing
    size = min(2 ** int(np.ceil(np.log2(_BLOCK * width / pixel_size(nside)))), nside) ** 2
    blocks, sampled = families(values, size), np.s_[:, :: max(size // 1024 - 1, 1)]
    scatter = np.fmax(*_block_scatter(blocks[sampled]))
    block, within = np.nonzero(blocks > threshold * scatter[:, None])
    peaks = block * size + within
    if not peaks.size:
        return nothing
    peaks = peaks[~(values[neighbours(nside, peaks)] > values[peaks, None]).any(axis=1)]
    block, height = peaks // size, values[peaks]
    # The weights even out rough sky, but make a dip in smooth sky around a bright source.
    own, around = _block_scatter(blocks[sampled] / families(weights, size)[sampled])
    bare = height / weights[peaks]
    ratio = np.fmin(height / scatter[block], bare / np.fmax(own, around)[block])
    # Filaments, the edges of holes and the ripples of a bright source all cross the ring.
    ring = np.ma.masked_invalid(_ring(values, peaks, width))
    is_compact = height > threshold * ring.std(axis=0).filled(np.inf) / _RING_ALLOWANCE
    is_source = (ratio > threshold) & is_compact & (ring.count(axis=0) >= _POINTS // 2)
    ratio = np.where(ratio > _RIPPLES, np.fmax(ratio, bare / around[block]), ratio)
    return (_summits(values, peaks[is_source]), ratio[is_source]) if is_source.any() else nothing


def _summits(values: Array, peaks: Array) -> Floats:
    """The centres of round Gaussians through each peak pixel and its neighbours."""
    nside = nside_of_map(values)
    around = np.column_stack([peaks, neighbours(nside, peaks)])
    centres, size = directions(nside, peaks), np.radians(pixel_size(nside) / 60)
    axes = np.stack(_east_and_north(centres), axis=-1)
    offsets = directions(nside, around.ravel()).reshape(-1, 9, 3) @ axes / size
    heights = np.fmax(values[around] / values[peaks, None], 0.05)[..., None]
    design = np.dstack([np.ones_like(heights), offsets, (offsets**2).sum(axis=-1)])
    terms = (np.linalg.pinv(design * heights) @ (heights * np.log(heights)))[..., 0]
    steps = np.clip(terms[:, 1:3] / np.maximum(-2 * terms[:, 3:], 1e-6), -0.7, 0.7)
    summits = centres + size * (axes @ steps[..., None])[..., 0]
    return summits / np.linalg.norm(summits, axis=1, keepdims=True)


def _block_scatter(samples: Array) -> tuple[Floats, Floats]:
    """The σ of a map of mean 0 in each block, and the median of its neighbours'. Else NaN.

    A few sources do not raise it.
    """
    sizes = np.sort(np.abs(samples), axis=1)
    counts = np.isfinite(sizes).sum(axis=1)
    own = sizes[np.arange(len(sizes)), (0.6827 * counts).astype(int)]
    own = np.where((counts > sizes.shape[1] / 4) & (own > 0), own, np.nan)
    around = np.ma.masked_invalid(own[neighbours(nside_of_map(own), np.arange(own.size))])
    return own, np.ma.median(around, axis=1).filled(np.nan)


def _places(lmax: int, within: int) -> Array | slice:
    """Where a_ℓm up to `lmax` lie among those up to `within`."""
    if lmax == within:
        return slice(None)
    return np.flatnonzero(harmonics.degrees(within) <= lmax)


def cut_sources(values: Array, sources: list[tuple[Array, float]]) -> Cuts:
    """What to cut from this map, for pairs of peak pixels and the width that they have in it."""
    nside, discs = nside_of_map(values), [np.empty((3, 0))]
    for peaks, width in sources:
        heights, spreads = _against_ring(values, peaks, width)
        for k in np.flatnonzero((heights > _CUT * spreads) & (spreads > 0)):
            widths = min(np.sqrt(np.log2(heights[k] / (_LEFT * spreads[k]))) / 2, _RADIUS)
            radius = np.radians((widths * width + pixel_size(nside) / 2) / 60)
            disc = disc_pixels(nside, directions(nside, peaks[k : k + 1])[0], radius)
            # The range of so many Gaussian values is about four times their scatter.
            discs.append(np.stack(np.broadcast_arrays(disc, heights[k], spreads[k] / 4)))
    pixels, peak, scatter = np.hstack(discs)
    brightest = np.argsort(-peak, kind="stable")
    pixels, first = np.unique(pixels[brightest].astype(np.int64), return_index=True)
    there = ~np.isnan(values[pixels])
    return Cuts(pixels[there], peak[brightest[first[there]]], scatter[brightest[first[there]]])


def disc_pixels(nside: int, centre: Floats, radius: float) -> Array:
    """The pixels whose centres lie within `radius` radians of a unit vector."""
    angles = np.array([np.arccos(np.clip(centre[2], -1, 1)), np.arctan2(centre[1], centre[0])])
    runs = grid(nside).query_disc(angles, min(radius, np.pi))
    return np.concatenate([np.empty(0, np.int64), *(np.arange(*run) for run in runs)])


def in_discs(nside: int, centres: Floats, radii: Floats) -> Array:
    """A map of booleans: within `radii` arcminutes of unit vectors, or in the pixel of one."""
    inside = np.zeros(12 * nside**2, bool)
    for centre, radius in zip(centres, np.radians(radii / 60), strict=True):
        inside[disc_pixels(nside, centre, radius)] = inside[grid(nside).vec2pix(centre)] = True
    return inside


def _against_ring(values: Array, peaks: Array, width: float) -> tuple[Floats, Floats]:
    """Each peak's height over its ring's middle, and the ring's range: NaN if half is missing."""
    if not peaks.size:
        return np.empty(0), np.empty(0)
    ring = _ring(values, peaks, width)
    ring, counts = np.sort(ring, axis=0), np.isfinite(ring).sum(axis=0)
    each = np.arange(peaks.size)
    spread = np.where(counts >= _POINTS // 2, ring[counts - 1, each] - ring[0], np.nan)
    return values[peaks] - ring[counts // 2, each], spread


def _ring(values: Array, peaks: Array, width: float) -> Array:
    """The values on a ring around each peak: (point, peak)."""
    if not peaks.size:
        return np.empty((_POINTS, 0))
    nside, radius = nside_of_map(values), np.radians(_RADIUS * width / 60)
    centres = directions(nside, peaks)
    east, north = _east_and_north(centres)
    turn = np.arange(_POINTS)[:, None, None] * 2 * np.pi / _POINTS
    outward = np.cos(turn) * east + np.sin(turn) * north
    return values[grid(nside).vec2pix(np.cos(radius) * centres + np.sin(radius) * outward)]


def _east_and_north(centres: Floats) -> tuple[Floats, Floats]:
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    return east, np.cross(centres, east)
