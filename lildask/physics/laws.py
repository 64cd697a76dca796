"""Emission laws: what one unit of a component's amplitude reads in a band, in the band's unit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lildask._typing import Floats
from lildask.errors import LildaskError
from lildask.physics import series
from lildask.physics.bands import Band
from lildask.physics.constants import KELVIN_PER_GHZ, T_CMB, rj_per_cmb


def thermal_sz(frequency: Floats) -> Floats:
    """K_RJ per unit of Compton y, without relativistic corrections."""
    x = KELVIN_PER_GHZ * frequency / T_CMB
    return T_CMB * (x / np.tanh(x / 2) - 4) * rj_per_cmb(frequency)


def power_law(ratio: Floats, beta: Floats) -> Floats:
    """`ratio` is the frequency over the reference frequency."""
    return ratio**beta


def curved_power_law(ratio: Floats, beta: Floats, curvature: Floats) -> Floats:
    """`beta` is the local slope at the reference frequency."""
    return ratio ** (beta + curvature * np.log(ratio))


def modified_blackbody(frequency: Floats, beta: Floats, temperature: Floats) -> Floats:
    """Equation 1 of Khatri (2015), whose β_d is the emissivity index `beta` plus 1."""
    x = KELVIN_PER_GHZ * frequency / temperature
    return frequency ** (beta + 1) * np.exp(-x) / -np.expm1(-x)


def free_free(frequency: Floats, electron_temperature: Floats) -> Floats:
    """Optically thin, with the Gaunt factor of Draine (2011), equation 10.9."""
    slope = np.sqrt(3) / np.pi * np.log(frequency * (electron_temperature / 1e4) ** -1.5)
    return np.logaddexp(5.960 - slope, 1.0) / frequency**2


def spinning_dust(frequency: Floats, peak: Floats, width: Floats) -> Floats:
    """A log-normal peak in flux density."""
    return np.exp(-0.5 * (np.log(frequency / peak) / width) ** 2) / frequency**2


@dataclass(frozen=True)
class Slot:
    """A parameter that a law takes. `usual` is the range assumed of a map of it."""

    typical: float | None = None
    valid: series.Range = (-np.inf, np.inf)
    unit: str = "1"
    usual: series.Range | None = None


class Law(Protocol):
    """What the model needs of an emission law."""

    @property
    def unit(self) -> str:
        """The unit of the amplitude."""

    def response(self, band: Band, values: Mapping[str, ArrayLike]) -> Floats:
        """The reading of `band` per unit amplitude, broadcast over the parameters' `values`."""


@dataclass(frozen=True)
class Continuum:
    """A smooth spectrum ``shape(GHz, **parameters)`` in K_RJ, scaled to 1 at `reference`."""

    shape: Callable[..., Floats]
    reference: float | None
    unit: str = "K_RJ"

    def response(self, band: Band, values: Mapping[str, ArrayLike]) -> Floats:
        columns = {
            name: np.asarray(value, dtype=float)[..., None] for name, value in values.items()
        }
        reading = band.integrate(lambda ghz: self.shape(ghz, **columns))
        if self.reference is None:
            return reading
        return reading / self.shape(np.array([self.reference]), **columns)[..., 0]


@dataclass(frozen=True)
class OfRatio:
    """Turns a function of ν / ν₀ into one of ν."""

    shape: Callable[..., Floats]
    reference: float

    def __call__(self, frequency: Floats, **values: Floats) -> Floats:
        return self.shape(frequency / self.reference, **values)


@dataclass(frozen=True)
class Blackbody:
    """The CMB, which reads 1 in every band that is kept in K_CMB."""

    unit: str = "K_CMB"

    def response(self, band: Band, values: Mapping[str, ArrayLike]) -> Floats:
        return np.array(band.per_cmb)


@dataclass(frozen=True)
class Lines:
    """Narrow lines in fixed ratios, as pairs of GHz and K_RJ km/s per unit amplitude."""

    lines: tuple[tuple[float, float], ...]
    unit: str = "K_RJ km/s"

    def response(self, band: Band, values: Mapping[str, ArrayLike]) -> Floats:
        return np.array(sum(ratio * band.line_response(line) for line, ratio in self.lines))


@dataclass(frozen=True)
class Table:
    """K_RJ against GHz, interpolated as a power law where it is positive and linearly if not."""

    frequencies: tuple[float, ...]
    brightness: tuple[float, ...]
    reference: float
    unit: str = "K_RJ"

    def at(self, frequency: ArrayLike) -> Floats:
        position, grid = np.log(frequency), np.log(self.frequencies)
        if min(self.brightness) > 0:
            return np.exp(np.interp(position, grid, np.log(self.brightness)))
        return np.interp(position, grid, self.brightness)

    def response(self, band: Band, values: Mapping[str, ArrayLike]) -> Floats:
        low, high = self.frequencies[0], self.frequencies[-1]
        if band.edges[0] < low or band.edges[1] > high:
            raise LildaskError(
                f"The table covers {low:g} to {high:g} GHz, but band {band.name} spans "
                f"{band.edges[0]:.4g} to {band.edges[1]:.4g} GHz. Extend the table."
            )
        return band.integrate(self.at) / self.at(self.reference)


@dataclass(frozen=True)
class PerBand:
    """Responses given by band name: numbers, or Chebyshev coefficients over `ranges`.

    A Python function is stored in this form, so that opening a store runs no code. In the bands
    named in `logarithmic`, the series is that of the response's logarithm.
    """

    responses: Mapping[str, Any]
    ranges: Mapping[str, series.Range] = field(default_factory=dict)
    unit: str = "K_RJ"
    logarithmic: tuple[str, ...] = ()

    def response(self, band: Band, values: Mapping[str, ArrayLike]) -> Floats:
        if band.name not in self.responses:
            raise LildaskError(
                f"No response is given for band {band.name}, only for {', '.join(self.responses)}."
            )
        coefficients = np.asarray(self.responses[band.name], dtype=float)
        points = [np.asarray(values[name], dtype=float) for name in self.ranges]
        total = series.evaluate(
            coefficients, [series.Axis(*r) for r in self.ranges.values()], points
        )
        return np.exp(total) if band.name in self.logarithmic else total


_SLOPE = Slot(-3.0, (-8, 8), usual=(-5, -1))

#: The parameters of each built-in law, in the order in which they are stored.
SLOTS: dict[str, dict[str, Slot]] = {
    "cmb": {},
    "power_law": {"beta": _SLOPE},
    "curved_power_law": {"beta": _SLOPE, "curvature": Slot(0.0, (-1, 1), usual=(-0.3, 0.3))},
    "modified_blackbody": {
        "beta": Slot(1.6, (-2, 6), usual=(0, 4)),
        "temperature": Slot(19.6, (3, 200), "K", usual=(8, 60)),
    },
    "free_free": {"electron_temperature": Slot(7000.0, (500, 50000), "K", usual=(2000, 20000))},
    "spinning_dust": {
        "peak": Slot(25.0, (5, 100), "GHz", usual=(10, 50)),
        "width": Slot(0.5, (0.1, 2), usual=(0.3, 1)),
    },
    "thermal_sz": {},
    "lines": {},
    "table": {},
    "responses": {},
}
