"""Variables at a coarser nside, each by its role, with one task a chunk for all of them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning
from lildask.resolution.degrade import kernel
from lildask.resolution.degrade.kernel import COMBINED, Averaging, Item
from lildask.resolution.degrade.sigma_indices import FreeIndex
from lildask.resolution.degrade.sigma_smoothed import NoiseShares
from lildask.schema import noise

_SIGNALS = {"signal": "variance", "split_signal": "split_variance"}


def average(
    data: xr.Dataset,
    nside: int,
    names: Sequence[str] | None = None,
    indices: Sequence[FreeIndex] = (),
) -> xr.Dataset:
    """The variables `names` of `data`, or all, at `nside`. Only what they need is read.

    Every error counts as noise, correlated as `data` records; but those of `indices`, which have
    a rule of their own. Labels are dropped, and what does not lie along the pixels is kept.
    """
    native, nside = schema.nside_of(data), schema.check_nside(nside)
    if nside > native:
        raise LildaskError(f"Cannot degrade nside {native} to the finer nside {nside}.")
    order = ("split", "stokes", "channel") if _SIGNALS.keys() & data.keys() else ()
    ordered = data.transpose(*order, ..., "pix", missing_dims="ignore")
    source = schema.chunk_by_patch(ordered.drop_vars("pix", errors="ignore"))
    on_sky = [
        str(name) for name in (source if names is None else names) if "pix" in source[name].dims
    ]
    if nside == native:
        return source.drop_vars([n for n in source if "pix" in source[n].dims and n not in on_sky])
    wanted = [name for name in on_sky if role_of(source[name]) != "labels"]
    result = source.drop_dims("pix")
    if wanted:
        result = result.assign(_averages(source, wanted, nside, indices))
    frame = data.attrs.get("frame", "unknown")
    result.attrs = data.attrs | schema.sky_attrs(data.attrs.get("kind", "map"), nside, frame)
    result.attrs["degraded_from"] = data.attrs.get("degraded_from", native)
    return result


def role_of(array: xr.DataArray) -> str:
    """How a variable's pixels combine. A bare array of booleans is a mask."""
    return str(array.attrs.get("role", "mask" if array.dtype == bool else "value"))


def _averages(
    source: xr.Dataset, wanted: list[str], nside: int, indices: Sequence[FreeIndex]
) -> dict[str, xr.Variable]:
    indices = [index for index in indices if {index.name, index.sigma} & set(wanted)]
    job = _averaging(source, wanted, nside, indices)
    stacked = _stacked(source, job, nside)
    attrs = {name: source[name].attrs for name in wanted}
    for index in (index for index in indices if index.sigma in wanted):
        meaning = f"part of {index.sigma} that does not average down"
        units = attrs[index.sigma].get("units", "1")
        attrs[index.systematic] = {"units": units, "long_name": meaning, "role": "value"}
    found, row = {}, 0
    for item in job.items:
        if item.name in attrs:
            dtype = source[item.name].dtype if item.role in COMBINED else np.dtype(np.float32)
            pick = partial(_pick, row, item.shape, dtype)
            values = blocks.per_chunk(
                "degraded",
                pick,
                stacked,
                leading=item.shape,
                dtype=dtype,
                token=f"{row}-{stacked.name}",
            )
            found[item.name] = xr.Variable(
                (*item.dims, "pix"), values, attrs[item.name] | {"nside": nside}
            )
        row += item.rows
    return found


def _pick(row: int, shape: tuple[int, ...], dtype: Any, stacked: Array) -> Array:
    return stacked[row : row + int(np.prod(shape))].reshape(*shape, -1).astype(dtype)


def _averaging(
    source: xr.Dataset, wanted: list[str], nside: int, indices: list[FreeIndex]
) -> Averaging:
    native = schema.nside_of(source)
    names = wanted + [name for index in indices for name in (index.name, index.sigma)]
    # The covariance of Q and U follows their variances, so those come first.
    names = ["variance"] * ("qu_covariance" in names) + names
    items = {name: _item(source, name) for name in names if name in source}
    inputs = [*items, *(item.value for item in items.values() if item.value)]
    inputs += [name for pair in _SIGNALS.items() for name in pair if _follows(pair[0], wanted)]
    inputs += [index.systematic for index in indices]
    for index in indices:
        items[index.systematic] = replace(
            items[index.sigma], name=index.systematic, role="value", value=None
        )
    skies = [
        n
        for n in wanted
        if items[n].role == "value" and n not in _SIGNALS and "split" not in items[n].dims
    ]
    is_wide = any(
        item.role == "mask" and source[item.name].dtype == float for item in items.values()
    )
    job = Averaging(
        tuple(items.values()),
        (),
        native,
        (native // nside) ** 2,
        indices=tuple(indices),
        skies=tuple(skies),
        dtype="float64" if is_wide else "float32",
    )
    job = _with_noise(job, source)
    inputs += job.shares.inputs if job.shares else ()
    return replace(job, inputs=tuple(name for name in dict.fromkeys(inputs) if name in source))


def _follows(signal: str, wanted: list[str]) -> bool:
    """Whether any of `wanted` is averaged over the pixels that `signal` keeps."""
    return any(name.startswith("split_") == signal.startswith("split_") for name in wanted)


def _item(source: xr.Dataset, name: str) -> Item:
    array, role = source[name], role_of(source[name])
    stem = name.removesuffix("_sigma")
    values = [f"{stem}_sum", f"{stem}_difference"] if stem.endswith("_half") else [stem]
    counted = [v for v in values if v != name and v in source and source[v].dims == array.dims]
    value = counted[0] if role == "sigma" and counted else None
    return Item(name, role, tuple(map(str, array.dims[:-1])), array.shape[:-1], value)


def _with_noise(job: Averaging, source: xr.Dataset) -> Averaging:
    roles = {item.role for item in job.items}
    if not roles & {"variance", "sigma"}:
        return job
    histories = noise.histories_of(source)
    spectra = {history.spectrum for history in histories}
    is_upgraded = "variance" in roles and any(h.copies(job.nside) > 1 for h in histories)
    if not (is_upgraded or spectra - {None}):
        return job
    job = replace(job, histories=tuple(histories))
    if "sigma" not in roles or len(spectra) == 1:
        return job
    if not (shares := NoiseShares.of(source)):
        warnings.warn(
            "The channels of this fit were smoothed by different amounts, and it lacks the "
            "variables that tell how much noise each adds. The degraded σ counts them equally, "
            "and is rough. Degrade the whole fit, or fit the maps again.",
            LildaskWarning,
            stacklevel=2,
        )
    return replace(job, shares=shares, fitted_nside=source.attrs.get("degraded_from", job.nside))


def _stacked(source: xr.Dataset, job: Averaging, nside: int) -> Any:
    """All the items' rows, in the chunks of a Dataset at `nside`."""
    needs_whole_parents = job.histories or _SIGNALS.keys() & set(job.inputs)
    least = max(job.children if needs_whole_parents else 1, job.shares.pool if job.shares else 1)
    chunked = schema.chunk_by_patch(source[list(job.inputs)], at_least=least)
    arrays = [chunked[name].data for name in job.inputs]
    held, rows = arrays[0].chunksize[-1], sum(item.rows for item in job.items)
    arrays += [blocks.chunk_starts(arrays[0])] * job.is_turning
    chunk = schema.default_chunk(nside)
    if job.children <= held:
        work = partial(kernel.average_chunk, job)
        means = blocks.per_chunk(
            "degrade",
            work,
            *arrays,
            leading=(rows,),
            chunks=held // job.children,
            dtype=job.dtype,
        )
        return means.rechunk({1: chunk})
    work, runs = partial(kernel.tally, job, held), job.children // held
    parts = blocks.per_chunk("degrade", work, *arrays, leading=(2, rows), chunks=1, dtype=float)
    return blocks.per_chunk(
        "finish-degrade",
        partial(kernel.finish, job, runs),
        parts.rechunk({2: chunk * runs}),
        leading=(rows,),
        chunks=chunk,
        dtype=job.dtype,
    )
