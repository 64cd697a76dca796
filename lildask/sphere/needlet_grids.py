"""The grids that needlets live on, and the transforms to and from them.

Both grids are cut into parts, and do the same two things to a part: pool the products of maps at
the nodes, and combine maps with weights that are interpolated between the nodes. Maps
are (component, pixel), as in `harmonics`. Q and U are pooled together, and share their weights.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import ducc0
import numpy as np
from scipy import sparse

from lildask._typing import Array, Floats
from lildask.sphere import harmonics
from lildask.sphere.harmonics import threads_for
from lildask.sphere.pixels import grid


@dataclass(frozen=True)
class Nodes:
    """Rings of nodes from pole to pole, π / `strips` apart, and as far apart along each ring.

    Interpolation spreads a tent around each node, which reaches the next nodes.
    """

    strips: int

    @cached_property
    def counts(self) -> Array:
        """The nodes in each ring."""
        sines = np.sin(np.linspace(0, np.pi, self.strips + 1))
        return np.maximum(np.rint(2 * self.strips * sines), 1).astype(np.int64)

    @cached_property
    def starts(self) -> Array:
        """The first node of each ring, and then the number of nodes."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def at_angles(self, theta: Floats, phi: Floats) -> Any:
        """The sparse matrix (point, node) that interpolates linearly in θ and in φ."""
        position = theta / np.pi * self.strips
        ring = np.minimum(position.astype(np.int64), self.strips - 1)
        way = position - ring
        (north, toward_north), (south, toward_south) = (self._around(ring + k, phi) for k in (0, 1))
        nodes = np.hstack([self.starts[ring, None] + north, self.starts[ring + 1, None] + south])
        weights = np.hstack([toward_north * (1 - way[:, None]), toward_south * way[:, None]])
        return _matrix(weights, nodes, self.size)

    def at_pixels(self, nside: int, pixels: range | None = None) -> Any:
        """`at_angles` for the centres of NESTED `pixels`, or of all."""
        chosen = range(12 * nside**2) if pixels is None else pixels
        return self.at_angles(*grid(nside).pix2ang(np.arange(chosen.start, chosen.stop)).T)

    def at_nodes(self, other: "Nodes") -> Any:
        """`at_angles` for the nodes of another grid."""
        ring = np.arange(other.strips + 1).repeat(other.counts)
        turns = (np.arange(other.size) - other.starts[ring]) / other.counts[ring]
        return self.at_angles(ring * np.pi / other.strips, 2 * np.pi * turns)

    def along(self, ring: int, count: int) -> Any:
        """The matrix from the nodes of one `ring` to `count` even steps in φ."""
        nodes, weights = self._around(ring, np.arange(count) * 2 * np.pi / count)
        return _matrix(weights.astype(np.float32), nodes, int(self.counts[ring]))

    def _around(self, ring: Any, phi: Floats) -> tuple[Array, Floats]:
        count = self.counts[ring]
        position = phi / (2 * np.pi) * count
        before = position.astype(np.int64)
        way = position - before
        return np.stack([before % count, (before + 1) % count], 1), np.stack([1 - way, way], 1)


def _matrix(weights: Array, columns: Array, width: int) -> Any:
    rows = np.arange(0, weights.size + 1, weights.shape[1])
    return sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(weights), width))


# Pixels in a part: enough to dwarf a task's overhead.
_PART = 2**21

#: Some nodes, the integrals (node, map, map) of products under their tents, and those of 1.
Moments = tuple[Array, Floats, Floats]


def add_filtered(total: Array, alm: Array, window: Floats) -> None:
    """Add `alm` times `window` to `total`. Either may reach a higher ℓ than the window."""
    sizes = [harmonics.lmax_of(each) + 1 for each in (total, alm)]
    used, factors = np.flatnonzero(window), window.astype(np.float32)
    first, stop = (int(used[0]), int(used[-1]) + 1) if used.size else (0, 0)
    for order in range(stop):
        low = max(order, first)
        to, source = (order * (2 * size - 1 - order) // 2 for size in sizes)
        total[:, to + low : to + stop] += alm[:, source + low : source + stop] * factors[low:stop]


@dataclass(frozen=True)
class GaussGrid:
    """The fewest pixels that hold a needlet exactly, with room for weights that vary over `nodes`.

    The rings are Gauss-Legendre's, and shorter toward the poles. That is half the pixels of the
    HEALPix grid at best, and its transforms need no iterations.
    """

    lmax: int
    nodes: Nodes

    @cached_property
    def _theta(self) -> Floats:
        return ducc0.misc.GL_thetas(self.lmax + 2 * self.nodes.strips + 1)

    @cached_property
    def _strips(self) -> tuple[Array, Array, Array]:
        """For each strip between two rings of nodes: its first ring, first pixel and ring size."""
        edges = np.linspace(0, np.pi, self.nodes.strips + 1)
        rings = np.searchsorted(self._theta, edges)
        widest = np.sin(np.clip(np.pi / 2, edges[:-1], edges[1:]))
        orders = (self.lmax + 2 * self.nodes.strips) * widest
        needed = 2 * (orders + 4 * np.cbrt(orders)).astype(int) + 3
        sizes = np.array([ducc0.fft.good_size(int(count), True) for count in needed])
        return rings, np.concatenate([[0], np.cumsum(np.diff(rings) * sizes)]), sizes

    def _geometry(self) -> dict[str, Any]:
        rings, _, sizes = self._strips
        counts = sizes.repeat(np.diff(rings)).astype(np.uint64)
        layout: dict[str, Any] = {"nphi": counts, "ringstart": np.cumsum(counts) - counts}
        layout["nthreads"] = threads_for(int(counts.sum()))
        return layout | {"theta": self._theta, "phi0": 0 * self._theta, "lmax": self.lmax}

    def _areas(self) -> Floats:
        """Of one pixel of each ring."""
        return ducc0.misc.GL_weights(len(self._theta), 1) / self._geometry()["nphi"]

    def synthesise(self, alm: Array) -> Array:
        return ducc0.sht.synthesis(alm=alm, spin=2 * (len(alm) - 1), **self._geometry())

    def analyse(self, values: Array) -> Array:
        options = self._geometry() | {"ringfactor": self._areas()}
        return ducc0.sht.adjoint_synthesis(map=values, spin=2 * (len(values) - 1), **options)

    def parts(self) -> list[range]:
        """Runs of strips."""
        pixels = self._strips[1]
        marks = np.linspace(0, pixels[-1], -(-pixels[-1] // _PART) + 1)
        return [range(*ends) for ends in pairwise(np.unique(np.searchsorted(pixels, marks)))]

    def cut(self, part: range, values: Array) -> Array:
        pixels = self._strips[1]
        return values[:, pixels[part.start] : pixels[part.stop]].copy()

    def moments(self, part: range, maps: list[Array]) -> Moments:
        """The products of `maps`, integrated under each tent, as far as it lies in this part."""
        starts, areas = self.nodes.starts, self._areas()
        nodes = np.arange(starts[part.start], starts[part.stop + 1])
        sums, covered = np.zeros((nodes.size, len(maps), len(maps))), np.zeros(nodes.size)
        for strip in part:
            pixels, rings, tents = self._strip(part, strip)
            values = np.array([each[:, pixels] for each in maps], dtype=float)
            # To (longitude, map, component and ring), so that products are those of matrices.
            values = values.reshape(len(maps), len(maps[0]) * tents.shape[1], -1).transpose(2, 0, 1)
            values = np.ascontiguousarray(values)
            for ring, weights in enumerate(tents * areas[rings], start=strip):
                shares = np.tile(weights, len(maps[0])) / len(maps[0])
                products = (values * shares @ values.swapaxes(1, 2)).reshape(len(values), -1)
                own = slice(starts[ring] - nodes[0], starts[ring + 1] - nodes[0])
                pool = self.nodes.along(ring, len(products)).T
                sums[own] += (pool @ products).reshape(-1, len(maps), len(maps))
                covered[own] += pool @ np.full(len(products), weights.sum())
        return nodes, sums, covered

    def combine(self, part: range, weights: Array, maps: list[Array]) -> list[Array]:
        """One map for each row of `weights` (node, row, map)."""
        starts, shape = self.nodes.starts, weights.shape[1:]
        results = [np.empty(maps[0].shape, np.float32) for _ in range(shape[0])]
        for strip in part:
            pixels, _, tents = self._strip(part, strip)
            values = np.stack(
                [own[:, pixels].reshape(len(own), tents.shape[1], -1) for own in maps]
            )
            north, south = (
                self.nodes.along(ring, values.shape[-1])
                @ weights[starts[ring] : starts[ring + 1]].reshape(-1, shape[0] * shape[1])
                for ring in (strip, strip + 1)
            )
            first, change = (w.T.copy().reshape(*shape, -1) for w in (north, south - north))
            way = tents[1, :, None].astype(np.float32)
            for row, result in enumerate(results):
                total = np.einsum("mp,msrp->srp", change[row], values) * way
                total += np.einsum("mp,msrp->srp", first[row], values)
                result[:, pixels] = total.reshape(len(result), -1)
        return results

    def _strip(self, part: range, strip: int) -> tuple[slice, slice, Floats]:
        """Its pixels within `part`, its rings, and their weights on the nodes north and south."""
        rings, pixels, _ = self._strips
        own, first = slice(*rings[strip : strip + 2]), pixels[part.start]
        way = self._theta[own] / np.pi * self.nodes.strips - strip
        return slice(*pixels[strip : strip + 2] - first), own, np.array([1 - way, way])


@dataclass(frozen=True)
class PixelGrid:
    """The maps' own NESTED pixels, for the scales that no transform of them can hold."""

    nside: int
    chunk: int
    nodes: Nodes

    def parts(self) -> list[range]:
        return [range(k, k + self.chunk) for k in range(0, 12 * self.nside**2, self.chunk)]

    def cut(self, part: range, values: Array) -> Array:
        return values[:, part.start : part.stop].copy()

    def moments(self, part: range, maps: list[Array]) -> Moments:
        tents = self.nodes.at_pixels(self.nside, part)
        nodes, area = np.unique(tents.indices), np.pi / 3 / self.nside**2
        sums = np.zeros((len(nodes), len(maps), len(maps)))
        for values in np.stack(maps, axis=-1).astype(float):
            for position, own in enumerate(values.T):
                sums[:, position] += (tents.T @ (values * own[:, None]))[nodes]
        return nodes, sums * area / len(maps[0]), tents.sum(axis=0)[nodes] * area

    def combine(self, part: range, weights: Array, maps: list[Array]) -> list[Array]:
        tents, values = self.nodes.at_pixels(self.nside, part), np.stack(maps, axis=-1)
        rows = (np.einsum("pm,spm->sp", tents @ row, values) for row in weights.swapaxes(0, 1))
        return [row.astype(np.float32) for row in rows]
