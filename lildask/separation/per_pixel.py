"""The per-pixel fit of one block of pixels, and how maps and settings are made ready for it.

A *block* is a dict of arrays over the same pixels, named as the maps' variables are.
"""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Array
from lildask.errors import LildaskError
from lildask.physics.bands import Band
from lildask.physics.model import Model
from lildask.physics.presets import choose_model
from lildask.schema import noise, patches
from lildask.separation.patches import (
    LARGEST_LOCAL_PATCH,
    Layouts,
    kept_pixels,
    read_layouts,
    sources_of,
)
from lildask.settings import FitSettings
from lildask.solver.observations import Chunk
from lildask.solver.patches.cells import Sharing
from lildask.solver.patches.pixels import SharedSolution
from lildask.solver.patches.search import fit_patches
from lildask.solver.problem import Problem, build_problem
from lildask.solver.solve import SKIPPED, Solution, covariance_of, find_regimes, solve
from lildask.sphere.correlation import variance_left

Block = Mapping[str, Any]
SPLITS = ["split_signal", "split_variance"]
# Of the squares of pixels over which smoothed noise is followed.
_SIDES = (1, 2, 4, 8, 16, 32)
COVARIANCE = "covariance"
_COVARIANCE = schema.Variable(
    ("parameter", "other_parameter", "pix"),
    "product of the two parameters' units",
    "covariance of the parameters",
    "covariance",
)


@dataclass(frozen=True)
class BlockFitter:
    """All that a task needs to fit a block: plain data, and the same in every process."""

    problem: Problem
    sharing: Sharing | None
    partitions: list[int | str]  # the pixels in each patch, or the name of a label map
    rows: dict[str, list[str]]  # the variables along the first axis of the solution's fields
    variables: dict[str, schema.Variable]
    reads: list[str]  # the maps' variables that a block holds
    fixed: list[str]
    identity: str
    sources: Sequence[str] = ()  # the names of the modes of the shared errors

    def __dask_tokenize__(self) -> str:
        # This is how a resumed run knows that it is the same run.
        return self.identity

    def __reduce__(self) -> tuple[Any, ...]:
        # One string, made and read once, in place of a hundred small arrays with every task.
        return _unpickle_fitter, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps([getattr(self, field.name) for field in fields(self)])

    def __repr__(self) -> str:
        return "<block fitter>"

    @property
    def coords(self) -> dict[str, xr.Variable]:
        """Those of the covariance, if it is kept. Q and U are ``cmb_Q`` and ``cmb_U``."""
        if COVARIANCE not in self.variables:
            return {}
        tables = self.problem.tables
        endings = [f"_{stokes}" for stokes in schema.STOKES] if tables.stokes_count > 1 else [""]
        names = [name + ending for name in self.rows["amplitudes"] for ending in endings]
        names += compress(self.rows["indices"], tables.is_free)
        return {dim: xr.Variable(dim, np.array(names, object)) for dim in _COVARIANCE.dims[:2]}

    def local_patch(self, nside: int) -> int | None:
        """The pixels that a chunk needs to hold every patch whole, or None if none can."""
        most = min(nside**2, LARGEST_LOCAL_PATCH)
        sizes = [size if isinstance(size, int) else most + 1 for size in self.partitions]
        return max(sizes, default=1) if max(sizes, default=1) <= most else None

    def skies(self, block: Block) -> list[Chunk]:
        """The solver's input for the whole data, and then for each half."""
        variance, covariance = block["variance"], block.get("qu_covariance")
        fixed = [block[name] for name in self.fixed]
        skies = [as_chunk(block["signal"], variance, covariance, fixed)]
        for half, half_variance in zip(*(block.get(name, ()) for name in SPLITS), strict=True):
            scaled = _covariance_of_half(covariance, variance, half_variance)
            skies.append(as_chunk(half, half_variance, scaled, fixed))
        return skies

    def labels(self, block: Block, first: int) -> Array:
        """Each partition's labels in a block that starts at pixel `first`."""
        pixels = np.arange(first, first + block["signal"].shape[-1])
        return np.array([block[p] if isinstance(p, str) else pixels // p for p in self.partitions])

    def keep(self, block: Block) -> Array | None:
        """The pixels that are fitted: those in the mask that have all their labels."""
        terms = [block[p] != patches.NO_LABEL for p in self.partitions if isinstance(p, str)]
        if patches.MASK_NAME in block:
            terms.append(block[patches.MASK_NAME])
        return np.all(terms, axis=0) if terms else None

    def fit(self, block: Block) -> dict[str, Array]:
        """The variables of the fit of a block that holds its patches whole."""
        skies, keep = self.skies(block), self.keep(block)
        if self.sharing is None:
            return self._named([_fit_alone(self.problem, sky, keep) for sky in skies], {})
        labels = self.labels(block, 0)
        return self.named_shared([fit_patches(self.sharing, sky, labels, keep) for sky in skies])

    def named_shared(self, found: Sequence[SharedSolution]) -> dict[str, Array]:
        """The variables, from the fits of `skies` with shared indices."""
        _, regimes, amplitude_modes, index_modes, freedom = found[0]
        shared = compress(self.rows["indices"], self.problem.shared)
        added = {patches.FAINT_NAME: regimes * (regimes != SKIPPED)}
        added.update(zip(map(patches.freedom_name, shared), freedom, strict=False))
        for (index, mode), error in index_modes.items():
            added[patches.error_name(self.rows["indices"][index], self.sources[mode])] = error
        for source, errors in zip(self.sources, amplitude_modes, strict=True):
            for name, error in by_component(self.rows["amplitudes"], errors).items():
                added[patches.error_name(name, source)] = error
        return self._named([own.solution for own in found], added)

    def _named(self, solutions: Sequence[Solution], added: Block) -> dict[str, Array]:
        arrays, *halves = map(self._label, solutions)
        for name in self.rows["amplitudes"] if halves else ():
            arrays |= _combine_halves(name, *halves)
        if COVARIANCE in self.variables:
            arrays[COVARIANCE] = covariance_of(self.problem, solutions[0])
        # A copy lets go of the larger array that it is a row of.
        return {
            name: arrays[name] if name in arrays else added[name].copy() for name in self.variables
        }

    def _label(self, solution: Solution) -> dict[str, Array]:
        arrays = {name: getattr(solution, name) for name in ("chi2", "dof", "iterations", "flags")}
        for part, names in self.rows.items():
            arrays |= by_component(names, getattr(solution, part))
        return arrays


@lru_cache(maxsize=8)
def _unpickle_fitter(pickled: bytes) -> BlockFitter:
    return BlockFitter(*pickle.loads(pickled))


def as_chunk(signal: Any, variance: Any, covariance: Any, fixed: Sequence[Any] = ()) -> Chunk:
    """The solver's input, from arrays shaped as the maps' variables are."""
    count = signal.shape[-1]
    if covariance is None:
        covariance = np.zeros((signal.shape[-2] * (signal.ndim == 3), count), dtype=np.float32)
    arrays = signal, variance, covariance, fixed
    return Chunk(*(np.ascontiguousarray(a, dtype=np.float32).reshape(-1, count) for a in arrays))


def by_component(names: list[str], rows: Array) -> dict[str, Array]:
    """Each name's map, which is of Q and U if there are two rows for each."""
    shape = (len(names), 2, -1) if len(rows) > len(names) else rows.shape
    return dict(zip(names, rows.reshape(shape), strict=True))


def names_of_rows(model: Model, problem: Problem) -> dict[str, list[str]]:
    """For each field of a `Solution` that has rows, the variables that they become."""
    amplitudes = [c.name for c in model.components]
    indices = [f"{c.name}_{p.name}" for c in model.components for p in c.varying]
    return {
        "amplitudes": amplitudes,
        "indices": indices,
        "amplitude_sigmas": [f"{name}_sigma" for name in amplitudes],
        "index_sigmas": [f"{name}_sigma" for name in indices],
        "delta_chi2": [f"{amplitudes[k]}_delta_chi2" for k in problem.choices.selected],
    }


def share(
    model: Model,
    problem: Problem,
    layouts: Mapping[str, int | str],
    nside: int,
    departures: patches.Departures | None = None,
) -> tuple[Sharing | None, list[int | str]]:
    """How the solver is to share the indices that have `layouts`, and `BlockFitter.partitions`."""
    if not layouts:
        return None, []
    distinct = list(dict.fromkeys(layouts.values()))
    names = names_of_rows(model, problem)["indices"]
    partitions = np.array([distinct.index(layouts[name]) for name in names if name in layouts])
    owners = problem.tables.owner[problem.shared]
    rules = np.zeros((len(problem.rules), len(distinct)), dtype=bool)
    for follows, rule in zip(rules, problem.rules, strict=True):
        follows[partitions[owners == rule.component]] = True
    # Where one set of patches serves every index, it decides every rule.
    if len(distinct) == 1 and len(layouts) == len(patches.free_indices(model)):
        rules[:] = True
    sizes: list[int | str] = [
        layout if isinstance(layout, str) else nside**2 // layout**2 if layout else 12 * nside**2
        for layout in distinct
    ]
    if departures is None:
        return Sharing(problem, partitions, rules), sizes
    sharing = Sharing(problem, partitions, np.pad(rules, [(0, 0), (0, 2)]), departs=True)
    coarser = departures["patch_nside"], departures["region_nside"]
    return sharing, [*sizes, *((nside // own) ** 2 for own in coarser)]


def _fit_alone(problem: Problem, sky: Chunk, keep: Array | None) -> Solution:
    regimes = None
    if keep is not None:
        with np.errstate(all="ignore"):
            regimes = np.where(keep, find_regimes(problem, sky), np.uint8(SKIPPED))
    by_stokes = (problem.tables.stokes_count, -1, sky.signal.shape[-1])
    data = sky.signal.reshape(by_stokes), sky.variance.reshape(by_stokes), sky.covariance
    return solve(problem, *data, sky.fixed, regimes=regimes)


def _covariance_of_half(covariance: Any, variance: Any, half_variance: Any) -> Any:
    """A half is taken to have the same correlation of Q and U as the whole."""
    if covariance is None:
        return None
    with np.errstate(all="ignore"):
        return covariance * np.sqrt((half_variance / variance).prod(axis=0))


def _combine_halves(name: str, first: Block, second: Block) -> dict[str, Array]:
    sigmas = np.array([first[f"{name}_sigma"], second[f"{name}_sigma"]])
    total = first[name] + second[name]
    # A half that leaves a component out holds it at exactly zero, with no scatter.
    sigma = np.hypot(*np.nan_to_num(sigmas)) / 2
    sigma[np.isnan(sigmas).all(axis=0) | np.isnan(total)] = np.nan
    return {
        f"{name}_half_sum": total / 2,
        f"{name}_half_difference": (first[name] - second[name]) / 2,
        f"{name}_half_sigma": sigma,
    }


class Prepared(NamedTuple):
    fitter: BlockFitter
    inputs: dict[str, Any]  # dask arrays with the same chunks, named as in a block
    attrs: dict[str, Any]


def prepare(maps: xr.Dataset, settings: FitSettings) -> Prepared:
    """Check `settings` against the maps, and open what they name."""
    chosen, bands, model = _model_for(maps, settings)
    layouts, mask = read_layouts(settings.index_nside, model, maps), settings.mask
    problem = _problem(maps, model, bands, settings, list(layouts.of_index))
    kept_mask = None if mask is None else patches.KeptMap(patches.MASK_NAME)
    recorded = _recorded(maps, settings, problem, index_nside=layouts.setting, mask=kept_mask)
    attrs = schema.fit_attrs(maps, chosen, bands, recorded, layouts.sources + sources_of(mask))

    fitter = _pixel_fitter(maps, model, problem, attrs)
    nside, sources = attrs["nside"], patches.error_sources(layouts.of_index, layouts.departures)
    added = _sharing_variables(model, problem, layouts, nside)
    if layouts.departures:
        attrs[patches.DEPARTURES] = layouts.departures
    kept = [*layouts.label_maps, *(kept_mask or {}).values()]
    if clashes := fitter.variables.keys() & {*added, *kept}:
        raise LildaskError(
            f"Two variables of the fit would be called {min(clashes)!r}. Rename a component."
        )
    sharing, partitions = share(model, problem, layouts.of_index, nside, layouts.departures)
    sharing = sharing and replace(sharing, redundancy=_redundancy(maps, bands))
    variables = fitter.variables | added
    fitter = replace(
        fitter, sharing=sharing, partitions=partitions, variables=variables, sources=list(sources)
    )

    at_least = fitter.local_patch(nside) or schema.default_chunk(nside)
    chunked = solver_inputs(maps[fitter.reads], bands, at_least)
    inputs = {str(name): array.data for name, array in chunked.items()}
    for name, labels in layouts.label_maps.items():
        inputs[name] = labels.rechunk(inputs["signal"].chunksize[-1])
    if mask is not None:
        inputs[patches.MASK_NAME] = kept_pixels(mask, chunked)
    return Prepared(fitter, inputs, attrs)


def _sharing_variables(
    model: Model, problem: Problem, layouts: Layouts, nside: int
) -> dict[str, schema.Variable]:
    """The variables that a fit has only because it shares indices."""
    sources = patches.error_sources(layouts.of_index, layouts.departures)
    common = {source: layout for source, layout in sources.items() if layout != nside}
    added = patches.error_variables(model, layouts.of_index, common)
    if layouts.of_index and problem.rules:
        added[patches.FAINT_NAME] = patches.FAINT
    return added | patches.freedom_variables(layouts.of_index if layouts.departures else ())


def prepare_block(block: xr.Dataset, settings: FitSettings) -> tuple[BlockFitter, dict[str, Any]]:
    """`prepare` for pixels that have no place on the sky: the fitter, and the fit's attributes."""
    chosen, bands, model = _model_for(block, settings)
    problem = _problem(block, model, bands, settings, [])
    attrs = schema.recipe_attrs(chosen, bands, _recorded(block, settings, problem))
    return _pixel_fitter(block, model, problem, attrs), attrs


def _model_for(maps: xr.Dataset, settings: FitSettings) -> tuple[Model, list[Band], Model]:
    """The model as it is recorded, the bands that it uses, and the model as it is fitted."""
    chosen = choose_model(settings.model, settings.select)
    bands = [band for band in schema.bands_of(maps) if chosen.uses(band)]
    return chosen, bands, chosen.for_polarization() if "stokes" in maps.dims else chosen


def _problem(
    maps: xr.Dataset, model: Model, bands: list[Band], settings: FitSettings, shared: list[str]
) -> Problem:
    return build_problem(
        model,
        bands,
        stokes_count=maps.sizes.get("stokes", 1),
        select=settings.select is not False,
        method=settings.method,
        engine=settings.engine,
        shared=shared,
        covariance=settings.covariance,
    )


def _recorded(
    maps: xr.Dataset, settings: FitSettings, problem: Problem, **opened: Any
) -> dict[str, Any]:
    # A threshold is kept in the model, and a beam in the bands.
    return settings.recorded(
        select=settings.select is not False,
        engine=problem.engine,
        splits=settings.splits and all(name in maps for name in SPLITS),
        fwhm=None,
        **opened,
    )


def _pixel_fitter(
    maps: xr.Dataset, model: Model, problem: Problem, attrs: dict[str, Any]
) -> BlockFitter:
    """The fitter in which no index is shared."""
    settings, fixed = attrs["settings"], fixed_maps(model, maps)
    reads = ["signal", "variance", *fixed]
    if settings["splits"]:
        reads += SPLITS
    if "stokes" in maps.dims and "qu_covariance" in maps:
        reads.append("qu_covariance")
    variables = schema.fit_variables(model, select=settings["select"], splits=settings["splits"])
    if problem.choices.keeps_covariance:
        if clashes := variables.keys() & {COVARIANCE, *_COVARIANCE.dims}:
            raise LildaskError(
                f"A fit with its covariance needs the name {min(clashes)!r}. Rename that component."
            )
        variables[COVARIANCE] = _COVARIANCE
    return BlockFitter(
        problem=problem,
        sharing=None,
        partitions=[],
        rows=names_of_rows(model, problem),
        variables=variables,
        reads=reads,
        fixed=fixed,
        identity=schema.fit_identity(attrs) + repr(maps.attrs.get(noise.KEY)),
    )


def _redundancy(maps: xr.Dataset, bands: Sequence[Band]) -> tuple[float, ...]:
    """`Sharing.redundancy`, of the channel that `rebeam` has smoothed most."""
    known = dict(zip(noise.channel_names(maps), noise.histories_of(maps), strict=True))
    spectra = {own.spectrum for band in bands if (own := known[band.name]).is_smoothed} - {None}
    nside = schema.nside_of(maps)

    def factor(spectrum: Any, side: int) -> float:
        return side**2 * variance_left(spectrum, nside // side) / variance_left(spectrum, nside)

    if not spectra or nside == 1:
        return (1.0,)
    most = max(spectra, key=lambda spectrum: factor(spectrum, 2))
    return tuple(max(factor(most, side), 1.0) for side in _SIDES if side <= nside)


def fixed_maps(model: Model, maps: xr.Dataset) -> list[str]:
    """The variables of `maps` that hold the indices which `model` reads from maps."""
    names = [
        schema.fixed_map_name(c.name, p.name)
        for c in model.components
        for p in c.varying
        if p.from_map
    ]
    for name in names:
        if name not in maps or {*maps[name].dims} != {*schema.pixel_dims(maps)}:
            raise LildaskError(
                f"The model fixes a parameter to a map, so the maps need a variable {name!r} "
                f'along pix: maps.assign({name}=("pix", values)), in NESTED order.'
            )
    return names


def solver_inputs(maps: xr.Dataset, bands: Sequence[Band], at_least: int = 1) -> xr.Dataset:
    """The channels of `bands`, in the solver's order of axes, in chunks of `at_least` pixels."""
    chunked, names = schema.chunk_by_patch(maps, at_least=at_least), [band.name for band in bands]
    if names != list(maps["channel"].values):
        chunked = schema.chunk_by_patch(chunked.sel(channel=names), at_least=at_least)
    return chunked.transpose(*schema.NOT_PIXELS, "pix", missing_dims="ignore")
