"""How one channel's sky and noise are put together, from files and from arrays alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lildask._typing import Array
from lildask.inputs.layers import Layer
from lildask.inputs.statements import Entry
from lildask.physics.bands import Band
from lildask.physics.units import Unit
from lildask.solver.observations import ABSURD
from lildask.sphere.pixels import directions


@dataclass(frozen=True)
class Noise:
    """`parts` has, by pair of Stokes parameters, a map or one number for all pixels.

    They are in the band's unit squared, or they are the matrix that `is_inverse` to that.
    """

    parts: Mapping[str, Layer | float]
    description: str
    is_inverse: bool = False
    hits: Layer | None = None
    knee: tuple[float, float] | None = None

    def covariance(self, stokes: str, values_of: Callable[[Layer], Array]) -> dict[str, Any]:
        """The variances, and that of Q with U if it is known."""
        parts = {k: values_of(v) if isinstance(v, Layer) else v for k, v in self.parts.items()}
        return _inverted(parts, stokes) if self.is_inverse else parts


def _inverted(parts: Mapping[str, Any], stokes: str) -> dict[str, Array]:
    """A block of the inverse of the whole matrix: I, Q and U were solved for together."""
    ii, iq, iu, qq, qu, uu = (
        np.nan_to_num(parts.get(pair, 0.0)) for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        if stokes == "I":
            determinant = qq * uu - qu**2
            shared = (iq**2 * uu - 2 * iq * iu * qu + iu**2 * qq) / determinant
            return {"II": 1 / (ii - np.where(determinant > 0, shared, 0))}
        share = np.where(ii > 0, 1 / ii, 0)
        qq, qu, uu = qq - iq**2 * share, qu - iq * iu * share, uu - iu**2 * share
        determinant = qq * uu - qu**2
        determinant = np.where(determinant > 0, determinant, np.nan)
        return {"QQ": uu / determinant, "UU": qq / determinant, "QU": -qu / determinant}


@dataclass(frozen=True)
class MapRecipe:
    """A channel, or a half of one, in its band's unit."""

    label: str
    signal: tuple[Layer, ...]  # one for each Stokes parameter
    noise: Noise
    unit: str
    frame: str
    offsets: tuple[float, ...] = ()  # a monopole and a dipole vector to subtract, or nothing

    @classmethod
    def of(
        cls, sky: Entry, band: Band, noise: Noise, offsets: tuple[float, ...] = ()
    ) -> "MapRecipe":
        signal = tuple(
            layer.scaled(to_reading(sky, key, band)) for key, layer in sky.layers.items()
        )
        return cls(
            sky.source.label, signal, noise, str(next(iter(sky.units.values()))), sky.frame, offsets
        )

    @property
    def stokes(self) -> str:
        return "I" if len(self.signal) == 1 else "QU"

    @property
    def nside(self) -> int:
        return int(self.signal[0].pixels.nside)

    @property
    def has_covariance(self) -> bool:
        return self.stokes == "QU" and "QU" in self.noise.parts

    @property
    def layers(self) -> list[Layer]:
        every = (*self.signal, *self.noise.parts.values(), self.noise.hits)
        return [layer for layer in every if isinstance(layer, Layer)]

    def with_layers(self, change: Callable[[Layer], Layer]) -> "MapRecipe":
        """`change` is called on each of `layers`, in order."""
        signal = tuple(map(change, self.signal))
        parts = {k: change(v) if isinstance(v, Layer) else v for k, v in self.noise.parts.items()}
        hits = self.noise.hits and change(self.noise.hits)
        return replace(self, signal=signal, noise=replace(self.noise, parts=parts, hits=hits))

    def fill(self, rows: Array, first: int) -> None:
        """Read into `rows` the signals, their variances and, for Q and U, their covariance."""
        count = rows.shape[-1]
        noise = self.noise.covariance(self.stokes, lambda layer: layer.read(first, count))
        unobserved = self.noise.hits and ~(self.noise.hits.read(first, count) > 0)
        if self.stokes == "QU":
            rows[4] = noise.get("QU", 0)
        for k, (stokes, layer) in enumerate(zip(self.stokes, self.signal, strict=True)):
            signal, variance, values = rows[k], rows[len(self.signal) + k], layer.read(first, count)
            if self.offsets:
                values = values - self.offsets_at(np.arange(first, first + count))
            with np.errstate(over="ignore"):
                signal[:], variance[:] = values, noise[stokes * 2]
            missing = ~((variance > 0) & (variance < ABSURD)) | np.isnan(signal)
            if unobserved is not None:
                missing |= unobserved
            if missing.any():
                signal[missing] = variance[missing] = rows[-1, missing] = np.nan

    def offsets_at(self, pixels: Array) -> Array:
        """The monopole and dipole to subtract."""
        monopole, *dipole = self.offsets or (0.0,)
        if not any(dipole):
            return np.full(pixels.shape, monopole)
        return monopole + (directions(self.nside, pixels) * dipole).sum(axis=1)


def row_count(stokes: str) -> int:
    """How many rows `MapRecipe.fill` fills."""
    return 2 if stokes == "I" else 5


def to_reading(entry: Entry, key: str, band: Band) -> float:
    """The reading for each unit of an entry's layer, which has lost its prefix already."""
    unit = entry.units[key]
    assert isinstance(unit, Unit)
    return Unit(unit.kind).to_reading(band)


def noise_from_entry(entry: Entry, band: Band, share: float = 1.0, where: str = "") -> Noise:
    """A map of σ, variance or inverse variance. `share` multiplies the variance."""
    is_inverse = entry.power == -2 and any(pair[0] != pair[1] for pair in entry.layers)
    parts = {}
    for pair, layer in entry.layers.items():
        factor = share * to_reading(entry, pair, band) ** 2
        parts[pair] = (
            layer.scaled(1 / factor) if is_inverse else layer.scaled(factor, 2 // entry.power)
        )
    kind = {2: "variance", 1: "sigma", -2: "inverse variance"}[entry.power]
    names = ", ".join(dict.fromkeys(layer.name for layer in entry.layers.values()))
    return Noise(parts, f"{kind}: {names}{where}", is_inverse)


def even_noise(sigma: float, stokes: str, text: str, hits: Layer | None = None) -> Noise:
    """`sigma` in each pixel or, with relative `hits`, where they are ⟨h²⟩ / ⟨h⟩."""
    if hits is None:
        return Noise({s * 2: sigma**2 for s in stokes}, text)
    variance = hits.scaled(sigma**2 * _typical_hits(hits), -1)
    return Noise({s * 2: variance for s in stokes}, f"{text}, by {hits.name or 'hits'}", hits=hits)


def _typical_hits(hits: Layer) -> float:
    total, step, sums = 12 * hits.pixels.nside**2, 4**9, np.zeros(2)
    for first in range(0, total, step):
        values = np.fmax(hits.read(first, min(step, total - first)).astype(float), 0)
        sums += values @ values, values.sum()
    return float(sums[0] / sums[1]) if sums[1] else 1.0
