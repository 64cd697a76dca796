"""One chunk of every variable, averaged over larger pixels. Plain arrays."""

from dataclasses import dataclass
from math import prod

import numpy as np

from lildask._typing import Array
from lildask.flags import Flag
from lildask.resolution.degrade.children import on_shared_pixels
from lildask.resolution.degrade.sigma_indices import FreeIndex
from lildask.resolution.degrade.sigma_smoothed import NoiseShares
from lildask.schema.noise import History
from lildask.sphere.correlation import lost_by_turning, summed_variance, variance_left
from lildask.sphere.nested import child_sums, combined, families, only, present_sums

#: Roles whose children are not added up. They keep their type.
COMBINED = {"flags": np.bitwise_or, "iterations": np.maximum, "mask": np.minimum}
_ERRORS = ("variance", "sigma")


@dataclass(frozen=True)
class Item:
    """A variable to average. A σ map counts the children in which `value` is not missing."""

    name: str
    role: str
    dims: tuple[str, ...]  # without the pixels, as is `shape`
    shape: tuple[int, ...]
    value: str | None = None

    @property
    def rows(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Averaging:
    """What a task needs besides its pixels. The items' rows are stacked in their order."""

    items: tuple[Item, ...]
    inputs: tuple[str, ...]
    nside: int
    children: int
    histories: tuple[History, ...] = ()
    shares: NoiseShares | None = None
    fitted_nside: int = 0
    indices: tuple[FreeIndex, ...] = ()
    skies: tuple[str, ...] = ()  # maps that follow the pixels which the signal keeps
    dtype: str = "float32"

    @property
    def is_correlated(self) -> bool:
        return any(history.spectrum for history in self.histories)

    @property
    def is_turning(self) -> bool:
        """Whether the result depends on where a chunk is, which then comes as a last input."""
        return self.is_correlated and any("stokes" in item.dims for item in self.items)


def average_chunk(job: Averaging, *arrays: Array) -> Array:
    """(row, parent), from a chunk that holds whole parents."""
    return finish(job, 1, tally(job, job.children, *arrays))


def tally(job: Averaging, size: int, *arrays: Array) -> Array:
    """Two numbers for each row and each run of `size` pixels, mostly a total and a count."""
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        chunk = _Chunk(job, size, arrays)
        found = np.empty((2, sum(item.rows for item in job.items), arrays[0].shape[-1] // size))
        row = 0
        for item in job.items:
            for part, values in zip(found, chunk.tally(item), strict=True):
                part[row : row + item.rows] = values.reshape(item.rows, -1)
            row += item.rows
    return found


def finish(job: Averaging, runs: int, tallies: Array) -> Array:
    """(row, parent), from the tallies of each parent's `runs`."""
    means, row = {}, 0
    with np.errstate(all="ignore"):
        for item in job.items:
            means[item.name] = _mean(item.role, runs, *tallies[:, row : row + item.rows])
            row += item.rows
        for index in job.indices:
            means |= index.together(means)
        return np.concatenate([means[item.name] for item in job.items], dtype=job.dtype)


def _mean(role: str, runs: int, first: Array, second: Array) -> Array:
    if role == "flags":
        any_child = combined(np.bitwise_or, first.astype(np.uint8), runs)
        all_children = combined(np.bitwise_and, second.astype(np.uint8), runs)
        return any_child & (all_children | ~np.uint8(Flag.NOT_FITTED))
    if role in COMBINED:
        return combined(COMBINED[role], first, runs)
    total, count = (
        (first, second) if runs == 1 else (child_sums(first, runs), child_sums(second, runs))
    )
    if role == "sigma":
        return np.sqrt(np.where(total > 0, total, np.nan)) / count
    if role == "hits":
        return total
    return total / (count**2 if role in ("variance", "covariance") else count)


class _Chunk:
    """The inputs of one task, and what its variables share."""

    def __init__(self, job: Averaging, size: int, arrays: tuple[Array, ...]) -> None:
        self.job, self.size = job, size
        self.first = int(arrays[-1][0]) // size if job.is_turning else 0
        given = dict(zip(job.inputs, arrays, strict=False))
        self.shares = job.shares(given, size, self._left()) if job.shares else {}
        self.arrays = on_shared_pixels(given, list(job.skies), size)
        for index in job.indices:
            self.arrays |= index.apart(self.arrays)
        self.known: dict[str, tuple[Array, Array, Array | None]] = {}
        self.gains: dict[str, Array] = {}

    def _left(self) -> Array:
        own, fitted = self.job.nside, self.job.fitted_nside
        spectra = [history.spectrum for history in self.job.histories]
        white = (own / fitted) ** 2
        return np.array(
            [variance_left(s, own) / variance_left(s, fitted) if s else white for s in spectra]
        )

    def tally(self, item: Item) -> tuple[Array, Array]:
        values = self.arrays[item.name]
        if item.role == "flags":
            flags = (
                values if values.dtype.kind in "iu" else np.nan_to_num(values, nan=Flag.NOT_FITTED)
            )
            flags = flags.astype(np.uint8, copy=False)
            return combined(np.bitwise_or, flags, self.size), combined(
                np.bitwise_and, flags, self.size
            )
        if item.role in COMBINED:
            found = combined(COMBINED[item.role], np.fmax(values, 0), self.size)
            return found, found
        if item.role in _ERRORS:
            return self._tally_error(item)
        total, count, _ = self._sums(item.name)
        if item.role == "covariance" and "variance" in self.gains:
            # Q and U keep the correlation that they would have in white noise.
            total = total * np.sqrt(
                self.gains["variance"].reshape(-1, *total.shape)[[0, -1]].prod(0)
            )
        return total, count

    def _sums(self, name: str) -> tuple[Array, Array, Array | None]:
        if name not in self.known:
            self.known[name] = present_sums(_floats(self.arrays[name]), self.size)
        return self.known[name]

    def _tally_error(self, item: Item) -> tuple[Array, Array]:
        values = _floats(self.arrays[item.name])
        if item.value is None and item.role == "sigma":
            present: Array | None = values >= 0
            count = child_sums(values >= 0, self.size)
        else:
            _, count, present = self._sums(item.value or item.name)
        # A child with a value and no σ holds its component at exactly zero.
        variance = np.fmax(values * values, 0) if item.role == "sigma" else values
        variance = variance if present is None else only(variance, present)
        white = (
            child_sums(variance, self.size) if item.role == "sigma" else self._sums(item.name)[0]
        )
        if not self.job.histories:
            return white, count
        total = self._correlated(item, variance, white)
        self.gains[item.name] = total / np.where(white > 0, white, 1)
        return total, count

    def _correlated(self, item: Item, variance: Array, white: Array) -> Array:
        """The variance of each family's sum."""
        total, histories = np.zeros_like(white), self.job.histories
        children = families(variance, self.size)
        shares = self.shares.get(item.name.removesuffix("_sigma").removesuffix("_half"))
        for row in np.ndindex(item.shape):
            if "channel" in item.dims or (item.role == "variance" and len(histories) == 1):
                own = histories[row[item.dims.index("channel")] if "channel" in item.dims else 0]
                total[row] = self._of_channel(own, item, children, row, white[row])
                continue
            for spectrum in dict.fromkeys(history.spectrum for history in histories):
                alike = np.array([history.spectrum == spectrum for history in histories])
                share = alike.mean() if shares is None else shares[alike].sum(axis=0)[row]
                own = History(spectrum=spectrum)
                total[row] += share * self._of_channel(own, item, children, row, white[row])
        return total

    def _of_channel(
        self, history: History, item: Item, children: Array, row: tuple[int, ...], white: Array
    ) -> Array:
        """One row of `_correlated`, if all its noise had this `history`."""
        own, nside = children[row], self.job.nside
        if history.spectrum:
            total = summed_variance(own, history.spectrum, nside)
            if "stokes" not in item.dims:
                return total
            both = tuple(
                slice(None) if d == "stokes" else k for d, k in zip(item.dims, row, strict=True)
            )
            lost = lost_by_turning(children[both], history.spectrum, nside, self.first)
            return np.maximum(total - lost, total / 4)
        copies = min(history.copies(nside), self.size)
        if copies == 1 or own.all():
            return white
        # Each copy of an upgraded pixel has the same noise, and states `copies` times its variance.
        return (child_sums(own, copies) * child_sums(own > 0, copies)).sum(axis=-1) / copies


def _floats(values: Array) -> Array:
    return values if values.dtype in (np.float32, np.float64) else values.astype(np.float32)
