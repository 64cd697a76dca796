"""The report's curves, each as a function. They compute whatever is still lazy."""

from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib import ticker

from lildask import schema
from lildask.errors import LildaskError
from lildask.report import canvas
from lildask.report.maps import plot_map as plot_map
from lildask.report.tables import describe_errors, in_display_unit

_SPECTRUM_STYLES = {"cl": ("C0", "-"), "true": ("k", "--"), "noise": ("C1", "-")}
_SPECTRUM_STYLES["residual"] = ("C3", "-")
# The share of pixels, at the low end, that a logarithmic χ² axis gathers into its first bin.
_GATHERED = 0.002


def plot_chi2_histogram(histogram: xr.Dataset, *, ax: Any = None) -> matplotlib.figure.Figure:
    """Draw the result of `chi2_histogram`: a panel for each model, with its expected curve.

    `ax` is one matplotlib Axes for each model, or one for them all.
    """
    schema.require_kind(histogram, "χ² histogram", ("count", "density", "expected"))
    histogram, models = histogram.compute(), histogram.sizes["model"]
    panels = canvas.panels(ax, models, (6.4, 4.1) if models == 1 else (4.8 * models + 0.4, 3.8))
    is_log = histogram.attrs.get("scale") == "log"
    edges, shares, expected = (_log_bins if is_log else _linear_bins)(histogram)
    for position, axes in enumerate(panels):
        own, alone = histogram.isel(model=position), panels.count(axes) == 1
        prefix, line = (
            ("", "-") if alone else (f"{own['model'].item()}, ", ("-", ":")[position % 2])
        )
        for side, region in enumerate(own["region"].values):
            total, mean = (own[name].values[side] for name in ("total", "mean"))
            if total:
                label = f"{prefix}{region}: {total:,} pixels, mean {mean:,.2f}"
                style = {"color": f"C{side}", "linestyle": line, "baseline": None}
                axes.stairs(shares[position, side], edges, label=label, **style)
        if np.isfinite(expected[position]).any() and own["total"].any():
            middles = np.sqrt(edges[1:] * edges[:-1]) if is_log else own["chi2"]
            label = f"{prefix}expected, {float(own['dof']):.3g} dof"
            axes.plot(middles, expected[position], "k--", linewidth=1, label=label)
        least = min(1e-5 if not is_log else 1e-3, shares[shares > 0].min(initial=1) / 2)
        peak = shares[shares > 0].max(initial=1)
        axes.set(xlabel="χ²", xscale="log" if is_log else "linear", yscale="log")
        axes.set(xlim=edges[[0, -1]], ylim=(least, peak * (peak / least) ** 0.3))  # and a legend
        _plain_decades(axes)
        canvas.literal(axes.set_title(str(own["model"].item()) if alone else ""))
        if own["total"].any():
            canvas.legend(axes, loc="upper left")
    panels[0].set_ylabel("share of pixels in a decade of χ²" if is_log else "probability density")
    return canvas.figure_of(panels[0])


def _linear_bins(histogram: xr.Dataset) -> tuple[Any, Any, Any]:
    edges = np.append(histogram["low"], histogram["high"][-1])
    return edges, histogram["density"].values, histogram["expected"].values


def _log_bins(histogram: xr.Dataset) -> tuple[Any, Any, Any]:
    """The bins that hold pixels, per decade. Those below them share one more, a decade wide."""
    edges, *densities = _linear_bins(histogram)
    counts = np.cumsum(histogram["count"].values.sum(axis=(0, 1)))
    first = max(int(np.searchsorted(counts, _GATHERED * counts[-1])), 1)
    last = min(max(int(np.searchsorted(counts, counts[-1])), first) + 4, len(counts))
    shown = np.append(edges[first] / 10, edges[first : last + 1])
    found, expected = (
        np.add.reduceat((density * np.diff(edges))[..., :last], [0, *range(first, last)], axis=-1)
        / np.diff(np.log10(shown))
        for density in densities
    )
    expected[..., 0] = np.nan
    return shown, found, expected


def plot_error_pdf(
    pdfs: xr.Dataset | Sequence[xr.Dataset],
    *,
    title: str | None = None,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> matplotlib.figure.Figure:
    """Draw results of `normalized_error_pdf` or `half_difference_pdf` beside the unit Gaussian.

    `labels` has one name for each, and defaults to their nsides. `ax` is a matplotlib Axes.
    """
    given = [pdfs] if isinstance(pdfs, xr.Dataset) else list(pdfs)
    for pdf in given:
        schema.require_kind(pdf, "PDF of errors", ("density", "gaussian"))
    if not given or len(labels or given) != len(given):
        raise LildaskError("Give at least one PDF, and as many `labels` as PDFs.")
    computed, (axes,) = [pdf.compute() for pdf in given], canvas.panels(ax)
    labels = labels or [f"nside {pdf.attrs['nside']}" for pdf in computed]
    for pdf, label in zip(computed, labels, strict=True):
        if pdf["count"]:
            edges, text = np.append(pdf["low"], pdf["high"][-1]), f"{label}: {describe_errors(pdf)}"
            axes.stairs(pdf["density"], edges, label=text, baseline=None)
    first = computed[0]
    axes.plot(first["error"], first["gaussian"], "k--", linewidth=1, label="unit Gaussian")
    axes.set(xlabel="error / σ", ylabel="probability density", yscale="log")
    axes.set_ylim(1e-5, 3 * 3 ** len(computed))  # room for the legend
    _plain_decades(axes)
    canvas.literal(axes.set_title(title or first.attrs["component"]))
    canvas.legend(axes, loc="upper left")
    return canvas.figure_of(axes)


def plot_spectrum(
    spectrum: xr.Dataset, *, title: str | None = None, ax: Any = None
) -> matplotlib.figure.Figure:
    """Draw the result of `power_spectrum` or `fit_spectra` as ℓ(ℓ+1)C_ℓ/2π, with its error bars.

    The scale is logarithmic, and crosses are negative values. Q and U get a panel each for EE, BB
    and EB, the last on a linear scale. `ax` is one matplotlib Axes for each, or one for them all.
    """
    schema.require_kind(spectrum, "spectrum", ("cl",))
    spectrum = spectrum.drop_dims(["multipole", "other_ell"], errors="ignore").compute()
    has_kinds = "spectrum" in spectrum.dims
    parts = [spectrum.sel(spectrum=s) for s in spectrum["spectrum"]] if has_kinds else [spectrum]
    if ax is None and len(parts) > 1:
        figure = canvas.new_figure(4.2 * len(parts) + 0.4, 4.1)
        figure.subplots_adjust(top=0.84, wspace=0.24)
        panels = list(figure.subplots(1, len(parts)))
    else:
        panels = canvas.panels(ax, len(parts))
    is_apart = len(set(panels)) > 1
    for position, (axes, part) in enumerate(zip(panels, parts, strict=True)):
        kind = str(part["spectrum"].item()) if "spectrum" in part.coords else ""
        alone = panels.count(axes) == 1
        prefix, colour = (
            ("", None) if alone and is_apart else (kind, None if alone else f"C{position}")
        )
        _draw_spectrum(axes, part, prefix, colour, alone and kind[:1] != kind[1:])
        if is_apart:
            axes.set_title(kind)
        if position == 0 or not alone:
            canvas.legend(axes)
    canvas.literal(panels[0].set_ylabel(f"ℓ(ℓ+1) Cℓ / 2π  [{in_display_unit(spectrum['cl'])[1]}]"))
    beam = spectrum.attrs.get("beam", "none")
    if beam == "measured":
        fwhm = float(spectrum.get("fwhm", np.nan))
        beam = f"{fwhm:.2f}′ (measured)" if np.isfinite(fwhm) else "none"
    title = title or f"sky fraction {float(spectrum['sky_fraction']):.2f}; beam divided out: {beam}"
    if not is_apart:
        canvas.literal(panels[0].set_title(title))
    elif ax is None:
        canvas.literal(panels[0].figure.suptitle(title))
    return canvas.figure_of(panels[0])


def _draw_spectrum(axes: Any, part: xr.Dataset, kind: str, colour: Any, is_linear: bool) -> None:
    ell, low, high = (part[name].values for name in ("ell", "ell_min", "ell_max"))
    factor = (ell * (ell + 1) + ((high - low + 1) ** 2 - 1) / 12) / (2 * np.pi)
    if "dl" in part:
        factor = np.divide(
            part["dl"].values, part["cl"].values, factor, where=part["cl"].values != 0
        )
    sizes = []
    for name in filter(part.__contains__, _SPECTRUM_STYLES):
        own, line = _SPECTRUM_STYLES[name]
        values, label = in_display_unit(part[name])[0] * factor, part[name].attrs["long_name"]
        style = {"color": colour or own, "markersize": 2, "linewidth": 1.2}
        shown = values if is_linear else np.where(values > 0, values, np.nan)
        axes.plot(ell, shown, f".{line}", label=f"{kind} {label}".strip(), **style)
        if name == "cl" and "cl_sigma" in part:
            sigma = in_display_unit(part["cl_sigma"])[0] * factor
            axes.errorbar(ell, shown, sigma, fmt="none", color=colour or own, linewidth=0.8)
        if not is_linear:
            axes.plot(ell[values < 0], -values[values < 0], "x", **style | {"markersize": 3})
            sizes += [size for size in np.abs(values) if size > 0]
    axes.set(xlabel="multipole ℓ", xlim=(0, high[-1]))
    if is_linear:
        axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    elif sizes:
        axes.set_yscale("log")
        if not colour:  # an error bar that reaches below zero must not stretch the scale
            axes.set_ylim(min(min(sizes) / 2, max(sizes) / 50), max(sizes) * 2)
        _plain_decades(axes)


def _plain_decades(axes: Any) -> None:
    """Typesetting powers of ten, and their minor ticks, would take longer than all the rest."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))
            axis.set_minor_locator(ticker.NullLocator())


def _power_of_ten(value: float, position: Any) -> str:
    power = round(np.log10(value))
    raised = str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{value:g}" if -3 < power < 4 else f"10{raised}"
