"""What the report says of the channels, from an even sample of the sky's pixels."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lildask import schema
from lildask.analysis.channels.faults import Finding, find_faults
from lildask.analysis.channels.maps import describe_residuals
from lildask.analysis.channels.model import Pixels, channel_model, fitted_channels
from lildask.analysis.thumbnails import all_sampled
from lildask.errors import LildaskError
from lildask.inputs.masks import HIGH_LATITUDE, beyond_latitude
from lildask.physics.cmb import cmb_spectra
from lildask.resolution.degrade.datasets import coarsened
from lildask.resolution.responses import beam_windows, observed_nsides
from lildask.schema.noise import histories_of
from lildask.settings import method_of
from lildask.sphere.nested import child_means

#: Faults are sought in one pixel of each of this grid's. More would add little: beyond it the
#: foregrounds, not the noise, limit most tests.
SAMPLE_NSIDE = 256
#: The residuals are worked out on this grid, and drawn as means of `AVERAGED` pixels.
RESIDUAL_NSIDE, AVERAGED = 128, 16


class Review(NamedTuple):
    """`residuals` and `maps` are None for a fit that has no model of each channel."""

    is_fitted: bool  # false if the maps turn out not to be those that were fitted
    findings: list[Finding]
    residuals: xr.Dataset | None = None
    maps: Any = None  # (stokes, channel, pixel): the mean residual, in units of a pixel's noise
    is_high: bool = False  # the residuals' figures are of high latitudes alone


def sample(fit: xr.Dataset, maps: xr.Dataset, weights: Any) -> dict[str, Any]:
    """The lazy arrays that `review` needs. `weights` are a mask's, or None."""
    fit, data = schema.chunk_by_patch(fit), _on_one_grid(fitted_channels(fit, maps))
    statistics = [fit["chi2"].data, *([] if weights is None else [weights])]
    found = {
        "data": _at(SAMPLE_NSIDE, [data["signal"].data, data["variance"].data]),
        "keep": _at(min(schema.nside_of(data), SAMPLE_NSIDE), statistics),
    }
    if not method_of(fit).by_scale:
        pixels = channel_model(fit, maps)[1].flat
        arrays = _at(RESIDUAL_NSIDE, [*pixels, beyond_latitude(fit, HIGH_LATITUDE), *statistics])
        found |= {"pixels": arrays[: len(pixels)], "counted": arrays[len(pixels) :]}
    return found


def review(fit: xr.Dataset, maps: xr.Dataset, found: dict[str, Any]) -> Review:
    """Judge the channels, from the computed `sample`."""
    data = fitted_channels(fit, maps)
    signal, variance = (array.reshape(-1, *array.shape[-2:]) for array in found["data"])
    findings = find_faults(
        schema.model_of(fit),
        schema.bands_of(data),
        signal,
        variance,
        _kept(*found["keep"]),
        _blurred_cmb(data),
        not any(history.is_smoothed for history in histories_of(data)),
    )
    if "pixels" not in found:
        return Review(True, findings)

    model, (high, chi2, *weights) = channel_model(fit, maps)[0], found["counted"]
    residuals = model.residuals(Pixels.of(*found["pixels"]))
    mismatch = np.abs(np.nansum(residuals[0] ** 2, axis=(0, 1)) - chi2) > 0.01 * (1 + chi2)
    if mismatch.sum() > 0.05 * np.count_nonzero(~np.isnan(chi2)):
        return Review(False, [])
    keep = _kept(chi2, *weights)
    is_high = bool((keep & (high > 0)).any())
    tally = model.tally(residuals[..., keep & (high > 0) if is_high else keep])
    means = child_means(residuals[0] - residuals[1], min(AVERAGED, chi2.size // 12))
    return Review(True, findings, describe_residuals(tally, data["channel"]), means, is_high)


def _on_one_grid(data: xr.Dataset) -> xr.Dataset:
    """The coarsest that a channel was observed on: finer pixels of it are only copies."""
    nside = min(observed_nsides(data))
    return data if nside == schema.nside_of(data) else coarsened(data, nside)


def _at(nside: int, arrays: list[Any]) -> list[Any]:
    return all_sampled(arrays, max(arrays[0].shape[-1] // (12 * nside**2), 1))


def _kept(chi2: Any, weights: Any = 1) -> Any:
    return ~np.isnan(chi2) & (weights > 0.5)


def _blurred_cmb(maps: xr.Dataset) -> Any:
    """The covariance of the CMB between the channels, as their beams see it, if those are known."""
    lmax = 3 * schema.nside_of(maps) - 1
    try:
        windows = beam_windows(maps, lmax)
    except LildaskError:
        return None
    windows = windows * np.array([[band.per_cmb] for band in schema.bands_of(maps)])
    spectra = cmb_spectra(lmax)
    power = (spectra[1] + spectra[2]) / 2 if "stokes" in maps.dims else spectra[0]
    return (windows * power * (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)) @ windows.T
