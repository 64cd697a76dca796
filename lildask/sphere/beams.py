"""Beams and other windows in ℓ, and what they do to maps, to noise and to holes."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere import harmonics
from lildask.sphere.needlets import fade
from lildask.sphere.nested import child_means
from lildask.sphere.pixels import directions, neighbours, nside_of_map, pieces

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
#: The attributes by which a map states its beam. A map with none of them does not know it.
BEAM_ATTRS = ("fwhm_arcmin", "beam_window", "taper_ell")
# A window is cut where it has fallen below this for good: float32 holds no more.
_NEGLIGIBLE = 1e-8
# Multipoles analysed whatever the window, so that the Galactic plane does not alias: all that
# nside 512 holds.
_LEAST_REACH = 1536
# A window has died where it stays below this share of its peak.
_DEAD = 0.01
_RELAXATIONS = 12


def gaussian_window(fwhm: float, lmax: int, spin: int = 0) -> Floats:
    """b_ℓ of a Gaussian beam of `fwhm` arcminutes."""
    ell = np.arange(lmax + 1.0)
    sigma = np.radians(fwhm / 60) / FWHM_PER_SIGMA
    return np.exp(-0.5 * np.maximum(ell * (ell + 1) - spin**2, 0) * sigma**2)


def states_beam(attrs: Mapping[Any, Any]) -> bool:
    return "fwhm_arcmin" in attrs or "beam_window" in attrs


def beam_name(attrs: Mapping[Any, Any]) -> str:
    if "beam_window" in attrs:
        return "tabulated"
    return f"{attrs['fwhm_arcmin']:.6g} arcmin" if attrs.get("fwhm_arcmin") else "none"


def stated_window(attrs: Mapping[Any, Any], lmax: int, spin: int = 0) -> Floats:
    """The b_ℓ that a map's attributes state, or 1 if they state none.

    It is the table ``beam_window``, which is 0 past its end, or a Gaussian of ``fwhm_arcmin``.
    Either fades out between the two multipoles of ``taper_ell``.
    """
    if "beam_window" in attrs:
        window = np.pad(np.asarray(attrs["beam_window"], dtype=float), (0, lmax + 1))[: lmax + 1]
    else:
        window = gaussian_window(float(attrs.get("fwhm_arcmin", 0.0)), lmax, spin)
    if "taper_ell" in attrs:
        start, end = attrs["taper_ell"]
        window = window * fade(start, end, lmax) ** 2
    return window


def pixel_window(nside: int, lmax: int, *, within: int | None = None) -> Floats:
    """w_ℓ, from w_ℓ² = ⟨P_ℓ(cos γ)⟩ over seeded pairs of points that share a pixel.

    The points are anywhere, or else the pixel centres of the finer nside `within`. healpy would
    download its tables. This is good to about 0.2% up to ℓ = 2 nside.
    """
    chords = _squared_chords(nside, within // nside if within else 512)
    return np.sqrt([max(row.mean(), 0) for row in _legendre(1 - chords / 2, lmax)])


@cache
def _squared_chords(nside: int, fine: int) -> Floats:
    """400 quantiles' means."""
    rng, count = np.random.default_rng(0), 400_000
    pixels = rng.integers(12 * nside**2, size=count) * fine**2
    first, second = (
        directions(nside * fine, pixels + rng.integers(fine**2, size=count)) for _ in range(2)
    )
    return np.sort(((first - second) ** 2).sum(axis=1)).reshape(400, -1).mean(axis=1)


def convolve(
    maps: Array,
    window: Floats,
    *,
    iterations: int | None = None,
    keep_rest: bool = False,
    spin: int | None = None,
    offset: float | None = None,
) -> Array:
    """Multiply `maps` (component, pixel) by `window` in ℓ. NaN pixels stay NaN, and do not ring.

    What lies past the window's last ℓ is dropped. With `keep_rest` it is scaled as that multipole
    is instead, so that a narrow beam does not ring. See `convolved_alm` for the other options.
    """
    missing = np.isnan(maps).any(axis=0)
    if missing.all():
        return np.full_like(maps, np.nan)
    if keep_rest and np.abs(window[2 * (len(maps) - 1) :] - 1).max(initial=0) < 1e-7:
        return maps.copy()
    rest = float(window[-1]) if keep_rest else 0.0
    whole = np.stack([fill_holes(part) for part in maps]) if missing.any() else maps
    alm = convolved_alm(whole, window - rest, iterations=iterations, spin=spin, offset=offset)
    result = harmonics.synthesise(alm, nside_of_map(maps), spin=spin)
    if rest:
        result += rest * whole
    result[:, missing] = np.nan
    return result


def convolved_alm(
    maps: Array,
    window: Floats,
    *,
    iterations: int | None = None,
    spin: int | None = None,
    offset: float | None = None,
) -> Array:
    """The a_ℓm of `maps` that have no holes, times `window`.

    By default they are as exact as the pixels allow. With a number of `iterations` the maps are
    analysed only as far as the window is given. That is quicker for a short window, and lets finer
    structure leak to the poles at about 1% of a map's rms.

    The quadrature errs most at the poles, in proportion to what a map reads there. A scalar map's
    `offset` therefore goes round the transform. By default it is the mean of the polar pixels.
    """
    nside, lmax, polar = nside_of_map(maps), len(window) - 1, False
    window = _trimmed(window, max(spin or 0, 2))
    if iterations is None:
        iterations, lmax = 3, max(len(window), min(3 * nside, _LEAST_REACH)) - 1
        polar = np.abs(window[2 * nside :]).max(initial=0) < _DEAD * np.abs(window).max()
    if offset is None:
        poles = np.r_[1:5, 8:12] * nside**2 - np.repeat([1, 0], 4)
        offset = float(maps[0, poles].mean()) if len(maps) == 1 else 0.0
    alm = harmonics.analyse(maps - offset, lmax, iterations, spin=spin, polar=polar)
    alm[0, 0] += offset * np.sqrt(4 * np.pi)
    return harmonics.filtered(alm, window)


def fill_holes(values: Array) -> Array:
    """Replace NaN by a smooth continuation of its surroundings, from coarse pixels to fine."""
    holes = np.flatnonzero(np.isnan(values))
    if not holes.size:
        return values
    if values.size == 12:
        return np.where(np.isnan(values), np.nanmean(values), values)
    filled = values.copy()
    filled[holes] = fill_holes(child_means(values, 4))[holes // 4]
    for piece in pieces(holes.size):
        around = neighbours(nside_of_map(values), holes[piece])
        for _ in range(_RELAXATIONS):
            filled[holes[piece]] = filled[around].mean(axis=1)
    return filled


def _trimmed(window: Floats, least: int) -> Floats:
    return window[: np.flatnonzero(np.abs(window) > _NEGLIGIBLE).max(initial=least) + 1]


def _legendre(cosines: Floats, lmax: int) -> Iterator[Floats]:
    """P_0 to P_lmax, one at a time: all at once would not fit in memory."""
    before, current = np.zeros_like(cosines), np.ones_like(cosines)
    for ell in range(lmax + 1):
        yield current
        before, current = current, ((2 * ell + 1) * cosines * current - ell * before) / (ell + 1)
