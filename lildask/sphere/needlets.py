"""Needlets: windows in ℓ whose squares sum to 1, and what a larger pixel keeps of each."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lildask._typing import Floats

_AZIMUTHS = 96


def fade(start: float, end: float, lmax: int) -> Floats:
    """1 up to ℓ = `start` and 0 from `end`.

    A quarter of a cosine, eased at both ends: a kink in ℓ would ring far from a bright source.
    """
    way = np.clip((np.arange(lmax + 1) - start) / (end - start), 0, 1)
    return np.where(way < 1, np.cos(np.pi / 2 * way**2 * (3 - 2 * way)), 0.0)


def windows(peaks: Sequence[int], lmax: int) -> Floats:
    """Shaped (needlet, ℓ). Each is 1 at its peak and 0 at the next; the outer two stay at 1."""
    falls = [fade(low, high, lmax) for low, high in pairwise(peaks)]
    ones = np.ones(lmax + 1)
    rises = [np.sqrt(1 - fall**2) for fall in falls]
    return np.array([ones, *rises]) * np.array([*falls, ones])


def averaging_window(nside: int, side: int, lmax: int) -> Floats:
    """The share of the power at each ℓ that is left in the mean of `side` × `side` pixels.

    The pixels are taken as squares on a flat sky. Unlike a pixel window from a table, this holds
    far past the larger pixel's own scale, where most of a map's noise is.
    """
    azimuth = (np.arange(_AZIMUTHS) + 0.5) * np.pi / 4 / _AZIMUTHS
    ell = np.arange(lmax + 1.0)[:, None]
    # Cycles in one small pixel.
    cycles = np.sqrt(ell * (ell + 1) * np.pi / 3) / nside / (2 * np.pi)
    along, across = cycles * np.cos(azimuth), cycles * np.sin(azimuth)
    passed = np.sinc(side * along) * np.sinc(side * across) / (np.sinc(along) * np.sinc(across))
    return np.mean(passed**2, axis=1)
