"""How a fit shares its indices between pixels, and the maps that it keeps to say so."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

import xarray as xr

from lildask import schema
from lildask.errors import LildaskError
from lildask.physics.model import Model

#: The nside that stands for one patch over the whole sky.
WHOLE_SKY = 0
#: The `index_nside` that lets indices depart from their patches.
AUTO = "auto"
#: The attribute of such a fit that holds its `Departures`.
DEPARTURES = "departures"
#: In a stored label map, a pixel that belongs to no patch.
NO_LABEL = -(2**31)
#: The variable that holds the pixels which `fit` was told to keep.
MASK_NAME = "mask"
#: The variable in which bit r is set where the r-th faint rule was in force.
FAINT_NAME = "faint_rules"

LABELS = schema.Variable(
    ("pix",), "1", "label of the patch that shares an index", "labels", "int64"
)
FAINT = schema.Variable(("pix",), "1", "faint rules in force, one bit each", "labels", "uint8")


class Departures(TypedDict):
    """What ``index_nside="auto"`` chose."""

    #: Each index has a value in each pixel of this nside,
    nside: int
    #: which is drawn to that of its patch, a pixel of this one,
    patch_nside: int
    #: and that to its region's,
    region_nside: int
    #: by a prior whose least and greatest σ are these shares of the index's range.
    widths: dict[str, list[float]]


class KeptMap(dict[str, Any]):
    """A setting that is a map: as JSON, the name of the fit's variable that holds it.

    In memory it also carries that variable, so that a fit's settings repeat the fit.
    """

    def __init__(self, variable: Any, array: xr.DataArray | None = None) -> None:
        # Libraries, zarr among them, copy a dict by handing its items to its class.
        super().__init__({"variable": variable} if isinstance(variable, str) else variable)
        self.array = array


def labels_name(index: str) -> str:
    """The variable that holds the label map of `index`."""
    return f"{index}_patch"


def error_name(name: str, index: str) -> str:
    """The variable that holds the part of the error of `name` which a patch of `index` shares."""
    return f"{name}_error_from_{index}"


def freedom_name(index: str) -> str:
    """The variable that says how far `index` follows each pixel's own data, from 0 to 1."""
    return f"{index}_freedom"


def freedom_variables(indices: Iterable[str]) -> dict[str, schema.Variable]:
    return {
        freedom_name(index): schema.Variable(
            ("pix",), "1", f"share of {index} that its data decide"
        )
        for index in indices
    }


def error_sources(
    layouts: Mapping[str, int | str], departures: Departures | None
) -> dict[str, int | str]:
    """By name, in the solver's order, each error that pixels share, and the patches that do."""
    if departures is None:
        return dict(layouts)
    nsides = departures["nside"], departures["patch_nside"], departures["region_nside"]
    levels = zip(("_departure", "", "_region"), nsides, strict=True)
    return {index + ending: nside for ending, nside in levels for index in layouts}


def error_variables(
    model: Model, layouts: Mapping[str, int | str], sources: Mapping[str, int | str]
) -> dict[str, schema.Variable]:
    """Those that a fit keeps: of each amplitude, and of each index from the others' patches."""
    table = schema.fit_variables(model, select=False)
    names = [c.name for c in model.components] + free_indices(model)
    return {
        error_name(name, index): schema.Variable(
            table[name].dims,
            table[name].units,
            f"error of the {table[name].long_name} that is common to a patch of {index}",
            "shared_error",
        )
        for name in names
        for index, layout in sources.items()
        if layouts.get(name) != layout
    }


def free_indices(model: Model) -> list[str]:
    """The names of the indices that `model` fits."""
    return [f"{c.name}_{p.name}" for c in model.components for p in c.varying if p.is_free]


def shared_indices(fit: xr.Dataset) -> dict[str, int | str]:
    """Each index that pixels share: its nside, `WHOLE_SKY`, or the variable with its labels.

    An index that is free in every pixel is left out, so a plain fit gives nothing. One that
    departs from a patch is always there, with the nside of its values.
    """
    given = fit.attrs.get("settings", {}).get("index_nside")
    if given is None:
        return {}
    if given == AUTO:
        departures = departures_of(fit)
        indices = free_indices(schema.model_of(fit))
        return dict.fromkeys(indices, departures["nside"]) if departures else {}
    if not isinstance(given, Mapping):
        given = dict.fromkeys(free_indices(schema.model_of(fit)), given)
    native = fit.attrs.get("degraded_from", fit.attrs.get("nside"))
    return {
        index: layout["variable"] if isinstance(layout, Mapping) else int(layout)
        for index, layout in given.items()
        if layout != native
    }


def departures_of(fit: xr.Dataset) -> Departures | None:
    """None unless the fit had ``index_nside="auto"`` and a free index."""
    return fit.attrs.get(DEPARTURES)


def describe(fit: xr.Dataset) -> dict[str, str]:
    """For each shared index, its patches in words."""
    if departures := departures_of(fit):
        native = fit.attrs.get("degraded_from", fit.attrs.get("nside"))
        grid = "" if departures["nside"] == native else f" of nside {departures['nside']}"
        return {
            index: f"pixels of nside {departures['patch_nside']}, from which each pixel{grid} may "
            f"depart by {' to '.join(f'{share:.0%}' for share in sorted({*widths}))} of its range"
            for index, widths in departures["widths"].items()
        }
    words = {WHOLE_SKY: "the whole sky"}
    return {
        index: "the patches of a label map"
        if isinstance(layout, str)
        else words.get(layout, f"pixels of nside {layout}")
        for index, layout in shared_indices(fit).items()
    }


def patch_labels(fit: xr.Dataset, index: str, pixels: Any) -> Any:
    """The label of the patch of `index` that each of `pixels`, NESTED numbers, lies in.

    The result is lazy if `pixels` or the fit's label map is. It is `NO_LABEL` where there is none.
    """
    nside = schema.nside_of(fit)
    layout = error_sources(shared_indices(fit), departures_of(fit)).get(index, nside)
    if isinstance(layout, str):
        return kept_variable(fit, layout).data[pixels]
    return pixels * 0 if layout == WHOLE_SKY else pixels // max(nside // layout, 1) ** 2


def kept_variable(fit: xr.Dataset, name: str) -> xr.DataArray:
    """A map that the fit's settings refer to."""
    if name not in fit:
        raise LildaskError(f"This fit has lost its variable {name!r}. Use the whole fit.")
    return fit[name]


def with_kept_maps(fit: xr.Dataset) -> xr.Dataset:
    """`fit`, with each setting that names one of its variables carrying that variable too."""

    def attached(setting: Any) -> Any:
        if not isinstance(setting, Mapping):
            return setting
        name = setting.get("variable")
        if not isinstance(name, str) or name not in fit:
            return {key: attached(value) for key, value in setting.items()}
        origin = {key: fit.attrs[key] for key in ("frame", "sources") if key in fit.attrs}
        return KeptMap(name, fit[name].assign_attrs(origin))

    if not isinstance(fit.attrs.get("settings"), Mapping):
        return fit
    return fit.assign_attrs(settings=attached(fit.attrs["settings"]))


def is_masked(fit: xr.Dataset) -> bool:
    """Whether the fit was given a mask, which its variable `MASK_NAME` then holds."""
    return fit.attrs.get("settings", {}).get("mask") is not None and MASK_NAME in fit
