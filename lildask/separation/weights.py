"""A fit's linear weights, applied to other maps."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks
from lildask.compute.blocks import unpack
from lildask.errors import LildaskError
from lildask.inputs.arrays import as_signal
from lildask.inputs.maps import open_inputs
from lildask.inputs.readers import statements
from lildask.inputs.single_maps import on_grid
from lildask.physics.bands import Band
from lildask.schema import patches
from lildask.schema.noise import histories_of
from lildask.separation.per_pixel import Block, as_chunk, names_of_rows, solver_inputs
from lildask.separation.rebuilding import problem_of, regimes_of
from lildask.separation.zero_levels import as_fitted
from lildask.settings import method_of
from lildask.solver.problem import Problem
from lildask.solver.weights import Weights

REALIZATION = "realization"
_SOLUTION = ("amplitudes", "amplitude_sigmas", "indices")
# The weights must give the fit back to this share of σ, or of the pixel's best-measured amplitude.
_AGREEMENT, _ROUNDING = 0.1, 1e-5
# A method that stops short of the optimum leaves this share of pixels whose weights are unclear.
_UNCLEAR = 0.02
# A chunk of a stack holds at most this many pixels, in all its realizations together.
_LARGEST_CHUNK = 4**10


def apply_weights(fit: xr.Dataset, maps: xr.Dataset, *, to: Any) -> xr.Dataset:
    """Pass other maps through the filter that `fit` found on `maps`. Nothing is computed yet.

    With its indices held, and each component in or out as it was, a fit is linear in the data.
    Applied to the foregrounds alone, its weights give what they leave in the CMB. Applied to
    noise, they give the CMB's noise. The parts of a sky add up to the fit. Zero levels that
    the fit took out are taken from `maps` again, but from `to` only if that is `maps` itself.

    Parameters
    ----------
    fit
        From `fit` or `open_fit`, by any method, at its own nside.
    maps
        The maps that were fitted. Their noise, holes and beams decide the weights. If the weights
        do not turn these maps into `fit`, computing the result raises an error.
    to
        Maps with the fit's channels, or their path, of which only ``signal`` is read. Or such a
        variable alone, as ``sky.true_foreground``. Or a NESTED array of the fit's channels, or of
        all those of `maps`. Or a list of one map or file for each, at the nside at which that
        channel was observed or at the fit's. It is in K_CMB unless a unit is stated. Labelled maps
        may be a stack along a dimension ``realization``, for which the weights are found once.

    Returns
    -------
    xarray.Dataset
        Each component's amplitude, such as ``cmb``, along ``realization`` too if `to` is. It is NaN
        where the fit is, and where `to` lacks a datum that the fit used.

    Examples
    --------
    >>> sky = lildask.simulate(64)
    >>> fit = lildask.fit(sky, index_nside=8)
    >>> left_over = lildask.apply_weights(fit, sky, to=sky.true_foreground).cmb
    """
    _check_fitted(fit, maps)
    is_own = to is maps or getattr(to, "variable", None) is maps["signal"].variable
    maps = as_fitted(fit, maps)
    other = _as_maps(maps if is_own else to, fit, maps)
    given = other["signal"]
    is_stack = REALIZATION in given.dims
    stack = given if is_stack else given.expand_dims(REALIZATION)
    weighed = (_weigh_multiscale if method_of(fit).by_scale else _weigh)(fit, maps, stack)
    model, stokes = schema.model_of(fit), (2,) if "stokes" in fit.dims else ()
    table, variables = schema.fit_variables(model, select=False), {}
    for name in _amplitude_names(fit):
        values = unpack(weighed, name, (stack.sizes[REALIZATION], *stokes), np.float32)
        one = table[name].wrap(values[0])
        one.attrs = fit[name].attrs | one.attrs
        dims = REALIZATION, *one.dims
        variables[name] = xr.Variable(dims, values, one.attrs) if is_stack else one
    attrs = schema.derived_attrs("amplitudes", schema.nside_of(fit), fit, maps, other)
    attrs |= {key: fit.attrs[key] for key in ("bands", "model")}
    attrs["weights_of"] = {key: fit.attrs["settings"][key] for key in ("method", "index_nside")}
    coords = {"stokes": fit["stokes"].variable} if "stokes" in fit.dims else {}
    if REALIZATION in given.indexes:
        coords[REALIZATION] = given[REALIZATION].variable
    return xr.Dataset(variables, coords, attrs)


def like_fit(fit: xr.Dataset) -> dict[str, Any]:
    """The settings with which `open_inputs` opens just the channels of `fit`, on its grid."""
    stokes, nside = "QU" if "stokes" in fit.dims else "I", schema.nside_of(fit)
    for_fit = {"method": method_of(fit).name}
    return {"stokes": stokes, "nside": nside, "model": fit.attrs["model"], "for_fit": for_fit}


def weights_in(problem: Problem, rows: Mapping[str, list[str]], block: Block) -> Weights:
    """The weights in a block that holds the maps' variables, the fit's, and its regimes."""
    chunk = as_chunk(block["signal"], block["variance"], block.get("qu_covariance"))
    count = chunk.signal.shape[1]
    solution = [np.reshape([block[name] for name in rows[part]], (-1, count)) for part in _SOLUTION]
    return Weights(problem, chunk, block[patches.FAINT_NAME], *solution)


def _amplitude_names(fit: xr.Dataset) -> list[str]:
    return [component.name for component in schema.model_of(fit).components]


def _weigh(fit: xr.Dataset, maps: xr.Dataset, stack: xr.DataArray) -> Any:
    """A dask array whose chunks are dicts of each amplitude (realization, [stokes,] pixel)."""
    problem, model, bands = problem_of(fit), schema.model_of(fit), schema.bands_of(fit)
    problem = replace(problem, method=fit.attrs["settings"]["method"])
    rows = names_of_rows(model, problem)
    needed = [name for part in _SOLUTION for name in rows[part]]
    schema.require_kind(fit, "fit", needed)
    noise = [name for name in ("signal", "variance", "qu_covariance") if name in maps]
    arrays = {**solver_inputs(maps[noise], bands), **schema.chunk_by_patch(fit[needed])}
    inputs = {str(name): array.data for name, array in arrays.items()}
    inputs["(stack)"] = _in_order(stack, bands).data
    inputs[patches.FAINT_NAME] = regimes_of(fit, maps, problem)
    return _by_chunk(partial(_weigh_chunk, problem, rows), fit, inputs, len(inputs["(stack)"]))


def _weigh_chunk(problem: Problem, rows: Mapping[str, list[str]], block: Block) -> dict[str, Array]:
    skies = np.concatenate([block["signal"][None], block["(stack)"]])
    amplitudes, _ = weights_in(problem, rows, block).applied_to(skies)
    names = rows["amplitudes"]
    by_name = amplitudes.reshape(len(skies), len(names), *block[names[0]].shape).swapaxes(0, 1)
    found = dict(zip(names, by_name, strict=True))
    return _checked(found, block, 0 if problem.finds_optimum else _UNCLEAR)


def _weigh_multiscale(fit: xr.Dataset, maps: xr.Dataset, stack: xr.DataArray) -> Any:
    """As `_weigh`."""
    from lildask.separation.multiscale import apply_multiscale_weights

    names, bands = _amplitude_names(fit), schema.bands_of(fit)
    needed = [*names, *(f"{name}_sigma" for name in names)]
    schema.require_kind(fit, "fit", needed)
    both = maps["signal"].expand_dims(REALIZATION), stack
    skies = xr.Variable.concat([_in_order(own, bands) for own in both], REALIZATION)
    coords = {"channel": [band.name for band in bands]}
    found = apply_multiscale_weights(fit, maps, xr.Dataset({"signal": skies}, coords))
    inputs = {str(name): array.data for name, array in schema.chunk_by_patch(fit[needed]).items()}
    inputs |= {f"({name})": found[name].data for name in names}
    return _by_chunk(partial(_check_multiscale, names), fit, inputs, len(skies))


def _check_multiscale(names: list[str], block: Block) -> dict[str, Array]:
    return _checked({name: block[f"({name})"] for name in names}, block, 0)


def _in_order(stack: xr.DataArray, bands: Sequence[Band]) -> xr.Variable:
    """The channels of `bands`, lazy, and in the solver's order of axes."""
    names = [band.name for band in bands]
    if names != list(stack["channel"].values):
        stack = stack.sel(channel=names)
    stack = stack.transpose(REALIZATION, "stokes", "channel", "pix", missing_dims="ignore")
    return schema.chunk_by_patch(stack.to_dataset(name="signal"))["signal"].variable


def _by_chunk(task: Callable[[Block], Any], fit: xr.Dataset, inputs: Block, count: int) -> Any:
    """`task` of each block of `inputs`, which hold `count` realizations."""
    chunk = max(array.chunksize[-1] for array in inputs.values())
    while count > 1 and chunk * count > _LARGEST_CHUNK and chunk % 4 == 0:
        chunk //= 4
    aligned = [array.rechunk({array.ndim - 1: chunk}) for array in inputs.values()]
    token = tokenize(repr([fit.attrs[name] for name in ("model", "bands", "settings")]), *aligned)
    named = partial(_with_names, task, list(inputs))
    return blocks.per_chunk("apply-weights", named, *aligned, dtype=object, token=token)


def _with_names(task: Callable[[Block], Any], names: list[str], *arrays: Array) -> Any:
    return task(dict(zip(names, arrays, strict=True)))


def _checked(found: Mapping[str, Array], fit: Block, allowed: float) -> dict[str, Array]:
    """`found` less its first sky, the fitted maps. Those must give `fit` in all but a share."""
    own = np.array([stack[0] for stack in found.values()])
    fitted, sigma = (np.array([fit[name + end] for name in found]) for end in ("", "_sigma"))
    rows = tuple(range(own.ndim - 1))
    with np.errstate(all="ignore"):
        best = np.fmax.reduce(np.abs(fitted) / sigma, axis=rows)
        agrees = np.abs(own - fitted) <= sigma * (_AGREEMENT + _ROUNDING * best)
        # The paper's method shrinks an amplitude that least squares would make negative.
        agrees |= (own < 0) & (fitted >= 0) & (allowed > 0)
    differs = (~agrees & np.isfinite(fitted) & (sigma > 0)).any(axis=rows)
    if differs.sum() > np.ceil(allowed * differs.size):
        raise LildaskError(
            "`maps` are not those that were fitted: the weights that they give do not turn them "
            f"into this fit, in {differs.sum():,} of a chunk's {differs.size:,} pixels. Give the "
            "very maps that `fit` was given, and the fit as it came. Other maps go in `to`."
        )
    return {name: stack[1:] for name, stack in found.items()}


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
        to = open_inputs(to, **like_fit(fit))[0]
    stated = getattr(to, "attrs", {})
    origin = {key: stated[key] for key in ("frame", "sources") if key in stated}
    if isinstance(to, xr.Dataset):
        schema.require_kind(to, "maps", ("signal",))
        to = to["signal"].assign_attrs(statements(stated) | to["signal"].attrs)
    if isinstance(to, xr.DataArray) and not to.sizes.get(REALIZATION, 1):
        raise LildaskError("`to` holds no realization.")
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
    if not {"channel", "pix"} <= set(to.dims) <= {REALIZATION, "stokes", "channel", "pix"}:
        raise LildaskError(
            f"`to` must have dimensions ([realization,] [stokes,] channel, pix), not {to.dims}."
        )
    stated = statements(to.attrs)
    return stated.get("unit") == "K_CMB" and stated.get("ordering", "nested").lower() == "nested"


def _admitted(to: Any, fit: xr.Dataset, maps: xr.Dataset) -> xr.DataArray:
    """Channels without names are the fit's, or if there are more, those of `maps`, in order."""
    if isinstance(to, xr.DataArray) and REALIZATION in to.dims:
        members = (to.isel({REALIZATION: k}, drop=True) for k in range(to.sizes[REALIZATION]))
        stack = xr.concat([_admitted(member, fit, maps) for member in members], REALIZATION)
        labels = {REALIZATION: to[REALIZATION].variable} if REALIZATION in to.indexes else {}
        return stack.assign_coords(labels)
    polarized, bands = "stokes" in maps.dims, schema.bands_of(fit)
    is_list = isinstance(to, list | tuple)
    counts = [len(to)] if is_list else getattr(to, "shape", ())
    if not _has_channel_names(to) and maps.sizes["channel"] in counts:
        bands = schema.bands_of(maps)
    if is_list and len(to) == len(bands) and not (polarized and len(to) == 2):
        pairs = zip(to, bands, strict=True)
        signal = da.concatenate([_on_grid_of(maps, *pair) for pair in pairs], axis=-2)
    else:
        signal = as_signal(to, bands, polarized, "to")
    dims = ("stokes", "channel", "pix") if polarized else ("channel", "pix")
    return xr.DataArray(signal, {"channel": [band.name for band in bands]}, dims)


def _on_grid_of(maps: xr.Dataset, given: Any, band: Band) -> Any:
    """One channel. On the coarser grid that it was observed on, it is repeated as the maps were."""
    signal, nside = as_signal([given], [band], "stokes" in maps.dims, "to"), schema.nside_of(maps)
    own = schema.nside_for(signal.shape[-1])
    if own == nside:
        return signal
    observed = histories_of(maps)[maps.indexes["channel"].get_loc(band.name)].observed_nside
    if own != observed or own > nside:
        raise LildaskError(
            f"The maps `to` do not suit this fit: {band.name} has nside {own}, where the fit has "
            f"{nside} and that channel was observed at {observed or nside}."
        )
    rows = [xr.DataArray(row, dims="pix") for row in signal.reshape(-1, signal.shape[-1])]
    repeated = da.stack([on_grid(row, nside, schema.default_chunk(nside)) for row in rows])
    return repeated.reshape(*signal.shape[:-1], -1)
