"""The σ of a degraded fit whose pixels share indices.

The error that a patch's index causes is common to all its pixels. So it adds up within a patch,
and averages down only between patches.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array, Floats
from lildask.compute import blocks
from lildask.errors import LildaskWarning
from lildask.physics.model import faint_parameters
from lildask.resolution.degrade.averaging import average
from lildask.resolution.degrade.sigma_indices import blind_sigma, free_indices
from lildask.schema import patches
from lildask.schema.noise import histories_of
from lildask.solver.patches.cells import find_cells
from lildask.sphere.correlation import variance_left

#: The pixels in each patch, or the lazy map of their labels.
Partition = Any


def degrade_shared(
    fit: xr.Dataset, nside: int, names: Sequence[str] | None = None
) -> dict[str, Any]:
    """The variables among `names`, or among all, that are no plain means at `nside`."""
    fit = schema.chunk_by_patch(fit, at_least=(schema.nside_of(fit) // nside) ** 2)
    wanted = {str(name) for name in (fit if names is None else names)}
    layouts, found, rough = patches.shared_indices(fit), {}, []
    sources = patches.error_sources(layouts, patches.departures_of(fit))
    partitions = {source: _partition(fit, layout) for source, layout in sources.items()}
    blind = {
        f"{component.name}_{parameter.name}": blind_sigma(parameter)
        for component in schema.model_of(fit).components
        for parameter in faint_parameters(component)
    }
    for name in (key.removesuffix("_sigma") for key in sorted(wanted) if key.endswith("_sigma")):
        parts = [(error, partitions[index]) for index, error in _errors(fit, name, sources).items()]
        if name in layouts:
            sigma = _of_shared_index(
                fit, name, nside, parts, _partition(fit, layouts[name]), blind[name]
            )
            found[f"{name}_sigma"] = sigma
        elif parts:
            found |= _of_pixel_value(fit, name, nside, parts)
        elif name.removesuffix("_half") in (c.name for c in schema.model_of(fit).components):
            rough.append(name)
    if found:
        _warn_of_crossing(fit, layouts)
    if rough:
        warnings.warn(
            f"The errors of {', '.join(rough)} include those of shared indices, which do not "
            "average down. This fit lacks the variables `..._error_from_...` that tell how much, "
            "so their degraded σ is a lower limit. Degrade the whole fit, or fit the maps again.",
            LildaskWarning,
            stacklevel=4,
        )
    return found | _absorbed(fit, nside, wanted, sources)


def _warn_of_crossing(fit: xr.Dataset, layouts: Mapping[str, int | str]) -> None:
    """Two indices of one law trade against each other, and so tie together patches that cross."""
    for component in schema.model_of(fit).components:
        names = (f"{component.name}_{parameter.name}" for parameter in component.varying)
        own = {layouts[name] for name in names if layouts.get(name)}
        if len(own) > 1 and any(isinstance(layout, str) for layout in own):
            warnings.warn(
                f"The patches of the indices of {component.name} may cross. Their errors are then "
                "correlated, which the degraded σ does not count: in a pixel that holds several "
                "patches it can be too small. Simulations give it, or patches that nest.",
                LildaskWarning,
                stacklevel=6,
            )


def _errors(fit: xr.Dataset, name: str, indices: Iterable[str]) -> dict[str, Any]:
    """By shared index, the part of the error of `name` that is common to each of its patches."""
    whole = name if name in fit else name.removesuffix("_half")
    keys = {index: patches.error_name(whole, index) for index in indices}
    errors = {index: fit[key].data for index, key in keys.items() if key in fit}
    if whole == name:
        return errors
    if f"{whole}_sigma" not in fit:
        return {}
    # The halves have indices of their own, which cause the same share of their error.
    sigmas = fit[f"{whole}_sigma"].data, fit[f"{name}_sigma"].data
    return {
        index: blocks.per_chunk("half-error", _rescaled, error, *sigmas, leading=error.shape[:-1])
        for index, error in errors.items()
    }


def _rescaled(error: Array, sigma: Array, other_sigma: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(error / sigma) * other_sigma


def _partition(fit: xr.Dataset, layout: int | str) -> Partition:
    nside = schema.nside_of(fit)
    if isinstance(layout, int):
        return max(nside // layout, 1) ** 2 if layout else 12 * nside**2
    # Without its labels, as in a fit that is degraded already, all pixels may be of one patch.
    return fit[layout].data if layout in fit else 12 * nside**2


def _absorbed(
    fit: xr.Dataset, nside: int, wanted: set[str], sources: Mapping[str, int | str]
) -> dict[str, Any]:
    """Zeros for the errors that the new pixels do not share any more: their σ holds them."""
    chunk = schema.default_chunk(nside)
    names = [
        name
        for name in wanted
        for index, layout in sources.items()
        if name.endswith(patches.error_name("", index))
        and isinstance(layout, int)
        and layout >= nside
    ]
    shapes = {name: (*fit[name].shape[:-1], 12 * nside**2) for name in names}
    return {
        name: blocks.generate("no-error", partial(_zeros, shape[:-1]), shape, chunk, repr(shape))
        for name, shape in shapes.items()
    }


def _zeros(leading: tuple[int, ...], first: int, count: int) -> Array:
    return np.zeros((*leading, count), dtype=np.float32)


def _of_pixel_value(
    fit: xr.Dataset, name: str, nside: int, parts: Sequence[tuple[Any, Partition]]
) -> dict[str, Any]:
    """Its own noise averages down as `average` finds, and the shared errors are added to that."""
    sigma, errors = fit[f"{name}_sigma"], [error for error, _ in parts]
    values = (fit[key] for key in (name, f"{name}_sum", f"{name}_difference") if key in fit)
    leading, value = sigma.shape[:-1], next(values, sigma).data
    own = blocks.per_chunk("own-error", _without, sigma.data, *errors, leading=leading)
    alone = fit.assign({sigma.name: sigma.variable.copy(data=own)})
    noise = average(alone, nside, [str(sigma.name)], free_indices(fit))
    common = _over_parents(_common_error, fit, nside, [value], parts)
    whole = blocks.per_chunk(
        "whole-error", np.hypot, noise[sigma.name].data, common, leading=leading
    )
    beside = {str(key): array.variable for key, array in noise.items() if "pix" in array.dims}
    return beside | {str(sigma.name): whole}


def _of_shared_index(
    fit: xr.Dataset,
    name: str,
    nside: int,
    parts: Sequence[tuple[Any, Partition]],
    partition: Partition,
    blind: float,
) -> Any:
    sigma = fit[f"{name}_sigma"].data
    return _over_parents(partial(_index_error, blind), fit, nside, [], [(sigma, partition), *parts])


def _over_parents(
    combine: Any,
    fit: xr.Dataset,
    nside: int,
    arrays: Sequence[Any],
    parts: Sequence[tuple[Any, Partition]],
) -> Any:
    """``combine(children, arrays, errors, partitions)`` of each chunk, in the chunks of `nside`."""
    errors, partitions = zip(*parts, strict=True)
    sizes = [own if isinstance(own, int) else None for own in partitions]
    labels = [own for own in partitions if not isinstance(own, int)]
    children = (schema.nside_of(fit) // nside) ** 2
    gains = [_gain_between_patches(fit, size, children) for size in sizes]
    result = blocks.per_chunk(
        "shared-error",
        partial(_unpack, partial(combine, gains=gains), children, len(arrays), sizes),
        *arrays,
        *errors,
        *labels,
        leading=errors[0].shape[:-1],
        chunks=errors[0].chunksize[-1] // children,
    )
    return result.rechunk({result.ndim - 1: schema.default_chunk(nside)})


def _gain_between_patches(fit: xr.Dataset, size: int | None, children: int) -> float:
    """A parent's variance over that of independent patches: smoothed noise reaches across them."""
    if size is None or size >= children:
        return 1.0
    patch, parent = (schema.nside_of(fit) // round(count**0.5) for count in (size, children))
    spectra = {own.spectrum for own in histories_of(fit) if own.is_smoothed and own.spectrum}
    left = (variance_left(own, parent) / variance_left(own, patch) for own in spectra)
    return max(1.0, children / size * max(left, default=0.0))


def _unpack(combine: Any, children: int, count: int, sizes: Sequence[Any], *arrays: Array) -> Array:
    errors, labels = arrays[count : count + len(sizes)], iter(arrays[count + len(sizes) :])
    partitions = [next(labels) if size is None else size for size in sizes]
    with np.errstate(all="ignore"):
        return combine(children, *arrays[:count], errors, partitions).astype(np.float32)


def _without(sigma: Array, *errors: Array) -> Array:
    return np.sqrt(np.maximum(sigma**2 - sum(error**2 for error in errors), 0))


def _common_error(
    children: int,
    value: Array,
    errors: Sequence[Array],
    partitions: Sequence[Partition],
    gains: Sequence[float],
) -> Floats:
    known = ~np.isnan(value)
    parts = zip(errors, partitions, gains, strict=True)
    # A component that was left out is known to be zero, and has no error.
    total = sum(g * _added_by_patch(np.nan_to_num(e) * known, p, children) for e, p, g in parts)
    return np.sqrt(total) / _sums(known, children)


def _index_error(
    blind: float,
    children: int,
    errors: Sequence[Array],
    partitions: Sequence[Partition],
    gains: Sequence[float],
) -> Floats:
    """Where the data say little, every patch is drawn the same way, toward its bounds' middle."""
    sigma, *others = errors
    pull = np.minimum(sigma / np.float32(blind), 1)
    random = [error * np.sqrt(1 - pull**2) for error in (_without(sigma, *others), *others)]
    drawn = _sums(np.nan_to_num(sigma * pull), children) / _sums(~np.isnan(sigma), children)
    return np.hypot(_common_error(children, sigma, random, partitions, gains), drawn)


def _added_by_patch(error: Array, partition: Partition, children: int) -> Floats:
    """In each parent, the sum over its patches of the square of their summed `error`."""
    if isinstance(partition, int):
        size = min(partition, children)
        return _sums(_sums(error, size) ** 2, children // size)
    parents = np.arange(error.shape[-1]) // children
    cell_of, (parent_of, _) = find_cells(np.array([parents, partition]))
    rows = error.reshape(-1, error.shape[-1])
    totals = [np.bincount(parent_of, np.bincount(cell_of, row) ** 2) for row in rows]
    return np.reshape(totals, (*error.shape[:-1], -1))


def _sums(values: Array, size: int) -> Floats:
    return values.reshape(*values.shape[:-1], -1, size).sum(axis=-1, dtype=float)
