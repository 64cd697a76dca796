"""Maps in, a lazy fit out."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask.compute import blocks
from lildask.physics.model import Model
from lildask.physics.presets import choose_model
from lildask.schema import patches
from lildask.schema.noise import with_noise_of
from lildask.separation.entries import entry_of
from lildask.separation.plan import Plan
from lildask.separation.preparing import prepare
from lildask.separation.settings import fit_settings, sources_of
from lildask.separation.spanning import fit_in_rounds


def fit(
    maps: xr.Dataset,
    *,
    model: Model | str | None = None,
    select: bool | float | None = None,
    method: str | None = None,
    engine: str | None = None,
    index_nside: Any = None,
    splits: bool | None = None,
    mask: Any = None,
    fwhm: Any = None,
) -> xr.Dataset:
    """Separate the components in every pixel (LIL, Khatri 2015). Nothing is computed yet.

    A setting that is not given is taken from the maps' run file, if that has it.

    Parameters
    ----------
    maps
        From `open_maps`, `from_arrays` or `simulate`. Channels that the model does not use are
        passed over.
    model
        A `Model` or a preset's name. The default is ``"lil"``.
    select
        True, the default, keeps an optional component such as CO only where it lowers χ² by its
        threshold. A number replaces the thresholds (2.7 for CO). False fits it everywhere.
    method
        ``"bounded"``, the default, finds the constrained optimum of each pixel. ``"multiscale"``
        fits scale by scale, and gives one beam from channels of different beams. ``"paper"`` is
        section 2 of the paper to the letter.
    engine
        ``"numba"``, the default, or ``"numpy"``, which gives the same and compiles nothing.
    index_nside
        Share spectral indices between pixels. Give an nside for all free indices, or a mapping
        from an index's name to its own patches: an nside, 0 for the whole sky, or a map of
        integer labels (a NESTED array, or a ``.npy`` or FITS file). An index that is not named
        stays free in every pixel.
    splits
        If the maps have two halves, fit each as well, for the half-sum and half-difference.
        The default is True.
    mask
        Fit only the pixels where this is True or above 0: a NESTED array, a file, or a mask from
        `make_mask`. The others are NaN, and have no say in a shared index.
    fwhm
        The output beam of ``method="multiscale"``, such as ``"5 arcmin"``.

    Returns
    -------
    xarray.Dataset
        The variables of docs/format.md, with the settings and provenance as attributes.

    Examples
    --------
    >>> maps = lildask.simulate(64, stokes="QU", instrument="litebird")
    >>> patches = {"dust_temperature": 8, "sync_beta": 0}
    >>> fit = lildask.fit(maps, model="dust-sync", index_nside=patches).compute()
    """
    schema.validate_maps(maps)
    given = {"select": select, "method": method, "engine": engine, "index_nside": index_nside}
    settings = fit_settings(maps, **given, splits=splits, mask=mask, fwhm=fwhm)
    chosen = choose_model(maps.attrs.get("model") if model is None else model, settings["select"])
    if settings["method"] == "multiscale":
        from lildask.separation.multiscale import fit_multiscale

        found = fit_multiscale(maps, chosen, **{k: settings[k] for k in ("fwhm", "splits", "mask")})
        sources = sorted({*found.attrs["sources"], *sources_of(settings["mask"])})
        return found.assign_attrs(sources=sources)
    plan, inputs, attrs = prepare(maps, chosen, settings)
    fitted = (_fit_in_chunks if plan.local_patch(attrs["nside"]) else fit_in_rounds)(plan, inputs)
    stokes = (2,) * ("stokes" in maps.dims)
    variables = {
        name: row.wrap(entry_of(fitted, name, stokes * ("stokes" in row.dims), row.dtype))
        for name, row in plan.variables.items()
    }
    coords = {"stokes": maps["stokes"].variable} if stokes else {}
    result = xr.Dataset(variables | _kept_maps(plan, inputs), coords, attrs)
    return patches.with_kept_maps(with_noise_of(result, maps))


def _fit_in_chunks(plan: Plan, inputs: Mapping[str, Any]) -> Any:
    """A dask array whose chunks are dicts of the fit's variables."""
    task, token = partial(_fit_chunk, plan, list(inputs)), tokenize(plan, *inputs.values())
    return blocks.per_chunk("fit_pixels", task, *inputs.values(), dtype=object, token=token)


def _fit_chunk(plan: Plan, names: list[str], *arrays: Any) -> Any:
    return plan.fit(dict(zip(names, arrays, strict=True)))


def _kept_maps(plan: Plan, inputs: Mapping[str, Any]) -> dict[str, xr.Variable]:
    """The mask and the label maps, each behind a step of its own, which dask cannot fuse away."""
    rows = {name: patches.LABELS for name in plan.partitions if isinstance(name, str)}
    rows |= {patches.MASK_NAME: schema.MASK} if patches.MASK_NAME in inputs else {}
    return {
        name: row.wrap(inputs[name].map_blocks(np.array, row.dtype, dtype=row.dtype, token="keep"))
        for name, row in rows.items()
    }
