"""A frequency band, reduced to a few quadrature nodes and its response to spectral lines."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lildask._typing import Angle, Floats
from lildask.errors import LildaskError
from lildask.physics.constants import LIGHT_SPEED, LINES, mjy_per_rj, rj_per_cmb
from lildask.physics.units import parse_frequency, parse_fwhm, parse_spectral

if TYPE_CHECKING:
    from astropy.units import Quantity

    Frequency: TypeAlias = float | str | Quantity

#: GHz, or 200 µm. Beyond it the CMB fades so fast that a sky in K_CMB would overflow.
FAR_INFRARED = 1500.0
#: The `units` of maps that have channels on both sides of `FAR_INFRARED`, or beyond it.
MIXED_UNITS = "K_CMB or MJy/sr"
# GHz: 30 m to 40 µm, which takes in the 60 µm bands of IRAS, DIRBE and AKARI.
_LOWEST, _HIGHEST = 0.01, 7500.0
QUADRATURE_NODES = 24
# A line is seen only where the transmission is above this share of its peak.
_EDGE_LEVEL = 0.01
_SAME_LINE_GHZ = 0.002


@dataclass(frozen=True)
class Band:
    """One channel's bandpass and beam.

    Build one with `at_frequency` or `from_table`, which take GHz and arcminutes as numbers, and
    any unit as an astropy Quantity or a text, such as ``"100 um"`` or ``"1 deg"``.

    Attributes
    ----------
    name
        The channel's label, unique within a Dataset.
    frequency
        GHz. The reference of the νI_ν = constant convention for MJy/sr.
    nodes, weights
        A source of brightness T(ν) in K_RJ reads ``sum(weights * T(nodes))`` in `unit`.
    edges
        GHz. The band sees no line outside them.
    lines
        Pairs of rest frequency (GHz) and response (`unit` per K_RJ km/s).
    fwhm
        The Gaussian beam in arcminutes, if known.
    window
        A tabulated beam b_ℓ from ℓ = 0, which takes the place of `fwhm`.
    unit
        That of the channel's maps and noise: K_CMB, or MJy/sr for a band above 1500 GHz.
    """

    name: str
    frequency: float
    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    edges: tuple[float, float]
    lines: tuple[tuple[float, float], ...] = ()
    fwhm: float | None = None
    window: tuple[float, ...] = ()
    unit: Literal["K_CMB", "MJy/sr"] = "K_CMB"

    @classmethod
    def at_frequency(
        cls,
        name: str,
        frequency: Frequency,
        *,
        bandwidth: Frequency = 0.0,
        fwhm: Angle | float | None = None,
    ) -> Band:
        """A single frequency, or a top hat in I_ν of full width `bandwidth`, both in GHz."""
        centre = float(_in_ghz(frequency))
        width = float(bandwidth) if isinstance(bandwidth, Real) else parse_frequency(bandwidth)
        if not _LOWEST <= centre <= _HIGHEST:
            raise LildaskError(
                f"Band {name}: {centre:g} GHz is outside {_LOWEST:g} to {_HIGHEST:g} GHz."
            )
        if not 0 <= width < 2 * centre:
            raise LildaskError(
                f"Band {name}: the bandwidth must lie between 0 and twice the frequency, "
                f"not at {width:g} GHz."
            )
        if width:
            grid = centre + width * np.linspace(-0.5, 0.5, 2001)
            return cls.from_table(name, grid, np.ones_like(grid), frequency=centre, fwhm=fwhm)
        unit, brightness = _unit_at(centre)
        weights, edges = (float(1 / brightness(np.array(centre))),), (centre, centre)
        return cls(name, centre, (centre,), weights, edges, fwhm=_arcminutes(fwhm), unit=unit)

    @classmethod
    def from_table(
        cls,
        name: str,
        frequencies: ArrayLike,
        transmission: ArrayLike,
        *,
        frequency: Frequency | None = None,
        fwhm: Angle | float | None = None,
    ) -> Band:
        """A band from its transmission to I_ν (as HFI's tables give it) against GHz.

        Divide a transmission to brightness temperature (as LFI's) by ν² first. `frequency`
        defaults to the transmission-weighted mean.
        """
        grid, passed = _clean_table(name, _in_ghz(frequencies), transmission)
        steps = np.diff(grid)
        widths = (np.append(steps, 0) + np.insert(steps, 0, 0)) / 2
        measure = passed * widths * grid**2
        mean = float(np.average(grid, weights=passed * widths))
        if not _LOWEST <= mean <= _HIGHEST:
            raise LildaskError(
                f"Band {name}: the bandpass is centred on {mean:g} GHz, outside {_LOWEST:g} to "
                f"{_HIGHEST:g} GHz. Check its frequency unit."
            )
        centre = mean if frequency is None else float(_in_ghz(frequency))
        unit, brightness = _unit_at(centre)
        unit_reading = np.sum(measure * brightness(grid))
        nodes, weights = _gauss_rule(grid, measure / unit_reading)
        inside = grid[passed >= _EDGE_LEVEL * passed.max()]
        edges = (float(inside[0]), float(inside[-1]))
        ghz_per_km_s = 1e3 / LIGHT_SPEED
        lines = tuple(
            (line, float(np.interp(line, grid, passed) * line**3 * ghz_per_km_s / unit_reading))
            for line in LINES.values()
            if edges[0] <= line <= edges[1]
        )
        rule = tuple(nodes.tolist()), tuple(weights.tolist())
        return cls(name, centre, *rule, edges, lines, _arcminutes(fwhm), unit=unit)

    def integrate(self, brightness: Callable[[Floats], Floats]) -> Floats:
        """The reading of a source, in `unit`; `brightness` maps GHz to K_RJ along its last axis."""
        return np.sum(brightness(np.array(self.nodes)) * np.array(self.weights), axis=-1)

    def line_response(self, frequency: float) -> float:
        """The reading per K_RJ km/s of a narrow line. A band of no width sees no line."""
        for line, response in self.lines:
            if abs(line - frequency) < _SAME_LINE_GHZ:
                return response
        if self.edges[0] < frequency < self.edges[1]:
            raise LildaskError(
                f"Band {self.name} carries no response for a line at {frequency:g} GHz. "
                f"Name one of {', '.join(LINES)}, or give the component's `responses` band by band."
            )
        return 0.0

    @property
    def per_cmb(self) -> float:
        """The reading per K_CMB: 1, or next to nothing in the far infrared."""
        return 1.0 if self.unit == "K_CMB" else float(self.integrate(rj_per_cmb))

    @property
    def per_rj(self) -> float:
        """The reading per K_RJ, of a source whose brightness temperature is flat."""
        return float(np.sum(self.weights))

    @property
    def per_mjy(self) -> float:
        """The reading per MJy/sr, of a source of constant νI_ν, quoted at `frequency`."""
        if self.unit == "MJy/sr":
            return 1.0
        return float(self.integrate(lambda ghz: self.frequency / ghz / mjy_per_rj(ghz)))

    @property
    def cmb_per_rj(self) -> float:
        """K_CMB per K_RJ, whatever the band's `unit`."""
        return self.per_rj / self.per_cmb

    @property
    def cmb_per_mjy(self) -> float:
        """K_CMB per MJy/sr, whatever the band's `unit`."""
        return self.per_mjy / self.per_cmb

    def to_dict(self) -> dict[str, Any]:
        """The band as JSON types."""
        fields = asdict(self)
        if self.unit == "K_CMB":
            del fields["unit"]
        return fields | {
            "nodes": list(self.nodes),
            "weights": list(self.weights),
            "edges": list(self.edges),
            "window": list(self.window),
            "lines": [list(pair) for pair in self.lines],
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Band:
        """The inverse of `to_dict`."""
        tuples = {key: tuple(fields[key]) for key in ("nodes", "weights", "edges", "window")}
        lines = tuple((line, response) for line, response in fields["lines"])
        return cls(**{**fields, **tuples, "lines": lines})


def _unit_at(centre: float) -> tuple[Literal["K_CMB", "MJy/sr"], Callable[[Floats], Floats]]:
    """The unit of a band's readings, and the spectrum in K_RJ that reads 1."""
    if centre <= FAR_INFRARED:
        return "K_CMB", rj_per_cmb
    return "MJy/sr", lambda ghz: centre / ghz / mjy_per_rj(ghz)


def _arcminutes(fwhm: object) -> float | None:
    return None if fwhm is None else parse_fwhm(fwhm)


def _in_ghz(given: Any) -> Any:
    """A text or an astropy Quantity as plain numbers. Anything else is in GHz already."""
    if isinstance(given, str):
        return parse_spectral(given)
    if getattr(given, "unit", None) is None:
        return given
    from astropy import units

    try:
        values = units.Quantity(given).to_value("GHz", units.spectral())
    except units.UnitsError:
        raise LildaskError(f"{given.unit} cannot be converted to GHz.") from None
    return values if np.ndim(values) else float(values)


def _clean_table(
    name: str, frequencies: ArrayLike, transmission: ArrayLike
) -> tuple[Floats, Floats]:
    grid, passed = np.asarray(frequencies, dtype=float), np.asarray(transmission, dtype=float)
    if grid.ndim != 1 or grid.shape != passed.shape:
        raise LildaskError(f"Band {name}: frequency and transmission must be two equal columns.")
    if not (np.isfinite(grid).all() and np.isfinite(passed).all()) or (grid < 0).any():
        raise LildaskError(
            f"Band {name}: the bandpass holds NaN, infinity or a negative frequency."
        )
    order = np.argsort(grid, kind="stable")
    order = order[grid[order] > 0]
    grid, passed = grid[order], passed[order]
    if np.unique(grid).size < 2 or passed.max() <= 0:
        raise LildaskError(
            f"Band {name}: the bandpass needs two frequencies and some transmission."
        )
    # Measured wings scatter about zero; more than that is a table in decibels, or a mistake.
    if passed.min() < -0.05 * passed.max():
        raise LildaskError(f"Band {name}: the transmission is negative. Give it on a linear scale.")
    return grid, np.maximum(passed, 0)


def _gauss_rule(grid: Floats, measure: Floats) -> tuple[Floats, Floats]:
    """Gauss quadrature in ln ν for a discrete measure, by Lanczos and Golub-Welsch."""
    grid, inverse = np.unique(grid[measure > 0], return_inverse=True)
    measure = np.bincount(inverse, measure[measure > 0]).astype(float)
    if grid.size <= QUADRATURE_NODES:
        return grid, measure
    log_grid = np.log(grid)
    basis = np.sqrt(measure / measure.sum())[None, :]
    while len(basis) < QUADRATURE_NODES:
        vector = log_grid * basis[-1]
        for _ in range(2):  # one pass leaves rounding errors that grow
            vector -= basis.T @ (basis @ vector)
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    log_nodes, vectors = np.linalg.eigh((basis * log_grid) @ basis.T)
    return np.exp(log_nodes), measure.sum() * vectors[0] ** 2
