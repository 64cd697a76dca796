"""Which data are there, and how noisy: in each pixel, summed into cells, and around each node.

Bright compact sources are cut out and filled like holes: a needlet would spread them far.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.separation.multiscale.scales import Needlet
from lildask.solver.multiscale.weights import Statistics
from lildask.solver.tables import Integers
from lildask.sphere import sources
from lildask.sphere.needlet_grids import Moments
from lildask.sphere.nested import child_sums
from lildask.sphere.pixels import nside_of_map, pixel_size
from lildask.sphere.sources import Cuts

# A pixel this much noisier than its cell would spoil the channel for the whole node.
_OUTLIER = 1000.0
# The error of a filled hole, in units of the channel's variance in the needlet. It errs high.
_FILLING = 4.0
# A node with less of its sky kept is scaled as if it had this much.
_LEAST_KEPT = 0.1
# A tent that reaches the next nodes counts as many modes as 2.25 of their squares.
_TENT = 2.25


class Cells(NamedTuple):
    """Means over coarse NESTED pixels, in which what is not there counts as 0."""

    kept: Array  # (cell,): the pixels that are fitted
    present: Array  # (channel, cell)
    variance: Array  # (channel, cell)
    gaps: Array  # (level, channel, cell): the square of the share missing from 4^level pixels
    fixed: Array  # (map, cell): the indices that the model reads from maps


class Screened(NamedTuple):
    """One chunk. Each variance is a mean over the pixels that the beam mixes."""

    present: Array  # (channel, pixel), in bits
    flags: Array
    variance: Array  # (stokes, channel, block)
    cells: Cells


@dataclass(frozen=True)
class Screen:
    """Called on a chunk, it finds the data that count."""

    cell: int  # pixels in a cell
    block: int  # pixels that the beam mixes
    least: int  # channels that a pixel needs
    sharp: Integers  # it also needs one of these, which reach the last needlet

    def __call__(self, signal: Array, variance: Array, keep: Array, *fixed: Array) -> Screened:
        signal, variance = with_stokes(signal), with_stokes(variance)
        valid = np.isfinite(signal) & (variance > 0) & np.isfinite(variance)
        present: Array = np.logical_and.reduce(valid)
        for own in variance:
            present &= ~self._outliers(own, present)
        counts = present.sum(axis=0, dtype=np.int16)
        kept = keep & (counts >= self.least) & present[self.sharp].any(axis=0)
        for values in fixed:
            kept &= np.isfinite(values)
        flags = np.where(
            keep & (counts < len(present)), np.uint8(Flag.CHANNEL_MISSING), np.uint8(0)
        )
        flags[~kept] |= np.uint8(Flag.NOT_FITTED)
        present &= kept
        blocks, share = self.pooled(variance, present)
        rest = self.cell // self.block
        indices = [means(np.where(kept, values, 0), self.cell) for values in fixed]
        cells = Cells(
            means(kept, self.cell),
            means(share, rest),
            means(blocks.mean(axis=0) * share, rest),
            self._gaps(kept & ~present),
            np.reshape(indices, (len(fixed), kept.size // self.cell)),
        )
        return Screened(np.packbits(present, axis=1), flags, blocks, cells)

    def pooled(self, variance: Array, present: Array) -> tuple[Array, Array]:
        """The mean `variance` of the pixels present in each block, and their share."""
        if present.all():
            blocks = means(variance, self.block)
            return blocks, np.ones_like(blocks[0])
        share = means(present, self.block)
        return means(np.where(present, variance, 0), self.block) / np.maximum(share, 1e-30), share

    def _outliers(self, variance: Array, present: Array) -> Array:
        weights = np.divide(1, variance, out=np.zeros(variance.shape, np.float32), where=present)
        usual = means(weights, self.cell) / np.maximum(means(present, self.cell), 1e-30)
        by_cell = weights.reshape(*usual.shape, -1)
        return (by_cell < usual[..., None] / _OUTLIER).reshape(variance.shape)

    def _gaps(self, missing: Array) -> Array:
        levels = self.cell.bit_length() // 2 + 1
        gaps = np.zeros((levels, len(missing), missing.shape[1] // self.cell), np.float32)
        if not missing.any():
            return gaps
        for level in range(levels):
            gaps[level] = means(missing**2 if level else missing, self.cell // 4**level)
            missing = means(missing, 4) if level < levels - 1 else missing
        return gaps


def means(values: Array, size: int) -> Array:
    """Of each run of `size` along the last axis, in single precision."""
    return child_sums(values, size, np.float32) / np.float32(size)


def with_stokes(chunk: Array) -> Array:
    """A chunk of maps as (stokes, channel, pixel), with one row for intensity."""
    return chunk.reshape(-1, *chunk.shape[-2:])


def unpacked(screened: Screened) -> Array:
    return np.unpackbits(screened.present, axis=1, count=screened.flags.size).view(bool)


@dataclass(frozen=True)
class Cutter:
    """For one channel's whole map (stokes, pixel), whose beam has this `width` in arcminutes."""

    width: float

    def find(self, values: Array) -> list[Array]:
        return [sources.find_sources(_size(values), width) for width in self._widths(values)]

    def cut(self, values: Array, found: list[list[Array]]) -> Cuts:
        """`found` is what every channel finds, since a source is in them all."""
        peaks = [np.unique(np.concatenate(kind)) for kind in zip(*found, strict=True)]
        kinds = list(zip(peaks, self._widths(values), strict=True))
        return sources.cut_sources(_size(values), kinds)

    def _widths(self, values: Array) -> list[float]:
        spike = sources.SPIKE * pixel_size(nside_of_map(values))
        return [spike, max(self.width, spike)]


def _size(values: Array) -> Array:
    return values[0] if len(values) == 1 else np.hypot(*values)


def joined_cells(nside: int, channels: list[int], parts: list[Cells], cuts: list[Cuts]) -> Cells:
    """The cells of every chunk, with the cuts of `channels` among their gaps."""
    cells = Cells(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    size = 12 * nside**2 // len(cells.kept)
    for channel, own in zip(channels, cuts, strict=True):
        for level, gaps in enumerate(cells.gaps):
            parents, counts = np.unique(own.pixels // 4**level, return_counts=True)
            np.add.at(gaps[channel], parents * 4**level // size, counts**2 / 4**level / size)
    return cells


def local_statistics(
    needlet: Needlet, cells: Cells, moments: list[Moments]
) -> tuple[Statistics, Floats]:
    """The statistics around each node of `needlet`, and the indices read from maps there."""
    tents = needlet.grid.nodes.at_pixels(nside_of_map(cells.kept))
    areas = tents.T @ np.ones(len(cells.kept))

    def pooled(values: Array) -> Floats:
        return tents.T @ values.T.astype(float) / areas[:, None]

    def ratio(values: Array, counts: Array) -> Floats:
        """Where a node has none, the mean of the whole sky stands in."""
        total, below = counts.sum(axis=-1, dtype=float), pooled(counts)
        whole = np.where(total > 0, values.sum(axis=-1, dtype=float), 1) / np.where(
            total > 0, total, 1
        )
        return np.where(below > 0, pooled(values) / np.maximum(below, 1e-300), whole)

    seen, weight = np.zeros((len(areas), *moments[0][1].shape[1:])), np.zeros(len(areas))
    for nodes, sums, area in moments:
        seen[nodes] += sums
        weight[nodes] += area
    kept = pooled(cells.kept[None])
    # Filled sky has no small scales, so it dilutes the mean.
    scaled = np.maximum(kept, _LEAST_KEPT)
    seen /= (weight * scaled[:, 0])[:, None, None]
    present = cells.present[needlet.channels]
    noise = ratio(cells.variance[needlet.channels], present) * needlet.noise
    power = np.einsum("pcc->pc", seen)
    gaps = pooled(_gaps_at(cells, needlet.nside)[needlet.channels]) / np.maximum(kept, 1e-300)
    # The channel's own power is diluted by its holes too, and is nothing where it has no data.
    gaps *= _FILLING * (power + noise + np.median(power, axis=1, keepdims=True))
    gaps /= (pooled(present) / np.maximum(kept, 1e-300)) ** 2 + 1e-8
    modes = needlet.modes * _TENT * weight / (4 * np.pi) * kept[:, 0]
    return Statistics(seen, noise, gaps, modes), ratio(cells.fixed, cells.kept[None])


def _gaps_at(cells: Cells, nside: int) -> Array:
    """The square of the share that is missing from pixels of `nside`: small holes hardly count."""
    size = len(cells.kept) // (12 * nside**2)
    if size > 1:
        return (means(cells.gaps[0], size) ** 2).repeat(size, axis=1)
    return cells.gaps[-(nside // nside_of_map(cells.kept)).bit_length()]
