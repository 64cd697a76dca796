"""A made-up Galaxy: smooth profiles roughened by log-normal fields. Its numbers are by eye.

At high latitude it has about 50 µK_RJ at 30 GHz and 25 µK_RJ at 353 GHz, as the real sky does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lildask._typing import Array, Floats
from lildask.physics.bands import Band
from lildask.physics.model import Component, nearest_band
from lildask.physics.model_spec import component
from lildask.physics.presets import resolve_model
from lildask.sphere import harmonics
from lildask.sphere.nested import Tile, tiles
from lildask.sphere.pixels import galactic_direction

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
#: Above this ℓ a transform is costly, so the rough fields share one, of the dust's slope. Each
#: takes it turned about the pole by its own number of right angles, which leaves them unrelated.
FINE_FROM = 1024
FINE_TURNS = {"dust": 0, "synchrotron": 1, "clouds": 2, "angle": 3}
_LOOP_CENTRE = galactic_direction(329, 17, "galactic").tolist()


def random_field(name: str, nside: int, seed: int) -> Array:
    """A whole map up to `FINE_FROM`, whose variance would be 1 at infinite resolution."""
    lmax = min(2 * nside, FINE_FROM if name in FINE_TURNS else 256)
    rng = np.random.default_rng([seed, 0, list(FIELDS | POLARIZED_FIELDS).index(name)])
    alm = harmonics.random_alm(_spectrum(name)[None, : lmax + 1], rng)
    return harmonics.synthesise(alm, nside)[0]


def fine_field(nside: int, seed: int) -> Array:
    """A whole map of variance 1, from `FINE_FROM` to 2 nside."""
    spectrum = _spectrum("dust")[: 2 * nside + 1] / fine_size("dust", nside) ** 2
    spectrum[: FINE_FROM + 1] = 0
    alm = harmonics.random_alm(spectrum[None], np.random.default_rng([seed, 0, 99]))
    return harmonics.synthesise(alm, nside)[0]


def fine_size(name: str, nside: int) -> float:
    """The rms of a field above `FINE_FROM`."""
    ell = np.arange(FINE_FROM + 1, 2 * nside + 1)
    return float(np.sqrt(_spectrum(name)[ell] @ (2 * ell + 1) / (4 * np.pi)))


def _spectrum(name: str) -> Floats:
    slope, knee = (FIELDS | POLARIZED_FIELDS)[name]
    ell = np.arange(2**15 + 1.0)
    spectrum = (1 + (ell / knee) ** 2) ** (slope / 2) * (ell > 1)
    return spectrum / (np.sum((spectrum * (2 * ell + 1))[:20_000]) / (4 * np.pi))


def describe(tile: Tile, fields: Mapping[str, Array]) -> dict[str, Any]:
    """Amplitudes (K_RJ at 30 or 353 GHz; K_RJ km/s) and index levels."""
    z, cosine, azimuth = tile.angles()
    x, y = cosine * np.cos(azimuth), cosine * np.sin(azimuth)
    latitude, longitude = np.abs(np.arcsin(z)) * (180 / np.pi), azimuth * (180 / np.pi)
    inner = 0.15 + np.exp(-((longitude / 60) ** 2))
    slab = 1 / np.sqrt(z**2 + 0.01)
    ridge, disc = _falling(latitude / 1.5) * inner, np.exp(-latitude / 8) * (0.3 + inner)
    # A radio loop above the Galactic centre, like the North Polar Spur.
    toward = x * _LOOP_CENTRE[0] + y * _LOOP_CENTRE[1] + z * _LOOP_CENTRE[2]
    from_ring = (np.arccos(np.clip(toward, -1, 1)) * (180 / np.pi) - 58) / 6
    loop = _falling(from_ring**2) * (z > 0) * (0.3 + np.clip(y, 0, 1))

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


def _falling(exponent: Array) -> Array:
    """exp(−x), kept from the tiny numbers that a CPU is slow with."""
    return np.exp(-np.minimum(exponent, 30))


def _level(offset: Array) -> Array:
    """From an offset about the middle, in units of the whole range."""
    return np.rint((0.5 + 0.5 * np.tanh(2 * offset)) * (LEVELS - 1)).astype(np.intp)


TRUTHS = ("lowfreq", "dust", "co", "lowfreq_beta", "dust_beta")
_POLARIZED_SHARE = {"synchrotron": 0.2, "dust": 0.1}


@dataclass(frozen=True)
class Emission:
    """Band responses, with indices along the later axes. Called, it paints a run of pixels."""

    nside: int
    exact: bool
    polarized: bool
    bands: tuple[Band, ...]
    synchrotron: Array
    dust: Array
    free_free: Array
    spinning_dust: Array
    co: Array

    def __call__(self, first: Array, *fields: Array) -> Array:
        """Shaped (stokes, row, pixel): the foreground in each band, and then `TRUTHS`."""
        count, names = len(fields[0]), FIELDS | POLARIZED_FIELDS
        rows = np.empty((1 + self.polarized, len(self.bands) + len(TRUTHS), count), np.float32)
        for place, tile in tiles(self.nside, int(first[0]), count):
            named = {name: field[place] for name, field in zip(names, fields, strict=False)}
            self._paint(tile, named, rows[..., place])
        return rows

    def _paint(self, tile: Tile, fields: dict[str, Array], rows: Array) -> None:
        sky = describe(tile, fields)
        level = sky["dust_level"]
        responses = {
            "lowfreq": self.synchrotron.take(sky["synchrotron_level"], axis=1),
            "dust": self.dust.take(
                level if self.exact else level * LEVELS + sky["temperature_level"], axis=1
            ),
        }
        truth = {
            "lowfreq": sky["synchrotron"] + sky["free_free"] + sky["spinning_dust"],
            "dust": sky["dust"],
            "co": sky["co"],
            "lowfreq_beta": SYNCHROTRON_BETA[sky["synchrotron_level"]],
            "dust_beta": DUST_BETA[level],
        }
        if self.polarized:
            for turn, own in zip((np.cos, np.sin), rows, strict=True):
                truth |= _polarized(sky, fields["angle"], turn)
                self._fill(own, sum(truth[name] * r for name, r in responses.items()), truth)
        elif self.exact:
            self._fill(rows[0], self._obeying_model(responses, truth), truth)
        else:
            self._fill(rows[0], self._richer(sky, responses), truth)

    def _fill(self, rows: Array, foreground: Any, truth: dict[str, Array]) -> None:
        rows[: len(self.bands)] = foreground
        for row, name in zip(rows[len(self.bands) :], TRUTHS, strict=True):
            row[:] = truth[name]

    def _richer(self, sky: Any, responses: Any) -> Array:
        # In place, a band at a time, which stays in cache.
        for band, (total, dust) in enumerate(zip(*responses.values(), strict=True)):
            total *= sky["synchrotron"]
            total += sky["dust"] * dust
            for name in ("free_free", "spinning_dust", "co"):
                if response := getattr(self, name)[band]:
                    total += sky[name] * response
        return responses["lowfreq"]

    def _obeying_model(self, responses: Any, truth: Any) -> Array:
        """Equation 1 with its faint rules. Amplitudes in `truth` are moved off their thresholds.

        Hiding one component shifts the other's test a little, so a pixel right at a threshold
        would obey neither regime.
        """

        def total() -> Array:
            return truth["co"] * self.co[:, None] + sum(truth[n] * r for n, r in responses.items())

        model = resolve_model("lil")
        rules = {name: rule for name in responses if (rule := self._rule(model[name]))}
        for name, (pair, threshold, _) in rules.items():
            near = np.abs(np.subtract(*total()[pair]) / threshold - 1) < 0.08
            truth[name] = np.where(near, 0.8 * truth[name], truth[name])
        seen = total()
        for name, (pair, threshold, hidden) in rules.items():
            responses[name][np.ix_(hidden, np.subtract(*seen[pair]) <= threshold)] = 0
        return total()

    def _rule(self, part: Component) -> tuple[list[Any], float, list[bool]] | None:
        assert part.faint is not None
        pair = [nearest_band(self.bands, frequency) for frequency in part.faint.channels]
        low, high = part.faint.visible
        hidden = [not low <= band.frequency <= high for band in self.bands]
        return None if None in pair else (pair, part.faint.threshold, hidden)


def _polarized(sky: Any, field: Array, turn: Any) -> dict[str, Array]:
    """Q or U of each component, as `turn` is the cosine or the sine."""
    angle = field * (0.4 + sky["depolarization"])
    return {
        name: _POLARIZED_SHARE[source] * sky["depolarization"] * sky[source] * turn(twist * angle)
        for name, source, twist in (("lowfreq", "synchrotron", 1.0), ("dust", "dust", 1.3))
    }


def tabulate_emission(
    nside: int, bands: Sequence[Band], *, exact: bool, polarized: bool
) -> Emission:
    """Integrate each law over the bands, at every level of its indices."""
    lil = resolve_model("lil")
    dust = {"beta": DUST_BETA}
    if not exact:
        dust = {"beta": DUST_BETA[:, None], "temperature": DUST_TEMPERATURE}
    spinning = component("spinning", "spinning_dust", reference="30 GHz", peak="22 GHz", width=0.5)
    responses = (
        lil["lowfreq"].response(bands, beta=SYNCHROTRON_BETA),
        lil["dust"].response(bands, **dust).reshape(len(bands), -1),
        component("free", "free_free", reference="30 GHz").response(bands),
        spinning.response(bands),
        lil["co"].response(bands),
    )
    # A sky that obeys the model is summed in double precision, so that only storing it rounds.
    dtype = np.float64 if exact else np.float32
    return Emission(nside, exact, polarized, tuple(bands), *(r.astype(dtype) for r in responses))
