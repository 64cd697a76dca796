"""How much of a fitted value's noise comes from each channel.

Channels that were smoothed by different amounts average down at different rates, so a degraded σ
needs this. It changes slowly over the sky, and is found from a sample of the pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.physics.bands import Band
from lildask.physics.model import Component, faint_parameters
from lildask.physics.presets import resolve_model
from lildask.resolution.degrade.sigma_indices import blind_sigma
from lildask.schema.noise import CHANNEL_VARIANCE
from lildask.schema.patches import shared_indices
from lildask.sphere.nested import child_sums, families

#: One pixel is sampled in each of this nside, and at least 16 samples are pooled.
_SAMPLED_NSIDE, _POOLED = 128, 16
_STEP = 1e-3


@dataclass(frozen=True)
class NoiseShares:
    """A fit's model, as plain data that a task can carry."""

    spec: dict[str, object]
    bands: tuple[Band, ...]
    polarized: bool
    held: tuple[str, ...]  # shared indices, which one pixel's noise does not move
    inputs: tuple[str, ...]
    stride: int

    @classmethod
    def of(cls, fit: xr.Dataset) -> "NoiseShares | None":
        """None if `fit` has lost a variable that this needs."""
        if CHANNEL_VARIANCE not in fit or "model" not in fit.attrs:
            return None
        inputs = [CHANNEL_VARIANCE]
        for component in schema.model_of(fit).components:
            inputs += [component.name, f"{component.name}_sigma"]
            inputs += [f"{component.name}_{p.name}" for p in component.varying]
        if not set(inputs) <= set(fit):
            return None
        stride = max(schema.nside_of(fit) // _SAMPLED_NSIDE, 1) ** 2
        held, bands = tuple(shared_indices(fit)), schema.bands_of(fit)
        return cls(fit.attrs["model"], bands, "stokes" in fit.coords, held, tuple(inputs), stride)

    @property
    def pool(self) -> int:
        """The fewest pixels that have the same shares."""
        return self.stride * _POOLED if self.stride > 1 else 1

    def __call__(self, chunk: dict[str, Array], size: int, left: Array) -> dict[str, Array]:
        """For each amplitude and free index, its shares (channel, ..., parent), which add to 1.

        `left` is how much of each channel's variance an earlier degrading has left.
        """
        model = resolve_model(self.spec)
        components = (model.for_polarization() if self.polarized else model).components
        fitted = np.isfinite([np.atleast_2d(chunk[f"{c.name}_sigma"])[0] for c in components])
        starts = np.arange(0, fitted.shape[-1], self.stride)
        picked = starts + families(np.logical_or.reduce(fitted), self.stride).argmax(axis=-1)
        sample = {name: chunk[name][..., picked].astype(float) for name in self.inputs}
        names, parts = self._variance_by_channel(components, sample)
        pool = max(size, self.pool)
        pooled = (
            child_sums(np.ascontiguousarray(parts * left[:, None]), pool // self.stride) + 1e-300
        )
        shares = (pooled / pooled.sum(axis=1, keepdims=True)).repeat(pool // size, axis=-1)
        found = {name: shares[[n == name for n in names]].swapaxes(0, 1) for name in names}
        return {name: rows if rows.shape[1] > 1 else rows[:, 0] for name, rows in found.items()}

    def _variance_by_channel(
        self, components: Sequence[Component], sample: dict[str, Array]
    ) -> tuple[list[str], Array]:
        """Each parameter's name, and its weight² × variance, shaped (parameter, channel, pixel)."""
        found = [column for c in components for column in self._columns(c, sample)]
        names, columns, priors = zip(*sorted(found, key=lambda column: column[2] > 0), strict=True)
        variance = sample[CHANNEL_VARIANCE]
        weight = np.where(variance > 0, variance, np.inf) ** -0.5
        design = np.nan_to_num(np.array(columns) * weight, posinf=0, neginf=0)
        design = design.reshape(len(names), -1, weight.shape[-1]).transpose(2, 0, 1)
        scale = np.linalg.norm(design, axis=-1, keepdims=True) + 1e-30
        design = design / scale
        fisher = design @ design.swapaxes(1, 2) + 1e-10 * np.eye(len(names))
        bounded = fisher + np.diag(priors) / scale**2
        # With the amplitudes first, each row of `drives` is the noise that moves one parameter. An
        # index that its bounds hold moves less, but is moved by the same noise.
        drives = np.linalg.solve(np.linalg.cholesky(fisher), design)
        gains = np.linalg.solve(np.linalg.cholesky(bounded).swapaxes(1, 2), drives) / scale
        parts = (gains**2).reshape(*gains.shape[:2], -1, len(self.bands)).sum(axis=2)
        return list(names), parts.transpose(1, 2, 0)

    def _columns(
        self, component: Component, sample: dict[str, Array]
    ) -> list[tuple[str, Array, float]]:
        """Name, derivative of the model (stokes, channel, pixel), and information of the prior."""
        name, values = component.name, {}
        for p in component.varying:
            found = sample[f"{name}_{p.name}"]
            values[p.name] = np.where(np.isfinite(found), found, p.value)
        amplitude = np.atleast_2d(sample[name])
        included = np.isfinite(sample[f"{name}_sigma"]).reshape(amplitude.shape)[0]

        def response(**changed: Array) -> Array:
            found = component.response(self.bands, **(values | changed))
            return found.reshape(len(self.bands), -1) * included

        here = response()
        columns = [(name, own[:, None, None] * here, 0.0) for own in np.eye(len(amplitude))]
        for p in faint_parameters(component):
            if p.is_free and f"{name}_{p.name}" not in self.held:
                step = _STEP * blind_sigma(p)
                slope = (response(**{p.name: values[p.name] + step}) - here) / step
                columns.append(
                    (f"{name}_{p.name}", amplitude[:, None] * slope, blind_sigma(p) ** -2)
                )
        return columns
