"""Histograms of χ² and of normalized errors: section 3.3 of Khatri (2015)."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from lildask import blocks, schema
from lildask.analysis.comparison import subtract
from lildask.analysis.degrading import degrade
from lildask.analysis.operands import MapLike, as_map, kept
from lildask.errors import LildaskError
from lildask.physics.constants import Floats
from lildask.physics.model import Component

TAIL = 3.0


def chi2_histogram(
    fit: xr.Dataset,
    *,
    mask: MapLike | None = None,
    bins: ArrayLike | None = None,
    component: str | None = None,
) -> xr.Dataset:
    """The distribution of χ², lazily: with an optional `component` or not, kept by `mask` or not.

    `component` defaults to the model's last optional one, CO in ``lil``. `bins` are edges.

    Returns
    -------
    xarray.Dataset
        ``count`` and ``density`` (model, region, chi2); ``total`` and ``mean`` (model, region),
        which include pixels beyond the bins; and ``expected`` (model, chi2), the χ² distribution
        for each model's ``dof`` in a pixel that has every channel.
    """
    schema.require_kind(fit, "fit", ("chi2",))
    require_full_resolution(fit, "A χ² histogram")
    fit, model = schema.chunk_by_patch(fit), schema.model_of(fit)
    optional = [c.name for c in model.components if c.select is not None]
    if component not in (None, *optional):
        raise LildaskError(f"{component!r} is not an optional component. They are: {optional}.")
    component = component or (optional[-1] if optional else None)
    # Other optional components are counted as left out, which they are on most of the sky.
    chi2, most = fit["chi2"].data, _dof(fit, [c for c in model.components if c.select is None])
    if component:
        names, dof = (
            [f"with {component}", f"without {component}"],
            [most - _cost(fit, model[component]), most],
        )
        split = fit[f"{component}_sigma"].data[(0,) * ("stokes" in fit.dims)]
    else:
        names, dof, split = ["all"], [most], da.zeros_like(chi2)
    edges = _edges(
        np.linspace(0, max(20.0, np.ceil(most + 6 * np.sqrt(2 * most))), 81)
        if bins is None
        else bins
    )
    count = partial(_count_chi2, edges, len(names))
    shape = (len(names), 2, len(edges) + 1)
    tally = blocks.sum_chunks(
        "histogram-chi-squared", count, chi2, split, kept(mask, fit), shape=shape
    )
    counts, total = tally[..., :-2], tally[..., -2]
    some = da.where(total > 0, total, np.nan)
    with np.errstate(invalid="ignore"):
        cumulative = special.chdtr(np.where(np.array(dof) > 0, dof, np.nan)[:, None], edges)
    groups = ("model", "region")
    return xr.Dataset(
        {
            "count": _labelled((*groups, "chi2"), counts.astype(int), "pixels in the bin"),
            "density": _labelled(
                (*groups, "chi2"), counts / some[..., None] / np.diff(edges), "probability density"
            ),
            "total": _labelled(groups, total.astype(int), "pixels in the group"),
            "mean": _labelled(groups, tally[..., -1] / some, "mean χ²"),
            "expected": _labelled(
                ("model", "chi2"), np.diff(cumulative) / np.diff(edges), "χ² distribution"
            ),
        },
        coords={
            "model": schema.labels("model", names, "chosen model"),
            "region": schema.labels("region", ["kept", "masked"], "side of the mask"),
            "dof": _labelled("model", dof, "degrees of freedom"),
            **_bin_coordinates("chi2", edges, "χ²"),
        },
    )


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

    `truth` is simulated maps, or any map of `component`, which may also be an index. Pixels
    where the component was not in the fit have no σ, and are left out.

    Returns
    -------
    xarray.Dataset
        ``density`` and the unit ``gaussian`` along ``error``; and, of all values, their ``count``,
        ``mean``, ``width`` (standard deviation) and ``tail`` (the share beyond 3).
    """
    _require_error(fit, component)
    true = as_map(truth, component)
    if schema.nside_of(true) < schema.nside_of(fit):
        fit = degrade(fit[[component, f"{component}_sigma"]], nside=schema.nside_of(true))
    residual = subtract(as_map(fit, component), true)
    return _pdf(
        fit, component, residual.data, as_map(fit, f"{component}_sigma").data, mask, nside, bins
    )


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
        difference, sigma = (
            as_map(fit, f"{component}_half_{x}").data for x in ("difference", "sigma")
        )
        return _pdf(fit, component, difference, sigma, mask, nside, bins)
    _require_error(other, component)
    if schema.nside_of(fit) != schema.nside_of(other):
        raise LildaskError("The two halves must have the same nside.")
    difference = subtract(as_map(fit, component), as_map(other, component)).data
    first, second = (as_map(half, f"{component}_sigma").data for half in (fit, other))
    # A half that leaves a component out holds it at exactly zero, with no scatter.
    sigma = da.hypot(da.nan_to_num(first), da.nan_to_num(second)).rechunk(difference.chunks)
    return _pdf(fit, component, difference, da.where(sigma > 0, sigma, np.nan), mask, nside, bins)


def require_full_resolution(fit: xr.Dataset, what: str) -> None:
    if "degraded_from" in fit.attrs:
        raise LildaskError(f"{what} needs the fit as it was made, not a degraded one.")


def _require_error(fit: xr.Dataset, component: str) -> None:
    schema.require_kind(fit, "fit", (component, f"{component}_sigma"))


def _pdf(
    fit: xr.Dataset,
    component: str,
    residual: Any,
    sigma: Any,
    mask: MapLike | None,
    nside: int | None,
    bins: ArrayLike | None,
) -> xr.Dataset:
    # Under the component's own names, so that `degrade` treats the pair as it would in the fit.
    dims, error_name = ("stokes", "pix")[-residual.ndim :], f"{component}_sigma"
    sigma = da.where(da.isnan(residual), np.float32(np.nan), sigma.rechunk(residual.chunks))
    pair = {component: (dims, residual), error_name: (dims, sigma, {"role": "sigma"})}
    paired = xr.Dataset(pair, coords=fit[component].coords, attrs=fit.attrs)
    paired = degrade(paired, nside=nside or schema.nside_of(paired))
    edges = _edges(np.linspace(-6, 6, 61) if bins is None else bins)
    arrays = paired[component].data, paired[error_name].data, kept(mask, paired)
    tally = blocks.sum_chunks(
        "histogram-errors", partial(_count_errors, edges), *arrays, shape=(len(edges) + 3,)
    )
    count = tally[-4]
    mean, square, tail = tally[-3:] / da.where(count > 0, count, np.nan)
    density = tally[:-4] / da.where(count > 0, count, np.nan) / np.diff(edges)
    return xr.Dataset(
        {
            "density": _labelled("error", density, "probability density"),
            "gaussian": _labelled(
                "error", np.diff(special.ndtr(edges)) / np.diff(edges), "unit Gaussian"
            ),
            "count": _labelled((), count.astype(int), "values"),
            "mean": _labelled((), mean, "mean"),
            "width": _labelled((), da.sqrt(da.maximum(square - mean**2, 0)), "standard deviation"),
            "tail": _labelled((), tail, f"share beyond {TAIL:g}σ"),
        },
        coords=_bin_coordinates("error", edges, "error over σ"),
        attrs={"component": component, "nside": schema.nside_of(paired)},
    )


def _count_chi2(edges: Floats, models: int, chi2: Any, sigma: Any, keep: Any) -> Floats:
    tally, fitted, without = np.zeros((models, 2, len(edges) + 1)), ~np.isnan(chi2), np.isnan(sigma)
    for model, region in np.ndindex(models, 2):
        values = chi2[fitted & (without == bool(model)) & (keep != bool(region))]
        tally[model, region] = [
            *np.histogram(values, edges)[0],
            values.size,
            values.sum(dtype=float),
        ]
    return tally


def _count_errors(edges: Floats, residual: Any, sigma: Any, keep: Any) -> Floats:
    used = keep & (sigma > 0) & ~np.isnan(residual)
    errors = residual[used] / sigma[used].astype(float)
    moments = errors.size, errors.sum(), np.sum(errors**2), np.count_nonzero(np.abs(errors) > TAIL)
    return np.array([*np.histogram(errors, edges)[0], *moments], dtype=float)


def _cost(fit: xr.Dataset, component: Component) -> float:
    """The degrees of freedom that a component takes from one pixel."""
    index_nside = fit.attrs["settings"]["index_nside"] or schema.nside_of(fit)
    indices = sum(p.is_free and not p.prior for p in component.parameters)
    return fit.sizes.get("stokes", 1) + indices * (index_nside / schema.nside_of(fit)) ** 2


def _dof(fit: xr.Dataset, components: list[Component]) -> float:
    data = len(fit.attrs["bands"]) * (2 if "stokes" in fit.dims else 1)
    return data - sum(_cost(fit, component) for component in components)


def _edges(bins: ArrayLike) -> Floats:
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
        raise LildaskError("`bins` must be rising edges, such as numpy.linspace(0, 20, 81).")
    return edges


def _bin_coordinates(dim: str, edges: Floats, meaning: str) -> dict[str, xr.Variable]:
    return {
        dim: _labelled(dim, (edges[1:] + edges[:-1]) / 2, meaning),
        "low": _labelled(dim, edges[:-1], "lower edge"),
        "high": _labelled(dim, edges[1:], "upper edge"),
    }


def _labelled(dims: Any, data: Any, meaning: str) -> xr.Variable:
    return xr.Variable(dims, data, {"units": "1", "long_name": meaning})
