"""Average maps, fits and masks down to a coarser nside."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning
from lildask.resolution.degrade import sigma_multiscale, sigma_patches
from lildask.resolution.degrade.averaging import average, role_of
from lildask.resolution.degrade.sigma_indices import free_indices
from lildask.resolution.responses import beam_of, grid_window
from lildask.schema.multiscale import BAND_VARIANCE
from lildask.schema.noise import histories_of
from lildask.schema.patches import shared_indices
from lildask.settings import method_of

__all__ = ["coarsened", "degrade", "degraded_error", "role_of"]

Sky = TypeVar("Sky", xr.Dataset, xr.DataArray)
#: The dimensions of a fit's `covariance`.
_PARAMETERS = ("parameter", "other_parameter")
_RESIDUAL = "residual of the value"


def degrade(data: Sky, *, nside: int) -> Sky:
    """The same sky in larger pixels, lazily. Missing children are left out.

    Values and χ² are averaged, and hits summed. Variances and σ are those of the mean. For white
    noise that is σ = √(Σσ²) / n (Khatri 2015, section 3.1), where n counts the children with a
    value; after `rebeam` it falls more slowly. A flag is set if any child has it, but
    ``not_fitted`` only if all do. A mask keeps a pixel only if it keeps all its children.

    All channels are averaged over the same children, so that they see the same sky. A fitted
    index is NaN where the data say less of it than its bounds do. Label maps and a fit's
    ``covariance`` are dropped. docs/methods/resolution.md has the rules.

    Parameters
    ----------
    data
        Maps, a fit, a mask, or one map. For a σ or an index, degrade the whole fit and pick the
        variable afterwards: alone, a map does not tell how its errors are correlated.
    nside
        A power of 2, no more than that of `data`.

    Warns
    -----
    LildaskWarning
        For a per-pixel fit of channels with unequal beams, whose σ is then the noise alone.
    """
    nside = schema.check_nside(nside)
    if isinstance(data, xr.DataArray):
        if _PARAMETERS[0] in data.dims:
            raise LildaskError(
                "The covariance of a fit's parameters is not that of their means over pixels. "
                "Degrade the maps, and fit those with covariance=True."
            )
        if role_of(data) == "labels":
            raise LildaskError("Labels have no mean. Make the label map at the nside you need.")
        name = data.name or "map"
        alone = data.to_dataset(name=name).assign_attrs(data.attrs)
        return coarsened(alone, nside)[name].assign_attrs(nside=nside).rename(data.name)
    schema.require_kind(data, "maps, fit or mask", ())
    result = coarsened(data, nside)
    has_errors = any(role_of(array) == "sigma" for array in data.values())
    if has_errors and nside < schema.nside_of(data) and (caveat := unequal_beams_caveat(data)):
        warnings.warn(caveat, LildaskWarning, stacklevel=2)
    return result


def coarsened(data: xr.Dataset, nside: int, names: Sequence[str] | None = None) -> xr.Dataset:
    """`degrade` of the variables `names`, or of all, with no word on unequal beams."""
    if schema.check_nside(nside) >= schema.nside_of(data):
        return average(data, nside, names)
    if _PARAMETERS[0] in data.dims:
        data = data.drop_dims(_PARAMETERS, errors="ignore")
    wanted = list(map(str, data if names is None else names))
    own_rule = _with_own_rule(data, nside, wanted)
    others = [name for name in wanted if name not in own_rule]
    result = average(data, nside, others, free_indices(data)).assign(own_rule)
    return result[[*(n for n in wanted if n in result), *(n for n in result if n not in wanted)]]


def _with_own_rule(fit: xr.Dataset, nside: int, wanted: list[str]) -> dict[str, xr.Variable]:
    """The variables of a multiscale fit, or of one with shared indices, that are no plain means."""
    found = {
        name: sigma_multiscale.degraded_sigma(fit, name, nside)
        for name in wanted
        if BAND_VARIANCE in fit[name].attrs
    }
    if fit.attrs.get("kind") == "fit" and shared_indices(fit):
        found |= sigma_patches.degrade_shared(fit, nside, wanted)
    for name, array in found.items():
        if not isinstance(array, xr.Variable):
            old = fit[name].transpose(..., "pix")
            found[name] = xr.Variable(old.dims, array, old.attrs | {"nside": nside})
    return found


def degraded_error(
    fit: xr.Dataset, name: str, residual: Any, nside: int, *, sigma: Any = None
) -> tuple[Any, Any]:
    """The error of the variable `name` at `nside`, and the σ that `degrade` gives it there.

    `residual` is a dask array at the fit's nside. Both results count only the pixels where it is
    not NaN. `sigma` takes the place of the fit's own σ map.
    """
    error = name.replace("_half_difference", "_half") + "_sigma"
    fit = schema.chunk_by_patch(fit.transpose(..., "pix"))
    values = [n for n in (name, name.replace("_half_difference", "_half_sum")) if n in fit]
    like = fit[name].data
    residual = residual.rechunk(like.chunks)
    sigma = fit[error].data if sigma is None else sigma.rechunk(like.chunks)
    if nside == schema.nside_of(fit):
        return residual, sigma
    changed = {_RESIDUAL: xr.Variable(fit[name].dims, residual)}
    for key, array in ({n: fit[n].data for n in values} | {error: sigma}).items():
        kept = blocks.per_chunk(
            "keep-compared", _where_known, array, residual, leading=like.shape[:-1]
        )
        changed[key] = fit[key].variable.copy(data=kept)
    low = coarsened(fit.assign(changed), nside, [_RESIDUAL, error])
    return low[_RESIDUAL].data, low[error].data


def _where_known(values: Array, residual: Array) -> Array:
    return (values + 0 * residual).astype(np.float32, copy=False)


# Responses to the sky that differ by less than this, at every ℓ up to 2 nside, are one beam.
_SAME_RESPONSE = 0.02


def unequal_beams_caveat(fit: xr.Dataset) -> str | None:
    """What to tell of a per-pixel fit whose channels have different beams. None for any other.

    Beams count as they are at the nside of the fit: those far below its pixels are all alike.
    Channels whose beam is not known are passed over.
    """
    if fit.attrs.get("kind") != "fit" or "bands" not in fit.attrs or method_of(fit).by_scale:
        return None
    nside = fit.attrs.get("degraded_from") or schema.nside_of(fit)
    responses = [
        beam_of(band, 2 * nside, 0)[2:] * grid_window(history, nside, 2 * nside)[2:]
        for band, history in zip(schema.bands_of(fit), histories_of(fit), strict=True)
        if band.window or band.fwhm is not None
    ]
    if not responses or np.ptp(responses, axis=0).max() <= _SAME_RESPONSE:
        return None
    return (
        "The channels of this per-pixel fit have unequal beams. Its σ is the noise alone: the "
        "error from the beams does not average down when the fit is degraded. Fit with "
        'method="multiscale" for a σ that holds at every scale.'
    )
