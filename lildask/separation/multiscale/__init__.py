"""The same model, fitted scale by scale: one beam, no bias, and a σ that holds in larger pixels."""

from functools import partial
from operator import attrgetter
from typing import Any

import xarray as xr

from lildask import schema
from lildask.compute.graph import Key
from lildask.physics.presets import choose_model
from lildask.schema import multiscale as layout
from lildask.schema import patches
from lildask.separation.multiscale import tasks
from lildask.separation.multiscale.job import Job
from lildask.separation.multiscale.tasks import Errors, Separation
from lildask.separation.patches import kept_pixels, sources_of
from lildask.separation.per_pixel import SPLITS
from lildask.settings import FitSettings

__all__ = ["apply_multiscale_weights", "fit_multiscale"]


def fit_multiscale(maps: xr.Dataset, settings: FitSettings) -> xr.Dataset:
    """The lazy fit that `lildask.fit` gives for ``method="multiscale"``."""
    model, mask = choose_model(settings.model), settings.mask
    job = Job.of(maps, model, settings.fwhm)
    has_splits = settings.splits and all(name in maps for name in SPLITS)
    keep = None if mask is None else kept_pixels(mask, job.maps)
    halves = [job.maps[name].data for name in SPLITS * has_splits]
    found = job.separation(keep, halves)
    errors, keys = Errors.of(found), {}
    variances = [found.graph.add("pick", attrgetter("variance"), key) for key in found.screened]
    for position, values in enumerate(found.amplitudes(found.bands, found.flags)):
        name = model.components[position].name
        keys[name] = values
        keys[f"{name}_sigma"] = errors.sigma(position, variances, found.flags, noise_only=False)
        keys[layout.band_variance_name(name)] = errors.band_variances(position, noise_only=False)
    keys |= errors.statistics() | (_halves(found, errors, halves) if has_splits else {})
    fit = job.dataset(found.graph, layout.map_variables(model, splits=has_splits), keys)

    if keep is not None:
        fit[patches.MASK_NAME] = schema.MASK.wrap(keep)
    recorded = settings.recorded(
        splits=has_splits,
        fwhm=f"{job.plan.beam['fwhm_arcmin']!r} arcmin",
        mask=None if keep is None else patches.KeptMap(patches.MASK_NAME),
    )
    bands = schema.bands_of(job.maps)
    return fit.assign_attrs(schema.fit_attrs(maps, model, bands, recorded, sources_of(mask)))


def apply_multiscale_weights(fit: xr.Dataset, maps: xr.Dataset, to: xr.Dataset) -> xr.Dataset:
    """Each amplitude that the fit's weights give for the signal of `to`, lazily.

    The weights are found again from `maps`, which takes as long as the fit did. They
    include the change from each fitted channel's beam to the fit's, and the filling of its holes.
    """
    model = schema.model_of(fit)
    job = Job.of(
        maps.sel(channel=[b.name for b in schema.bands_of(fit)]),
        model,
        fit.attrs["settings"]["fwhm"],
    )
    other = to["signal"].sel(channel=job.maps["channel"].values).transpose("channel", "pix")
    signal = other.chunk(dict(job.maps["signal"].chunksizes)).data
    is_masked = fit.attrs["settings"].get("mask") is not None
    keep = (
        kept_pixels(patches.kept_variable(fit, patches.MASK_NAME), job.maps) if is_masked else None
    )
    found = job.separation(keep, [signal])
    names = [component.name for component in model.components]
    keys = dict(zip(names, found.applied(found.graph.chunks_of(signal))[0], strict=True))
    rows = layout.map_variables(model, splits=False)
    return job.dataset(found.graph, {name: rows[name] for name in names}, keys)


def _halves(found: Separation, errors: Errors, halves: list[Any]) -> dict[str, list[Key]]:
    """The whole's weights on both halves, so that their difference is this very map's noise."""
    add = found.graph.add
    keys: dict[str, list[Key]] = {}
    signals, variances = (found.graph.chunks_of(array) for array in halves)
    names = [component.name for component in found.columns.components]
    for ending, sign in (("sum", 1), ("difference", -1)):
        pairs = zip(signals, variances, strict=True)
        maps, flags = found.applied([add("halve", partial(tasks.halved, sign), *p) for p in pairs])
        keys |= {f"{name}_half_{ending}": own for name, own in zip(names, maps, strict=True)}
    pool = partial(tasks.half_variance, found.screen)
    pooled = [add("halve", pool, *pair) for pair in zip(found.screened, variances, strict=True)]
    for position, name in enumerate(names):
        sigma = f"{name}_half_sigma"
        keys[sigma] = errors.sigma(position, pooled, flags, noise_only=True)
        keys[layout.band_variance_name(sigma)] = errors.band_variances(position, noise_only=True)
    return keys
