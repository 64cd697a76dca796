"""A map as a picture: the whole sky, or a field of it."""

import numbers
import os
import warnings
from typing import Any

import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib import patches, ticker

from lildask import schema
from lildask._typing import Angle, MapLike
from lildask.analysis.thumbnails import averaged
from lildask.errors import LildaskError, LildaskWarning
from lildask.inputs.single_maps import as_map
from lildask.physics.units import parse_width
from lildask.report import canvas
from lildask.report.colours import MISSING, Colours, check_style, choose_colours, tick_text
from lildask.report.tables import display_unit
from lildask.sphere.pixels import pixel_size
from lildask.sphere.projection import Gnomonic, Mollweide, View, image_pixels

_DEFAULT_WIDTH, _WIDEST = 20.0, 150.0
# Degrees between the lines of a graticule.
_SPACINGS = (30, 15, 10, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
# Kelvin. The sky's typical pixel lies between these, and its square or its µK do not.
_BRIGHTNESS, _FAINTEST, _BRIGHTEST = ("K_CMB", "K_RJ"), 2e-8, 0.05


def plot_map(
    array: MapLike,
    *,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    center: tuple[float, float] | None = None,
    width: Angle | float | None = None,
    scale: str = "auto",
    cmap: Any = None,
    graticule: bool | Angle | float = False,
    unit: str | None = None,
    ax: Any = None,
) -> matplotlib.figure.Figure:
    """Draw a map, with brightness in µK and missing pixels in grey. This computes.

    The image has as many points as the axes have on screen. A map with more pixels than that is
    averaged, and the picture says so. Arrows on the colour bar show that values lie beyond it.

    Parameters
    ----------
    array
        One map, such as ``fit.cmb`` or ``fit.cmb.sel(stokes="Q")``; or a mask, a FITS file or a
        NESTED array.
    title
        The default is the map's name. A map made by arithmetic on others has none.
    limits
        The ends of the colour bar, in the unit that is shown.
    center
        Longitude and latitude in degrees. This zooms in, in the gnomonic projection, and reads
        only the chunks in view. The default is the whole sky, in Mollweide's.
    width
        Of the zoom, such as ``"5 deg"``. The default is 20°.
    scale
        ``"linear"``, ``"symmetric"`` about zero, ``"log"``, or ``"symlog"`` for decades of both
        signs. ``"auto"`` takes one of the first three to suit the values.
    cmap
        A matplotlib colour map, or its name.
    graticule
        Draw meridians and parallels: True, or their spacing, such as ``"10 deg"``.
    unit
        The label of the colour bar. The values are then drawn as they are, not scaled to µK.
    ax
        The matplotlib Axes to draw on. Their size and their figure's dpi set the resolution.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook, and has ``savefig``.
    """
    check_style(scale, limits, cmap)
    view = _view(center, width)
    spacing = _spacing(graticule, view)
    given, sky = _one_map(array)
    (axes,) = [_own_axes(view)] if ax is None else canvas.panels(ax)
    image, level = _read_image(sky, view, _columns(axes, view))
    name, factor, shown = _describe(given, image.compressed())
    if unit is not None:
        factor, shown = 1, unit
    image = image * factor
    role = "mask" if sky.dtype == bool else sky.attrs.get("role", "value")
    colours = choose_colours(image.compressed(), role, scale, limits, cmap)

    _draw_image(axes, view, image, colours, shown)
    if "stokes" in given.coords and name:
        name += f", {given['stokes'].item()}"
    canvas.literal(axes.set_title(name if title is None else title))
    if spacing:
        _draw_graticule(axes, view, spacing)
    children = (schema.nside_of(sky) // level) ** 2
    notes = [f"mean of {children:,} pixels"] if children > 1 else []
    if isinstance(view, Gnomonic):
        notes.insert(0, "{:g}° wide at ({:g}°, {:g}°)".format(view.width, *view.center))
    placing = {"ha": "right", "va": "top", "transform": axes.transAxes}
    axes.text(1, -0.01, "; ".join(notes), fontsize="small", color="0.35", **placing)
    return canvas.figure_of(axes)


def _describe(array: xr.DataArray, values: Any) -> tuple[str, float, str]:
    """The title, and the factor and name of the unit to show; blank where they may be untrue.

    `values` are some of the map's. xarray hands an operand's name and unit on to what is made of
    it. Where operands disagree, it drops them, so a map of two others has no name, and one of a
    value and a σ has no role.
    """
    attrs = array.attrs
    unit = attrs.get("units", "")
    if array.dtype == bool:
        is_changed = attrs.get("role") != "mask"
    elif unit in _BRIGHTNESS:
        sizes = np.abs(values[values != 0])
        is_changed = bool(sizes.size) and not _FAINTEST < np.median(sizes) < _BRIGHTEST
    else:
        is_changed = array.name is None and not {"role", "sources"} & set(attrs)
    if is_changed:
        return "", 1, ""
    return "" if array.name is None else str(attrs.get("long_name", array.name)), *display_unit(
        unit
    )


def check_position(lon: Any, lat: Any) -> tuple[float, float]:
    """Degrees, as floats."""
    is_real = all(isinstance(x, numbers.Real) and np.isfinite(float(x)) for x in (lon, lat))
    if not is_real or abs(lat) > 90:
        raise LildaskError(
            "A position is a longitude and then a latitude from −90 to 90, both in degrees, "
            f"not ({lon!r}, {lat!r})."
        )
    return float(lon), float(lat)


def _view(center: Any, width: Any) -> View:
    if center is None and width is None:
        return Mollweide()
    if center is not None and np.shape(center) != (2,):
        raise LildaskError(f"`center` must be (longitude, latitude) in degrees, not {center!r}.")
    degrees = _DEFAULT_WIDTH if width is None else _degrees(width)
    if not 0 < degrees <= _WIDEST:
        raise LildaskError(
            f"`width` must be above 0 and at most {_WIDEST:g}°, not {width!r}. "
            "Without `center` and `width`, the whole sky is drawn."
        )
    return Gnomonic(check_position(*((0, 0) if center is None else center)), degrees)


def _degrees(angle: Any) -> float:
    if not isinstance(angle, numbers.Real):
        return parse_width(angle) / 60
    warnings.warn(
        f'{angle} is taken as degrees. Give an angle with its unit: "{angle} deg".',
        LildaskWarning,
        stacklevel=4,
    )
    return float(angle)


def _spacing(graticule: Any, view: View) -> float | None:
    if graticule is True:
        return next((s for s in _SPACINGS if s <= view.width / 3), _SPACINGS[-1])
    if not graticule:
        return None
    if not view.width / 100 <= (spacing := _degrees(graticule)) <= 180:
        raise LildaskError(
            f"The graticule's spacing must be from {view.width / 100:g}° to 180° in this view, "
            f"not {graticule!r}."
        )
    return spacing


def _one_map(source: MapLike) -> tuple[xr.DataArray, xr.DataArray]:
    """The map as the user holds it, for its labels, and as it comes through the door."""
    if isinstance(source, xr.Dataset):
        if len(source) != 1:
            raise LildaskError(f"Choose one variable to draw: {', '.join(map(str, source))}.")
        (source,) = source.values()
    if isinstance(source, xr.DataArray):
        _require_one(source)
        source = _allow_coarsened(source)
        sky = as_map(source, "map")
        # The door may have converted the unit, and adds steps of its own.
        return source.assign_attrs({k: sky.attrs[k] for k in ("units",) if k in sky.attrs}), sky
    sky = as_map(source, "cmb", unit="1" if isinstance(source, str | os.PathLike) else None)
    _require_one(sky)
    name = os.path.split(source)[1] if isinstance(source, str | os.PathLike) else ""
    return xr.DataArray(
        sky.data, dims="pix", name=name, attrs={"units": sky.attrs.get("units", "")}
    ), sky


def _allow_coarsened(array: xr.DataArray) -> xr.DataArray:
    """xarray's `coarsen` keeps the old nside, as `isel` does. What was plainly cut stays so."""
    stated, data = array.attrs.get("nside"), array.data
    is_cut = getattr(data, "name", "").startswith("getitem") or (
        getattr(getattr(data, "base", None), "size", 0) > array.size
    )
    if stated is None or is_cut or "pix" in array.coords or array.size == 12 * stated**2:
        return array
    nside = schema.nside_for(array.size)
    warnings.warn(
        f"This map states nside {stated}, and is drawn as a whole sky of nside {nside}. That is "
        "right after coarsen(), and wrong for a part of the sky. Set attrs['nside'] to say so.",
        LildaskWarning,
        stacklevel=4,
    )
    return array.assign_attrs(nside=nside)


def _require_one(array: xr.DataArray) -> None:
    if array.dims != ("pix",):
        raise LildaskError(
            f"A map has only pix, not {array.dims}. Choose with .sel(stokes='Q') or the like."
        )


def _own_axes(view: View) -> Any:
    figure = canvas.new_figure() if isinstance(view, Mollweide) else canvas.new_figure(4.8, 5.5)
    figure.subplots_adjust(0.02, 0.115, 0.98, 0.93)
    return figure.add_subplot()


def _columns(axes: Any, view: View) -> int:
    box, (right, top) = axes.get_window_extent(), view.half_size
    return max(round(min(box.width, box.height * right / top)), 16)


def _read_image(sky: xr.DataArray, view: View, columns: int) -> tuple[Any, int]:
    """The image, and the nside of its pixels, which are about as small as its points."""
    nside = level = schema.nside_of(sky)
    while level > 1 and pixel_size(level // 2) < 0.8 * 60 * view.width / columns:
        level //= 2
    pixels = image_pixels(view, level, columns)
    coarse = averaged(sky.data, (nside // level) ** 2)
    chunks, within = np.divmod(pixels[pixels >= 0], coarse.chunksize[0])
    needed, places = np.unique(chunks, return_inverse=True)
    values = np.asarray(coarse.blocks[needed.tolist()]).reshape(len(needed), -1)
    image = np.full(pixels.shape, np.nan)
    image[pixels >= 0] = values[places, within]
    return np.ma.masked_invalid(image), level


def _draw_image(axes: Any, view: View, image: Any, colours: Colours, unit: str) -> None:
    right, top = view.half_size
    if isinstance(view, Mollweide):
        axes.set_axis_off()
        axes.add_patch(patches.Ellipse((0, 0), 3.99, 1.99, facecolor=MISSING, zorder=-1))
    else:
        axes.set(xticks=[], yticks=[], facecolor=MISSING)
    drawn = axes.imshow(
        image,
        cmap=colours.cmap,
        norm=colours.norm,
        origin="lower",
        extent=(-right, right, -top, top),
        interpolation="nearest",
    )
    axes.set(xlim=(-right, right), ylim=(-top, top))
    bar = axes.figure.colorbar(
        drawn,
        ax=axes,
        orientation="horizontal",
        extend=("neither", "min", "max", "both")[colours.under + 2 * colours.over],
        ticks=colours.ticks,
        format=ticker.FuncFormatter(lambda value, _: tick_text(value)),
        fraction=0.05,
        pad=0.06,
        shrink=0.75,
        aspect=30,
    )
    bar.minorticks_off()
    bar.set_label(unit, parse_math=False)


def _draw_graticule(axes: Any, view: View, spacing: float) -> None:
    lon0, lat0 = view.center
    reach = min(view.width * 0.75, 180)  # to the corners
    low, high = max(lat0 - reach, -90), min(lat0 + reach, 90)
    # Meridians draw together toward the poles.
    squeeze = max(np.cos(np.radians(max(-low, high))), 1e-6) if isinstance(view, Gnomonic) else 1
    half = min(reach / squeeze, 180)
    apart = max(spacing, next((s for s in _SPACINGS[::-1] if s >= half / 8), _SPACINGS[0]))
    apart = apart if isinstance(view, Gnomonic) else spacing
    lons, lats = np.linspace(lon0 - half, lon0 + half, 361), np.linspace(low, high, 181)
    meridians, parallels = _multiples(apart, lons), _multiples(spacing, lats)
    lines = [(np.full(lats.shape, lon), lats) for lon in meridians]
    lines += [(lons, np.full(lons.shape, lat)) for lat in parallels]
    for line in lines:
        axes.plot(*view.to_image(*line), color="k", alpha=0.45, linewidth=0.5)

    # Longitudes stand along one parallel, and latitudes along one meridian, between crossings.
    along = np.clip(
        (np.ceil(lat0 / spacing) - 0.5) * spacing, view.width / 4 - 90, 90 - view.width / 4
    )
    along = along if isinstance(view, Gnomonic) else 0.0
    step = 1 if isinstance(view, Gnomonic) else max(round(60 / spacing), 1)
    marks = [(lon, along, lon % 360) for lon in meridians if round(lon / apart) % step == 0]
    beside = (np.floor(lon0 / apart) + step / 2) * apart
    every = max(step // 2, 1)
    marks += [
        (beside, lat, lat)
        for lat in parallels
        if round(lat / spacing) % every == 0 and lat != along
    ]
    ground = {"facecolor": "w", "edgecolor": "none", "alpha": 0.8, "pad": 0.8}
    for lon, lat, value in marks:
        x, y = view.to_image(np.array(lon), np.array(lat))
        if abs(x) < 0.94 * view.half_size[0] and abs(y) < 0.96 * view.half_size[1]:
            text = f"{tick_text(value)}°"
            axes.text(x, y, text, fontsize="x-small", ha="center", va="center", bbox=ground)


def _multiples(step: float, span: Any) -> Any:
    return np.arange(np.ceil(span[0] / step), np.floor(span[-1] / step) + 1) * step + 0.0
