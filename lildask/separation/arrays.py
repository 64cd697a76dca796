"""The fit of one small sky in plain arrays, for tasks that fit many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.physics.model import Model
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
    def lazily(
        cls,
        maps: xr.Dataset,
        *,
        model: Model | str | None = None,
        select: bool | float | None = None,
        engine: str | None = None,
        index_nside: Any = None,
        mask: Any = None,
    ) -> tuple[Any, dict[str, Any]]:
        """A dask Delayed of the fitter, and its ``model`` and ``settings`` as attributes.

        The settings are those of `fit`, and are checked at once. The Delayed's key follows the
        content of masks and label maps.
        """
        schema.validate_maps(maps)
        given = {"select": select, "engine": engine, "index_nside": index_nside, "mask": mask}
        settings = FitSettings.of(maps, model=model, **given, splits=False)
        if METHODS[settings.method].by_scale:
            raise LildaskError("Method 'multiscale' cannot fit many skies in turn. Use 'bounded'.")
        fitter, inputs, attrs = prepare(maps, settings)
        names = [band.name for band in schema.bands_of(maps)]
        channels = [names.index(band["name"]) for band in attrs["bands"]]
        constants = {name: array for name, array in inputs.items() if name not in _DATA}
        key = f"make-fitter-{tokenize(fitter, channels, constants)}"
        whole = {
            name: array.rechunk(-1).to_delayed(optimize_graph=False).item()
            for name, array in constants.items()
        }
        opaque = dask.delayed(fitter, name=f"fitter-{tokenize(fitter)}", traverse=False)
        made = dask.delayed(cls)(opaque, channels, whole, dask_key_name=key)
        return made, {name: attrs[name] for name in ("model", "settings")}

    @classmethod
    def of(cls, maps: xr.Dataset, **settings: Any) -> "ArrayFitter":
        """The fitter itself, which reads its masks and label maps now."""
        return cls.lazily(maps, **settings)[0].compute()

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
