"""A made-up Galaxy: smooth profiles roughened by log-normal fields. Its numbers are by eye.

At high latitude it has about 50 µK_RJ at 30 GHz and 25 µK_RJ at 353 GHz, as the real sky does.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lildask.sphere import harmonics
from lildask.sphere.pixels import Array, directions, galactic_direction

#: For each Gaussian field: the slope of its spectrum, and the ℓ where that sets in.
FIELDS = {
    "dust": (-2.6, 6),
    "synchrotron": (-3.0, 4),
    "clouds": (-2.3, 25),
    "indices": (-3.5, 5),
    "temperature": (-3.5, 5),
}
POLARIZED_FIELDS = {"angle": (-3.0, 4)}
#: Indices take one of this many evenly spaced values, so that band integrals are looked up exactly.
LEVELS = 128
SYNCHROTRON_BETA = np.linspace(-3.3, -2.7, LEVELS)
DUST_BETA = np.linspace(1.35, 1.85, LEVELS)
DUST_TEMPERATURE = np.linspace(15.5, 23.5, LEVELS)


def random_field(name: str, nside: int, seed: int) -> Array:
    """A whole map, whose variance would be 1 at infinite resolution."""
    known = FIELDS | POLARIZED_FIELDS
    slope, knee = known[name]
    ell = np.arange(20_000.0)
    spectrum = (1 + (ell / knee) ** 2) ** (slope / 2) * (ell > 1)
    spectrum /= np.sum(spectrum * (2 * ell + 1)) / (4 * np.pi)
    lmax = min(2 * nside, 256) if slope < -3 else 2 * nside
    rng = np.random.default_rng([seed, 0, list(known).index(name)])
    return harmonics.synthesise(harmonics.random_alm(spectrum[None, : lmax + 1], rng), nside)[0]


def describe(nside: int, first: int, fields: Mapping[str, Array]) -> dict[str, Any]:
    """Amplitudes (K_RJ at 30 or 353 GHz; K_RJ km/s) and index levels, for a run of pixels."""
    x, y, z = directions(nside, np.arange(first, first + len(fields["dust"]))).T.astype(np.float32)
    latitude, longitude = np.abs(np.degrees(np.arcsin(z))), np.degrees(np.arctan2(y, x))
    inner = 0.15 + np.exp(-((longitude / 60) ** 2))
    slab = 1 / np.sqrt(z**2 + 0.01)
    ridge, disc = np.exp(-latitude / 1.5) * inner, np.exp(-latitude / 8) * (0.3 + inner)
    # A radio loop above the Galactic centre, like the North Polar Spur.
    from_loop = np.degrees(
        np.arccos(np.clip(np.stack([x, y, z], 1) @ galactic_direction(329, 17, "galactic"), -1, 1))
    )
    loop = np.exp(-(((from_loop - 58) / 6) ** 2)) * (z > 0) * (0.3 + np.clip(y, 0, 1))

    clumps = np.exp(0.7 * fields["dust"] + 0.25 * fields["clouds"] - 0.27)
    dust = 1e-6 * (18 * slab + 500 * disc + 5000 * ridge) * clumps
    synchrotron = 1e-6 * (22 + 5 * slab + 60 * loop + 250 * disc + 1200 * ridge)
    ionised = np.exp(0.6 * fields["synchrotron"] + 0.8 * fields["clouds"] - 0.5)
    # Clouds are the peaks that rise above a level, which is low on the plane and rarely met off it.
    peaks = fields["clouds"] + 0.5 * fields["dust"] - (4.2 - 5.0 * np.exp(-latitude / 9))
    return {
        "dust": dust,
        "synchrotron": synchrotron * np.exp(0.3 * fields["synchrotron"]),
        "free_free": 1e-6 * (2.5 * slab + 120 * disc + 4000 * ridge) * ionised,
        "spinning_dust": 0.45 * dust,
        "co": np.maximum(peaks, 0) * (4 + 40 * ridge),
        "synchrotron_level": _level(0.12 * fields["indices"] + 0.2 * disc),
        "dust_level": _level(-0.1 * fields["indices"] + 0.08 * fields["temperature"]),
        "temperature_level": _level(0.13 * fields["temperature"]),
        "depolarization": 1 - 0.8 * np.exp(-latitude / 8),
    }


def _level(offset: Array) -> Array:
    """From an offset about the middle, in units of the whole range."""
    return np.rint((0.5 + 0.5 * np.tanh(2 * offset)) * (LEVELS - 1)).astype(np.intp)
