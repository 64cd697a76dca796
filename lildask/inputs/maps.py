"""Any INPUT as a lazy maps Dataset."""

import logging
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from lildask import schema
from lildask.errors import LildaskError
from lildask.inputs import cib
from lildask.inputs.metadata import parse_stokes
from lildask.inputs.paths import Folder
from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.physics.model_spec import model_to_dict
from lildask.physics.presets import choose_model, resolve_model
from lildask.schema.patches import free_indices
from lildask.settings import METHODS, FitSettings
from lildask.solver.problem import build_problem
from lildask.store.location import PathLike, redact
from lildask.store.read import open_store

_LOG = logging.getLogger("lildask")


def open_maps(
    source: PathLike | Sequence[PathLike],
    *,
    instrument: str | None = None,
    stokes: str | None = None,
    nside: int | None = None,
    model: Model | str | None = None,
    subtract_cib: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open frequency maps lazily, in K_CMB and NESTED order. All problems are raised together.

    Parameters
    ----------
    source
        A maps store, Planck or WMAP FITS files, a folder of them, or a run file: by path or URL.
    instrument
        The release of Planck files that do not state theirs, such as ``"planck-pr2"``.
    stokes
        ``"I"``, the default, or ``"QU"``.
    nside
        The default is the run file's, or else the largest among the channels.
    model
        Pass over the files whose bands this model does not use. It becomes `fit`'s default.
    subtract_cib
        Subtract the monopole of the cosmic infrared background from Planck's HFI channels, whose
        2015 and 2018 maps hold it. Left in, it is fitted as dust. By default it is left in with a
        warning, and with False without one.
    storage_options
        For fsspec, with a URL.
    """
    maps, notes = open_inputs(
        source,
        instrument=instrument,
        stokes=stokes,
        nside=nside,
        model=model,
        subtract_cib=subtract_cib,
        storage_options=storage_options,
    )
    for note in notes:
        _LOG.info("%s", note)
    return maps


def open_inputs(
    source: PathLike | Sequence[PathLike],
    *,
    instrument: str | None = None,
    stokes: str | None = None,
    nside: int | None = None,
    model: Model | str | None = None,
    for_fit: Mapping[str, Any] | None = None,
    subtract_cib: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """The maps, and notes on what was passed over.

    With `for_fit`, only the bands that the fit will use are opened. If it holds `fit`'s settings,
    a model that those bands cannot constrain is reported along with the files' problems.
    """
    chosen = None if model is None else resolve_model(model)
    given = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Sequence):
        given = list(given)
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise LildaskError("Give a store, FITS files, a folder of them, or a run file, by path.")
    if nside is not None:
        nside = schema.check_nside(nside)
    folder = Folder(options=storage_options)
    if any(map(folder.holds_store, given)):
        if len(given) > 1 or instrument:
            raise LildaskError("A store must be the only input, and it knows its own instrument.")
        maps, notes = _from_store(given[0], stokes, nside, storage_options), []
        if for_fit is not None:
            used = choose_model(chosen or maps.attrs.get("model"))
            unused = [band.name for band in schema.bands_of(maps) if not used.uses(band)]
            notes = [f"Passed over {name}: model {used.name} does not use it." for name in unused]
    else:
        from lildask.inputs.files.survey import survey

        found = survey(
            given,
            folder,
            instrument=instrument,
            stokes=stokes,
            method=(for_fit or {}).get("method"),
            pick_model=lambda own: chosen if for_fit is None else choose_model(chosen or own),
            check_bands=partial(_check_bands, for_fit),
        )
        maps, notes = _from_survey(found, nside or found.settings.nside), found.notes
        subtract_cib = found.settings.subtract_cib if subtract_cib is None else subtract_cib
    maps = cib.settle(maps, subtract_cib)
    if chosen:
        maps.attrs["model"] = model_to_dict(chosen, schema.bands_of(maps))
    return maps, notes


def _check_bands(
    given: Mapping[str, Any] | None,
    model: Model,
    bands: list[Band],
    polarized: bool,
    defaults: Mapping[str, Any],
) -> None:
    if not given or given.keys() == {"method"}:  # no fit is about to be made
        return
    settings = FitSettings.resolve(given, defaults)
    if not METHODS[settings.method].by_scale:  # which checks for itself
        fitted = model.for_polarization() if polarized else model
        build_problem(
            fitted,
            bands,
            stokes_count=1 + polarized,
            select=settings.select is not False,
            # The lenient check: the fit itself knows which of them are shared.
            shared=[] if settings.index_nside is None else free_indices(fitted),
        )


def _from_store(
    path: PathLike, stokes: str | None, nside: int | None, options: Mapping[str, Any] | None
) -> xr.Dataset:
    maps = open_store(path, "maps", options)
    schema.validate_maps(maps)
    holds = "QU" if "stokes" in maps.dims else "I"
    if stokes and parse_stokes(stokes) != (holds == "QU"):
        raise LildaskError(f"{maps.attrs['sources'][0]} holds Stokes {holds}, not {stokes}.")
    maps.attrs["inputs"] = [{"path": maps.attrs["sources"][0]}, *maps.attrs.get("inputs", ())]
    return _degraded(maps, nside)


def _from_survey(found: Any, nside: int | None) -> xr.Dataset:
    from lildask.inputs.channels import lazy_maps
    from lildask.inputs.single_maps import on_grid

    # Files are read whole, so that beams change and pixels are averaged by the rules for any maps.
    first = max(nside or 1, *(recipe.nside for c in found.channels for recipe in c.recipes))
    maps = lazy_maps(found.channels, first, found.frame)
    sources = [str(file.readable) for file in found.files]
    for name, array in found.parameter_maps.items():
        maps[name] = schema.fixed_map(on_grid(array, first, schema.default_chunk(first)))
        sources += array.attrs.get("sources", ())
    maps.attrs |= {"sources": sources, "channels": found.table()}
    if known := {channel.band.name: channel.cib for channel in found.channels if channel.cib}:
        maps.attrs["cib"] = known
    if found.run:
        maps.attrs["run_file"] = {"path": str(found.run.path), "text": redact(found.run.text)}
        for key in ("fit_settings", "forecast_settings"):
            if settings := getattr(found.run, key):
                maps.attrs[key] = settings
        if found.run.model:
            maps.attrs["model"] = model_to_dict(found.run.model, schema.bands_of(maps))
    maps.attrs["inputs"] = found.inputs
    if found.settings.common_beam:
        from lildask.resolution.rebeam import rebeam

        maps = rebeam(maps, fwhm=found.settings.fwhm, lmax=found.settings.lmax)
    return _degraded(maps, nside)


def _degraded(maps: xr.Dataset, nside: int | None) -> xr.Dataset:
    if nside is None or nside == schema.nside_of(maps):
        return maps
    from lildask.resolution.degrade.datasets import degrade

    return degrade(maps, nside=nside)
