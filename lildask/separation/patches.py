"""The maps among a fit's settings: the patches of each index, and the pixels to keep."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask.errors import LildaskError, unknown
from lildask.inputs.masks import mask_weights
from lildask.inputs.single_maps import as_labels
from lildask.physics.model import Model
from lildask.schema import patches
from lildask.solver.patches import departures
from lildask.store.location import Location

#: Patches up to this many pixels are fitted within one chunk.
LARGEST_LOCAL_PATCH = 4**9
# The patches then have nside 8, and the values nside 64. Finer ones would mostly follow noise.
_AUTO_REGION_NSIDE = 2


@dataclass(frozen=True)
class Layouts:
    """The patches of each shared index."""

    #: An nside, or the name of a label map. Indices that were given one map have one name.
    of_index: dict[str, int | str]
    label_maps: dict[str, Any]  # lazy int64
    setting: Any  # `index_nside`, as the fit's attributes keep it
    sources: list[str]
    departures: patches.Departures | None = None


def read_layouts(index_nside: Any, model: Model, maps: xr.Dataset) -> Layouts:
    """Check `index_nside` against the model that is fitted, and open its label maps."""
    free, nside = patches.free_indices(model), schema.nside_of(maps)
    if index_nside is None:
        return Layouts({}, {}, None, [])
    if isinstance(index_nside, str) and index_nside == patches.AUTO:
        return _automatic(model, nside)
    if isinstance(index_nside, Number | np.bool_):
        common = _checked_nside(index_nside, "index_nside", nside)
        return Layouts(dict.fromkeys(free if common != nside else (), common), {}, common, [])
    given = index_nside if _is_by_index(index_nside) else dict.fromkeys(free, index_nside)
    if strangers := [index for index in given if index not in free]:
        raise _not_free(strangers[0], model)
    of_index: dict[str, int | str] = {}
    setting: dict[str, Any] = {}
    names: dict[str, str] = {}
    label_maps, sources = {}, []
    for index in (index for index in free if given.get(index) is not None):
        layout = given[index]
        if isinstance(layout, str) and layout == patches.AUTO:
            raise LildaskError(
                f'"auto" is for all indices together, not for {index}. Give index_nside="auto".'
            )
        if isinstance(layout, Number | np.bool_):
            setting[index] = _checked_nside(layout, f"The nside of {index}", nside)
            if setting[index] != nside:
                of_index[index] = setting[index]
            continue
        labels = _open_labels(_unpacked(layout), index, maps)
        # A lazy map's name follows its content, or its file.
        name = of_index[index] = names.setdefault(labels.name, patches.labels_name(index))
        label_maps[name] = labels
        sources += sources_of(layout)
        setting[index] = patches.KeptMap(name)
    return Layouts(of_index, label_maps, setting, sources)


def _automatic(model: Model, nside: int) -> Layouts:
    """The same scales on the sky at any nside, as far as its pixels and a chunk allow."""
    widths: dict[str, list[float]] = {}
    for component in model.components:
        own = [f"{component.name}_{p.name}" for p in component.varying if p.is_free]
        widths |= {index: list(departures.widths(len(own))) for index in own}
    if not widths:
        return Layouts({}, {}, patches.AUTO, [])
    region = max(min(_AUTO_REGION_NSIDE, nside // 16), nside // math.isqrt(LARGEST_LOCAL_PATCH), 1)
    patch = max(min(4 * region, nside // 4), 1)
    finest = min(8 * patch, nside)
    chosen = patches.Departures(nside=finest, patch_nside=patch, region_nside=region, widths=widths)
    return Layouts(dict.fromkeys(widths, finest), {}, patches.AUTO, [], chosen)


def kept_pixels(mask: Any, like: xr.Dataset) -> Any:
    """Lazy booleans. Any weight keeps a pixel, so that an apodised mask loses none that it uses."""
    return mask_weights(_unpacked(mask), like) > 0


def sources_of(given: Any) -> list[str]:
    """The files and stores that a mask or a label map is read from."""
    given = _unpacked(given)
    if isinstance(given, xr.Dataset | xr.DataArray):
        return list(given.attrs.get("sources", ()))
    path = given.get("file") if isinstance(given, Mapping) else given
    return [str(Location.of(path))] if isinstance(path, str | os.PathLike) else []


def _is_by_index(given: Any) -> bool:
    """An index's name has an underscore, which tells it from the keys that describe one map."""
    is_table = isinstance(given, Mapping) and not isinstance(given, xr.Dataset)
    return is_table and not given.keys() & {"file", "variable"}


def _unpacked(given: Any) -> Any:
    """The map that an earlier fit's setting stands for. Anything else is itself."""
    if not isinstance(given, dict) or "variable" not in given:
        return given
    if isinstance(given, patches.KeptMap) and given.array is not None:
        return given.array
    raise LildaskError(
        f"This setting names the variable {given['variable']!r} of an earlier fit. Give that "
        "variable itself, or take the settings from lildask.open_fit, which brings it along."
    )


def _checked_nside(given: Any, what: str, nside: int) -> int:
    if isinstance(given, int | np.integer) and not isinstance(given, bool) and given == 0:
        return patches.WHOLE_SKY
    try:
        checked = schema.check_nside(given, what)
    except LildaskError as error:
        raise LildaskError(f"{error} Or give 0 for the whole sky, or a map of labels.") from None
    if checked > nside:
        raise LildaskError(f"{what} {checked} is finer than the maps' nside, {nside}.")
    return checked


def _not_free(index: Any, model: Model) -> LildaskError:
    free = patches.free_indices(model)
    if any(index == f"{c.name}_{p.name}" for c in model.components for p in c.parameters):
        return LildaskError(
            f"Model {model.name} fixes {index}, so it cannot be shared. Give it `min` and `max` "
            f"in the model, or leave it out of index_nside. Free: {', '.join(free) or 'none'}."
        )
    if not free:
        return LildaskError(f"Model {model.name} has no free index to share, and no {index!r}.")
    return unknown("index", index, free)


def _open_labels(source: Any, index: str, maps: xr.Dataset) -> Any:
    try:
        return as_labels(source, schema.nside_of(maps), frame=maps.attrs.get("frame", "unknown"))
    except LildaskError as error:
        raise LildaskError(f"The patches of {index}: {error}") from None
