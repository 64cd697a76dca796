"""The fit of one small sky in plain arrays, for tasks that fit many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.schema import patches
from lildask.separation.per_pixel import BlockFitter, as_chunk, by_component, prepare
from lildask.separation.weights import weights_in
from lildask.settings import METHODS, FitSettings
from lildask.solver.solve import find_regimes

_DATA = ("signal", "variance", "qu_covariance")


@dataclass(frozen=True, eq=False)
class ArrayFitter:
    """`fit` and `apply_weights` for skies like some maps. It uses no dask, and pickles.

    Skies are NESTED, in K_CMB, shaped ([stokes,] channel, pixel), with all the maps' channels.
    """

    fitter: BlockFitter
    #: The positions of the channels that the model uses.
    channels: list[int]
    #: The mask, the label maps, and the indices that are read from maps.
    constants: dict[str, Array]

    @classmethod
    def of(cls, maps: xr.Dataset, **options: Any) -> "ArrayFitter":
        """With the settings of `fit`. It reads their masks and label maps now."""
        schema.validate_maps(maps)
        settings = FitSettings.of(maps, **options, splits=False)
        if METHODS[settings.method].by_scale:
            raise LildaskError(f"Method {settings.method!r} cannot fit many skies in turn.")
        fitter, inputs, attrs = prepare(maps, settings)
        names = [band.name for band in schema.bands_of(maps)]
        channels = [names.index(band["name"]) for band in attrs["bands"]]
        constants = {name: np.asarray(own) for name, own in inputs.items() if name not in _DATA}
        return cls(fitter, channels, constants)

    def fit(
        self, signal: Array, variance: Array, covariance: Array | None = None
    ) -> dict[str, Array]:
        """The variables of a fit. `covariance` (channel, pixel) is that of Q and U."""
        block = self._block(signal, variance, covariance)
        found = self.fitter.fit(block | self.constants)
        if self.fitter.problem.rules and patches.FAINT_NAME not in found:
            chunk = as_chunk(block["signal"], block["variance"], None)
            found[patches.FAINT_NAME] = find_regimes(self.fitter.problem, chunk)
        return found

    def apply_weights(
        self,
        found: Mapping[str, Array],
        variance: Array,
        covariance: Array | None = None,
        *,
        to: Sequence[Array],
    ) -> list[dict[str, Array]]:
        """For each sky in `to`, the amplitudes that the weights of `found` give, by component.

        Under ``"residual"`` is what their model leaves of the sky, in the channels that are used.
        A datum that the fit lacked must have no positive `variance`.
        """
        block = {patches.FAINT_NAME: np.zeros(variance.shape[-1], dtype=np.uint8), **found}
        block |= self._block(variance, variance, covariance)
        weights = weights_in(self.fitter.problem, self.fitter.rows, block)
        skies = np.array([self._used(sky) for sky in to], dtype=np.float32)
        amplitudes, residuals = weights.applied_to(skies, with_residual=True)
        return [
            by_component(self.fitter.rows["amplitudes"], own) | {"residual": residual}
            for own, residual in zip(amplitudes, residuals.reshape(skies.shape), strict=True)
        ]

    def _used(self, sky: Array) -> Array:
        return sky if len(self.channels) == sky.shape[-2] else sky.take(self.channels, axis=-2)

    def _block(self, *arrays: Array | None) -> dict[str, Array]:
        pairs = zip(_DATA, arrays, strict=True)
        return {name: self._used(array) for name, array in pairs if array is not None}
