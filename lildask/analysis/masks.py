"""The mask of section 3.2 of Khatri (2015), and its apodisation."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Angle, Array, MapLike
from lildask.compute import blocks, workers
from lildask.errors import LildaskError, LildaskWarning, unknown, warn_from_task
from lildask.flags import Flag
from lildask.inputs.masks import mask_weights
from lildask.inputs.single_maps import as_map
from lildask.physics.constants import mjy_per_rj, rj_per_cmb
from lildask.physics.units import parse_brightness, parse_width
from lildask.separation.sources.catalogues import Catalogue, discs_of
from lildask.sphere import masks
from lildask.sphere.beams import gaussian_window
from lildask.sphere.masks import SHAPES, taper
from lildask.sphere.nested import child_means
from lildask.sphere.pixels import pixel_size

PAPER_THRESHOLDS = {"dust": "2 MJy/sr", "lowfreq": "600 uK_RJ", "cmb_sigma": "75 uK_CMB"}
# A beam that is above this at the largest ℓ is no wider than a pixel, and would only ring.
_UNRESOLVED = 0.1
_PAPER_CHI2 = 10.0
# The default limits keep about 70% of Planck's sky.
_LITTLE = 0.3
# Pixels. A narrower taper has all but ended at the first pixel that is kept.
_LEAST_TAPER = 1.5


def make_mask(
    fit: xr.Dataset,
    *,
    thresholds: Mapping[str, str | float | None] | None = None,
    chi2: float | str | None = "auto",
    fwhm: Angle = "30 arcmin",
    sky_fraction: float | None = None,
    smooth_chi2: bool = False,
    sources: Catalogue | None = None,
    source_radius: Angle | None = None,
) -> xr.Dataset:
    """A lazy ``mask`` that is 1 on clean sky, and 0 elsewhere and where nothing was fitted.

    Pixels that the fit flags as spoilt by a source are 0 too, unless the fit was degraded.

    Parameters
    ----------
    thresholds
        By variable: a brightness such as ``"2 MJy/sr"``, at the component's reference frequency;
        a number in the variable's own unit; or None to drop one. They are added to the paper's:
        dust 2 MJy/sr, lowfreq 600 µK and cmb_sigma 75 µK. Q and U are judged by √(Q² + U²).
    chi2
        Also mask pixels with this χ² or more. ``"auto"`` is the paper's 10, raised to four
        standard deviations above the degrees of freedom where there are more than two.
    fwhm
        The maps are smoothed by this Gaussian first, if the pixels resolve it.
    sky_fraction
        Scale all `thresholds` together until this share of the whole sky is kept.
    smooth_chi2
        Smooth χ² too. Noise alone takes about 1% of single pixels past 10, and a mask that is
        full of such holes cannot be apodised.
    sources
        Cut a disc around each of these: the result of `find_sources`, or a CSV or FITS table with
        the columns glon and glat, ra and dec, or lon and lat in the fit's frame, in degrees.
    source_radius
        The discs' radius. The default is the catalogue's column ``radius``, in arcminutes, or else
        the FWHM of the fit's widest channel.

    Warns
    -----
    LildaskWarning
        When it is computed, if the default limits keep under 30% of the sky that was fitted.
    """
    schema.require_kind(fit, "fit", ("chi2",))
    fit, nside = schema.chunk_by_patch(fit), schema.nside_of(fit)
    given = {name: value for name, value in PAPER_THRESHOLDS.items() if name in fit} | dict(
        thresholds or {}
    )
    limits = {name: _limit(fit, name, value) for name, value in given.items() if value is not None}
    if sky_fraction is not None and not (0 < sky_fraction <= 1 and limits):
        raise LildaskError(
            "`sky_fraction` must be above 0 and at most 1, with a threshold to scale."
        )
    if chi2 not in (None, "auto") and (isinstance(chi2, str) or not chi2 or not chi2 > 0):
        raise LildaskError(f'The limit on χ² must be positive, "auto" or None, not {chi2!r}.')
    width = parse_width(fwhm, "fwhm")
    fwhm = fwhm if isinstance(fwhm, str) else f"{width!r} arcmin"
    if gaussian_window(width, 3 * nside - 1)[-1] > _UNRESOLVED:
        width = 0.0
        if smooth_chi2 and chi2 is not None:
            _warn_of_unsmoothed_chi2(fwhm, nside)
    smooth_chi2 = bool(smooth_chi2 and width and chi2 is not None)

    statistics = [fit[name].data for name in ("chi2", "dof") if name in fit]
    rough = partial(_passes_chi2, None if smooth_chi2 else chi2)
    keep = blocks.per_chunk("limit-chi-squared", rough, *statistics, dtype=bool)
    keep, read = _without_sources(fit, keep, sources, source_radius)
    if smooth_chi2:
        share = blocks.per_chunk("scale-chi-squared", partial(_chi2_share, chi2), *statistics)
        keep = _within_limits([share], [1.0], keep, width, None)
    if limits:
        values = [fit[name].data for name in limits]
        keep = _within_limits(values, list(limits.values()), keep, width, sky_fraction)
    if not thresholds and sky_fraction is None and chi2 == "auto":
        keep = _with_warning_if_little(keep, statistics[0])
    attrs = schema.derived_attrs("mask", nside, fit)
    attrs["sources"] = sorted({*attrs["sources"], *read})
    attrs["mask_settings"] = {
        "thresholds": limits,
        "chi2": chi2,
        "fwhm": fwhm,
        "sky_fraction": sky_fraction,
        "smooth_chi2": smooth_chi2,
    }
    return xr.Dataset({"mask": schema.MASK.wrap(keep)}, attrs=attrs)


def apodize(
    mask: MapLike, width: Angle = "30 arcmin", *, shape: Literal["gaussian", "cosine"] = "gaussian"
) -> xr.Dataset:
    """Let a mask rise smoothly from its zeros, over the angle `width`. Lazy.

    Parameters
    ----------
    shape
        With x the distance over `width`: ``"gaussian"`` is 1 − exp(−9x² / 2), as in section 4.1 of
        Khatri (2015). ``"cosine"`` is (1 − cos πx) / 2, which ends without a step, as purifying B
        needs.
    """
    if shape not in SHAPES:
        raise unknown("taper", shape, SHAPES)
    given, angle = as_map(mask, "mask"), parse_width(width, "width")
    if angle <= 0:
        raise LildaskError(f"The taper's width must be positive, not {width!r}.")
    nside = schema.nside_of(given)
    if angle < _LEAST_TAPER * pixel_size(nside):
        warnings.warn(
            f"The pixels of nside {nside} do not resolve a taper of {angle:g} arcmin, so the "
            "mask's edge stays sharp. Give a width (--apodize) of "
            f"{np.ceil(2 * pixel_size(nside)):g} arcmin or more.",
            LildaskWarning,
            stacklevel=2,
        )
    weights = mask_weights(given, given)
    tapering = partial(taper, width=angle, shape=shape)
    with workers.whole_maps("Apodizing", 12 * weights.size):
        whole = blocks.in_one_task(
            "apodize-mask", tapering, weights, shape=weights.shape, dtype=np.float32
        )
    attrs = dict(mask.attrs) if isinstance(mask, xr.Dataset) else {}
    attrs.update(schema.derived_attrs("mask", nside, given), apodized_arcmin=angle, taper=shape)
    return xr.Dataset(
        {"mask": schema.MASK.wrap(blocks.split(whole, weights.chunksize[0]))}, attrs=attrs
    )


def _without_sources(
    fit: xr.Dataset, keep: Any, sources: Catalogue | None, radius: Angle | None
) -> tuple[Any, list[str]]:
    """`keep`, less what the fit flags and a catalogue's discs; and the files that were read."""
    # A degraded fit flags a pixel for any source in it, however faint.
    if "flags" in fit and "degraded_from" not in fit.attrs:
        keep = keep & (fit["flags"].data & np.uint8(Flag.SOURCE) == 0)
    if sources is None:
        if radius is not None:
            raise LildaskError("`source_radius` needs `sources`: a catalogue.")
        return keep, []
    discs, read = discs_of(sources, fit, keep.chunksize[0], radius)
    return keep & ~discs, read


def _with_warning_if_little(keep: Any, chi2: Any) -> Any:
    """The same values. The warning rides on each chunk's way out, since only the data can tell."""
    counts = blocks.sum_chunks("count-kept", _counts, keep, chi2, shape=(2,))
    checked = blocks.in_one_task("check-mask", _warn_if_little, counts, shape=(1,), dtype=bool)
    return keep & checked


def _counts(keep: Array, chi2: Array) -> Array:
    return np.array([np.count_nonzero(keep), np.count_nonzero(~np.isnan(chi2))])


def _warn_if_little(counts: Array) -> Array:
    kept, fitted = counts
    if kept < _LITTLE * fitted:
        warn_from_task(
            f"The default mask keeps only {kept / fitted:.1%} of the sky that was fitted. Its "
            "limits are the paper's, for Planck's channels with their true noise and zero levels. "
            "Give `thresholds`, `chi2` or `sky_fraction` (--threshold, --chi2, --sky-fraction)."
        )
    return np.ones(1, bool)


def _limit(fit: xr.Dataset, name: str, given: str | float) -> float:
    if name not in fit:
        raise unknown("variable to threshold", name, map(str, fit.data_vars))
    limit = _in_own_unit(fit, name, given) if isinstance(given, str) else float(given)
    if not limit > 0:
        raise LildaskError(f"The threshold on {name} must be positive, not {given!r}.")
    return limit


def _in_own_unit(fit: xr.Dataset, name: str, text: str) -> float:
    (value, unit), own = parse_brightness(text), fit[name].attrs["units"]
    if unit.kind == own:
        return value * unit.scale
    laws = {c.name: c.law for c in schema.model_of(fit).components}
    reference = getattr(laws.get(name.removesuffix("_sigma")), "reference", None)
    if own != "K_RJ" or reference is None:
        raise LildaskError(
            f"Give the threshold on {name} in {own}, or as a bare number, not {text!r}."
        )
    return (
        value
        * unit.scale
        * float(rj_per_cmb(reference) if unit.kind == "K_CMB" else 1 / mjy_per_rj(reference))
    )


def _warn_of_unsmoothed_chi2(fwhm: str, nside: int) -> None:
    warnings.warn(
        f"χ² is not smoothed, because the pixels of nside {nside} do not resolve {fwhm}. Give a "
        f"`fwhm` (--fwhm) of {np.ceil(2 * pixel_size(nside)):g} arcmin or more.",
        LildaskWarning,
        stacklevel=3,
    )


def _chi2_share(limit: Any, chi2: Array, dof: Any = 0) -> Array:
    if limit == "auto":
        limit = np.maximum(dof + 4 * np.sqrt(2 * np.maximum(dof, 0)), np.float32(_PAPER_CHI2))
    return chi2 / limit


def _passes_chi2(limit: Any, chi2: Array, dof: Any = 0) -> Array:
    return ~np.isnan(chi2) if limit is None else _chi2_share(limit, chi2, dof) < 1


def _within_limits(
    values: list[Any], limits: list[float], allowed: Any, fwhm: float, sky_fraction: float | None
) -> Any:
    """Where `allowed` pixels are within all the limits, once smoothed by `fwhm` arcminutes."""
    nside, chunk = schema.nside_for(allowed.size), allowed.chunksize[0]
    if not fwhm and sky_fraction is None:
        return blocks.per_chunk("limit-maps", partial(_pass, limits), allowed, *values, dtype=bool)
    children = min((nside // masks.working_nside(nside, fwhm)) ** 2, chunk)
    shares = blocks.per_chunk(
        "average-maps",
        partial(_shares, limits, children),
        *values,
        leading=(len(values),),
        chunks=chunk // children,
    )
    arguments = shares, allowed, fwhm, sky_fraction
    with workers.whole_maps("Making the mask", 4 * shares.nbytes):
        whole = blocks.in_one_task(
            "find-contours", masks.below_level, *arguments, shape=allowed.shape, dtype=bool
        )
    return blocks.split(whole, chunk)


def _size(values: Array) -> Array:
    return values if values.ndim == 1 else np.hypot(*values)


def _pass(limits: list[float], allowed: Array, *maps: Array) -> Array:
    beyond = [_size(values) / limit > 1 for values, limit in zip(maps, limits, strict=True)]
    return allowed & ~np.any(beyond, axis=0)


def _shares(limits: list[float], children: int, *maps: Array) -> Array:
    """Each map over its limit, averaged over the `children` that have a value."""
    pairs = zip(maps, limits, strict=True)
    means = [child_means(_size(values), children) / limit for values, limit in pairs]
    return np.array(means, dtype=np.float32)
