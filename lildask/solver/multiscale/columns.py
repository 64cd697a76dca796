"""A model as columns: the spectra whose signed amplitudes make up the foregrounds around a node.

Each foreground has its law at the local indices, and the law's slope by each free index.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, unknown
from lildask.physics.bands import Band
from lildask.physics.laws import Blackbody, Continuum, Lines
from lildask.physics.model import Component, Model, Parameter, faint_parameters
from lildask.solver.tables import Booleans, Integers

# Around a node, an index is expected to scatter by this share of its scatter over the sky.
_LOCAL = 0.4
# A fixed index has a slope only so that it can be deprojected. It scatters by this share of itself.
_FIXED = 1e-3
# A slope pivots among the channels within about this much in ln ν of this frequency, in GHz.
# That is where the CMB is read, so a far channel, however bright, must not set the pivot.
_PIVOT, _PIVOT_WIDTH = 100.0, 0.85
# Constraints are told apart if their spectra differ by this share.
_DISTINCT = 1e-4
# No law is trusted across this factor in frequency, as from 408 MHz to 23 GHz.
_GAP = 20.0
_STEP = 1e-6  # of an index


class Index(NamedTuple):
    """A parameter that differs between nodes."""

    bounds: tuple[float, float]
    start: float
    law_column: int
    slope_column: int  # −1 if it is read from a map


class Column(NamedTuple):
    """A law, or its slope by a `parameter`."""

    name: str  # as `deproject` knows it
    component: int
    parameter: str | None
    law: int  # the column of its own law
    ratio: float  # its expected variance, over its law's


class Spectra(NamedTuple):
    """The columns at each node."""

    columns: Floats  # (node, channel, column)
    readout: Floats  # (node, component, column): what each adds to a component's amplitude


@dataclass(frozen=True)
class Columns:
    """Which columns a model has, and which of them the weights must pass whole or not at all."""

    components: tuple[Component, ...]
    bands: tuple[Band, ...]
    cmb: int | None  # its position. It has no column: it is projected out of the data.
    layout: tuple[Column, ...]
    indices: tuple[Index, ...]
    #: For each preserved component, the columns whose response in its map is fixed.
    constraints: dict[int, list[int]]
    polarized: bool

    @cached_property
    def laws(self) -> Integers:
        """The columns that are laws."""
        return np.flatnonzero([column.parameter is None for column in self.layout])

    @cached_property
    def is_adjustable(self) -> Booleans:
        """Of each law: whether the data may correct it. One that is constrained stays as given."""
        fixed = {column for own in self.constraints.values() for column in own}
        return np.array([law not in fixed for law in self.laws], dtype=bool)

    @cached_property
    def is_lone(self) -> Booleans:
        """Of each channel: whether it is far from every other, and those can do without it."""
        logs = np.log([band.frequency for band in self.bands])
        lone = (np.abs(logs[:, None] - logs) < np.log(_GAP)).sum(axis=1) == 1
        return lone & (np.count_nonzero(~lone) >= len(self.components))

    @cached_property
    def cmb_response(self) -> Floats | None:
        return None if self.cmb is None else self.components[self.cmb].response(self.bands)

    @cached_property
    def _pivot_weights(self) -> Floats:
        distance = np.log([band.frequency / _PIVOT for band in self.bands]) / _PIVOT_WIDTH
        return np.exp(-(distance**2) / 2) / [band.per_rj for band in self.bands]

    def starts(self, nodes: int) -> Floats:
        """The indices (node, index) before any data."""
        return np.tile([index.start for index in self.indices], (nodes, 1)).astype(float)

    def at(self, indices: Floats) -> Spectra:
        """The columns for `indices` (node, index)."""
        columns = np.zeros((len(indices), len(self.bands), len(self.layout)))
        readout = np.zeros((len(indices), len(self.components), len(self.layout)))
        rows = iter(indices.T)
        for position, (_, own, parameter, _, _) in enumerate(self.layout):
            component = self.components[own]
            if parameter is None:
                values = {p.name: p.value for p in component.parameters}
                values |= {p.name: next(rows) for p in component.varying}
                column = law = self._unit_law(component, values)
            else:
                step = _STEP * np.maximum(np.abs(values[parameter]), 1)
                moved = self._unit_law(component, values | {parameter: values[parameter] + step})
                column = (moved - law) / step
            columns[..., position], readout[:, own, position] = column[:-1].T, column[-1]
        return Spectra(columns, readout)

    def _unit_law(self, component: Component, values: dict[str, float]) -> Floats:
        """Shaped (channel + 1, node): the last row is what it adds to the component's amplitude.

        Its size is set about the pivot, so its reference frequency changes only the amplitude.
        """
        response = component.response(self.bands, **values).reshape(len(self.bands), -1)
        size = np.linalg.norm(response * self._pivot_weights[:, None], axis=0)
        return np.vstack([response, np.ones_like(response[:1])]) / size

    def can_meet(self, component: int, channels: Integers) -> bool:
        """Whether these `channels` are enough for the constraints on a component's map."""
        if component not in self.constraints:
            return True
        spectra = self.at(self.starts(1)).columns[0][:, self.constraints[component]]
        if self.cmb_response is not None:
            spectra = np.column_stack([spectra, self.cmb_response])
        spectra = spectra[channels]
        for axis in (1, 0, 1, 0):
            spectra = spectra / (np.linalg.norm(spectra, axis=axis, keepdims=True) + 1e-300)
        return bool(np.linalg.matrix_rank(spectra, tol=_DISTINCT) == spectra.shape[1])

    def constrained_by(self, component: int) -> list[str]:
        """The names of the spectra that the map of a preserved component must tell apart."""
        names = [self.layout[column].name for column in self.constraints[component]]
        return names if self.cmb is None else [self.components[self.cmb].name, *names]


def build_columns(
    model: Model,
    bands: Sequence[Band],
    preserve: Sequence[str] = (),
    deproject: Sequence[str] = (),
    polarized: bool = False,
) -> Columns:
    """Lay out the columns of `model`, and refuse one that these `bands` cannot fit."""
    _check(model, bands)
    _check_names(model, preserve, deproject)
    layout: list[Column] = []
    cmb, indices = None, []
    for position, component in enumerate(model.components):
        if isinstance(component.law, Blackbody):
            cmb = position
            continue
        law = len(layout)
        layout.append(Column(component.name, position, None, law, 1.0))
        # Most of the sky is faint, and the tighter bounds there say where an index usually is.
        for parameter, usual in zip(component.parameters, faint_parameters(component), strict=True):
            if parameter.bounds is not None:
                slope = len(layout) if usual.is_free else -1
                indices.append(Index(parameter.bounds, usual.value, law, slope))
            name = f"{component.name}_{parameter.name}"
            if usual.is_free or name in deproject:
                layout.append(Column(name, position, parameter.name, law, _scatter(usual) ** 2))

    nulled = {k for k, column in enumerate(layout) if column.name in deproject}
    nulled |= {layout[k].law for k in nulled}  # a slope means nothing without its law
    constraints = {
        position: sorted(nulled | {c.law for c in layout if c.component == position})
        for position, component in enumerate(model.components)
        if component.name in preserve or _has_exact_law(component)
    }
    return Columns(
        tuple(model.components),
        tuple(bands),
        cmb,
        tuple(layout),
        tuple(indices),
        constraints,
        polarized,
    )


def _scatter(parameter: Parameter) -> float:
    if parameter.bounds is None or not parameter.is_free:
        return _FIXED * max(abs(parameter.value), 1)
    return _LOCAL * (parameter.prior[1] if parameter.prior else np.ptp(parameter.bounds) / 12**0.5)


def _has_exact_law(component: Component) -> bool:
    """The CMB, lines and the SZ effect, which are always preserved."""
    law = component.law
    is_sz = isinstance(law, Continuum) and law.reference is None
    return is_sz or isinstance(law, Blackbody | Lines)


def _check_names(model: Model, preserve: Sequence[str], deproject: Sequence[str]) -> None:
    names = [component.name for component in model.components]
    slopes = [f"{c.name}_{p.name}" for c in model.components for p in c.parameters]
    if wrong := [name for name in preserve if name not in names]:
        raise unknown("component to preserve,", wrong[0], names)
    if wrong := [name for name in deproject if name not in names + slopes]:
        raise unknown("component or index to deproject,", wrong[0], names + slopes)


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
