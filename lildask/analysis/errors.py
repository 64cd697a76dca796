"""Histograms of normalized errors: section 3.3 of Khatri (2015)."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from lildask import schema
from lildask._typing import Floats, MapLike
from lildask.analysis.beams import at_beam_of
from lildask.analysis.compare import subtract
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs.masks import kept
from lildask.inputs.single_maps import as_map
from lildask.resolution.degrade.datasets import coarsened, degraded_error
from lildask.schema.multiscale import BAND_VARIANCE

TAIL = 3.0


def normalized_error_pdf(
    fit: xr.Dataset,
    truth: MapLike,
    component: str = "cmb",
    *,
    mask: MapLike | None = None,
    nside: int | None = None,
    bins: ArrayLike | None = None,
) -> xr.Dataset:
    """The distribution of (out − in) / σ, lazily, over the pixels that `mask` keeps.

    Parameters
    ----------
    fit
        Pixels where the component was not in the fit have no σ, and are left out.
    truth
        Simulated maps, or any map of `component`. If it and the fit both state a beam, as a
        multiscale or rebeamed fit does, it is brought to the fit's. Otherwise it is taken as it is.
    component
        An amplitude, or an index.
    mask
        A coarse pixel counts only if all its children are kept.
    nside
        Average the errors to this nside first, with the σ that `degrade` gives.
    bins
        Rising edges. The default is 60 bins from −6 to 6.

    Returns
    -------
    xarray.Dataset
        ``density`` and the unit ``gaussian`` along ``error``; and, of all values, their ``count``,
        ``mean``, ``width`` (standard deviation) and ``tail`` (the share beyond 3).
    """
    _require_error(fit, component)
    true = at_beam_of(as_map(truth, component), as_map(fit, component), sharpen=True)
    if schema.nside_of(true) < schema.nside_of(fit):
        fit = coarsened(fit, schema.nside_of(true), [component, f"{component}_sigma"])
    residual = subtract(as_map(fit, component), true).data
    return _pdf(fit, component, residual, mask, nside, bins, component=component)


def half_difference_pdf(
    fit: xr.Dataset,
    other: xr.Dataset | None = None,
    component: str = "cmb",
    *,
    mask: MapLike | None = None,
    nside: int | None = None,
    bins: ArrayLike | None = None,
) -> xr.Dataset:
    """`normalized_error_pdf` where there is no truth: (first − second) / √(σ₁² + σ₂²).

    Give the fits of two halves of the data, or one fit of maps that had both. This tests the
    noise alone: an error that the halves share, as from a wrong model, cancels.
    """
    _require_error(fit, component)
    if other is None:
        if f"{component}_half_difference" not in fit:
            raise LildaskError(
                f"This fit has no halves of {component}. Give the other half's fit too."
            )
        name = f"{component}_half_difference"
        schema.require_kind(fit, "fit", (f"{component}_half_sigma",))
        return _pdf(fit, name, as_map(fit, name).data, mask, nside, bins, component=component)
    _require_error(other, component)
    if schema.nside_of(fit) != schema.nside_of(other):
        raise LildaskError("The two halves must have the same nside.")
    if len({half[component].attrs.get("fwhm_arcmin") for half in (fit, other)}) > 1:
        raise LildaskError("The two halves must have the same beam. Give both fits one `fwhm`.")
    difference = subtract(as_map(fit, component), as_map(other, component)).data
    both = _with_errors_of_both(fit, other, f"{component}_sigma")
    return _pdf(both, component, difference, mask, nside, bins, component=component)


def _with_errors_of_both(fit: xr.Dataset, other: xr.Dataset, name: str) -> xr.Dataset:
    """`fit`, with the σ map `name` of its difference from `other`."""
    fit = schema.chunk_by_patch(fit)
    first, second = fit[name].data, as_map(other, name).data
    operands = first, second.rechunk(first.chunks)
    sigma = blocks.per_chunk("add-errors", _in_quadrature, *operands, leading=first.shape[:-1])
    changed = {name: fit[name].variable.copy(data=sigma)}
    if (bands := fit[name].attrs.get(BAND_VARIANCE, "")) in fit and bands in other:
        if fit[bands].shape != other[bands].shape:
            raise LildaskError("The two halves must be fitted in the same needlet bands.")
        changed[bands] = fit[bands].variable.copy(data=fit[bands].data + other[bands].data)
    return fit.assign(changed)


def _in_quadrature(first: Any, second: Any) -> Any:
    # A half that leaves a component out holds it at exactly zero, with no scatter.
    sigma = np.hypot(np.nan_to_num(first), np.nan_to_num(second), dtype=np.float32)
    return np.where(sigma > 0, sigma, np.float32(np.nan))


def require_full_resolution(fit: xr.Dataset, what: str) -> None:
    if "degraded_from" in fit.attrs:
        raise LildaskError(f"{what} needs the fit as it was made, not a degraded one.")


def _require_error(fit: xr.Dataset, component: str) -> None:
    schema.require_kind(fit, "fit", (component, f"{component}_sigma"))


def _pdf(
    fit: xr.Dataset,
    name: str,
    residual: Any,
    mask: MapLike | None,
    nside: int | None,
    bins: ArrayLike | None,
    *,
    component: str,
) -> xr.Dataset:
    """Of `residual`, the error of the variable `name`."""
    nside = schema.nside_of(fit) if nside is None else nside
    residual, sigma = degraded_error(fit, name, residual, nside)
    like = xr.DataArray(
        residual,
        dims=("stokes", "pix")[-residual.ndim :],
        attrs={"frame": fit.attrs.get("frame", "unknown")},
    )
    edges = checked_edges(np.linspace(-6, 6, 61) if bins is None else bins)
    arrays = [residual, sigma.rechunk(residual.chunks)]
    arrays += [] if mask is None else [kept(mask, like)]
    tally = blocks.sum_chunks(
        "histogram-errors", partial(_count_errors, edges), *arrays, shape=(len(edges) + 3,)
    )
    count = tally[-4]
    mean, square, tail = tally[-3:] / da.where(count > 0, count, np.nan)
    density = tally[:-4] / da.where(count > 0, count, np.nan) / np.diff(edges)
    return xr.Dataset(
        {
            "density": labelled("error", density, "probability density"),
            "gaussian": labelled(
                "error", np.diff(special.ndtr(edges)) / np.diff(edges), "unit Gaussian"
            ),
            "count": labelled((), count.astype(int), "values"),
            "mean": labelled((), mean, "mean"),
            "width": labelled((), da.sqrt(da.maximum(square - mean**2, 0)), "standard deviation"),
            "tail": labelled((), tail, f"share beyond {TAIL:g}σ"),
        },
        coords=bin_coordinates("error", edges, "error over σ"),
        attrs={"component": component, "nside": nside},
    )


def _count_errors(edges: Floats, residual: Any, sigma: Any, keep: Any = None) -> Floats:
    with np.errstate(all="ignore"):  # what is left out becomes infinite or NaN
        errors = residual / (sigma if keep is None else sigma * keep)
    errors = errors[np.isfinite(errors)].astype(float)
    moments = errors.size, errors.sum(), errors @ errors, np.count_nonzero(np.abs(errors) > TAIL)
    return np.concatenate([_histogram(errors, edges), moments])


def _histogram(values: Floats, edges: Floats) -> Any:
    """`numpy.histogram`, which takes ten times as long as this for even bins."""
    count, width = len(edges) - 1, edges[-1] - edges[0]
    if not (
        np.isfinite(width) and np.allclose(np.diff(edges) * count / width, 1, rtol=1e-12, atol=0)
    ):
        return np.histogram(values, edges)[0]
    places = (values - edges[0]) / width * count + 1
    counts = np.bincount(places.clip(0, count + 1, out=places).astype(np.intp), minlength=count + 2)
    counts[count] += np.count_nonzero(values == edges[-1])
    return counts[1:-1]


def checked_edges(bins: ArrayLike) -> Floats:
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
        raise LildaskError("`bins` must be rising edges, such as numpy.linspace(0, 20, 81).")
    return edges


def bin_coordinates(dim: str, edges: Floats, meaning: str) -> dict[str, xr.Variable]:
    return {
        dim: labelled(dim, (edges[1:] + edges[:-1]) / 2, meaning),
        "low": labelled(dim, edges[:-1], "lower edge"),
        "high": labelled(dim, edges[1:], "upper edge"),
    }


def labelled(dims: Any, data: Any, meaning: str) -> xr.Variable:
    return xr.Variable(dims, data, {"units": "1", "long_name": meaning})
