"""A forecast or a measurement as a lazy Dataset. One task sets it up, and each sky is a task."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array, Floats
from lildask._version import __version__
from lildask.compute import workers
from lildask.compute.graph import Graph, Key
from lildask.errors import LildaskError
from lildask.forecasting.likelihood import R_GRID, calibrate, measure
from lildask.forecasting.pipeline import Design, Forecast, Measurement, Pipeline, Simulation
from lildask.forecasting.settings import LEAST_SIMULATIONS, MOST_SIMULATIONS, ForecastSettings
from lildask.inputs.arrays import as_signal
from lildask.inputs.maps import open_maps
from lildask.inputs.masks import in_memory, mask_weights
from lildask.schema.noise import knees_of
from lildask.separation.arrays import ArrayFitter
from lildask.separation.patches import sources_of
from lildask.separation.per_pixel import BlockFitter, prepare
from lildask.sphere.coupling import Weighting

_POWER = "K_CMB^2"
_BINS = ("ell",)
#: Each variable's dimensions, unit and meaning.
_Rows = dict[str, tuple[tuple[str, ...], str, str]]
_OF_BOTH: _Rows = {
    "bb_lensing": (_BINS, _POWER, "BB of lensing"),
    "bb_tensor": (_BINS, _POWER, "BB of tensors with r = 1"),
    "bb_noise_bias": (_BINS, _POWER, "BB that is subtracted as noise"),
    "bb_sigma": (_BINS, _POWER, "standard deviation of BB"),
    "r_weight": (_BINS, "K_CMB^-2", "r is the sum of these times BB less noise and lensing"),
    "sky_fraction": ((), "1", "share of the modes that the mask keeps"),
}
_OF_A_SKY: _Rows = {
    "r": ((), "1", "estimate of r"),
    "r_sigma": ((), "1", "standard deviation of r"),
    "bb": (_BINS, _POWER, "BB of the fitted CMB"),
}
_OF_A_REALIZATION: _Rows = _OF_A_SKY | {
    "bb_noise": (_BINS, _POWER, "BB of the noise, through the fit's weights"),
    "bb_foreground": (_BINS, _POWER, "BB of the Galaxy, through the fit's weights"),
}
_OF_A_FORECAST: _Rows = _OF_BOTH | {
    "bb_systematic": (_BINS, _POWER, "BB of the foreground that does not average away"),
    "r_shared_error": ((), "1", "error of r that all realizations share"),
}
_OF_A_MEASUREMENT: _Rows = {
    **_OF_A_SKY,
    "r_upper": ((), "1", "upper limit on r at 95%"),
    "posterior": (("r_grid",), "1", "posterior density of r, for a level prior from 0"),
    **_OF_BOTH,
    "bb_covariance": (("ell", "other_ell"), "K_CMB^4", "covariance of BB"),
    "bb_foreground": (_BINS, _POWER, "BB of the foreground that is marginalized"),
    "leftover_excess": ((), "1", "power of the residuals at low ℓ, over what noise gives"),
    "leftover_significance": ((), "1", "significance of that excess, in Gaussian σ"),
    "noise_level": ((), "1", "power of the residuals at high ℓ, over that of the stated noise"),
}
_OF_FORECASTS_ALONE = ("r", "galaxy", "beamed", "gain_error", "angle_error")
_NOISE = ("variance", "qu_covariance")
_HALVES = ("split_signal", "split_variance")
# A mask in memory is checked in the call itself, if that is quick.
_CHECKED_AT_ONCE = 12 * 256**2
# One task's peak memory, over the size of the maps that it takes.
_MEMORY = 8


class Run:
    """One setting, on the channels that its model uses: what its `Pipeline` is made from."""

    def __init__(self, maps: xr.Dataset, settings: ForecastSettings, names: Sequence[str]) -> None:
        """`names` are the variables of `maps` that it reads, if they are there."""
        self.settings, names = settings, [name for name in names if name in maps]
        # Before they are chunked, which gives arrays in memory a new name each time.
        inputs = {name: tokenize(maps[name].data) for name in names}
        used = [band.name for band in schema.bands_of(maps) if settings.model.uses(band)]
        maps = maps if len(used) == maps.sizes["channel"] else maps.sel(channel=used)
        maps = schema.chunk_by_patch(maps).transpose(..., "stokes", "channel", "pix")
        self.arrays = {name: maps[name].data for name in names}
        self.design = settings.design(maps)

        mask: Any = settings.fit.mask
        self.mask, values = mask_weights(mask, maps), in_memory(mask)
        if values is not None and values.shape == self.mask.shape <= (_CHECKED_AT_ONCE,):
            Weighting(values, 2, purify=True)
        self.fitter, self.constants, attrs = _fitter(maps, settings)
        self.sources = [*attrs["sources"], *sources_of(mask), *settings.files]
        self.recorded = settings.recorded() | {"model": attrs["model"]}
        self.recorded |= {name: attrs["settings"][name] for name in ("method", "index_nside")}
        # Settings that differ in these alone share their pipeline and their simulations.
        later = "marginalize", "noise_simulations", "gain_error", "angle_error"
        self.token = tokenize(
            inputs,
            self.mask.name if values is None else values,
            self.fitter or repr(attrs["model"]),
            self.constants,
            repr([maps.attrs.get(key) for key in ("bands", "resolution")]),
            settings.recorded(without=later),
            settings.pixels,
            __version__,
        )

    def set_up(self, graph: Graph, kind: Callable[..., Pipeline]) -> Key:
        """The task that makes its pipeline, of that `kind`."""
        task = partial(_set_up, kind, self.design, self.fitter, [*self.constants], [*self.arrays])
        wholes = [
            [graph.whole(own) for own in part.values()] for part in (self.constants, self.arrays)
        ]
        return graph.add("set-up", task, *wholes, graph.whole(self.mask), token=self.token)

    def coordinates(self) -> dict[str, xr.Variable]:
        low, high = self.design.edges[:-1], self.design.edges[1:] - 1
        return {
            "ell": _labelled(_BINS, (low + high) / 2, "1", "middle of the bin"),
            "ell_low": _labelled(_BINS, low, "1", "first multipole of the bin"),
            "ell_high": _labelled(_BINS, high, "1", "last multipole of the bin"),
        }

    @property
    def memory(self) -> float:
        return _MEMORY * sum(array.nbytes for array in self.arrays.values())


def _fitter(
    maps: xr.Dataset, settings: ForecastSettings
) -> tuple[BlockFitter | None, dict[str, Any], dict[str, Any]]:
    """The fitter of pixels if there is one, its lazy constants, and a fit's attributes."""
    own = replace(settings.fit, mask=None, splits=False, covariance=False)
    if settings.by_scale:
        bands = schema.bands_of(maps)
        return None, {}, schema.fit_attrs(maps, settings.model, bands, own.recorded(), [])
    fitter, lazy, attrs = prepare(maps, own)
    return fitter, {name: lazy[name] for name in lazy if name not in schema.MAPS}, attrs


def lazy_forecast(
    maps: xr.Dataset, settings: Mapping[str, ForecastSettings], *, compared: bool
) -> xr.Dataset:
    """With a dimension ``setting`` if they are `compared`, and otherwise of the only one."""
    runs = {name: Run(maps, own, _read_by_forecast(own)) for name, own in settings.items()}
    first = next(iter(runs.values()))
    count = first.settings.realizations
    token = tokenize([(run.token, run.recorded) for run in runs.values()], compared)
    graph = Graph(tokenize(token, count))
    results = [_add_forecast(graph, run) for run in runs.values()]
    coords = first.coordinates() | {"realization": _numbered(count, "number of the sky")}
    leading = ("setting",) if compared else ()
    if compared:
        coords["setting"] = schema.labels("setting", list(runs), "setting")
    sources: dict[str, tuple[tuple[str, ...], Any]] = {}
    for name in _OF_A_REALIZATION:
        sources[name] = (*leading, "realization"), [each for _, each in results]
    for name in _OF_A_FORECAST:
        sources[name] = leading, [shared for shared, _ in results]
    with workers.whole_maps("A forecast", max(run.memory for run in runs.values())):
        variables = _variables(
            graph,
            token,
            _OF_A_REALIZATION | _OF_A_FORECAST,
            {name: (dims, keys if compared else keys[0]) for name, (dims, keys) in sources.items()},
            {name: own.size for name, own in coords.items()},
        )
    true = np.array([run.settings.r for run in runs.values()])
    variables["r_true"] = _labelled(leading, true if compared else true[0], "1", "r of the CMB")
    recorded = {name: run.recorded for name, run in runs.items()} if compared else first.recorded
    return xr.Dataset(variables, coords, _attrs("forecast", maps, [*runs.values()], recorded))


def _read_by_forecast(settings: ForecastSettings) -> list[str]:
    galaxy = [settings.galaxy] if settings.galaxy else ["signal", "true_foreground", "true_cmb"]
    return [*_NOISE, *galaxy]


def _add_forecast(graph: Graph, run: Run) -> tuple[Key, list[Key]]:
    """The keys of what the realizations share, and of each. Their results are dicts."""
    settings, token = run.settings, tokenize(run.token, run.recorded)
    pipeline = run.set_up(
        graph, partial(Forecast, galaxy=settings.galaxy, beamed=bool(settings.beamed))
    )
    simulations = [
        graph.add("noise-simulation", partial(_simulate, k), pipeline, token=run.token, index=k)
        for k in range(settings.noise_simulations)
    ]
    task = partial(calibrate, marginalize=settings.marginalize)
    shared = graph.add("calibrate", task, pipeline, simulations, token=token)
    # A cluster would run the realizations first, and so could store none until the end, if they
    # did not wait for this.
    ready = graph.add("simulated", len, simulations, token=tokenize(run.token, len(simulations)))
    errors = settings.gain_error, np.radians(settings.angle_error / 60)
    of_skies, each = tokenize(ready, errors), []
    for k in range(settings.realizations):
        realize = partial(_realize, k, *errors)
        sky = graph.add("realization", realize, pipeline, ready, token=of_skies, index=k)
        each.append(graph.add("estimate-r", _estimate, sky, shared, token=token, index=k))
    return shared, each


def lazy_measurement(maps: xr.Dataset, settings: ForecastSettings, noise_maps: Any) -> xr.Dataset:
    """Its ``simulations`` are a variable, so that a store keeps each one as it ends."""
    if settings.by_scale:
        raise LildaskError(
            "measure_r simulates about the Galaxy that a fit in pixels finds, so it cannot use the "
            f"run file's method {settings.fit.method!r}."
        )
    noises, paths = ({}, []) if noise_maps is None else _open_noise(noise_maps, maps, settings)
    has_halves = settings.fit.splits and not noises and all(name in maps for name in _HALVES)
    if noises:
        settings = replace(settings, noise_simulations=len(noises))
    run = Run(maps, settings, ["signal", *_NOISE, *(_HALVES if has_halves else ())])
    run.sources += paths
    recorded = {name: own for name, own in run.recorded.items() if name not in _OF_FORECASTS_ALONE}
    recorded["noise_from"] = "noise maps" if noises else "halves" if has_halves else "simulations"
    count = settings.noise_simulations

    graph = Graph(tokenize(run.token, count, list(noises)))
    pipeline, keys = run.set_up(graph, Measurement), []
    for k, noise in enumerate(noises.values() or [None] * count):
        given = [] if noise is None else [graph.whole(noise)]
        keys.append(graph.add("noise-simulation", partial(_simulate_packed, k), pipeline, *given))
    size = sum(map(math.prod, Simulation.shapes(run.design)))
    with workers.whole_maps("Measuring r", run.memory):
        simulations = graph.array(f"simulations-{graph.token}", [keys], (size, count), np.float32)

    graph = Graph(tokenize(graph.token, recorded))
    task = partial(_measure, settings.marginalize)
    found = graph.add("measure-r", task, pipeline, graph.chunks_of(simulations))
    coords = run.coordinates() | {"realization": _numbered(count, "number of the simulation")}
    coords["other_ell"] = _labelled(["other_ell"], coords["ell"].values, "1", "middle of the bin")
    coords["r_grid"] = _labelled(["r_grid"], R_GRID, "1", "r")
    sizes = {name: own.size for name, own in coords.items()}
    sources = dict.fromkeys(_OF_A_MEASUREMENT, ((), found))
    variables = _variables(graph, graph.token, _OF_A_MEASUREMENT, sources, sizes)
    meaning = "what each noise simulation tells, kept so that a run can be resumed"
    variables["simulations"] = _labelled(["entry", "realization"], simulations, "1", meaning)
    return xr.Dataset(variables, coords, _attrs("measurement", maps, [run], recorded))


def _open_noise(
    given: Any, maps: xr.Dataset, settings: ForecastSettings
) -> tuple[dict[str, Any], list[str]]:
    """Lazy arrays of the channels that are used, by their tokens; and the files behind them."""
    if "realization" in getattr(given, "dims", ()):
        given = [given.isel(realization=k, drop=True) for k in range(given.sizes["realization"])]
    is_stack = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 4
    if not is_stack or not LEAST_SIMULATIONS <= len(given) <= MOST_SIMULATIONS:
        raise LildaskError(
            f"`noise_maps` must hold {LEAST_SIMULATIONS} to {MOST_SIMULATIONS:,} draws of the "
            "noise, each with Q and U of every channel: a list of maps or of their stores, or an "
            "array with a first dimension `realization`."
        )
    bands, arrays, paths = schema.bands_of(maps), {}, []
    used = [position for position, band in enumerate(bands) if settings.model.uses(band)]
    for own in given:
        opened = open_maps(own, stokes="QU") if isinstance(own, str | os.PathLike) else own
        if isinstance(opened, xr.Dataset):
            schema.require_kind(opened, "maps", ("signal",))
            paths += schema.derived_attrs("maps", 1, maps, opened)["sources"]
            opened = opened["signal"]
        array = as_signal(opened, bands, True, "noise_maps")
        if array.shape[-1] != maps.sizes["pix"]:
            raise LildaskError(f"`noise_maps` must have the maps' nside, {schema.nside_of(maps)}.")
        arrays[tokenize(opened)] = array if len(used) == len(bands) else array[:, used]
    if len(arrays) < len(given):
        raise LildaskError(
            "`noise_maps` holds the same maps twice. Each must be a draw of its own."
        )
    return arrays, paths


def _variables(
    graph: Graph,
    token: str,
    rows: _Rows,
    sources: Mapping[str, tuple[tuple[str, ...], Any]],
    sizes: Mapping[str, int],
) -> dict[str, xr.Variable]:
    """Each source is some dimensions, and keys of dicts in a level of lists for each of those."""
    wanted: dict[str, tuple[tuple[str, ...], Any]] = {}
    for name, (dims, keys) in sources.items():
        own = rows[name][0]
        take = partial(_entry, name, (*(1 for _ in dims), *(sizes[dim] for dim in own)))
        wanted[name] = (
            (*dims, *own),
            _picked(graph, f"{token}{len(wanted):x}", take, keys, len(own)),
        )
    variables = {}
    for name, (dims, keys) in wanted.items():
        # A store knows by this ending that more realizations leave the first ones as they are.
        ending = f"-of-{sizes['realization']}" if "realization" in dims else ""
        label = f"{name.replace('_', '-')}-{token}{ending}"
        array = graph.array(label, keys, [sizes[dim] for dim in dims], float)
        variables[name] = _labelled(dims, array, *rows[name][1:])
    return variables


def _picked(graph: Graph, token: str, take: Callable[..., Any], keys: Any, depth: int) -> Any:
    """`keys` with `take` applied, each within `depth` more lists."""
    if isinstance(keys, list):
        return [_picked(graph, token, take, own, depth) for own in keys]
    found: Any = graph.add("pick", take, keys, token=f"{token}{keys[0][-32:]}", index=keys[1])
    for _ in range(depth):
        found = [found]
    return found


def _attrs(kind: str, maps: xr.Dataset, runs: Sequence[Run], settings: Any) -> dict[str, Any]:
    return {
        **{
            key: maps.attrs[key]
            for key in ("bands", "frame", "inputs", "run_file")
            if key in maps.attrs
        },
        "kind": kind,
        "format_version": schema.FORMAT_VERSION,
        "lildask_version": __version__,
        "sources": sorted({path for run in runs for path in run.sources}),
        "settings": settings,
        "maps_nside": schema.nside_of(maps),
        "knees": [list(pair or (0.0, 0.0)) for pair in knees_of(maps)],
    }


def _labelled(dims: Sequence[str], values: Any, unit: str, meaning: str) -> xr.Variable:
    return xr.Variable(dims, values, {"units": unit, "long_name": meaning})


def _numbered(count: int, meaning: str) -> xr.Variable:
    return _labelled(["realization"], np.arange(count), "1", meaning)


def _set_up(
    kind: Callable[..., Pipeline],
    design: Design,
    fitter: BlockFitter | None,
    constant_names: list[str],
    names: list[str],
    constants: list[Array],
    arrays: list[Array],
    mask: Array,
) -> Pipeline:
    fixed = dict(zip(constant_names, constants, strict=True))
    of_arrays = fitter and ArrayFitter(fitter, list(range(len(design.bands))), fixed)
    return kind(design, of_arrays, dict(zip(names, arrays, strict=True)), mask)


def _simulate(number: int, pipeline: Pipeline) -> Simulation:
    return pipeline.simulation(number)


def _simulate_packed(number: int, pipeline: Pipeline, given: Array | None = None) -> Array:
    return pipeline.simulation(number, given).packed()


def _realize(number: int, gain: Floats, angle: Floats, pipeline: Pipeline, _ready: int) -> Floats:
    return pipeline.realization(number, gain, angle)


def _estimate(powers: Floats, shared: Mapping[str, Any]) -> dict[str, Any]:
    bb, noise, foreground = powers
    r = shared["r_weight"] @ (bb - shared["bb_noise_bias"] - shared["bb_lensing"])
    found = {"bb": bb, "bb_noise": noise, "bb_foreground": foreground}
    return found | {"r": r, "r_sigma": shared["r_sigma"]}


def _measure(marginalize: bool, pipeline: Measurement, columns: list[Array]) -> dict[str, Any]:
    each = [Simulation.unpacked(column, pipeline.design) for column in columns]
    return measure(pipeline, each, marginalize)


def _entry(name: str, shape: tuple[int, ...], found: Mapping[str, Any]) -> Floats:
    return np.reshape(found[name], shape)
