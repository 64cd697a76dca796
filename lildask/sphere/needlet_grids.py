"""The grids that needlets live on, and the transforms to and from them.

Both grids are cut into parts, and do the same two things to a part: pool the products of maps at
the nodes, and combine maps with weights that are interpolated between the nodes.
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
from lildask.sphere.pixels import grid, nside_of_map, to_ring


@dataclass(frozen=True)
class Nodes:
    """Rings of nodes from pole to pole, π / `strips` apart, and as far apart along each ring.

    A node's patch is the tent that interpolation spreads around it, so patches overlap.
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
# HEALPix's quadrature fails near the poles, where only low orders m live.
_POLAR_ORDERS, _POLAR_ITERATIONS = 48, 3

#: Some nodes, the integrals (node, map, map) of products over their patches, and those of 1.
Moments = tuple[Array, Floats, Floats]


def analyse_sky(values: Array, lmax: int) -> Array:
    """a_ℓm of one NESTED map, nearly as exact as with Jacobi iterations, for one transform.

    Only the lowest orders are iterated, and those need only a few pixels of each ring.
    """
    nside = nside_of_map(values)
    rings, area = ducc0.healpix.Healpix_Base(nside, "RING").sht_info(), np.pi / 3 / nside**2
    alm = ducc0.sht.adjoint_synthesis(
        map=to_ring(values[None]), lmax=lmax, spin=0, nthreads=threads_for(values.size), **rings
    )
    alm *= np.float32(area)
    orders = min(_POLAR_ORDERS, lmax)
    counts = np.minimum(rings["nphi"], 4 * (orders // 2 + 1)).astype(np.uint64)
    few = rings | {"nphi": counts, "ringstart": np.cumsum(counts) - counts}
    few |= {"lmax": lmax, "mmax": orders, "spin": 0}
    low = alm[:, : (orders + 1) * (2 * lmax + 2 - orders) // 2]
    first, found = low.astype(complex), low.astype(complex)
    for _ in range(_POLAR_ITERATIONS):
        seen = ducc0.sht.synthesis(alm=found, **few)
        areas = area * rings["nphi"] / counts
        found += first - ducc0.sht.adjoint_synthesis(map=seen, ringfactor=areas, **few)
    low[:] = found
    return alm[0]


def resized(alm: Array, window: Floats) -> Array:
    """`alm` times `window`, cut at the window's last ℓ."""
    result = np.zeros(len(window) * (len(window) + 1) // 2, np.complex64)
    add_filtered(result, alm, window)
    return result


def add_filtered(total: Array, alm: Array, window: Floats) -> None:
    """Add `alm` times `window` to `total`. Either may reach a higher ℓ than the window."""
    sizes = [harmonics.lmax_of(each) + 1 for each in (total, alm)]
    used, factors = np.flatnonzero(window), window.astype(np.float32)
    first, stop = (int(used[0]), int(used[-1]) + 1) if used.size else (0, 0)
    for order in range(stop):
        low = max(order, first)
        to, source = (order * (2 * size - 1 - order) // 2 for size in sizes)
        total[to + low : to + stop] += alm[source + low : source + stop] * factors[low:stop]


@dataclass(frozen=True)
class GaussGrid:
    """The fewest pixels that hold a band exactly, with room for weights that vary over `nodes`.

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
        return ducc0.sht.synthesis(alm=alm[None], spin=0, **self._geometry())[0]

    def analyse(self, values: Array) -> Array:
        options = self._geometry() | {"ringfactor": self._areas()}
        return ducc0.sht.adjoint_synthesis(map=values[None], spin=0, **options)[0]

    def parts(self) -> list[range]:
        """Runs of strips."""
        pixels = self._strips[1]
        marks = np.linspace(0, pixels[-1], -(-pixels[-1] // _PART) + 1)
        return [range(*ends) for ends in pairwise(np.unique(np.searchsorted(pixels, marks)))]

    def cut(self, part: range, values: Array) -> Array:
        pixels = self._strips[1]
        return values[pixels[part.start] : pixels[part.stop]].copy()

    def moments(self, part: range, maps: list[Array]) -> Moments:
        """The products of `maps`, integrated over each patch, as far as it lies in this part."""
        starts, areas = self.nodes.starts, self._areas()
        nodes = np.arange(starts[part.start], starts[part.stop + 1])
        sums, covered = np.zeros((nodes.size, len(maps), len(maps))), np.zeros(nodes.size)
        for strip in part:
            pixels, rings, tents = self._strip(part, strip)
            values = [each[pixels].reshape(tents.shape[1], -1).astype(float) for each in maps]
            pairs, weights = np.triu_indices(len(maps)), tents * areas[rings]
            across = np.stack(
                [weights @ (values[a] * values[b]) for a, b in zip(*pairs, strict=True)], -1
            )
            for ring, products in enumerate(across, start=strip):
                own = slice(starts[ring] - nodes[0], starts[ring + 1] - nodes[0])
                pool = self.nodes.along(ring, len(products)).T
                sums[own, *pairs] += pool @ products
                covered[own] += pool @ np.full(len(products), weights[ring - strip].sum())
        return nodes, sums + np.triu(sums, 1).swapaxes(1, 2), covered

    def combine(self, part: range, weights: Array, maps: list[Array]) -> list[Array]:
        """One map for each row of `weights` (node, row, map)."""
        starts, shape = self.nodes.starts, weights.shape[1:]
        results = [np.empty(maps[0].size, np.float32) for _ in range(shape[0])]
        for strip in part:
            pixels, _, tents = self._strip(part, strip)
            values = np.stack([each[pixels].reshape(tents.shape[1], -1) for each in maps])
            north, south = (
                self.nodes.along(ring, values.shape[-1])
                @ weights[starts[ring] : starts[ring + 1]].reshape(-1, shape[0] * shape[1])
                for ring in (strip, strip + 1)
            )
            first, change = (w.T.copy().reshape(*shape, -1) for w in (north, south - north))
            way = tents[1, :, None].astype(np.float32)
            for row, result in enumerate(results):
                total = np.einsum("mp,mrp->rp", change[row], values) * way
                result[pixels] = (total + np.einsum("mp,mrp->rp", first[row], values)).ravel()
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
        return values[part.start : part.stop].copy()

    def moments(self, part: range, maps: list[Array]) -> Moments:
        tents = self.nodes.at_pixels(self.nside, part)
        nodes, values = np.unique(tents.indices), np.stack(maps, axis=1).astype(float)
        sums = np.stack([(tents.T @ (values * own[:, None]))[nodes] for own in values.T], axis=1)
        area = np.pi / 3 / self.nside**2
        return nodes, sums * area, tents.sum(axis=0)[nodes] * area

    def combine(self, part: range, weights: Array, maps: list[Array]) -> list[Array]:
        tents, values = self.nodes.at_pixels(self.nside, part), np.stack(maps, axis=1)
        rows = (np.einsum("pm,pm->p", tents @ row, values) for row in weights.swapaxes(0, 1))
        return [row.astype(np.float32) for row in rows]
