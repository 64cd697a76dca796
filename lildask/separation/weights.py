"""A fit's linear weights, applied to other maps."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs.arrays import as_signal
from lildask.inputs.maps import open_maps
from lildask.inputs.sources import statements
from lildask.schema import patches
from lildask.schema.multiscale import is_multiscale
from lildask.separation.entries import entry_of
from lildask.separation.plan import Block, as_chunk, by_component, names_of_rows
from lildask.separation.preparing import solver_inputs
from lildask.separation.rebuilding import problem_of, regimes_of
from lildask.solver.problem import Problem
from lildask.solver.weights import Weights

_SOLUTION = ("amplitudes", "amplitude_sigmas", "indices")


def apply_weights(fit: xr.Dataset, maps: xr.Dataset, *, to: Any) -> xr.Dataset:
    """Pass other maps through the filter that `fit` found on `maps`. Nothing is computed yet.

    With its indices held, and each component in or out as it was, a fit is linear in the data.
    Applied to the foregrounds alone, its weights give what they leave in the CMB. Applied to
    noise, they give the CMB's noise. The parts of a sky add up to the fit.

    Parameters
    ----------
    fit
        From `fit` or `open_fit`, by any method, at its own nside.
    maps
        The maps that were fitted. Their noise, holes and beams decide the weights.
    to
        Maps with the fit's channels, or their path, of which only ``signal`` is read. Or such a
        variable alone, as ``sky.true_foreground``. Or a NESTED array with the shape of
        ``maps.signal``, or a list of one map or file for each channel, in K_CMB unless a unit is
        stated.

    Returns
    -------
    xarray.Dataset
        Each component's amplitude, such as ``cmb``. It is NaN where the fit is, and where `to`
        lacks a datum that the fit used.

    Examples
    --------
    >>> sky = lildask.simulate(64)
    >>> fit = lildask.fit(sky, index_nside=8)
    >>> left_over = lildask.apply_weights(fit, sky, to=sky.true_foreground).cmb
    """
    _check_fitted(fit, maps)
    other = _as_maps(to, fit, maps)
    if is_multiscale(fit):
        from lildask.separation.multiscale import apply_multiscale_weights

        variables = dict(apply_multiscale_weights(fit, maps, other).variables)
    else:
        variables = _weigh(fit, maps, other)
    attrs = schema.derived_attrs("amplitudes", schema.nside_of(fit), fit, maps, other)
    attrs |= {key: fit.attrs[key] for key in ("bands", "model")}
    attrs["weights_of"] = {key: fit.attrs["settings"][key] for key in ("method", "index_nside")}
    coords = {"stokes": fit["stokes"].variable} if "stokes" in fit.dims else {}
    return xr.Dataset(variables, coords, attrs)


def weights_in(problem: Problem, rows: Mapping[str, list[str]], block: Block) -> Weights:
    """The weights in a block that holds the maps' variables, the fit's, and its regimes."""
    chunk = as_chunk(block["signal"], block["variance"], block.get("qu_covariance"))
    count = chunk.signal.shape[1]
    solution = [np.reshape([block[name] for name in rows[part]], (-1, count)) for part in _SOLUTION]
    return Weights(problem, chunk, block[patches.FAINT_NAME], *solution)


def _weigh(fit: xr.Dataset, maps: xr.Dataset, other: xr.Dataset) -> dict[Any, xr.Variable]:
    problem, model, bands = problem_of(fit), schema.model_of(fit), schema.bands_of(fit)
    problem = replace(problem, method=fit.attrs["settings"]["method"])
    rows = names_of_rows(model, problem)
    needed = [name for part in _SOLUTION for name in rows[part]]
    schema.require_kind(fit, "fit", needed)
    noise = [name for name in ("signal", "variance", "qu_covariance") if name in maps]
    arrays = {**solver_inputs(maps[noise], bands), **schema.chunk_by_patch(fit[needed])}
    inputs = {str(name): array.data for name, array in arrays.items()}
    inputs["(other)"] = solver_inputs(other[["signal"]], bands)["signal"].data
    inputs[patches.FAINT_NAME] = regimes_of(fit, maps, problem)
    chunk = max(array.chunksize[-1] for array in inputs.values())
    aligned = [array.rechunk({array.ndim - 1: chunk}) for array in inputs.values()]
    token = tokenize(repr([fit.attrs[name] for name in ("model", "bands", "settings")]), *aligned)
    task = partial(_weigh_chunk, problem, rows, list(inputs))
    weighed = blocks.per_chunk("apply-weights", task, *aligned, dtype=object, token=token)
    table, stokes = schema.fit_variables(model, select=False), (2,) * ("stokes" in fit.dims)
    return {n: table[n].wrap(entry_of(weighed, n, stokes, np.float32)) for n in rows["amplitudes"]}


def _weigh_chunk(problem: Problem, rows: Any, names: list[str], *arrays: Any) -> dict[str, Any]:
    block = dict(zip(names, arrays, strict=True))
    amplitudes, _ = weights_in(problem, rows, block).applied_to(block["(other)"])
    return by_component(rows["amplitudes"], amplitudes[0])


def _check_fitted(fit: xr.Dataset, maps: xr.Dataset) -> None:
    schema.require_kind(fit, "fit", ("chi2",))
    schema.validate_fit(fit)
    schema.validate_maps(maps)
    if "degraded_from" in fit.attrs:
        raise LildaskError(
            "A degraded fit has no weights. Apply those of the fit itself, and degrade the result."
        )
    _check_alike(fit, maps, "`maps` are not those that were fitted")
    known = {band.name: band for band in schema.bands_of(maps)}
    for band in schema.bands_of(fit):
        own = known[band.name]
        if not np.allclose([own.frequency, own.fwhm or 0], [band.frequency, band.fwhm or 0], 1e-3):
            raise LildaskError(
                f"`maps` are not those that were fitted: {band.name} has another band or beam."
            )


def _check_alike(fit: xr.Dataset, maps: xr.Dataset, complaint: str) -> None:
    def described(data: xr.Dataset) -> str:
        stokes = "Q and U" if "stokes" in data.dims else "intensity"
        return f"{stokes} at nside {schema.nside_of(data)}"

    if described(maps) != described(fit):
        raise LildaskError(f"{complaint}: they hold {described(maps)}, and it {described(fit)}.")
    names = [band.name for band in schema.bands_of(fit)]
    if missing := [name for name in names if name not in maps["channel"].values]:
        raise LildaskError(f"{complaint}: they lack the channels {', '.join(missing)}.")


def _as_maps(to: Any, fit: xr.Dataset, maps: xr.Dataset) -> xr.Dataset:
    """`to`, as a Dataset whose ``signal`` has labelled channels."""
    if isinstance(to, str | os.PathLike):
        to = open_maps(to, stokes="QU" if "stokes" in maps.dims else "I")
    stated = getattr(to, "attrs", {})
    origin = {key: stated[key] for key in ("frame", "sources") if key in stated}
    if isinstance(to, xr.Dataset):
        schema.require_kind(to, "maps", ("signal",))
        to = to["signal"].assign_attrs(statements(stated) | to["signal"].attrs)
    if not _is_as_lildask_keeps_it(to):
        to = _admitted(to, fit, maps)
    other = to.to_dataset(name="signal").assign_attrs(origin, bands=maps.attrs["bands"])
    _check_alike(fit, other, "The maps `to` do not suit this fit")
    return other.sel(stokes=list(schema.STOKES)) if "stokes" in other.indexes else other


def _has_channel_names(to: Any) -> bool:
    return (
        isinstance(to, xr.DataArray)
        and "channel" in to.indexes
        and to["channel"].dtype.kind in "OU"
    )


def _is_as_lildask_keeps_it(to: Any) -> bool:
    if not _has_channel_names(to) or "role" not in to.attrs:
        return False
    if not {"channel", "pix"} <= set(to.dims) <= {"stokes", "channel", "pix"}:
        raise LildaskError(f"`to` must have dimensions ([stokes,] channel, pix), not {to.dims}.")
    stated = statements(to.attrs)
    return stated.get("unit") == "K_CMB" and stated.get("ordering", "nested").lower() == "nested"


def _admitted(to: Any, fit: xr.Dataset, maps: xr.Dataset) -> xr.DataArray:
    """Channels without names are all those of `maps`, in their order."""
    bands, polarized = (
        schema.bands_of(fit if _has_channel_names(to) else maps),
        "stokes" in maps.dims,
    )
    dims, names = ("stokes",) * polarized + ("channel", "pix"), [band.name for band in bands]
    return xr.DataArray(as_signal(to, bands, polarized, "to"), {"channel": names}, dims)
