"""One self-contained HTML page by which to judge a fit."""

from pathlib import Path, PurePath
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import MapLike
from lildask.analysis.channels.model import fitted_channels
from lildask.compute.fusion import by_chunk
from lildask.errors import LildaskError
from lildask.inputs.maps import open_maps
from lildask.physics.units import parse_width
from lildask.report import html
from lildask.report.reductions import Compute, is_degraded, reduce_fit
from lildask.report.sections import sections
from lildask.report.tables import Table, channel_table, settings_table
from lildask.report.verdicts import Verdict, verdicts
from lildask.settings import method_of
from lildask.store.read import holds_store

#: Finer maps are averaged to this: the page's images have no more points.
DRAWN_NSIDE = 256
_FLAG_MEANINGS = {
    "index_at_bound": "An index is on a bound. This is usual where its component is faint.",
    "component_absent": "A component is zero: left out by selection, or held at its bound.",
    "not_converged": "A search ran out of iterations. The best iterate is kept.",
    "channel_missing": "At least one channel has no data.",
    "not_fitted": "Too few channels have data, or the fit's mask left it out. Every value is NaN.",
    "source": "A compact source spoils the pixel.",
}


class Page(NamedTuple):
    html: str
    verdicts: list[Verdict]


def report_html(
    fit: xr.Dataset,
    *,
    truth: xr.Dataset | None = None,
    maps: xr.Dataset | None = None,
    mask: MapLike | None = None,
) -> str:
    """The page of ``lildask report``, as text. This computes.

    Parameters
    ----------
    fit
        From `fit` or `open_fit`, by any method. Write a large fit first, or the solver runs for
        each pass. A degraded fit is shown, but its χ² and its channels cannot be judged.
    truth
        The simulated maps that were fitted, to compare the fit with what went in.
    maps
        The maps that were fitted, to check each channel. The default is the store that the fit
        was made from, if it is still on this machine, or else `truth`.
    mask
        Replaces the paper's, in the histograms and spectra.
    """
    maps = find_maps(fit, truth) if maps is None else maps
    with by_chunk():
        return build_page(fit, truth, maps, mask, lambda lazy: dask.compute(*lazy)).html


def find_maps(fit: xr.Dataset, truth: xr.Dataset | None) -> xr.Dataset | None:
    """Maps that may be those that were fitted. Whether they give back its χ² is checked later."""
    schema.require_kind(fit, "fit", ("chi2",))
    if is_degraded(fit):
        return None
    path = str((fit.attrs.get("inputs") or [{}])[0].get("path", ""))
    # Only a local store: what a fit's attributes say must not open a URL or run a run file.
    is_at_hand = path and Path(path).is_dir() and holds_store(path)
    for source in (path if is_at_hand else None, truth):
        try:
            if isinstance(source, str):
                is_truth = truth is not None and truth.attrs.get("sources") == [source]
                source = truth if is_truth else open_maps(source, nside=schema.nside_of(fit))
            if source is not None:
                fitted_channels(fit, source)
                return source
        except LildaskError:
            continue
    return None


def build_page(
    fit: xr.Dataset,
    truth: xr.Dataset | None,
    maps: xr.Dataset | None,
    mask: MapLike | None,
    compute: Compute,
) -> Page:
    found = reduce_fit(fit, truth, maps, mask, drawn_nside=DRAWN_NSIDE, compute=compute)
    said, sources = verdicts(fit, found), fit.attrs.get("sources") or ["a fit"]
    text = html.render(
        "page.html",
        name=PurePath(sources[0]).name,
        facts=_facts(fit, found),
        verdicts=said,
        sections=sections(fit, found, has_own_mask=mask is not None),
        tables={
            "Flags": _flag_table(found),
            "Channels": channel_table(fit),
            "Settings": settings_table(fit),
        },
    )
    return Page(text, said)


def _facts(fit: xr.Dataset, found: dict[Any, Any]) -> dict[str, str]:
    regions = [part for part in (found["high"], found["low"]) if part["fitted"]]
    counts = [int(part["fitted"]) for part in regions]
    facts = {"pixels fitted": f"{sum(counts):,} of {fit.sizes['pix']:,}"}
    if not regions:
        return facts

    def mean(name: str) -> Any:
        return np.average([part[name].values for part in regions], axis=0, weights=counts)

    facts["mean χ²"] = f"{mean('mean_chi2'):,.2f} for {mean('mean_dof'):.3g} dof"
    if method_of(fit).by_scale:
        facts["beam of the maps"] = f"{parse_width(fit.attrs['settings']['fwhm']):.3g}′"
    elif not is_degraded(fit):
        for position, name in enumerate(regions[0]["component"].values):
            facts[f"with {name}"] = f"{mean('share_with')[position]:.1%}"
    facts["kept by the mask"] = f"{found['mask'].mean():.1%}"
    fwhm = float(found.get("spectra", {}).get("fwhm", np.nan))
    if np.isfinite(fwhm) and not method_of(fit).by_scale:
        facts["measured beam"] = f"{fwhm:.1f}′"
    return facts


def _flag_table(found: dict[Any, Any]) -> Table:
    flagged, pixels = (found["high"][name] + found["low"][name] for name in ("flagged", "pixels"))
    rows: list[Any] = [
        (flag, f"{count:,}", f"{count / int(pixels):.2%}", _FLAG_MEANINGS.get(flag, ""))
        for flag, count in zip(flagged["flag"].values, flagged.values, strict=True)
    ]
    return ("flag", "pixels", "share", "meaning"), rows
