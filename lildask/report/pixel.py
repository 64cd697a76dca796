"""What the fit did in one pixel."""

import numbers
import textwrap
import warnings
from typing import Any, NamedTuple

import dask
import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib import ticker
from mpl_toolkits.axes_grid1 import make_axes_locatable

from lildask import schema
from lildask._typing import Floats
from lildask.analysis.channels.model import Pixels, channel_model
from lildask.errors import LildaskError, LildaskWarning
from lildask.flags import Flag
from lildask.report import canvas
from lildask.report.colours import tick_text
from lildask.report.maps import check_position
from lildask.report.tables import Table, display_unit, with_error
from lildask.schema import patches
from lildask.solver.observations import is_valid
from lildask.sphere.projection import pixel_at, position_of


class OnePixel(NamedTuple):
    """Brightness is (stokes, channel), in µK_CMB or MJy/sr, and NaN where there is no datum."""

    title: str
    fit: xr.Dataset  # in this pixel alone
    signal: Floats
    noise: Floats
    terms: dict[str, Floats]
    unused: Any  # (channel,): left out along with a component
    faint: list[str]  # the components whose faint rule was in force

    @property
    def total(self) -> Floats:
        return np.sum(list(self.terms.values()), axis=0)


def plot_pixel(
    fit: xr.Dataset,
    maps: xr.Dataset,
    *,
    lon: float | None = None,
    lat: float | None = None,
    pixel: int | None = None,
    ax: Any = None,
) -> matplotlib.figure.Figure:
    """Draw one pixel's data, fitted components and residuals against frequency. Reads one chunk.

    Brightness is in µK_CMB, in which the CMB is flat, on a scale that is linear near zero and
    logarithmic beyond. The components are integrated over each band. A channel in the far infrared
    has only its residual drawn. Below stand the parameters, the flags, and why each optional
    component was kept or left out.

    Parameters
    ----------
    fit, maps
        A per-pixel fit, and the maps that it was made from.
    lon, lat
        Degrees, in the maps' frame.
    pixel
        A NESTED number, in place of `lon` and `lat`.
    ax
        The matplotlib Axes to draw on, or two for Q and U. Room for the residuals is cut from them.
    """
    return draw_pixel(read_pixel(fit, maps, lon, lat, pixel), ax)


def read_pixel(fit: xr.Dataset, maps: xr.Dataset, lon: Any, lat: Any, pixel: Any) -> OnePixel:
    model, lazy, _ = channel_model(fit, maps)
    nside = schema.nside_of(fit)
    number = _locate(nside, lon, lat, pixel)
    here = slice(number, number + 1)
    on_sky = [name for name, array in fit.items() if "pix" in array.dims]
    values, *arrays = dask.compute(fit[on_sky].isel(pix=number), *lazy.take(here).flat)
    one = Pixels.of(*arrays)
    components = schema.model_of(fit).components
    signal, variance = (np.atleast_2d(array[..., 0]).astype(float) for array in one[:2])
    factors = np.array([display_unit(band.unit)[0] for band in schema.bands_of(fit)])
    valid, terms = is_valid(signal, variance), model.terms(one)[..., 0] * factors
    amplitudes = np.reshape(one.values[: len(components)], (len(components), -1, 1))
    chi2 = np.nansum(model.residuals(one)[0] ** 2)
    if abs(chi2 - (stored := float(values["chi2"]))) > 0.1 * (1 + stored):
        warnings.warn(
            f"These maps give a χ² of {chi2:.3g} here, and the fit has {stored:.3g}. They are not "
            "quite those that were fitted.",
            LildaskWarning,
            stacklevel=3,
        )
    ruled = [c.name for c in components if c.faint]
    # A rule that lacks its channels lapses, and has no bit.
    tables, bright = model.problem.regimes[int(one.regimes[0])], model.problem.tables
    narrowed = tables.owner[(tables.lower != bright.lower) | (tables.upper != bright.upper)]
    return OnePixel(
        "pixel {} of nside {}, at ({:.2f}°, {:.2f}°)".format(
            number, nside, *position_of(nside, number)
        ),
        values,
        np.where(valid, signal, np.nan) * factors,
        np.sqrt(np.where(valid, variance, np.nan)) * factors,
        {c.name: term for c, term in zip(components, terms, strict=True)},
        model.dropped(amplitudes)[:, 0],
        [c.name for k, c in enumerate(components) if c.name in ruled and k in narrowed],
    )


def _locate(nside: int, lon: Any, lat: Any, pixel: Any) -> int:
    if pixel is None and lon is not None and lat is not None:
        return int(pixel_at(nside, *check_position(lon, lat)))
    if pixel is None or lon is not None or lat is not None:
        raise LildaskError("Give either `lon` and `lat` in degrees, or a NESTED `pixel`.")
    if not isinstance(pixel, numbers.Integral) or not 0 <= int(pixel) < 12 * nside**2:
        raise LildaskError(f"Nside {nside} has pixels 0 to {12 * nside**2 - 1}, not {pixel!r}.")
    return int(pixel)


def describe_pixel(one: OnePixel) -> list[str]:
    """A line for each component, and one for the fit."""
    flags = [str(flag.name).lower() for flag in Flag if int(one.fit["flags"]) & flag]
    if np.isnan(one.fit["chi2"]):
        outside = patches.is_masked(one.fit) and not one.fit[patches.MASK_NAME] > 0
        why = "it is outside the fit's mask" if outside else f"flags: {', '.join(flags)}"
        return [f"Not fitted; {why}"]
    lines, shared = [], patches.describe(one.fit)
    for component in schema.model_of(one.fit).components:
        name = component.name
        if component.select is not None and not one.fit[name].any():
            parts = ["left out"]
        else:
            parts = [_with_error(one.fit, name)]
            for parameter in component.varying:
                index = f"{name}_{parameter.name}"
                where = f" (shared over {shared[index]})" if index in shared else ""
                parts.append(f"{parameter.name} {_with_error(one.fit, index)}{where}")
        if f"{name}_delta_chi2" in one.fit:
            gain = float(one.fit[f"{name}_delta_chi2"])
            parts.append(f"Δχ² {gain:.2f} against a threshold of {component.select:g}")
        if name in one.faint:
            parts.append("faint rule in force")
        lines.append(f"{name}: " + "; ".join(parts))
    quality = f"χ² {float(one.fit['chi2']):,.2f} for {float(one.fit['dof']):.3g} dof"
    return [*lines, f"{quality}; flags: {', '.join(flags) or 'none'}"]


def _with_error(fit: xr.Dataset, name: str) -> str:
    factor, unit = display_unit(fit[name].attrs.get("units", ""))
    values, sigmas = (np.atleast_1d(fit[key]) * factor for key in (name, f"{name}_sigma"))
    rows = zip(_stokes_names(len(values)), values, sigmas, strict=True)
    texts = [f"{stokes} {with_error(value, sigma)}".strip() for stokes, value, sigma in rows]
    return f"{', '.join(texts)} {unit}".strip()


def _stokes_names(count: int) -> tuple[str, ...]:
    return schema.STOKES if count == 2 else ("",)


def pixel_table(one: OnePixel) -> Table:
    """The numbers that are drawn."""
    rows: list[Any] = []
    for row, stokes in enumerate(_stokes_names(len(one.signal))):
        for column, band in enumerate(schema.bands_of(one.fit)):
            data, noise, total = (a[row, column] for a in (one.signal, one.noise, one.total))
            cells = [data, noise, *(term[row, column] for term in one.terms.values())]
            pull = "not used" if one.unused[column] else f"{(data - total) / noise:.2f}"
            unit = "" if band.unit == "K_CMB" else f" (in {band.unit})"
            rows.append(
                [f"{band.name} {stokes}".strip() + unit, *(f"{x:.5g}" for x in cells), pull]
            )
    return ("µK_CMB", "data", "σ", *one.terms, "residual / σ"), rows


def draw_pixel(one: OnePixel, ax: Any = None) -> matplotlib.figure.Figure:
    names = _stokes_names(len(one.signal))
    wrapped = [
        textwrap.wrap(line, 90 * len(names), subsequent_indent="    ")
        for line in describe_pixel(one)
    ]
    lines = [line for part in wrapped for line in part]
    height = 5.2 + 0.18 * len(lines)
    columns = canvas.panels(ax, len(names), (0.8 + 5.8 * len(names), height))
    if ax is None:
        figure = canvas.figure_of(columns[0])
        figure.subplots_adjust(1 / figure.get_figwidth(), (0.7 + 0.18 * len(lines)) / height)
    below = {
        axes: make_axes_locatable(axes).append_axes("bottom", size="28%", pad=0.08, sharex=axes)
        for axes in dict.fromkeys(columns)
    }
    for row, axes in enumerate(columns):
        # Q and U on the same axes need telling apart.
        prefix = f"{names[row]}: " if len(below) < len(columns) else ""
        _draw_spectrum(one, row, axes, below[axes], prefix)
        below[axes].tick_params(labelleft=ax is not None or row == 0)
        where = f"{names[row]} in {one.title}" if len(below) > 1 else one.title
        axes.set_title(where[0].upper() + where[1:], fontsize="medium")
    columns[0].set_ylabel("µK_CMB")
    first = below[columns[0]]
    first.set_ylabel("residual / σ")
    placing = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
    canvas.literal(
        first.annotate(
            "\n".join(lines), (0, 0), (-36, -38), fontsize="small", linespacing=1.4, **placing
        )
    )
    return canvas.figure_of(columns[0])


def _draw_spectrum(one: OnePixel, row: int, axes: Any, below: Any, prefix: str) -> None:
    frequencies = np.array([band.frequency for band in schema.bands_of(one.fit)])
    order = np.argsort(frequencies)
    ghz, unused = frequencies[order], one.unused[order]
    pulls = np.where(unused, np.nan, ((one.signal - one.total) / one.noise)[row, order])
    reach = 1.2 * np.nanmax(
        np.abs((one.signal - one.total) / one.noise)[:, ~one.unused], initial=2.5
    )
    one = _in_cmb_units(one)
    signal, noise, total = (a[row, order] for a in (one.signal, one.noise, one.total))
    line, marker = ("--", "s") if prefix and row else ("-", "o")
    for position, (name, term) in enumerate(one.terms.items()):
        if np.nan_to_num(term[row]).any():
            style = {"color": f"C{position}", "linestyle": line, "marker": ".", "linewidth": 1.2}
            axes.plot(ghz, term[row, order], label=prefix + name, **style)
    if np.isfinite(total).any():
        axes.plot(ghz, total, color="0.4", linestyle=line, linewidth=2.2, label=f"{prefix}sum")
    for which, label, colour in ((~unused, "data", "k"), (unused, "not used", "0.6")):
        if which.any():
            style = {"fmt": marker, "color": colour, "markersize": 4, "capsize": 2, "zorder": 3}
            axes.errorbar(ghz[which], signal[which], noise[which], label=prefix + label, **style)
    below.plot(ghz, pulls, marker, color="k", markersize=4)
    below.set_ylim(-reach, reach)
    _set_axes(one, axes, below, ghz)
    canvas.legend(axes, ncols=2, loc="best")


def _in_cmb_units(one: OnePixel) -> OnePixel:
    """Without the channels in the far infrared, which have no place on an axis of µK_CMB."""
    shown = np.array([1 if band.unit == "K_CMB" else np.nan for band in schema.bands_of(one.fit)])
    terms = {name: term * shown for name, term in one.terms.items()}
    return one._replace(signal=one.signal * shown, noise=one.noise * shown, terms=terms)


def _set_axes(one: OnePixel, axes: Any, below: Any, ghz: Floats) -> None:
    everything = np.array([one.signal - one.noise, one.signal + one.noise, *one.terms.values()])
    known = np.append(everything[np.isfinite(everything)], 0)
    noise = np.nanmedian(one.noise) if np.isfinite(one.noise).any() else 1.0
    linear = 10 ** np.ceil(np.log10(max(noise, np.abs(known).max() / 1e5)))
    if np.abs(known).max() > 10 * linear:
        axes.set_yscale("symlog", linthresh=linear)
        decades = linear * 10.0 ** np.arange(7)
        axes.yaxis.set_major_locator(ticker.FixedLocator([*-decades[::-1], 0, *decades]))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
        axes.set_ylim(min(1.5 * known.min(), -linear / 4), max(3 * known.max(), linear))
    axes.set_xscale("log")
    axes.tick_params(labelbottom=False, which="both")
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ticks = [ghz[0]]
    for frequency in ghz:  # as many as have room
        if np.log(frequency / ticks[-1]) > np.log(ghz[-1] / ghz[0]) / 12:
            ticks.append(frequency)
    below.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    below.minorticks_off()
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: tick_text(value)))
    below.axhspan(-1, 1, color="0.9", zorder=0)
    below.set_xlabel("frequency [GHz]")
