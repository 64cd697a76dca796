"""The sky model as plain frozen data. `model_spec` builds it from what users write."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lildask._typing import Floats
from lildask.errors import LildaskError, unknown
from lildask.physics import series
from lildask.physics.bands import Band
from lildask.physics.laws import Law

# A rule's "30 GHz" means the band whose frequency is nearest, if within this share.
_BAND_MATCH = 0.15
#: The variables and dimensions that a fit may have, whatever its components.
_RESERVED = {
    *("chi2", "dof", "flags", "iterations", "pix", "stokes", "channel", "split"),
    *("covariance", "parameter", "other_parameter", "monopole", "dipole", "axis", "fitted_channel"),
}


@dataclass(frozen=True)
class Parameter:
    """An index of an emission law: fixed at `value`, free within `bounds`, or read from a map.

    A free parameter starts from `value`. `prior` is a Gaussian's mean and standard deviation.
    """

    name: str
    value: float
    bounds: series.Range | None = None
    prior: tuple[float, float] | None = None
    from_map: bool = False
    unit: str = "1"

    @property
    def is_free(self) -> bool:
        return self.bounds is not None and not self.from_map

    @property
    def axis(self) -> series.Axis:
        """The range over which a law is tabulated in this parameter, which must vary."""
        assert self.bounds is not None
        return series.Axis(*self.bounds, reciprocal=self.unit == "K")

    @property
    def prior_information(self) -> float:
        """One over the mean square error of this free parameter where the data do not hold it.

        The fit then ends on either bound, which on average is (max − min)² / 3 from a truth
        anywhere between them. A Gaussian prior counts instead, if it is tighter.
        """
        assert self.bounds is not None
        width = self.bounds[1] - self.bounds[0]
        return max(3 / width**2, self.prior[1] ** -2 if self.prior else 0)


@dataclass(frozen=True)
class FaintRule:
    """Section 2.1 of Khatri (2015): tighter bounds and fewer channels where a component is faint.

    It is faint where the first of `channels` (GHz) exceeds the second by no more than
    `threshold` (K_CMB). It then has `bounds`, and is hidden from bands outside `visible` (GHz).
    """

    channels: tuple[float, float]
    threshold: float
    bounds: Mapping[str, series.Range]
    visible: series.Range


@dataclass(frozen=True)
class Component:
    """One kind of emission: an amplitude times a law. Build one with `lildask.component`.

    With `select`, it is kept only where it lowers χ² by that much. Of the components that share
    a `rivals` label, at most one is kept. Where it is left out, so are the bands below
    `drop_below` (GHz). `spec` is the description it was built from.
    """

    name: str
    law: Law
    parameters: tuple[Parameter, ...] = ()
    signed: bool = False
    polarized: bool = True
    select: float | None = None
    rivals: str | None = None
    drop_below: float | None = None
    faint: FaintRule | None = None
    spec: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def varying(self) -> tuple[Parameter, ...]:
        """The parameters that differ between pixels: the free ones and those read from a map."""
        return tuple(p for p in self.parameters if p.bounds is not None)

    def response(self, bands: Sequence[Band], **values: ArrayLike) -> Floats:
        """Readings per unit amplitude, shaped (band, ...). `values` replace parameters' own."""
        merged: dict[str, ArrayLike] = {p.name: p.value for p in self.parameters}
        merged.update(values)
        shape = np.broadcast_shapes(*map(np.shape, merged.values()))
        try:
            return np.stack([np.broadcast_to(self.law.response(b, merged), shape) for b in bands])
        except LildaskError as error:
            raise LildaskError(f"Component {self.name}: {error}") from error

    def tabulate(self, bands: Sequence[Band], axes: Sequence[series.Axis]) -> series.Series:
        """`response` as Chebyshev series, over one axis for each varying parameter."""
        names = [p.name for p in self.varying]
        return series.tabulate(
            lambda *grids: self.response(bands, **dict(zip(names, grids, strict=True))),
            axes,
            np.array([band.per_rj for band in bands]),
            f"The law of component {self.name}",
        )


@dataclass(frozen=True)
class Model:
    """The components that are fitted together.

    Parameters
    ----------
    components
        From `lildask.component`.
    name
        A label for stores and reports.
    frequency_range
        GHz. Bands outside it are not used.
    cmb_guess
        GHz. The `paper` method's first guess of the CMB is the least of these channels.
    """

    components: Sequence[Component]
    name: str = "custom"
    frequency_range: series.Range | None = None
    cmb_guess: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        given: Any = self.components
        object.__setattr__(
            self, "components", (given,) if isinstance(given, Component) else tuple(given)
        )
        if not self.components or not all(isinstance(c, Component) for c in self.components):
            raise LildaskError("A model needs at least one component, from lildask.component().")
        if all(c.select is not None for c in self.components):
            raise LildaskError(
                "At least one component must be fitted everywhere, without `select`."
            )
        taken = set(_RESERVED)
        for component in self.components:
            stems = [component.name, *(f"{component.name}_{p.name}" for p in component.varying)]
            endings = ("delta_chi2", "half_sum", "half_difference", "half_sigma")
            names = [*stems, *(f"{stem}_sigma" for stem in stems)]
            for name in names + [f"{component.name}_{ending}" for ending in endings]:
                # Folded, because a store's variables are folders, on any file system.
                if name.casefold() in taken:
                    raise LildaskError(
                        f"Two variables of the result would be called {name!r}. "
                        f"Rename component {component.name!r}."
                    )
                taken.add(name.casefold())

    def __getitem__(self, name: str) -> Component:
        return {component.name: component for component in self.components}[name]

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(map(_summary, self.components))}>"

    def plus(self, *components: Component) -> Model:
        """This model with more components, from `lildask.component`."""
        if not all(isinstance(c, Component) for c in components):
            raise LildaskError("`plus` takes components, from lildask.component().")
        name = "+".join([self.name, *(c.name for c in components)])
        return replace(self, components=(*self.components, *components), name=name)

    def without(self, *names: str) -> Model:
        """This model, less the components of these names."""
        known = [c.name for c in self.components]
        if strangers := [name for name in names if name not in known]:
            raise unknown(f"component of model {self.name}:", strangers[0], known)
        kept = [c for c in self.components if c.name not in names]
        return replace(self, components=kept, name="-no-".join([self.name, *names]))

    def uses(self, band: Band) -> bool:
        """Whether the fit takes this band."""
        low, high = self.frequency_range or (0, np.inf)
        return low <= band.frequency <= high

    def for_polarization(self) -> Model:
        """The model for Q and U: the polarized components, free in sign.

        The faint rules test intensity, so they lapse, and their tighter bounds hold everywhere.
        """
        components = [
            replace(c, signed=True, faint=None, parameters=faint_parameters(c))
            for c in self.components
            if c.polarized
        ]
        if not components:
            raise LildaskError(f"Model {self.name} has no polarized component to fit to Q and U.")
        return replace(self, components=components)


def _summary(component: Component) -> str:
    """Like ``dust(beta 0 to 4, temperature 18)``."""
    parts = []
    for p in component.parameters:
        if p.from_map:
            parts.append(f"{p.name} from a map")
        elif p.bounds:
            parts.append(f"{p.name} {p.bounds[0]:g} to {p.bounds[1]:g}")
        else:
            parts.append(f"{p.name} {p.value:g}")
    if component.select is not None:
        parts.append("optional")
    return f"{component.name}({', '.join(parts)})" if parts else component.name


def with_threshold(model: Model, threshold: float) -> Model:
    """`model`, with the Δχ² that each optional component must reach replaced."""
    components = [
        c
        if c.select is None
        else replace(c, select=threshold, spec={**c.spec, "select": threshold})
        for c in model.components
    ]
    return replace(model, components=components)


def faint_parameters(component: Component) -> tuple[Parameter, ...]:
    """A component's parameters with the bounds that hold where it is faint."""
    tighter = component.faint.bounds if component.faint else {}
    return tuple(
        replace(p, bounds=tighter[p.name], value=start_within(tighter[p.name], p.value))
        if p.name in tighter
        else p
        for p in component.parameters
    )


def start_within(bounds: series.Range, preferred: float | None) -> float:
    """`preferred` if it lies inside the bounds, and their middle if not."""
    low, high = bounds
    return preferred if preferred is not None and low < preferred < high else (low + high) / 2


def nearest_band(bands: Sequence[Band], frequency: float) -> int | None:
    """The position of the band that a rule means by `frequency`, if there is one."""
    distances = [abs(band.frequency / frequency - 1) for band in bands]
    position = int(np.argmin(distances))
    return position if distances[position] <= _BAND_MATCH else None
