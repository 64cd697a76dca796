"""Check a forecast's settings, and fill in their defaults. No pixel is read."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from lildask import schema
from lildask._typing import Array
from lildask._version import __version__
from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.forecasting.bandpowers import bin_edges
from lildask.forecasting.likelihood import SMALL_SKY_LMIN
from lildask.forecasting.observing import Channels
from lildask.forecasting.pipeline import Design
from lildask.inputs.masks import in_memory, mask_weights
from lildask.physics.cmb import check_r
from lildask.physics.instruments import instrument_bands
from lildask.physics.laws import Blackbody
from lildask.physics.model import Model
from lildask.physics.presets import choose_model
from lildask.resolution.responses import beam_windows, noise_shapes
from lildask.schema.noise import histories_of, knees_of, with_knees
from lildask.separation.arrays import ArrayFitter
from lildask.separation.patches import sources_of
from lildask.simulation import simulate
from lildask.simulation.noise import check_seed, choose_knees
from lildask.sphere.coupling import Weighting
from lildask.sphere.pixels import directions, pixel_size
from lildask.sphere.pseudo_cl import Bins

_DEFAULTS: dict[str, Any] = {"r": 0.0, "realizations": 100, "seed": 0, "marginalize": False}
_DEFAULTS |= {"bin_width": 10, "noise_simulations": 40}
_DEFAULTS |= dict.fromkeys(("model", "index_nside", "mask", "lmin", "lmax", "beamed"))
_COMPARABLE = ("model", "index_nside", "mask", "r", "marginalize")
#: By instrument: its nside, the latitude where its patch starts, and the degrees in which that
#: rises to 1. SO's is a tenth of the sky, about the south Galactic pole.
_PATCHES = {"litebird": (64, 20.0, 15.0), "so-sat": (128, -42.0, 20.0)}
_LEAST_TAPER = 5  # pixels
# Tensors tell little above this.
_USUAL_LMAX = 260
# The least b_ℓ that is used by default, and that may be asked for.
_USUAL_BEAM, _LEAST_BEAM = 0.01, 1e-3
_LEAST_NSIDE = 8
_CHANNELS_FOR_TEMPERATURE = 8


@dataclass(frozen=True)
class Plan:
    """One setting of a forecast. `settings` are JSON values."""

    design: Design
    maps: xr.Dataset  # the channels that the model uses
    weights: Any
    fitter: Any  # lazy
    settings: dict[str, Any]
    realizations: int
    sources: list[str]  # the files and stores that it reads
    sky_identity: str  # of all that the simulated skies and their fits depend on

    @property
    def identity(self) -> str:
        return tokenize(self.sky_identity, self.settings)


def simulated_galaxy(
    instrument: str, nside: int | None, knee: ArrayLike | None, slope: ArrayLike | None
) -> tuple[xr.Dataset, Array]:
    """The maps and the mask of a forecast that is given none."""
    name = str(instrument).strip().lower()
    if name not in _PATCHES:
        raise unknown("instrument for a forecast without maps", instrument, _PATCHES)
    usual, start, width = _PATCHES[name]
    nside = usual if nside is None else nside
    sky = simulate(nside, stokes="QU", instrument=name, noise=False, knee=knee, knee_slope=slope)
    maps = sky[["variance"]].assign(signal=sky["true_foreground"])
    latitude = np.degrees(np.arcsin(directions(nside, np.arange(12 * nside**2))[:, 2]))
    inward = np.abs(latitude) - start if start > 0 else start - latitude
    rise = np.clip(inward / max(width, _LEAST_TAPER * pixel_size(nside) / 60), 0, 1)
    mask = rise - np.sin(2 * np.pi * rise) / (2 * np.pi)
    return schema.with_bands(maps, instrument_bands(name)), mask


def with_noise(maps: xr.Dataset, knee: ArrayLike | None, slope: ArrayLike | None) -> xr.Dataset:
    """`maps`, checked, with the 1/f noise that is given, or that their bands' preset has."""
    schema.validate_maps(maps)
    if "stokes" not in maps.dims:
        raise LildaskError(
            "r is measured from B modes, so a forecast needs Q and U, but these maps are of "
            'intensity. Open them with stokes="QU" (--stokes QU).'
        )
    if "simulation" in maps.attrs and "rebeam" in maps.attrs and "true_foreground" not in maps:
        warnings.warn(
            "These maps were simulated and then rebeamed, so their Galaxy can no longer be told "
            "from their CMB and noise, and all of `signal` is taken as the Galaxy. Give the sky "
            "as `simulate` made it: the forecast brings it to one beam itself.",
            LildaskWarning,
            stacklevel=3,
        )
    is_white = [history.spectrum is None for history in histories_of(maps)]
    if (knee is not None or slope is not None) and not all(is_white):
        raise LildaskError(
            "These maps state how their noise is correlated already, so `knee` cannot be given. "
            "Set it where they are made."
        )
    chosen = choose_knees(schema.bands_of(maps), knee, slope)
    knees = [
        multipole if white and (knee is not None or stated is None) else None
        for (multipole, _), white, stated in zip(chosen, is_white, knees_of(maps), strict=True)
    ]
    return with_knees(maps, knees, [own for _, own in chosen])


def plan_all(
    maps: xr.Dataset, given: Mapping[str, Any], compare: Mapping[str, Mapping[str, Any]] | None
) -> dict[str, Plan]:
    """A plan for each setting, by name. All have the bins of the first."""
    if schema.nside_of(maps) < _LEAST_NSIDE:
        raise LildaskError(f"A forecast needs maps of nside {_LEAST_NSIDE} or more.")
    of_fit = maps.attrs.get("fit_settings", {})
    shared = _DEFAULTS | {key: of_fit[key] for key in ("mask", "index_nside") if key in of_fit}
    shared |= maps.attrs.get("forecast_settings", {})
    shared |= {key: value for key, value in given.items() if value is not None}
    plans = {}
    for name, changes in _checked_comparison(compare).items():
        plans[name] = _plan(maps, shared | dict(changes))
        shared["lmax"] = plans[name].settings["lmax"]
    return plans


def _checked_comparison(compare: Any) -> Mapping[str, Mapping[str, Any]]:
    if compare is None:
        return {"": {}}
    is_table = isinstance(compare, Mapping) and compare
    if not is_table or not all(isinstance(changes, Mapping) for changes in compare.values()):
        raise LildaskError(
            "`compare` names each setting and says what it changes, as in "
            '{"coarse": {"index_nside": 4}, "fine": {"index_nside": 16}}.'
        )
    for key in {key for changes in compare.values() for key in changes} - set(_COMPARABLE):
        raise unknown("setting to compare", key, _COMPARABLE)
    return {str(name): changes for name, changes in compare.items()}


def _plan(maps: xr.Dataset, given: Mapping[str, Any]) -> Plan:
    model = _model(maps, given["model"])
    inputs = [tokenize(array.data) for array in maps.data_vars.values()]
    used = [band.name for band in schema.bands_of(maps) if model.uses(band)]
    maps = maps if len(used) == maps.sizes["channel"] else maps.sel(channel=used)
    maps, nside = schema.chunk_by_patch(maps), schema.nside_of(maps)
    channels = _channels(maps, given["beamed"])
    settings = {
        "r": check_r(given["r"]),
        "seed": check_seed(given["seed"]),
        "marginalize": bool(given["marginalize"]),
        "beamed": channels.beamed,
        "noise_simulations": _whole(given["noise_simulations"], "noise_simulations", 10),
        **_multipoles(given, nside, channels.beam),
    }
    anchor = settings["lmin"] or min(SMALL_SKY_LMIN, settings["lmax"] // 10 * 10) or 2
    edges = bin_edges(anchor, settings["lmax"], settings["bin_width"])
    _check_enough_simulations(settings["noise_simulations"], len(edges) - 1)
    polarized = model.for_polarization()
    bands, reach = schema.bands_of(maps), Bins(nside, settings["lmax"], 1).reach
    design = Design(
        channels,
        bands,
        polarized,
        _cmb_name(polarized),
        settings["r"],
        settings["seed"],
        edges,
        reach,
    )

    weights, mask_identity = _mask(given["mask"], maps)
    fitter, attrs = ArrayFitter.lazily(
        maps, model=model, index_nside=given["index_nside"], mask=given["mask"]
    )
    settings |= {"model": attrs["model"], "index_nside": attrs["settings"]["index_nside"]}
    described = [maps.attrs.get(key) for key in ("bands", "resolution", "fit_settings")]
    of_sky = {key: value for key, value in settings.items() if key != "marginalize"}
    identity = tokenize(inputs, mask_identity, fitter.key, described, of_sky, __version__)
    count = _whole(given["realizations"], "realizations", 1)
    sources = [*maps.attrs.get("sources", ()), *sources_of(given["mask"])]
    return Plan(design, maps, weights, fitter, settings, count, sources, identity)


def _model(maps: xr.Dataset, model: Any) -> Model:
    has_enough = maps.sizes["channel"] >= _CHANNELS_FOR_TEMPERATURE
    usual = "dust-sync" if has_enough else "dust-sync-fixed-temperature"
    return choose_model((maps.attrs.get("model") or usual) if model is None else model)


def _cmb_name(model: Model) -> str:
    for part in model.components:
        if isinstance(part.law, Blackbody) and part.select is None:
            return part.name
    raise LildaskError(
        f'Model {model.name} has no CMB that is fitted in every pixel. Add component("cmb", "cmb").'
    )


def _channels(maps: xr.Dataset, beamed: bool | None) -> Channels:
    lmax = 3 * schema.nside_of(maps) - 1
    if beamed is None:
        smoothed = any(history.is_smoothed for history in histories_of(maps))
        beamed = smoothed or maps.attrs.get("simulation", {}).get("beams", False)
    if any(band.window or band.fwhm is not None for band in schema.bands_of(maps)):
        beams = beam_windows(maps, lmax)
    else:
        beams = np.ones((maps.sizes["channel"], lmax + 1))
    return Channels(beams, noise_shapes(maps, lmax), bool(beamed))


def _multipoles(given: Mapping[str, Any], nside: int, beam: Array) -> dict[str, Any]:
    def end(least: float) -> int:
        return 1 + int(np.logical_and.accumulate(beam[2:] >= least).sum())

    lmin = None if given["lmin"] is None else _whole(given["lmin"], "lmin", 2)
    usual = min(2 * nside, _USUAL_LMAX, end(_USUAL_BEAM))
    lmax = _whole(usual if given["lmax"] is None else given["lmax"], "lmax", 2)
    if lmax > end(_LEAST_BEAM):
        limit = "hold" if end(_LEAST_BEAM) == len(beam) - 1 else "see through their widest beam"
        raise LildaskError(
            f"`lmax` is {lmax}, but these maps of nside {nside} {limit} multipoles only up to "
            f"{end(_LEAST_BEAM)}. Lower it, best to {usual} or less."
        )
    if (lmin or 2) > lmax:
        raise LildaskError(
            f"`lmin` is {lmin}, which is above `lmax`, {lmax} for these maps. Lower `lmin`."
        )
    return {"lmin": lmin, "lmax": lmax, "bin_width": _whole(given["bin_width"], "bin_width", 1)}


def _whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise LildaskError(f"`{name}` must be a whole number from {least} up, not {value!r}.")
    return int(value)


def _check_enough_simulations(count: int, bins: int) -> None:
    """The covariance comes from their pairs, and needs several times more of those than bins."""
    needed = int(np.ceil(0.5 + np.sqrt(0.25 + 10 * bins)))
    if count < needed:
        raise LildaskError(
            f"The covariance of {bins} bins needs {needed} `noise_simulations` or more, not "
            f"{count}. Raise that, or `bin_width`."
        )


def _mask(mask: Any, maps: xr.Dataset) -> tuple[Any, str]:
    """The lazy weights and their identity. A mask that is in memory is checked at once."""
    weights, values = mask_weights(mask, maps), in_memory(mask)
    if values is not None and values.shape == weights.shape:
        Weighting(values, 2, purify=True)
    return weights, weights.name if values is None else tokenize(values)
