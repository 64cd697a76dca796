"""Which data are there, and how noisy: in each pixel, summed into cells, and around each node."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.flags import Flag
from lildask.separation.multiscale.plan import Needlet
from lildask.solver.multiscale.weights import Statistics
from lildask.solver.tables import Integers
from lildask.sphere.needlet_grids import Moments
from lildask.sphere.pixels import nside_of_map

# A pixel this much noisier than its cell would spoil the channel for the whole patch.
_OUTLIER = 1000.0
# The error of a filled hole, in units of the channel's variance in the band. It errs high.
_FILLING = 4.0
# A patch with less of its sky kept is scaled as if it had this much.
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
    variance: Array
    cells: Cells


@dataclass(frozen=True)
class Screen:
    """Called on a chunk, it finds the data that count."""

    cell: int  # pixels in a cell
    block: int  # pixels that the beam mixes
    least: int  # channels that a pixel needs
    sharp: Integers  # it also needs one of these, which reach the last band

    def __call__(self, signal: Array, variance: Array, keep: Array, *fixed: Array) -> Screened:
        present = np.isfinite(signal) & (variance > 0) & np.isfinite(variance)
        present &= ~self._outliers(variance, present)
        counts = present.sum(axis=0, dtype=np.int16)
        kept = keep & (counts >= self.least) & present[self.sharp].any(axis=0)
        for values in fixed:
            kept &= np.isfinite(values)
        flags = np.where(keep & (counts < len(signal)), np.uint8(Flag.CHANNEL_MISSING), np.uint8(0))
        flags[~kept] |= np.uint8(Flag.NOT_FITTED)
        present &= kept
        blocks, share = self.pooled(variance, present)
        rest = self.cell // self.block
        cells = Cells(
            means(kept, self.cell),
            means(share, rest),
            means(blocks * share, rest),
            self._gaps(kept & ~present),
            means(np.where(kept, np.reshape(fixed, (-1, kept.size)), 0), self.cell),
        )
        return Screened(np.packbits(present, axis=1), flags, blocks, cells)

    def pooled(self, variance: Array, present: Array) -> tuple[Array, Array]:
        """The mean `variance` of the pixels present in each block, and their share."""
        if present.all():
            blocks = means(variance, self.block)
            return blocks, np.ones_like(blocks)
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
        for level in range(levels * bool(missing.any())):
            gaps[level] = means(missing**2 if level else missing, self.cell // 4**level)
            missing = means(missing, 4) if level < levels - 1 else missing
        return gaps


def means(values: Array, size: int) -> Array:
    """Of each run of `size` along the last axis, in single precision."""
    runs = values.astype(np.float32, copy=False).reshape(-1, size)
    return (runs @ np.full(size, 1 / size, np.float32)).reshape(
        *values.shape[:-1], values.shape[-1] // size
    )


def unpacked(screened: Screened) -> Array:
    return np.unpackbits(screened.present, axis=1, count=screened.flags.size).view(bool)


def local_statistics(
    band: Needlet, cells: Cells, moments: list[Moments]
) -> tuple[Statistics, Floats]:
    """The statistics of each patch of `band`, and the indices that are read from maps there."""
    tents = band.grid.nodes.at_pixels(nside_of_map(cells.kept))
    areas = tents.T @ np.ones(len(cells.kept))

    def pooled(values: Array) -> Floats:
        return tents.T @ values.T.astype(float) / areas[:, None]

    def ratio(values: Array, counts: Array) -> Floats:
        """Where a patch has none, the mean of the whole sky stands in."""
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
    present = cells.present[band.channels]
    noise = ratio(cells.variance[band.channels], present) * band.noise
    power = np.einsum("pcc->pc", seen)
    gaps = pooled(_gaps_at(cells, band.nside)[band.channels]) / np.maximum(kept, 1e-300)
    # The channel's own power is diluted by its holes too, and is nothing where it has no data.
    gaps *= _FILLING * (power + noise + np.median(power, axis=1, keepdims=True))
    gaps /= (pooled(present) / np.maximum(kept, 1e-300)) ** 2 + 1e-8
    modes = band.modes * _TENT * weight / (4 * np.pi) * kept[:, 0]
    return Statistics(seen, noise, gaps, modes), ratio(cells.fixed, cells.kept[None])


def _gaps_at(cells: Cells, nside: int) -> Array:
    """The square of the share that is missing from pixels of `nside`: small holes hardly count."""
    size = len(cells.kept) // (12 * nside**2)
    if size > 1:
        return (means(cells.gaps[0], size) ** 2).repeat(size, axis=1)
    return cells.gaps[-(nside // nside_of_map(cells.kept)).bit_length()]
