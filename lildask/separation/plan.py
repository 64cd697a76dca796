"""What a task needs to fit a block of pixels, and how its results are named.

A *block* is a dict of arrays over the same pixels, named as the maps' variables are.
"""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np

from lildask import schema
from lildask._typing import Array
from lildask.physics.model import Model
from lildask.schema import patches
from lildask.solver.observations import Chunk
from lildask.solver.patches.cells import Sharing
from lildask.solver.patches.pixels import SharedSolution
from lildask.solver.patches.search import fit_patches
from lildask.solver.problem import Problem
from lildask.solver.solve import SKIPPED, Solution, find_regimes, solve

Block = Mapping[str, Any]
SPLITS = ["split_signal", "split_variance"]
# Patches up to this size are fitted within one chunk.
_LARGEST_LOCAL_PATCH = 4**9


@dataclass(frozen=True)
class Plan:
    """Plain data, and the same in every process."""

    problem: Problem
    sharing: Sharing | None
    partitions: list[int | str]  # the pixels in each patch, or the name of a label map
    rows: dict[str, list[str]]  # the variables along the first axis of the solution's fields
    variables: dict[str, schema.Variable]
    fixed: list[str]
    identity: str

    def __dask_tokenize__(self) -> str:
        # This is how a resumed run knows that it is the same run.
        return self.identity

    def __reduce__(self) -> tuple[Any, ...]:
        # One string, made and read once, in place of a hundred small arrays with every task.
        return _unpickle_plan, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps([getattr(self, field.name) for field in fields(self)])

    def __repr__(self) -> str:
        return "<fit plan>"

    def local_patch(self, nside: int) -> int | None:
        """The pixels that a chunk needs to hold every patch whole, or None if none can."""
        most = min(nside**2, _LARGEST_LOCAL_PATCH)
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
        terms += [block[patches.MASK_NAME]] if patches.MASK_NAME in block else []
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
        _, regimes, amplitude_modes, index_modes = found[0]
        shared = list(compress(self.rows["indices"], self.problem.shared))
        added = {patches.FAINT_NAME: regimes * (regimes != SKIPPED)}
        for (index, mode), error in index_modes.items():
            added[patches.error_name(self.rows["indices"][index], shared[mode])] = error
        for source, errors in zip(shared, amplitude_modes, strict=True):
            for name, error in by_component(self.rows["amplitudes"], errors).items():
                added[patches.error_name(name, source)] = error
        return self._named([own.solution for own in found], added)

    def _named(self, solutions: Sequence[Solution], added: Block) -> dict[str, Array]:
        arrays, *halves = map(self._label, solutions)
        for name in self.rows["amplitudes"] if halves else ():
            arrays |= _combine_halves(name, *halves)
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
def _unpickle_plan(pickled: bytes) -> Plan:
    return Plan(*pickle.loads(pickled))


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
    model: Model, problem: Problem, layouts: Mapping[str, int | str], nside: int
) -> tuple[Sharing | None, list[int | str]]:
    """How the solver is to share the indices that have `layouts`, and `Plan.partitions`."""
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
    rules |= len(distinct) == 1 and len(layouts) == len(patches.free_indices(model))
    sizes: list[int | str] = [
        layout if isinstance(layout, str) else nside**2 // layout**2 if layout else 12 * nside**2
        for layout in distinct
    ]
    return Sharing(problem, partitions, rules), sizes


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
