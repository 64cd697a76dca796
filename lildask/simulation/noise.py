"""An experiment's noise: white or with a 1/f knee, and deeper where there are more hits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from lildask._typing import Array, Floats
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.physics.instruments import band_noise, instrument_bands, knee_shape
from lildask.simulation.sky import whole_maps
from lildask.sphere import harmonics
from lildask.sphere.nested import child_means, tiles
from lildask.sphere.pixels import galactic_direction

#: K_CMB in a typical pixel of nside 2048 in the nominal mission, 30 to 353 GHz. Those of 545 and
#: 857 GHz are set to about 0.02 MJy/sr.
PLANCK_SIGMA = 1e-6 * np.array([175, 203, 176, 62, 25, 35, 122, 350, 9000.0])
_ECLIPTIC_POLE = galactic_direction(96.384, 29.811, "galactic").tolist()
_TYPICAL_HITS = 200
_QU_CORRELATION = 0.2
_QUICK_DRAWS_FROM = 512  # nside

#: The multipole and the slope of a channel's 1/f noise. A multipole of 0 is white noise.
Knee = tuple[float, float]


def check_seed(seed: object, name: str = "seed") -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise LildaskError(f"`{name}` must be a whole number from 0 up, not {seed!r}.")
    return int(seed)


def noise_levels(
    bands: Sequence[Band], sigma: ArrayLike | None, nside: int, polarized: bool
) -> Floats:
    """K_CMB of white noise in a typical pixel of each channel: `sigma`, or else the presets'."""
    if sigma is None:
        return np.array([_preset_level(band, nside, polarized) for band in bands])
    levels = np.asarray(sigma, dtype=float)
    if levels.shape not in ((), (len(bands),)) or not ((levels > 0) & (levels <= 1e6)).all():
        raise LildaskError(f"`sigma` must be {len(bands)} positive numbers up to 10⁶, in K_CMB.")
    return np.broadcast_to(levels, len(bands)).copy()


def _preset_level(band: Band, nside: int, polarized: bool) -> float:
    if design := band_noise(band.name):
        return design.sigma(nside, polarized)
    labels = [known.name.partition("/")[2] for known in instrument_bands("planck")]
    instrument, _, label = band.name.partition("/")
    if not instrument.startswith("planck") or label not in labels:
        raise LildaskError(
            "Give `sigma`, the noise of each channel, for bands other than Planck's, LiteBIRD's "
            "and SO's."
        )
    return float(PLANCK_SIGMA[labels.index(label)] * np.sqrt(1 + polarized))


def choose_knees(
    bands: Sequence[Band], knee: ArrayLike | None, slope: ArrayLike | None
) -> list[Knee]:
    """Each channel's knee and slope: those given, or else its preset's."""
    designs = [band_noise(band.name) for band in bands]
    given = {"knee": knee, "slope": slope}
    try:
        knees, slopes = (
            np.broadcast_to(
                [getattr(d, name, 0) for d in designs] if value is None else value, len(bands)
            ).astype(float)
            for name, value in given.items()
        )
    except (TypeError, ValueError):
        raise LildaskError(
            f"`knee` and `knee_slope` must each be one number, or {len(bands)}: one a channel."
        ) from None
    if not ((knees >= 0) & (knees <= 1e5)).all():
        raise LildaskError(
            f"`knee` must be a multipole up to 100,000, or 0 for white noise, not {knee!r}."
        )
    if not ((slopes < 0) & (slopes >= -8))[knees > 0].all():
        raise LildaskError(
            "1/f noise is N_ℓ ∝ 1 + (ℓ / knee)^knee_slope, so it needs a `knee_slope` below 0 "
            "and down to −8, such as −2.5."
        )
    return list(zip(knees.tolist(), slopes.tolist(), strict=True))


def relative_variance(hits: Any) -> Any:
    """⟨h²⟩ / (⟨h⟩ h) of lazy hits: 1 at the hit-weighted mean depth, and NaN without hits."""
    seen = blocks.per_chunk("check-hits", _checked_hits, hits, dtype=float)
    sums = da.stack([(seen**2).sum(), seen.sum()])
    return da.blockwise(_over_hits, "p", seen, "p", sums, "s", concatenate=True, meta=seen._meta)


def _checked_hits(hits: Array) -> Array:
    seen = np.where(np.abs(hits) < 1e29, hits, 0).astype(float)
    if seen.min() < 0:
        raise LildaskError(f"`hits` cannot be negative, but they include {seen.min():g}.")
    return seen


def _over_hits(hits: Array, sums: Array) -> Array:
    if not sums[1]:
        raise LildaskError("`hits` is 0 everywhere, so nothing is observed.")
    return sums[0] / sums[1] / np.where(hits > 0, hits, np.nan)


@dataclass(frozen=True)
class Survey:
    """Adds noise to a sky. Each chunk and channel has its own random stream."""

    nside: int
    seed: int
    sigma: Floats  # (channel,): of the white noise
    knees: tuple[Knee, ...]
    coarse: tuple[bool, ...]  # (channel,): observed at half the nside
    noisy: bool
    splits: bool
    polarized: bool
    scanned: bool  # as Planck does, whose every ring passes near the ecliptic poles

    def observe(self, sky: Any, hits: Any = None) -> dict[str, Any]:
        """Each of `layers`, shaped like `sky`: (stokes, channel, pixel). Variances are white."""
        extras = {} if hits is None else {"hits": hits, "relative": relative_variance(hits)}
        for channel, knee in enumerate(self.knees):
            if knee[0] and self.noisy:
                shape = (1 + self.splits, 1 + self.polarized)
                arguments = self.nside, (self.seed, 4, channel), knee, shape
                extras[f"red{channel}"] = whole_maps(
                    "draw-red-noise", _red_noise, *arguments, nside=self.nside, leading=shape
                )
        observed = blocks.per_chunk(
            "add-noise",
            partial(self._add_noise, tuple(extras)),
            blocks.chunk_starts(sky),
            sky,
            *extras.values(),
            leading=(len(self.layers), *sky.shape[:-1]),
        )
        return dict(zip(self.layers, observed, strict=True))

    @property
    def layers(self) -> tuple[str, ...]:
        halves = ("hits", "first", "second") * self.splits
        return ("signal", "variance", *("qu_covariance",) * self.polarized, *halves)

    def _add_noise(self, names: Sequence[str], start: Array, sky: Array, *arrays: Array) -> Array:
        first, extras = int(start[0]), dict(zip(names, arrays, strict=True))
        result = np.empty((len(self.layers), *sky.shape), dtype=np.float32)
        scans = {c: self._scan(first, sky.shape[-1], 4 if c else 1, extras) for c in {*self.coarse}}
        for channel, is_coarse in enumerate(self.coarse):
            signal, children = sky[:, channel], 4 if is_coarse else 1
            if is_coarse:
                signal = child_means(signal, 4)
            hits, relative, correlation = scans[is_coarse]
            draws = self._draws(first, channel, signal.shape)
            if (red := extras.get(f"red{channel}")) is not None:
                draws += red
            if self.polarized:
                draws[:, 1] = correlation * draws[:, 0] + np.sqrt(1 - correlation**2) * draws[:, 1]
            # The variance of a child, which is what the maps hold.
            variance = relative * np.float32(self.sigma[channel] ** 2)
            draws *= np.sqrt(variance / children if is_coarse else variance)
            draws[0] += signal
            layers = [draws[0], variance, *([correlation * variance] if self.polarized else [])]
            if self.splits:
                layers += [hits, draws[0] + draws[1], draws[0] - draws[1]]
            for target, layer in zip(result[:, :, channel], layers, strict=True):
                target[:] = layer.repeat(4, axis=-1) if is_coarse else layer
        return result

    def _draws(self, first: int, channel: int, shape: tuple[int, ...]) -> Array:
        """For the whole of the data, and with `splits` for the halves' difference."""
        rng = np.random.default_rng([self.seed, shape[0], channel, first])
        shape = (1 + self.splits, *shape)
        if not self.noisy:
            return np.zeros(shape, dtype=np.float32)
        if self.nside >= _QUICK_DRAWS_FROM:
            return standard_normal(rng, shape)
        return rng.standard_normal(shape, dtype=np.float32)

    def _scan(
        self, first: int, count: int, children: int, extras: dict[str, Array]
    ) -> tuple[Array, Array, Array]:
        """In pixels of `children`: a child's hits, relative variance and QU correlation."""
        depth, correlation = np.ones((2, count // children), dtype=np.float32)
        if "hits" in extras:
            return extras["hits"], extras["relative"].astype(np.float32), 0 * correlation
        if not self.scanned:
            return _TYPICAL_HITS * depth, depth, 0 * correlation
        for place, tile in tiles(self.nside // round(children**0.5), first // children, len(depth)):
            z, cosine, azimuth = tile.angles()
            x, y = cosine * np.cos(azimuth), cosine * np.sin(azimuth)
            sine = x * _ECLIPTIC_POLE[0] + y * _ECLIPTIC_POLE[1] + z * _ECLIPTIC_POLE[2]
            # The median of the sine's size is a half.
            depth[place], correlation[place] = np.sqrt(0.76 / (1.01 - sine**2)), x
        hits = np.rint(_TYPICAL_HITS * children / 2 * depth) * (2 / children)  # even, to halve
        return hits, _TYPICAL_HITS / hits, _QU_CORRELATION * correlation


def _red_noise(nside: int, seed: Sequence[int], knee: Knee, shape: tuple[int, int]) -> Array:
    """What 1/f noise adds to white noise of unit variance: (draw, stokes, pixel)."""
    excess = (knee_shape(*knee, 3 * nside - 1) - 1) * np.pi / (3 * nside**2)
    excess[:2] = 0
    rng, spectra = np.random.default_rng([*seed, shape[1]]), np.tile(excess, (shape[1], 1))
    return np.stack(
        [harmonics.synthesise(harmonics.random_alm(spectra, rng), nside) for _ in range(shape[0])]
    )


_PAIRS = 2**15


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Float32, by Box and Muller, whose steps vectorise: 4 times as fast as numpy's own.

    The radius comes from 32 bits, so no draw lies beyond 6.8σ.
    """
    count = prod(shape)
    draws = np.empty(count + count % 2, dtype=np.float32)
    for first in range(0, len(draws), 2 * _PAIRS):
        pairs = draws[first : first + 2 * _PAIRS].reshape(2, -1)
        bits = rng.bit_generator.random_raw(pairs.shape[1]).view(np.uint32)
        radius, angle = bits.astype(np.float32).reshape(2, -1)
        radius += 0.5
        radius *= 2.0**-32
        np.log(radius, out=radius)
        radius *= -2
        angle *= 2 * np.pi * 2.0**-32
        np.cos(angle, out=pairs[0])
        np.sin(angle, out=pairs[1])
        pairs *= np.sqrt(radius, out=radius)
    return draws[:count].reshape(shape)
