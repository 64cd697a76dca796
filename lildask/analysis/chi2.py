"""The histogram of χ², beside its expected distribution: section 3.3 of Khatri (2015)."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from lildask import schema
from lildask._typing import Floats, MapLike
from lildask.analysis.errors import (
    bin_coordinates,
    checked_edges,
    labelled,
    require_full_resolution,
)
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.flags import Flag
from lildask.inputs.masks import kept
from lildask.settings import method_of

# The default bins are the leading bits of a float32: four to a factor of two, from 0.001 to 1e30.
_SHIFT = 21
_FIRST, _LAST = (int(np.float32(2.0**power).view(np.int32)) >> _SHIFT for power in (-10, 100))
_LOG_EDGES = np.append(
    0.0, (np.arange(_FIRST, _LAST + 1, dtype=np.int32) << _SHIFT).view(np.float32)
)


def chi2_histogram(
    fit: xr.Dataset,
    *,
    mask: MapLike | None = None,
    bins: ArrayLike | None = None,
    component: str | None = None,
) -> xr.Dataset:
    """The distribution of χ², lazily: with an optional component or not, and kept or masked.

    Parameters
    ----------
    fit
        From `fit` or `open_fit`, not degraded.
    mask
        Divides the pixels into the regions ``kept`` and ``masked``.
    bins
        Rising edges. The default ones are nearly logarithmic, and hold every χ² that a fit gives.
    component
        The optional component whose presence divides the pixels into two models. The default is
        the model's last one, which is CO in ``lil``.

    Returns
    -------
    xarray.Dataset
        ``count`` and ``density`` (model, region, chi2); ``total`` and ``mean`` (model, region),
        which include pixels beyond the bins; and ``expected`` (model, chi2), the χ² distribution
        for each model's ``dof``, which is the mean of its pixels that have every channel. A
        multiscale fit's χ² is a local mean that follows no such law, so ``expected`` is NaN.
    """
    schema.require_kind(fit, "fit", ("chi2", "dof", "flags"))
    require_full_resolution(fit, "A χ² histogram")
    fit, optional = schema.chunk_by_patch(fit), optional_components(fit)
    if component not in (None, *optional):
        raise LildaskError(f"{component!r} is not an optional component. They are: {optional}.")
    arrays, names = (
        [*(fit[name].data for name in ("chi2", "dof", "flags")), kept(mask, fit)],
        ["all"],
    )
    if component := component or (optional[-1] if optional else None):
        schema.require_kind(fit, "fit", (f"{component}_sigma",))
        arrays.append(fit[f"{component}_sigma"].data)
        names = [f"with {component}", f"without {component}"]
    edges = _LOG_EDGES if bins is None else checked_edges(bins)
    count = partial(_count_chi2, None if bins is None else edges)
    tally = blocks.sum_chunks(
        "histogram-chi-squared", count, *arrays, shape=(len(names), 2, len(edges) + 4)
    )

    def finished(function: Any, *shape: int, dtype: type = float) -> Any:
        name = f"histogram-{function.__name__}"
        return blocks.in_one_task(name, function, tally, edges, shape=shape, dtype=dtype)

    models, groups, width = len(names), ("model", "region"), len(edges) - 1
    expected = finished(_no_curve if method_of(fit).by_scale else _expected, models, width)
    counts, density = (
        finished(_counts, models, 2, width, dtype=int),
        finished(_density, models, 2, width),
    )
    return xr.Dataset(
        {
            "count": labelled((*groups, "chi2"), counts, "pixels in the bin"),
            "density": labelled((*groups, "chi2"), density, "probability density"),
            "total": labelled(
                groups, finished(_total, models, 2, dtype=int), "pixels in the group"
            ),
            "mean": labelled(groups, finished(_mean, models, 2), "mean χ²"),
            "expected": labelled(("model", "chi2"), expected, "χ² distribution"),
        },
        coords={
            "model": schema.labels("model", names, "chosen model"),
            "region": schema.labels("region", ["kept", "masked"], "side of the mask"),
            "dof": labelled("model", finished(_dof, models), "degrees of freedom"),
            **bin_coordinates("chi2", edges, "χ²"),
        },
        attrs={"scale": "log" if bins is None else "linear"},
    )


def optional_components(fit: xr.Dataset) -> list[str]:
    """The components that some pixels of `fit` may leave out."""
    components = [] if method_of(fit).by_scale else schema.model_of(fit).components
    return [c.name for c in components if c.select is not None]


# A tally is (model, region, column). After the bins come these columns.
_TOTAL, _CHI2_SUM, _DOF_SUM, _WHOLE_TOTAL, _WHOLE_DOF_SUM = range(-5, 0)


def _count_chi2(
    edges: Floats | None, chi2: Any, dof: Any, flags: Any, keep: Any, sigma: Any = None
) -> Floats:
    # The first slot is below the bins, the last but one above them, and the last for no χ² at all.
    slots = len(_LOG_EDGES if edges is None else edges) + 2
    if edges is None:
        leading = chi2.astype(np.float32, copy=False).view(np.int32) >> _SHIFT
        slot = np.clip(leading, _FIRST - 1, _LAST, out=leading) - (_FIRST - 2)
    else:
        slot = np.searchsorted(edges, chi2, side="right") - (chi2 == edges[-1])
    slot[np.isnan(chi2)] = slots - 1
    group = (flags & np.uint8(Flag.CHANNEL_MISSING) > 0).view(np.uint8) + np.uint8(2) * ~keep
    if sigma is not None:
        group += np.uint8(4) * np.isnan(np.atleast_2d(sigma)[0])
    shape = (1 if sigma is None else 2, 2, 2, slots)  # model, region, lacks a channel, slot
    place = (slot + group * np.int32(slots)).astype(np.intp)
    pixels, chi2_sums, dof_sums = (
        np.bincount(place, weights, np.prod(shape)).reshape(shape)[..., :-1]
        for weights in (None, chi2, dof)
    )
    sums = [part.sum(axis=(2, 3)) for part in (pixels, chi2_sums, dof_sums)]
    sums += [part[:, :, 0].sum(axis=2) for part in (pixels, dof_sums)]
    return np.dstack([pixels.sum(axis=2)[..., 1:-1], *sums])


def _counts(tally: Floats, edges: Floats) -> Any:
    return tally[..., :_TOTAL].astype(int)


def _total(tally: Floats, edges: Floats) -> Any:
    return tally[..., _TOTAL].astype(int)


def _density(tally: Floats, edges: Floats) -> Floats:
    return _ratio(tally[..., :_TOTAL], tally[..., _TOTAL, None]) / np.diff(edges)


def _mean(tally: Floats, edges: Floats) -> Floats:
    return _ratio(tally[..., _CHI2_SUM], tally[..., _TOTAL])


def _dof(tally: Floats, edges: Floats) -> Floats:
    both = tally.sum(axis=1).T
    whole = _ratio(both[_WHOLE_DOF_SUM], both[_WHOLE_TOTAL])
    return np.where(np.isnan(whole), _ratio(both[_DOF_SUM], both[_TOTAL]), whole)


def _expected(tally: Floats, edges: Floats) -> Floats:
    dof = _dof(tally, edges)[:, None]
    cumulative = special.chdtr(np.where(dof > 0, dof, np.nan), np.maximum(edges, 0))
    return np.diff(cumulative) / np.diff(edges)


def _no_curve(tally: Floats, edges: Floats) -> Floats:
    return np.full((len(tally), len(edges) - 1), np.nan)


def _ratio(sums: Floats, count: Floats) -> Floats:
    return sums / np.where(count > 0, count, np.nan)
