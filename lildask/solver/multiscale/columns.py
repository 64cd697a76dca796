"""A model as columns: the spectra whose signed amplitudes make up the foregrounds of a patch.

Each foreground has its law at the local indices, the law's slope by each free index, and a few
distortions that stand for what the law leaves out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.physics.laws import Blackbody, Continuum, Lines
from lildask.physics.model import Component, Model, faint_parameters
from lildask.solver.tables import Booleans, Integers

# Within a patch, an index is expected to scatter by this share of its scatter over the sky.
_LOCAL = 0.4
# How far the logarithm of a column's variance may be from what is expected.
_WIDTH = 1.6
# Slopes in K_RJ: free-free's, which is the flattest of radio emission, and a step toward steep.
_FLATTEST, _STEEPER = -2.14, -1.5
# A distortion's mean stays within this many scatters of the usual one.
_FARTHEST = 3.0
_STEP = 1e-5  # of an index's range


class Distortion(NamedTuple):
    """A change of a law's shape, with its expected size: the mean, and the scatter about it.

    A line of sight holds a mixture of spectra, which bends their sum upward, never downward.
    """

    kind: str
    mean: float
    scatter: float
    width: float = _WIDTH


_TILT = Distortion("tilt", 0.0, 0.1)
_BEND = Distortion("bend", 0.005, 0.015, 0.5)
_FLAT = Distortion("flat", 0.1, 0.2)
_STEEP = Distortion("steep", 0.0, 0.2)


class Index(NamedTuple):
    """A parameter, or the mean of a distortion, that differs between patches."""

    bounds: tuple[float, float]
    start: float
    law_column: int
    slope_column: int  # −1 if it is read from a map


class Spectra(NamedTuple):
    """The columns in each patch. A law's column has about unit length."""

    columns: Floats  # (patch, channel, column)
    readout: Floats  # (patch, component, column): what each adds to a component's amplitude


@dataclass(frozen=True)
class Columns:
    """Which columns a model has, and how large each is expected to be beside its law's."""

    components: tuple[Component, ...]
    distortions: tuple[tuple[Distortion, ...], ...]  # of each component
    bands: tuple[Band, ...]
    cmb: int | None  # the position of the component that reads 1 in every band
    laws: Integers  # (column,): the column of its own law
    ratios: Floats  # (column,): its expected variance, over its law's
    widths: Floats  # (column,): how well the logarithm of that is known
    indices: tuple[Index, ...]

    @property
    def is_law(self) -> Booleans:
        return self.laws == np.arange(len(self.laws))

    def at(self, indices: Floats) -> Spectra:
        """The columns for `indices` (patch, index)."""
        columns = np.zeros((len(indices), len(self.bands), len(self.laws)))
        readout = np.zeros((len(indices), len(self.components), len(self.laws)))
        first, values = 0, iter(indices.T)
        for position, component in enumerate(self.components):
            if position != self.cmb:
                own = {p.name: next(values) for p in component.varying}
                local = [(d.kind, next(values)) for d in self.distortions[position]]
                for column in _columns_of(component, local, self.bands, own):
                    columns[..., first], readout[:, position, first] = column[:-1].T, column[-1]
                    first += 1
        return Spectra(columns, readout)


def build_columns(model: Model, bands: Sequence[Band]) -> Columns:
    """Lay out the columns of `model`, and refuse one that these `bands` cannot fit."""
    _check(model, bands)
    components = tuple(model.components)
    cmb = next((k for k, c in enumerate(components) if isinstance(c.law, Blackbody)), None)
    distortions = _distortions(components, bands)
    rows: list[tuple[int, float, float]] = []
    indices = []
    for component, own in zip(components, distortions, strict=True):
        if isinstance(component.law, Blackbody):
            continue
        law = len(rows)
        rows.append((law, 1.0, _WIDTH))
        # Most of the sky is faint, and the tighter bounds there say where an index usually is.
        for parameter, usual in zip(component.parameters, faint_parameters(component), strict=True):
            if usual.bounds is not None:
                bounds, slope = parameter.bounds or usual.bounds, len(rows) if usual.is_free else -1
                indices.append(Index(bounds, usual.value, law, slope))
                scatter = usual.prior[1] if usual.prior else np.ptp(usual.bounds) / np.sqrt(12)
                rows += [(law, _LOCAL * scatter, _WIDTH)] * usual.is_free
        for _, mean, scatter, width in own:
            bounds = mean - _FARTHEST * scatter, mean + _FARTHEST * scatter
            indices.append(Index(bounds, mean, law, len(rows)))
            rows.append((law, scatter, width))
    laws, scatters, widths = np.reshape(rows, (-1, 3)).T
    layout = laws.astype(np.int64), scatters**2, widths, tuple(indices)
    return Columns(components, distortions, tuple(bands), cmb, *layout)


def _distortions(
    components: Sequence[Component], bands: Sequence[Band]
) -> tuple[tuple[Distortion, ...], ...]:
    """Radio emission may hold a flatter and a steeper kind, and thermal emission may bend."""
    slopes = [_slope(component, bands) for component in components]
    # A model that has a flat component of its own needs none hidden in the others.
    has_flat = any(s is not None and abs(s - _FLATTEST) < 0.2 for s in slopes)
    found = []
    for component, slope in zip(components, slopes, strict=True):
        own = [] if any(p.is_free for p in component.parameters) else [_TILT]
        if slope is None:
            own = []
        elif slope < _FLATTEST / 2:
            own += [_STEEP] if has_flat else [_STEEP, _FLAT]
        else:
            own += [_BEND]
        found.append(tuple(own))
    return tuple(found)


def _slope(component: Component, bands: Sequence[Band]) -> float | None:
    """In K_RJ, across all the bands. None for the CMB, lines and the SZ effect, which are exact."""
    law = component.law
    if isinstance(law, Blackbody | Lines) or (isinstance(law, Continuum) and law.reference is None):
        return None
    low, high = (end(bands, key=attrgetter("frequency")) for end in (min, max))
    first, last = np.abs(component.response([low, high])) / [low.cmb_per_rj, high.cmb_per_rj]
    rise = np.log(max(last, 1e-300)) - np.log(max(first, 1e-300))
    return float(rise / max(np.log(high.frequency / low.frequency), 1e-9))


def _columns_of(
    component: Component,
    distortions: Sequence[tuple[str, Floats]],
    bands: Sequence[Band],
    values: dict[str, Floats],
) -> list[Floats]:
    """Each is (channel + 1, patch): its last row is what it adds to the component's amplitude.

    `distortions` are kinds, with their local means. The columns pivot where the bands see the
    component best, so that its reference frequency changes nothing but the amplitude.
    """

    def unit_law(**changed: Floats) -> Floats:
        response = component.response(bands, **values | changed).reshape(len(bands), -1)
        return np.vstack([response, np.ones_like(response[:1])]) / np.linalg.norm(response, axis=0)

    law, slopes = unit_law(), []
    for parameter in component.varying:
        if parameter.is_free and parameter.bounds:
            step = _STEP * np.ptp(parameter.bounds)
            slopes.append(
                (unit_law(**{parameter.name: values[parameter.name] + step}) - law) / step
            )
    reference = getattr(component.law, "reference", None)
    shapes = [_shape(kind, law, bands, reference) for kind, _ in distortions]
    usual = law + sum(mean * shape for (_, mean), shape in zip(distortions, shapes, strict=True))
    return [usual, *slopes, *shapes]


def _shape(kind: str, law: Floats, bands: Sequence[Band], reference: float | None) -> Floats:
    logs = np.log([band.frequency for band in bands])
    pivot = logs @ law[:-1] ** 2
    distance = np.vstack(
        [logs[:, None] - pivot, np.log(reference) - pivot if reference else 0 * pivot]
    )
    if kind == "flat":
        flat = np.exp(_FLATTEST * distance)
        flat[:-1] *= np.array([band.cmb_per_rj for band in bands])[:, None]
        flat /= (flat * law)[:-1].sum(axis=0)
        return np.vstack([flat[:-1], flat[-1] if reference else law[-1]]) - law
    return (
        law * {"tilt": distance, "bend": distance**2, "steep": np.expm1(_STEEPER * distance)}[kind]
    )


def _check(model: Model, bands: Sequence[Band]) -> None:
    needed = [c.name for c in model.components if c.select is None]
    if len(bands) < len(needed):
        raise LildaskError(
            f"Model {model.name} needs at least {len(needed)} channels for {', '.join(needed)}, "
            f"but has {len(bands)}. Add channels, or fit fewer components."
        )
    if sum(isinstance(c.law, Blackbody) for c in model.components) > 1:
        raise LildaskError("No channels can tell two CMB components apart. Remove one.")
    for component in model.components:
        if not component.response(bands).any():
            raise LildaskError(
                f"No channel responds to {component.name}, so it cannot be fitted. Remove it from "
                "the model. For a spectral line, give the channels a `bandpass` or a `bandwidth`."
            )
