"""A channel's noise, as one number or as maps, from files and from arrays alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.inputs.metadata import Entry
from lildask.inputs.readers import Layer
from lildask.physics.bands import Band
from lildask.physics.instruments import band_noise
from lildask.physics.units import Unit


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

    def of_a_half(self) -> "Noise":
        """Half of the data has twice the variance."""
        factor = 0.5 if self.is_inverse else 2.0
        parts = {
            pair: part.scaled(factor) if isinstance(part, Layer) else part * factor
            for pair, part in self.parts.items()
        }
        return replace(self, parts=parts, hits=self.hits and self.hits.scaled(0.5))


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


def find_knee(
    knee: float | None, slope: float | None, usual: tuple[float, float] | None, preset: str
) -> tuple[float, float] | None:
    """The knee and slope of 1/f noise. `usual` is the design's, where its depth is taken too."""
    if knee is None and slope is None:
        return usual
    if design := band_noise(preset):
        knee, slope = design.knee if knee is None else knee, slope or design.slope
    if knee is None or not 0 <= knee < 1e5 or (knee and not -20 < (slope or 0) < 0):
        raise LildaskError(
            "1/f noise needs `knee`, a multipole of 0 or more, and a negative `knee_slope`."
        )
    return float(knee), float(slope or 0)


def noise_level(value: float, unit: Unit, key: str, band: Band) -> float:
    """A level of noise in the band's unit."""
    if not value > 0:
        raise LildaskError(f"`{key}` must be positive, not {value:g}.")
    return value * unit.to_reading(band)
