"""Tables of text, for the terminal, the page and CSV files."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask.schema import patches

Table = tuple[Sequence[str], list[Sequence[str]]]
_DISPLAY = {
    "K_CMB": (1e6, "µK_CMB"),
    "K_RJ": (1e6, "µK_RJ"),
    "K_CMB^2": (1e12, "µK_CMB²"),
    "(K_RJ)^2": (1e12, "µK_RJ²"),
    "1": (1, ""),
    "unknown": (1, ""),
}

# Scripts read these by position, so any other column comes after them.
_FIRST_COLUMNS = ("ell", "cl", "dl", "ell_min", "ell_max", "noise", "true", "residual", "beam")


def in_display_unit(array: xr.DataArray) -> tuple[Any, str]:
    """The values in the field's unit, which for a brightness is µK, and that unit."""
    scale, shown = display_unit(array.attrs.get("units", ""))
    return np.asarray(array) * scale, shown


def display_unit(unit: str) -> tuple[float, str]:
    """The factor to the unit that is shown in place of `unit`, and its name."""
    return _DISPLAY.get(unit, (1, unit))


def with_error(value: float, sigma: float) -> str:
    """To two digits of the error, if there is one."""
    if not 0 < sigma < np.inf:
        return f"{value:.4g}"
    places = max(1 - int(np.floor(np.log10(sigma))), 0)
    return f"{value:z.{places}f} ± {sigma:.{places}f}"


def describe_errors(pdf: xr.Dataset) -> str:
    """A computed PDF of normalized errors, in a line."""
    mean, width, tail = (float(pdf[name]) for name in ("mean", "width", "tail"))
    return f"mean {mean:z.2f}, width {width:.2f}, {tail:.2%} beyond 3σ"


def channel_table(dataset: xr.Dataset) -> Table:
    """Each channel's band and beam and, if it came from files, what was understood of them."""
    read = {row["band"]: row for row in dataset.attrs.get("channels", ())}
    rows: list[Sequence[str]] = []
    for band in schema.bands_of(dataset):
        gaussian = f"{band.fwhm:g}′" if band.fwhm else "unknown" if band.fwhm is None else "none"
        beam = "table" if band.window else gaussian
        cells = [band.name, f"{band.frequency:.4g}", beam]
        if row := read.get(band.name):
            cells += [str(row[key]) for key in ("nside", "ordering", "column", "unit", "noise")]
            if row["offsets"]:
                cells[-2] += " (offsets removed)"
            cells.append(", ".join(row["files"]))
        rows.append(cells)
    headings = ("band", "GHz", "beam", "nside", "ordering", "column", "unit", "noise", "files")
    return headings[: max(map(len, rows))], rows


def settings_table(dataset: xr.Dataset) -> Table:
    """How a Dataset was made."""
    attrs = dataset.attrs
    rows = {
        key: attrs[key]
        for key in ("nside", "degraded_from", "frame", "lildask_version")
        if key in attrs
    }
    rows |= attrs.get("settings", {}) | attrs.get("mask_settings", {})
    if attrs.get("kind") == "fit":
        rows = {k: v for k, v in rows.items() if k != "index_nside" and v is not None}
        rows |= {"mask": "given, and kept with the fit"} if patches.is_masked(dataset) else {}
        rows |= {
            f"index_nside of {index}": words for index, words in patches.describe(dataset).items()
        }
    if "simulation" in attrs:
        rows["simulation"] = {k: v for k, v in attrs["simulation"].items() if k != "sigma"}
    if "model" in attrs:
        rows["model"] = attrs["model"]["name"]
        for spec in attrs["model"]["components"]:
            shown = {
                k: v for k, v in spec.items() if k not in ("name", "sed", "responses", "table")
            }
            rows[f"component {spec['name']}"] = "; ".join(
                filter(None, [spec["sed"], _inline(shown)])
            )
    if "run_file" in attrs:
        rows["run file"] = attrs["run_file"]["path"]
    return ("setting", "value"), [(key, _inline(value)) for key, value in rows.items()]


def _inline(value: Any, nested: bool = False) -> str:
    if isinstance(value, dict):
        text = ", ".join(f"{key} = {_inline(item, True)}" for key, item in value.items())
        return f"{{{text}}}" if nested else text
    if isinstance(value, list):
        return f"[{', '.join(_inline(item, True) for item in value)}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def spectrum_csv(spectrum: xr.Dataset) -> str:
    """One row for each bin, and only numbers below the heading. Q and U give cl_EE and so on."""
    binned = [
        str(name)
        for name, array in spectrum.items()
        if array.dims in (("ell",), ("spectrum", "ell")) and array.notnull().any()
    ]
    columns: dict[str, Any] = {}
    for name in dict.fromkeys([*filter(spectrum.__contains__, _FIRST_COLUMNS), *binned]):
        if "spectrum" in (array := spectrum[name]).dims:
            columns |= {f"{name}_{part['spectrum'].item()}": part.values for part in array}
        else:
            columns[name] = array.values
    if "transfer" in columns:
        pixels = "divided out" if spectrum.attrs["pixel_window"] else "left in"
        heading = f"transfer [beam: {spectrum.attrs['beam']}; pixel window: {pixels}]"
        columns[heading] = columns.pop("transfer")
    columns[f"unit [{spectrum['cl'].attrs['units']}]"] = np.ones(spectrum.sizes["ell"])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*([f"{x:.8g}" for x in row] for row in columns.values()), strict=True))
    return text.getvalue()
