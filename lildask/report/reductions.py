"""All the reductions behind a report, in as few passes over the fit as will keep memory small."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import MapLike
from lildask.analysis.channels import review
from lildask.analysis.channels.model import fitted_channels
from lildask.analysis.chi2 import chi2_histogram
from lildask.analysis.compare import subtract
from lildask.analysis.errors import half_difference_pdf, normalized_error_pdf
from lildask.analysis.leftover import leftover_of_fit
from lildask.analysis.masks import PAPER_THRESHOLDS, apodize, make_mask
from lildask.analysis.spectra import fit_spectra
from lildask.analysis.summary import summarise
from lildask.analysis.thumbnails import all_averaged, all_sampled
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.flags import Flag
from lildask.inputs.masks import HIGH_LATITUDE, beyond_latitude, mask_weights
from lildask.inputs.single_maps import as_map
from lildask.physics.model import Component
from lildask.physics.presets import choose_model
from lildask.resolution.degrade.datasets import coarsened
from lildask.schema import patches
from lildask.separation.sources import can_search, sources_later
from lildask.separation.zero_levels import zero_levels
from lildask.settings import method_of
from lildask.sphere.pixels import pixel_size
from lildask.sphere.projection import pixel_at

Compute = Callable[[Sequence[Any]], Sequence[Any]]
# Below these a spectrum has too few bins to be worth drawing, and averaged errors too few values.
_SPECTRA_FROM_NSIDE, _AVERAGES_FROM_NSIDE = 16, 32
SOURCE_LATITUDE = 20.0
_LEVELS = ("monopole", "monopole_sigma", "dipole", "dipole_sigma")


def reduce_fit(
    fit: xr.Dataset,
    truth: xr.Dataset | None,
    maps: xr.Dataset | None,
    mask: MapLike | None,
    *,
    drawn_nside: int,
    compute: Compute,
) -> dict[Any, Any]:
    """Results by a name, or by (kind, variable). Maps are arrays of at most `drawn_nside`.

    A degraded fit has lost each pixel's χ² and model, so it gets no histogram and no channels.
    """
    schema.require_kind(fit, "fit", ("chi2", "flags"))
    maps = None if is_degraded(fit) else maps
    fit, nside = schema.chunk_by_patch(fit), schema.nside_of(fit)
    if truth is not None:
        schema.require_kind(truth, "maps", ())
        if not _compared(fit, truth):
            raise LildaskError(
                "The truth has none of this fit's components. Give the simulated maps."
            )
    children = max(nside // drawn_nside, 1) ** 2
    high = beyond_latitude(fit, HIGH_LATITUDE)
    lazy: dict[Any, Any] = {"high": summarise(fit, high), "low": summarise(fit, ~high)}
    given = None if mask is None else mask_weights(mask, fit)
    if maps is not None:
        lazy["channels"] = review.sample(fit, maps, given)
    weights = _papers_mask(fit, children, compute) if given is None else given
    if maps is not None and not method_of(fit).by_scale:
        # The sky that r would be measured on.
        is_masked = given is None and patches.is_masked(fit)
        tested = mask_weights(fit[patches.MASK_NAME], fit) if is_masked else weights
        lazy["leftover"] = leftover_of_fit(fit, maps, tested)
    lazy.update(_pictures(fit, truth, weights, drawn_nside))
    if not is_degraded(fit):
        lazy["histogram"] = chi2_histogram(fit, mask=weights)
    lazy.update(_errors(fit, truth, weights))
    found = blocks.computed_with(compute, lazy)
    # Apart, since a transform holds whole maps, and would make the pass above hold its chunks.
    if "cmb_half_sum" in fit and "stokes" not in fit.dims and nside >= _SPECTRA_FROM_NSIDE:
        (found["spectra"],) = compute([_spectra(fit, truth, mask)])
    if maps is not None:
        found["channels"] = review.review(fit, maps, found["channels"])
        if not found["channels"].is_fitted:
            maps = found["leftover"] = None
    found["zero_levels"] = _zero_levels(fit, maps, compute)
    found["sources"] = None if maps is None else _sources(fit, maps, drawn_nside, compute)
    return found


def _zero_levels(fit: xr.Dataset, maps: xr.Dataset | None, compute: Compute) -> xr.Dataset | None:
    """The fit's own, or else those that a per-pixel fit left in, if the maps can tell."""
    if "monopole" in fit:
        names = [name for name, array in fit.items() if name in _LEVELS and "pix" not in array.dims]
        return compute([fit[names]])[0] if names else None
    if maps is None or "stokes" in fit.dims or method_of(fit).by_scale:
        return None
    mask = fit[patches.MASK_NAME] if patches.is_masked(fit) else None
    try:
        data = fitted_channels(fit, maps)
        return compute([zero_levels(data, model=schema.model_of(fit), mask=mask)])[0]
    except LildaskError:  # too few channels, or too little sky
        return None


def _sources(fit: xr.Dataset, maps: xr.Dataset, nside: int, compute: Compute) -> xr.Dataset | None:
    """Those off the Galactic plane, which is full of clumps, that show at `nside`."""
    data = fitted_channels(fit, maps)[["signal", "variance"]]
    if not can_search(data):
        return None
    if nside < schema.nside_of(data):
        data = coarsened(data, nside)
    keep = beyond_latitude(data, SOURCE_LATITUDE)
    if patches.is_masked(fit):
        keep &= mask_weights(fit[patches.MASK_NAME], data) > 0
    listed, kept = compute([sources_later(data), keep])
    found = listed.item()
    pixels = pixel_at(schema.nside_of(data), found["lon"].values, found["lat"].values)
    return found.isel(source=kept[pixels])


def is_degraded(fit: xr.Dataset) -> bool:
    return "degraded_from" in fit.attrs


def _like_truth(fit: xr.Dataset, name: str) -> xr.Dataset:
    """Without the pixels of a degraded fit that average fewer children than the truth's do."""
    if not is_degraded(fit):
        return fit
    whole = fit["flags"].data & np.uint8(Flag.CHANNEL_MISSING) == 0
    if patches.is_masked(fit):
        whole &= fit[patches.MASK_NAME].data > 0
    return fit.assign({name: fit[name].copy(data=da.where(whole, fit[name].data, np.nan))})


def _amplitudes(fit: xr.Dataset) -> list[str]:
    return [c.name for c in schema.model_of(fit).components]


def _compared(fit: xr.Dataset, truth: xr.Dataset | None) -> list[str]:
    """The amplitudes that `truth` has too, in the same unit and at the same frequency."""
    if truth is None:
        return []
    names = [name for name in _amplitudes(fit) if f"true_{name}" in truth]
    model = schema.model_of(fit)
    return [name for name in names if _agree(fit[name], model[name], truth[f"true_{name}"])]


def _agree(fitted: xr.DataArray, component: Component, true: xr.DataArray) -> bool:
    """On their unit and their reference frequency, as far as they state them."""
    units = {array.attrs["units"] for array in (fitted, true) if "units" in array.attrs}
    # A truth is in the terms of the default model, unless it says otherwise.
    usual = {c.name: getattr(c.law, "reference", None) for c in choose_model(None).components}
    references = {
        getattr(component.law, "reference", None),
        true.attrs.get("reference_ghz", usual.get(component.name)),
    }
    return len(units) < 2 and len(references - {None}) < 2


def _pictures(
    fit: xr.Dataset, truth: xr.Dataset | None, weights: Any, drawn: int
) -> dict[Any, Any]:
    values = _amplitudes(fit) + patches.free_indices(schema.model_of(fit))
    names = [name for value in values for name in (value, f"{value}_sigma") if name in fit]
    own: dict[Any, Any] = {("map", name): fit[name].data for name in [*names, "chi2"]}
    residuals = {
        ("residual", name): subtract(as_map(_like_truth(fit, name), name), as_map(truth, name)).data
        for name in _compared(fit, truth)
        if truth is not None
    }
    labels = {
        ("patches", index): patches.kept_variable(fit, layout).data
        for index, layout in patches.shared_indices(fit).items()
        if isinstance(layout, str) and not is_degraded(fit)
    }
    found: dict[Any, Any] = {}
    for shrink, group in (
        (all_averaged, own | {"mask": weights}),
        (all_averaged, residuals),  # which have the truth's nside, if that is coarser
        (all_sampled, labels),
    ):
        if arrays := list(group.values()):
            children = max(arrays[0].shape[-1] // (12 * drawn**2), 1)
            found |= zip(group, shrink(arrays, children), strict=True)
    return found


def _papers_mask(fit: xr.Dataset, children: int, compute: Compute) -> Any:
    """Its thresholds are on maps smoothed to 30′, so the nside that is drawn will do."""
    # Named, since a verdict says if they keep little sky, and `make_mask` need not warn.
    limits: dict[str, Any] = {name: own for name, own in PAPER_THRESHOLDS.items() if name in fit}
    names = list(limits)
    if children == 1:
        return mask_weights(make_mask(fit, thresholds=limits), fit)
    nside = schema.nside_for(fit.sizes["pix"] // children)
    means = all_averaged([fit[name].data for name in names], children) if names else []
    small = {
        name: (fit[name].dims, mean, {"units": fit[name].units})
        for name, mean in zip(names, means, strict=True)
    }
    coarse = xr.Dataset(small | {"chi2": ("pix", np.zeros(12 * nside**2, dtype=np.float32))})
    coarse.attrs = fit.attrs | {"nside": nside}
    (clean,) = compute([make_mask(coarse, chi2=None)["mask"].data])
    parents = da.from_array(clean > 0, chunks=max(fit.chunksizes["pix"][0] // children, 1))
    passes = make_mask(fit, thresholds=dict.fromkeys(names))["mask"].data
    whole = passes.rechunk(parents.chunksize[0] * children)
    return blocks.per_chunk("join-masks", _in_both, whole, parents).rechunk(passes.chunks)


def _in_both(passes: Any, parents: Any) -> Any:
    return (passes.reshape(parents.size, -1) * parents[:, None]).ravel()


def _errors(fit: xr.Dataset, truth: xr.Dataset | None, weights: Any) -> dict[Any, Any]:
    nside, found = schema.nside_of(fit), {}
    for name in _amplitudes(fit):
        if truth is not None and name in _compared(fit, truth):
            finest = min(nside, schema.nside_of(truth))
            is_averaged = finest >= _AVERAGES_FROM_NSIDE and _averages(fit, name)
            levels = [finest, finest // 4] if is_averaged else [finest]
            found["truth", name] = [
                normalized_error_pdf(_like_truth(fit, name), truth, name, mask=weights, nside=n)
                for n in levels
            ]
        if f"{name}_half_sum" in fit:
            found["halves", name] = [half_difference_pdf(fit, component=name, mask=weights)]
    return found


def _averages(fit: xr.Dataset, name: str) -> bool:
    """Whether its σ holds at a coarser nside. With shared indices, that needs their errors."""
    shared = patches.shared_indices(fit)
    return not shared or any(patches.error_name(name, index) in fit for index in shared)


def _spectra(fit: xr.Dataset, truth: xr.Dataset | None, mask: MapLike | None) -> xr.Dataset:
    if mask is None:
        taper = f"{max(30.0, 2 * pixel_size(schema.nside_of(fit)))} arcmin"
        mask = apodize(make_mask(fit, chi2=None, thresholds={"cmb_sigma": None}), taper)
    known = truth if truth is not None and "true_cmb" in truth else None
    width = max(schema.nside_of(fit) // 64, 4)
    return fit_spectra(fit, truth=known, mask=mask, bin_width=width).drop_dims(
        ["multipole", "other_ell"], errors="ignore"
    )
