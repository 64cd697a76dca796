"""The sections of a report's page, from `reductions.reduce_fit`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask.analysis.channels.review import RESIDUAL_NSIDE
from lildask.analysis.summary import most_copies
from lildask.inputs.masks import HIGH_LATITUDE
from lildask.physics.model import Parameter, faint_parameters
from lildask.report import curves, html, pictures
from lildask.report.reductions import SOURCE_LATITUDE, is_degraded
from lildask.report.tables import display_unit, with_error
from lildask.report.verdicts import residual_table
from lildask.schema import patches
from lildask.settings import method_of
from lildask.sphere.pixels import nside_of_map

Found = dict[Any, Any]
Section = dict[str, Any]
_LISTED = 10


def sections(fit: xr.Dataset, found: Found, has_own_mask: bool) -> list[Section]:
    """Those that this fit has something for."""
    every = [
        _components(fit, found),
        _indices(fit, found),
        _patches(fit, found),
        _goodness(fit, found, has_own_mask),
        _channels(fit, found),
        _zero_levels(fit, found),
        _sources(fit, found),
        _truth(fit, found),
        _halves(fit, found),
    ]
    return [section for section in every if section.get("images") or section.get("table")]


def _of_kind(found: Found, kind: str) -> dict[str, Any]:
    return {key[1]: value for key, value in found.items() if key[:1] == (kind,)}


def _by_stokes(title: str, values: Any) -> dict[str, Any]:
    rows = np.atleast_2d(values)
    titles = [f"{title}, {stokes}" for stokes in schema.STOKES] if len(rows) == 2 else [title]
    return dict(zip(titles, rows, strict=True))


def _maps(title: str, values: Any, like: xr.DataArray) -> Iterator[Any]:
    factor, unit = display_unit(like.attrs.get("units", ""))
    for label, row in _by_stokes(title, values).items():
        yield pictures.map_picture(label, row * factor, unit, like.attrs.get("role", "value"))


def _with_errors(fit: xr.Dataset, found: Found, names: list[str]) -> list[Any]:
    images: list[Any] = []
    for name in filter(fit.__contains__, names):
        title = fit[name].attrs.get("long_name", name)
        images += _maps(title, found["map", name], fit[name])
        images += _maps(f"σ of the {title}", found["map", f"{name}_sigma"], fit[f"{name}_sigma"])
    return images


def _components(fit: xr.Dataset, found: Found) -> Section:
    children = fit.sizes["pix"] // found["map", "chi2"].size
    text = ""
    if children > 1:
        text = f"Each point is the mean of {children:,} pixels, and σ is that of one. "
    text += "Grey pixels have no value"
    text += ", as outside the mask that the fit was given." if patches.is_masked(fit) else "."
    text += " An arrow on a colour bar means that values lie beyond it."
    names = [c.name for c in schema.model_of(fit).components]
    return {"title": "Components", "text": text, "images": _with_errors(fit, found, names)}


def _indices(fit: xr.Dataset, found: Found) -> Section:
    images: list[Any] = []
    for component in schema.model_of(fit).components:
        for bright, faint in zip(component.parameters, faint_parameters(component), strict=True):
            if bright.is_free and (name := f"{component.name}_{bright.name}") in fit:
                values, sigma = found["map", name], found["map", f"{name}_sigma"]
                held = _is_held(values, sigma, bright, faint)
                title = fit[name].attrs.get("long_name", name)
                label = f"{title}, measured in {held.mean():.0%} of the sky"
                images += _maps(label, np.where(held, values, np.nan), fit[name])
                images += _maps(f"σ of the {title}", sigma, fit[f"{name}_sigma"])
    text = "An index is grey where it is on a bound, or the data say less of it than its bounds "
    text += "and its prior do. There the fit's value is mostly noise."
    return {"title": "Indices", "text": text, "images": images}


def _is_held(values: Any, sigma: Any, *forms: Parameter) -> Any:
    """Whether the data alone give less variance than the bounds, width² / 12, and the prior do.

    An index's σ counts 3 / width² or its prior, besides the data.
    """
    bounds = [form.axis[:2] for form in forms]
    limits = [(high - low) ** 2 / (12 + 3) for low, high in bounds]
    limits += [form.prior[1] ** 2 / 2 for form in forms if form.prior]
    on_bound = np.isclose(values[:, None], np.ravel(bounds), rtol=1e-6, atol=0).any(axis=1)
    return (sigma**2 < min(limits)) & ~on_bound


def _patches(fit: xr.Dataset, found: Found) -> Section:
    if is_degraded(fit):
        return {}
    fitted = ~np.isnan(found["map", "chi2"])
    pixels = np.arange(0, fit.sizes["pix"], fit.sizes["pix"] // fitted.size)
    images = []
    for index, words in patches.describe(fit).items():
        labels = found.get(("patches", index))
        labels = patches.patch_labels(fit, index, pixels) if labels is None else labels
        has_patch = fitted & (labels != patches.NO_LABEL)
        images.append(pictures.patch_picture(f"patches of {index}: {words}", labels, has_patch))
    text = "The pixels of one patch share one value of the index. The colours only tell them apart."
    return {"title": "Patches", "text": text, "images": images}


def _goodness(fit: xr.Dataset, found: Found, has_own_mask: bool) -> Section:
    whose = "your mask" if has_own_mask else "the paper’s mask, which also cuts off high χ²"
    text = f"Pixels are split by {whose}. "
    if is_degraded(fit):
        text = "χ² is the mean over the pixels that were fitted, and has no histogram."
    elif method_of(fit).by_scale:
        text += (
            "In a multiscale fit, χ² is a local mean over many modes, against the noise and the "
            "foregrounds' fitted variance. It should lie near the degrees of freedom everywhere."
        )
    else:
        text += (
            "A right model follows the dashed curves, or lies somewhat to their right, since an "
            "index on its bound fits nothing."
        )
        if most_copies(fit) > 1:
            text += " Here it may lie to their left, since some channels are of a coarser nside."
    images = [
        *_maps("χ²", found["map", "chi2"], fit["chi2"]),
        pictures.map_picture("mask (1 keeps)", found["mask"], role="mask"),
    ]
    if "histogram" in found:
        # A picture for each model, so that a phone can show them one above the other.
        for name in found["histogram"]["model"].values:
            figure = curves.plot_chi2_histogram(found["histogram"].sel(model=[name]))
            images.append(html.image(f"χ² histogram, {name}", figure))
    return {"title": "Goodness of fit", "text": text, "images": images}


def _channels(fit: xr.Dataset, found: Found) -> Section:
    review = found.get("channels")
    if review is None or (review.residuals is None and not review.findings):
        return {}
    names = [band.name for band in schema.bands_of(fit)]
    section: Section = {
        "title": "Residuals in each channel",
        "table": residual_table(review, schema.bands_of(fit)),
    }
    limits = "A fault below the sizes in the “unseen” columns could be there without showing."
    if review.residuals is None:
        return section | {"text": f"A multiscale fit has no residual in each pixel. {limits}"}
    where = f" at |b| > {HIGH_LATITUDE:g}°" if review.is_high else ""
    if schema.nside_of(fit) > RESIDUAL_NSIDE:
        where += ", in an even sample of the pixels"
    section["text"] = (
        f"Data minus model{where}, over what it should scatter by. Where all is well the mean is "
        "0 and the width 1, to about 0.1. The fit spreads one channel's fault over "
        f"the others, so the widest need not be the guilty one. {limits}"
    )
    maps: dict[str, Any] = {}
    for name, values in zip(names, review.maps.swapaxes(0, 1), strict=True):
        maps |= _by_stokes(f"residual at {name}", values)
    unit = f"in units of one pixel's noise, averaged to nside {nside_of_map(review.maps)}"
    section["images"], section["scale"] = pictures.small_pictures(maps, 1.0, unit)
    return section


def _zero_levels(fit: xr.Dataset, found: Found) -> Section:
    if (levels := found.get("zero_levels")) is None:
        return {}
    rows = []
    for position, band in enumerate(schema.bands_of(fit)):
        factor, unit = display_unit(band.unit)
        own = {
            name: array.values[position] * factor for name, array in levels.items() if array.ndim
        }
        monopole = with_error(own["monopole"], own.get("monopole_sigma", 0))
        errors = own.get("dipole_sigma", np.zeros(3))
        rows.append([band.name, monopole, *map(with_error, own["dipole"], errors), unit])
    text = "These were subtracted before the fit."
    if "monopole" not in fit:
        text = "These are found from the maps, and were left in. --zero-levels fit subtracts them."
    text += (
        " The data cannot tell a zero level from a component's own, so they rest on a convention."
    )
    headings = "band", "monopole", "dipole x", "dipole y", "dipole z", "unit"
    return {"title": "Zero levels", "text": text, "table": (headings, rows)}


def _sources(fit: xr.Dataset, found: Found) -> Section:
    if (sources := found.get("sources")) is None or not (count := sources.sizes["source"]):
        return {}
    columns = (sources[name].values[:_LISTED] for name in ("lon", "lat", "snr", "kind"))
    rows = [
        (f"{lon:.2f}", f"{lat:.2f}", f"{snr:.1f}", kind)
        for lon, lat, snr, kind in zip(*columns, strict=True)
    ]
    text = f"The strongest of the {count} that are found at |b| > {SOURCE_LATITUDE:g}°"
    if found["mask"].size < fit.sizes["pix"]:
        text += f" and nside {nside_of_map(found['mask'])}, where only bright ones show"
    text += ". `lildask find-sources` lists them all, with their fluxes."
    headings = "longitude", "latitude", "signal-to-noise", "spectrum"
    return {"title": "Compact sources", "text": text, "table": (headings, rows)}


def _pdfs(found: Found, kind: str, title: str) -> list[Any]:
    return [
        html.image(f"{name}: {title}", curves.plot_error_pdf(pdfs, title=f"{name}: {title}"))
        for name, pdfs in _of_kind(found, kind).items()
    ]


def _selects(fit: xr.Dataset) -> bool:
    return any(f"{c.name}_delta_chi2" in fit for c in schema.model_of(fit).components)


def _truth(fit: xr.Dataset, found: Found) -> Section:
    text = "Shown are the components that the truth has too, at the same frequency. "
    text += "The distributions are over the pixels that the mask keeps."
    if is_degraded(fit):
        text += " A pixel that was only partly fitted is left out."
    if method_of(fit).by_scale:
        text += " A multiscale fit cannot tell a foreground's monopole and dipole, so those differ."
    else:
        text += (
            " A bias does not average down as σ does, so it grows in units of σ at a coarser nside."
        )
    if _selects(fit):
        text += (
            " An optional component that is absent is selected only where noise has pushed it up, "
            "so its errors are all positive there."
        )
    images = [
        image
        for name, values in _of_kind(found, "residual").items()
        for image in _maps(f"{name}: out − in", values, fit[name])
    ]
    images += _pdfs(found, "truth", "(out − in) / σ")
    return {"title": "Against the truth", "text": text, "images": images}


def _halves(fit: xr.Dataset, found: Found) -> Section:
    images = _pdfs(found, "halves", "half-difference / σ")
    if "spectra" in found:
        images.append(html.image("Power spectra", curves.plot_spectrum(found["spectra"])))
    text = "This tests the noise alone: an error that both halves share cancels."
    if _selects(fit):
        text += " An optional component that only one half selects gives a hump on each side."
    return {"title": "Between the halves", "text": text, "images": images}
