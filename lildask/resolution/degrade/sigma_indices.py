"""What the mean of many pixels' fitted indices is worth.

A pixel's index is drawn toward the middle of its bounds, or the centre of its prior, and every
pixel is drawn the same way. That part of the error does not average down.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.physics.model import Parameter, faint_parameters
from lildask.schema.patches import shared_indices

#: An index is NaN where the error that does not average down is over this share of the σ that its
#: bounds or prior give with no data: the children's rms σ is then over half of that.
_MOST_PULL = 0.25
#: A Gaussian that is clipped at its mean moves by 0.4σ, and half of it is then on the bound.
_CLIPPING = 0.8
#: An optional component that cannot be negative takes up noise where it is absent: on average this
#: many σ, with selection and without. It can move an index by as many of that index's σ.
_TAKEN_UP = {True: 0.1, False: 0.4}


@dataclass(frozen=True)
class FreeIndex:
    """An index that was fitted in each pixel. `blind` is its σ where the data say nothing."""

    name: str
    blind: float
    bounds: tuple[float, ...]
    least_pull: float
    is_degraded: bool

    @property
    def sigma(self) -> str:
        return f"{self.name}_sigma"

    @property
    def systematic(self) -> str:
        """The variable of a degraded fit with the part of σ that does not average down."""
        return f"{self.name}_systematic"

    def apart(self, chunk: dict[str, Array]) -> dict[str, Array]:
        """The two parts of each child's σ."""
        sigma, value = chunk[self.sigma], chunk.get(self.name)
        if self.is_degraded:
            fixed = chunk.get(self.systematic, sigma)
            return {self.sigma: np.sqrt(np.abs(sigma**2 - fixed**2)), self.systematic: fixed}
        # NaN where there is no value. The paper's method gives no σ to an index on its bound.
        sigma = np.fmin(sigma, np.float32(self.blind)) + 0 * (sigma if value is None else value)
        pull = np.maximum(sigma * np.float32(1 / self.blind), np.float32(self.least_pull))
        if value is not None:
            clipped = np.zeros(value.shape, dtype=bool)
            for bound in self.bounds:
                clipped |= value == np.float32(bound)
            pull = np.fmin(pull + np.float32(_CLIPPING) * clipped, np.float32(1))
        return {self.sigma: sigma, self.systematic: sigma * pull}

    def together(self, means: dict[str, Array]) -> dict[str, Array]:
        """The parents' index and its whole σ, from the means of what `apart` gave."""
        fixed = means[self.systematic]
        found = {self.sigma: np.hypot(np.nan_to_num(means[self.sigma]), fixed)}
        found |= {name: means[name] for name in (self.name, self.systematic) if name in means}
        measured = fixed <= _MOST_PULL * self.blind
        return {name: np.where(measured, values, np.nan) for name, values in found.items()}


def free_indices(fit: xr.Dataset) -> list[FreeIndex]:
    """Those of `fit` that have a σ in it, and are not shared. Other Datasets have none."""
    if fit.attrs.get("kind") != "fit" or "model" not in fit.attrs:
        return []
    shared, components, found = shared_indices(fit), schema.model_of(fit).components, []
    is_optional = any(c.select is not None and not c.signed for c in components)
    least = is_optional * _TAKEN_UP[bool(fit.attrs.get("settings", {}).get("select", True))]
    for component in components:
        # A fit does not keep where a component was faint. The tighter bounds are the safe side.
        for own, faint in zip(component.parameters, faint_parameters(component), strict=True):
            name = f"{component.name}_{own.name}"
            if own.is_free and f"{name}_sigma" in fit and name not in shared:
                bounds = tuple(sorted({*(own.bounds or ()), *(faint.bounds or ())}))
                found.append(
                    FreeIndex(name, blind_sigma(faint), bounds, least, "degraded_from" in fit.attrs)
                )
    return found


def blind_sigma(parameter: Parameter) -> float:
    """The rms error of an index that the data do not hold: it runs to a bound, or to its prior."""
    low, high = parameter.bounds or (0, np.inf)
    return float(min((high - low) / np.sqrt(3), parameter.prior[1] if parameter.prior else np.inf))
