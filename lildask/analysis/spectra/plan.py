"""The lazy steps that the spectra of some maps under one mask share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.base import tokenize
from numpy.typing import ArrayLike

from lildask import schema
from lildask._typing import Array, Floats
from lildask.analysis.compare import common_units
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs.single_maps import MapLike, at_nside, mask_weights
from lildask.physics.units import parse_width
from lildask.schema.multiscale import stated_window
from lildask.sphere import beams
from lildask.sphere.coupling import Weighting
from lildask.sphere.pseudo_cl import (
    POLARIZED,
    Bins,
    Master,
    leaky_sigmas,
    master_for,
    pseudo_spectra,
)

Spectrum = tuple[Any, Any, str]  # lazy C_b and σ, and what they are
NEEDS_Q_AND_U = "`purify` keeps E out of B, so it needs Q and U."


@dataclass(frozen=True)
class Plan:
    """Maps at one nside, and the weights under which all of them have data."""

    maps: list[xr.DataArray]
    weights: Any
    bins: Bins
    pixels: Floats  # the pixel window that is divided out
    purify: bool

    @property
    def spin(self) -> int:
        return 2 * (self.maps[0].ndim - 1)

    @cached_property
    def weighting(self) -> Any:
        return _step("prepare-mask", _weighting, _whole(self.weights), self.bins.reach, self.purify)

    @cached_property
    def master(self) -> Any:
        return _step("couple-modes", _master, self.weighting, self.bins, self.spin > 0, self.purify)

    @cached_property
    def alms(self) -> list[Any]:
        return [
            _step("transform-map", Weighting.transform, self.weighting, _whole(array.data))
            for array in self.maps
        ]

    def cross(self, first: Any, second: Any) -> Any:
        return _step("cross-spectrum", pseudo_spectra, first, second)

    def beam(self, beam: str | ArrayLike | None) -> Floats:
        lmax, reach = self.bins.lmax, self.bins.reach
        if beam is None or isinstance(beam, str):
            return beams.gaussian_window(parse_width(beam or "0 arcmin"), reach, self.spin)
        if hasattr(beam, "unit") and not np.ndim(beam):
            return self.beam(str(beam))
        table = np.asarray(beam, dtype=float)
        if table.ndim != 1 or table.size <= lmax or not np.isfinite(table).all():
            raise LildaskError(f"`beam` must be a width with its unit, or b_ℓ up to ℓ = {lmax}.")
        return table[np.minimum(np.arange(reach + 1), table.size - 1)]

    def own_beam(self) -> tuple[Floats, str]:
        """The beam that the first two maps state, and its name. Of two, their geometric mean."""
        pair = self.maps[0], self.maps[:2][-1]
        if not any(map(states_beam, pair)):
            return self.beam(None), "none"
        width = np.sqrt(np.mean([array.attrs.get("fwhm_arcmin", 0.0) ** 2 for array in pair]))
        window = np.sqrt(np.prod([self.stated_window(array) for array in pair], axis=0))
        if (empty := np.flatnonzero(window[: self.bins.lmax + 1] == 0)).size:
            raise LildaskError(
                f"This map holds nothing from ℓ = {empty[0]}. Set `lmax` below that."
            )
        return window, f"{width:.6g} arcmin"

    def stated_window(self, array: xr.DataArray) -> Floats:
        if "taper_ell" in array.attrs:
            return stated_window(array.attrs, self.bins.reach)
        return self.beam(f"{array.attrs.get('fwhm_arcmin', 0)} arcmin")

    def spectrum(self, pseudo: tuple[Any, Any, Any], beam: Any, meaning: str) -> Spectrum:
        """From the masked spectra of each of two maps, and their cross spectra."""
        values = _step("undo-mask", Master.bandpowers, self.master, pseudo[2], beam)
        leaking = self.weighting if self.spin and not self.purify else None
        sigmas = _step("find-errors", _sigmas, self.master, leaking, beam, *pseudo)
        shape = (1 + self.spin, self.bins.count)
        cl, sigma = (da.from_delayed(x, shape, dtype=np.float64) for x in (values, sigmas))
        return (cl, sigma, meaning) if self.spin else (cl[0], sigma[0], meaning)

    def dataset(self, spectra: dict[str, Spectrum], beam: Any, described: str) -> xr.Dataset:
        bins, dims = self.bins, ("spectrum", "ell") if self.spin else ("ell",)
        units = f"({common_units(*self.maps)})^2".replace("(K_CMB)", "K_CMB")
        cl, sigma, _ = spectra["cl"]
        variables: dict[str, Any] = {}
        for name, (values, errors, meaning) in (
            spectra | {"dl": (cl * bins.to_dl, sigma * bins.to_dl, "ℓ(ℓ+1)C_ℓ/2π")}
        ).items():
            variables[name] = dims, values, {"units": units, "long_name": meaning}
            meaning = f"standard deviation of the {meaning}"
            variables[f"{name}_sigma"] = dims, errors, {"units": units, "long_name": meaning}
        share = _step("sky-fraction", _sky_fraction, self.master)
        variables["sky_fraction"] = _pure_number((), da.from_delayed(share, (), dtype=np.float64))
        variables["window"] = self._window(beam)
        coords: dict[str, Any] = {
            "ell": (bins.low + bins.high) / 2,
            "ell_min": ("ell", bins.low),
            "ell_max": ("ell", bins.high),
            "multipole": np.arange(bins.reach + 1),
        }
        for dim in ("spectrum", "true_spectrum") * (self.spin > 0):
            coords[dim] = schema.labels(dim, POLARIZED, dim.replace("_", " "))
        attrs = {"beam": described, "pixel_window": bool(self.pixels[-1] < 1), "nside": bins.nside}
        attrs |= {"bin_weights": bins.weights, "purify": self.purify}
        return xr.Dataset(variables, coords=coords, attrs=attrs)

    def _window(self, beam: Any) -> tuple[Any, ...]:
        shape = (1 + self.spin, self.bins.count, 1 + self.spin, self.bins.reach + 1)
        found = _step("find-windows", Master.windows, self.master, beam)
        windows, meaning = da.from_delayed(found, shape, dtype=np.float64), "bandpower window"
        if self.spin:
            return _pure_number(("spectrum", "ell", "true_spectrum", "multipole"), windows, meaning)
        return _pure_number(("ell", "multipole"), windows[0, :, 0], meaning)


def plan_spectra(
    maps: list[xr.DataArray],
    mask: MapLike | None,
    lmax: int | None,
    bin_width: int,
    bin_weights: str,
    pixel_window: bool,
    purify: bool,
) -> Plan:
    if len({array.ndim for array in maps}) > 1:
        raise LildaskError("One map is of Q and U, and the other of intensity. Give two of a kind.")
    if purify and maps[0].ndim == 1:
        raise LildaskError(f"{NEEDS_Q_AND_U} This map is a scalar.")
    common_units(*maps)
    nside = min(map(schema.nside_of, maps))
    frame = schema.derived_attrs("spectrum", nside, *maps)["frame"]
    maps = [at_nside(array, nside).assign_attrs(frame=frame) for array in maps]
    if lmax is None:
        fades = [int(array.attrs["taper_ell"][0]) for array in maps if "taper_ell" in array.attrs]
        lmax = min([2 * nside, *fades])
    bins = Bins(nside, lmax, bin_width, bin_weights)
    given = mask_weights(mask, maps[0])
    data = (array.data.rechunk({array.ndim - 1: given.chunks[0]}) for array in maps)
    weights = blocks.per_chunk("mask-missing", _without_missing, given, *data)
    pixels = beams.pixel_window(nside, bins.reach) if pixel_window else np.ones(bins.reach + 1)
    return Plan(maps, weights, bins, pixels, bool(purify))


def states_beam(array: xr.DataArray) -> bool:
    """As a multiscale fit's maps do. A truth's serves only to measure a fit's beam."""
    is_truth = str(array.attrs.get("long_name", "")).startswith("true ")
    return bool(array.attrs.get("fwhm_arcmin")) and not is_truth


def _step(name: str, function: Any, *arguments: Any) -> Any:
    key = f"{name}-{tokenize(name, *arguments)}"
    return delayed(function, pure=True)(*arguments, dask_key_name=key)


def _whole(array: Any) -> Any:
    """With the keys of the array's own graph, so that what it shares is computed once."""
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def _without_missing(weights: Array, *maps: Array) -> Array:
    known = np.isfinite(np.vstack(maps)).all(axis=0)
    return weights if known.all() else weights * known


def _weighting(weights: Array, lmax: int, purify: bool) -> Weighting:
    return Weighting(weights, lmax, purify=purify)


def _master(weighting: Weighting, bins: Bins, polarized: bool, purify: bool) -> Master:
    return master_for(weighting.weights, bins, polarized, purify)


def _sky_fraction(master: Master) -> Floats:
    return np.array(master.sky_fraction)


def _sigmas(
    master: Master,
    leaking: Weighting | None,
    beam: Floats,
    first: Floats,
    second: Floats,
    cross: Floats,
) -> Floats:
    variances = np.diagonal(master.covariance(first, second, cross, beam), axis1=1, axis2=2)
    sigmas = np.sqrt(np.maximum(variances, 0))
    if leaking:
        simulated = leaky_sigmas(leaking.weights, master, (first, second, cross), beam)
        sigmas[:, : simulated.shape[1]] = simulated
    return sigmas


def _pure_number(dims: Any, data: Any, meaning: str = "mean squared weight") -> tuple[Any, ...]:
    return dims, data, {"units": "1", "long_name": meaning}
