"""Noise that is correlated between pixels: its spectrum, and what averaging leaves of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere.beams import pixel_window
from lildask.sphere.pixels import directions, pixel_size

# A spectrum is kept at each low multipole, and then at steps of this ratio.
_NODE_RATIO = 1.04
# A correlation is followed over this many cells. What reaches further is put on larger cells.
_REACH = 32


@dataclass(frozen=True)
class NoiseSpectrum:
    """Noise of unit variance in the pixels of `nside`: N_ℓ = (white + coloured) × 4π / npix.

    The coloured part ends at `lmax`. Its logarithm is kept at a few multipoles, and is linear in
    ℓ(ℓ+1) between them, which is exact for a Gaussian.
    """

    nside: int
    white: float
    lmax: int
    log_power: tuple[float, ...]

    @classmethod
    def of(cls, nside: int, coloured: Floats, white: float = 0.0) -> "NoiseSpectrum":
        """From the two parts at any common scale."""
        lmax = int(np.flatnonzero(coloured > 1e-20 * coloured.max()).max(initial=2))
        total = white + variance_of(coloured, nside)
        logs = np.log(np.maximum(coloured[_nodes(lmax)] / total, 1e-30))
        kept = cls(int(nside), white / total, lmax, tuple(logs.tolist()))
        # What lies between the nodes must not change the variance.
        logs += np.log(variance_of(coloured / total, nside) / variance_of(kept.coloured, nside))
        return replace(kept, log_power=tuple(logs.round(5).tolist()))

    @property
    def coloured(self) -> Floats:
        ell, nodes = np.arange(self.lmax + 1.0), _nodes(self.lmax)
        return np.exp(np.interp(ell * (ell + 1), nodes * (nodes + 1.0), self.log_power))

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"log_power": list(self.log_power)}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "NoiseSpectrum":
        return cls(fields["nside"], fields["white"], fields["lmax"], tuple(fields["log_power"]))

    def shape(self, lmax: int) -> Floats:
        """N_ℓ over that of white noise of the same variance."""
        return self.white + np.pad(self.coloured, (0, max(lmax - self.lmax, 0)))[: lmax + 1]


def variance_of(shape: Array, nside: int) -> float:
    """The variance in a pixel, if N_ℓ = `shape` × 4π / npix."""
    return float((2 * np.arange(len(shape)) + 1) @ shape) / (12 * nside**2)


@cache
def _nodes(lmax: int) -> Array:
    count = int(np.log(max(lmax, 2)) / np.log(_NODE_RATIO)) + 2
    return np.unique(np.minimum([0, *np.round(_NODE_RATIO ** np.arange(count))], lmax)).astype(int)


@lru_cache(maxsize=256)
def variance_left(spectrum: NoiseSpectrum, nside: int) -> float:
    """The variance of the mean over a pixel of the coarser `nside`."""
    side = spectrum.nside // nside
    if side == 1:
        return 1.0
    return sum(scale.mean_over_pairs(side) for scale in scales_of(spectrum, side))


@lru_cache(maxsize=256)
def averaged(spectrum: NoiseSpectrum, nside: int) -> NoiseSpectrum:
    """The spectrum of the means over the pixels of a coarser `nside`."""
    if nside == spectrum.nside:
        return spectrum
    side, lmax = spectrum.nside // nside, 3 * nside - 1
    passed = pixel_window(nside, lmax, within=spectrum.nside) ** 2
    coloured = np.pad(spectrum.coloured, (0, lmax + 1))[: lmax + 1]
    coloured = coloured * passed + (1 - passed) * _aliased(spectrum, nside)
    shape = (coloured + spectrum.white) / (side**2 * variance_left(spectrum, nside))
    # The grid has a third more pixels than there are modes up to its lmax. Those hold the rest.
    beyond = np.arange(max(round(np.sqrt(12) * nside), lmax + 2)) > lmax
    rest = max(1 - variance_of(shape, nside), 0)
    white = float(min(shape.min(), 4 * rest))
    level = (rest - white / 4) / variance_of(beyond * 1.0, nside)
    coloured = np.append(shape - white, np.full(beyond.sum(), level))
    return NoiseSpectrum.of(nside, np.maximum(coloured, 1e-4 * white + 1e-25), white)


def _aliased(spectrum: NoiseSpectrum, nside: int) -> Floats:
    """The mean of the coloured power that a square grid of `nside` folds onto each multipole."""
    side, period = spectrum.nside // nside, 2 * np.pi * nside / np.sqrt(np.pi / 3)
    ell = np.linspace(1, 3 * nside - 1, 48)[:, None, None]
    angle = (np.arange(8)[:, None] + 0.5) * np.pi / 32
    orders = np.arange(-min(side // 2, 8), min(side // 2, 8))
    first, second = (order.ravel() for order in np.meshgrid(orders, orders))
    folded = (first != 0) | (second != 0)
    x, y = (
        ell * np.cos(angle) + period * first[folded],
        ell * np.sin(angle) + period * second[folded],
    )
    weight = np.ones_like(x)
    for wave in (x / period, y / period):
        weight *= (np.sinc(wave) / np.sinc(wave / side)) ** 2
    power = np.interp(np.hypot(x, y), np.arange(spectrum.lmax + 1), spectrum.coloured, right=0)
    mean = (weight * power).sum(axis=(1, 2)) / weight.sum(axis=(1, 2))
    return np.interp(np.arange(3 * nside), ell.ravel(), mean)


class Scale(NamedTuple):
    """Part of the covariance between squares of `cell` × `cell` pixels, by their offset."""

    cell: int
    covariance: Floats  # (offset, offset), with no offset in the middle

    @property
    def offsets(self) -> Array:
        return np.arange(len(self.covariance)) - len(self.covariance) // 2

    def mean_over_pairs(self, side: int) -> float:
        """This part's share in the variance of the mean over `side` × `side` pixels."""
        cells = side // self.cell
        pairs = (cells - np.abs(self.offsets)) / cells**2
        return float(pairs @ self.covariance @ pairs)


@lru_cache(maxsize=64)
def scales_of(spectrum: NoiseSpectrum, side: int) -> list[Scale]:
    """The covariance within a square of `side` pixels, as parts that add up to it.

    Each octave of ℓ has cells to suit it, so that the tables stay small whatever the beam.
    """
    phase = np.arange(spectrum.lmax + 1) * np.sqrt(np.pi / 3) / spectrum.nside
    left, cell, scales = spectrum.coloured, 1, []
    while True:
        is_last = side // cell <= _REACH
        wider = 0 * left if is_last else spectrum.coloured * np.exp(-((phase * cell / 0.4) ** 4))
        in_cells = (left - wider) * np.exp(-(phase**2) * (cell**2 - 1) / 12)
        reach = min(side // cell, _REACH) - 1
        covariance = _on_lattice(in_cells, spectrum.nside, cell, reach, tapered=not is_last)
        covariance[reach, reach] += spectrum.white * (cell == 1)
        scales.append(Scale(cell, covariance))
        if is_last:
            return scales
        left, cell = wider, 2 * cell


def _on_lattice(shape: Floats, nside: int, cell: int, reach: int, tapered: bool) -> Floats:
    """The correlation function at each offset, averaged over the shapes that pixels have."""
    steps = np.arange(-reach, reach + 1)
    x, y = steps[:, None, None], steps[None, :, None]
    xx, xy, yy = _metrics()
    angles = np.sqrt(xx * x**2 + 2 * xy * x * y + yy * y**2) * cell / nside
    last = np.flatnonzero(np.abs(shape) > 1e-12 * np.abs(shape).max()).max(initial=0)
    terms = shape[: last + 1] * (2 * np.arange(last + 1) + 1) / (12 * nside**2)
    nodes = np.linspace(0, angles.max(), 40 * reach + 2)
    values = np.interp(angles, nodes, np.polynomial.legendre.legval(np.cos(nodes), terms))
    return values.mean(axis=-1) * np.exp(-tapered * (np.hypot(x, y)[..., 0] / (0.8 * _REACH)) ** 8)


@cache
def _metrics() -> tuple[Floats, Floats, Floats]:
    """Products of a pixel's two sides, times nside², at places that stand for the whole sky."""
    fine = 1024
    # One northern face, one equatorial and one southern: the other nine are their copies.
    places = (np.array([0, 4, 8])[:, None] * 16 + np.arange(16)).ravel()
    pixels = places * (fine // 4) ** 2 + (fine // 4) ** 2 // 4 * 3 + 16
    here, right, up = (directions(fine, pixels + step) * fine for step in (0, 1, 2))
    first, second = right - here, up - here
    return (first**2).sum(axis=1), (first * second).sum(axis=1), (second**2).sum(axis=1)


# Within this many parents of a pole, the axes of Q and U turn by enough to matter in one parent.
_POLAR_REACH = 4
# Cells that are transformed at a time.
_BATCH = 4**9


def summed_variance(variance: Array, spectrum: NoiseSpectrum, nside: int) -> Array:
    """Shaped (parent,), from `variance` (parent, child) at `nside`, which is 0 where missing."""
    side = round(variance.shape[-1] ** 0.5)
    total = (variance @ _weights(spectrum, nside, side)[0]).astype(float)
    # No correlation is more than whole, which matters on the slopes round a very noisy pixel.
    np.minimum(total, np.einsum("pc->p", np.sqrt(variance), dtype=float) ** 2, out=total)
    if not variance.all():
        for batch in _batches(~variance.all(axis=-1) & np.isfinite(total) & (total > 0), side):
            total[batch] = _over_pairs(np.sqrt(variance[batch], dtype=float), spectrum, nside)
    return total


def lost_by_turning(pair: Array, spectrum: NoiseSpectrum, nside: int, first: int) -> Array:
    """What Q and U each lose of their `summed_variance`, as their axes turn from child to child.

    `pair` is their variances (stokes, parent, child), from the parent numbered `first`.
    """
    side, lost = round(pair.shape[-1] ** 0.5), np.zeros(pair.shape[1])
    if variance_left(spectrum, nside // side) < variance_left(spectrum, nside) / 64:
        return lost  # the axes hardly turn over the distance that the noise is correlated
    height = directions(nside // side, first + np.arange(len(lost)))[:, 2]
    reach = _POLAR_REACH * np.radians(pixel_size(nside // side) / 60)
    for batch in _batches(1 - height**2 < (reach * height) ** 2, side):
        sigma = np.sqrt(np.nan_to_num(pair[:, batch], posinf=0).mean(axis=0, dtype=float))
        turned = sigma * _turns(nside, side, first + batch)
        lost[batch] = _over_pairs(sigma, spectrum, nside) - _over_pairs(turned, spectrum, nside)
    return lost


def _batches(chosen: Array, side: int) -> list[Array]:
    parents, step = np.flatnonzero(chosen), max(_BATCH // side**2, 1)
    return [parents[start : start + step] for start in range(0, parents.size, step)]


@lru_cache(maxsize=16)
def _weights(spectrum: NoiseSpectrum, nside: int, side: int) -> tuple[Array, float]:
    """What each child's variance counts for, and the true total over that of the tables.

    After a Gaussian beam, the covariance of two pixels is their correlation times the variance
    half way between them. So a child counts for the pairs whose middle it is.
    """
    weights = np.zeros((side, side))
    for scale in scales_of(averaged(spectrum, nside), side):
        middles = _middles(scale.offsets, side // scale.cell)
        part = middles.T @ scale.covariance @ middles * scale.cell**2
        weights += part.repeat(scale.cell, axis=0).repeat(scale.cell, axis=1)
    total = side**4 * variance_left(spectrum, nside // side) / variance_left(spectrum, nside)
    correction = total / weights.sum()
    # Sharpened noise has negative weights, which a noisy pixel could turn into a negative total.
    weights = np.maximum(weights, 1e-3 * weights.max()).ravel()
    nested = np.empty(side**2, dtype=np.float32)
    nested[_nested_numbers(side).ravel()] = weights * (total / weights.sum())
    return nested, correction


def _middles(offsets: Array, cells: int) -> Array:
    """(offset, cell): the pairs along one axis whose middle is in the cell, or half on its edge."""
    room = np.minimum(np.arange(cells), np.arange(cells)[::-1])
    return np.clip(room + 1 - np.abs(offsets)[:, None] / 2, 0, 1)


@cache
def _nested_numbers(side: int) -> Array:
    """The number of the child at each (x, y)."""
    spread = sum(((np.arange(side) >> bit) & 1) << 2 * bit for bit in range(side.bit_length()))
    return np.add.outer(spread, 2 * spread)


def _turns(nside: int, side: int, parents: Array) -> Array:
    """exp(2iψ), for the angle ψ between each child's meridian and its parent's."""
    pixels = parents[:, None] * side**2 + np.arange(side**2)
    x, y, z = directions(nside, pixels.ravel()).T.reshape(3, *pixels.shape)
    centre = directions(nside // side, parents)
    longitude = np.angle((x + 1j * y) * (centre[:, :1] - 1j * centre[:, 1:2]))
    return np.exp(1j * longitude * (z + centre[:, 2:]))


def _over_pairs(sigma: Array, spectrum: NoiseSpectrum, nside: int) -> Array:
    """Σ σ σ′ ρ over all pairs of children."""
    from scipy import fft  # slow to import, and seldom needed

    side, total = round(sigma.shape[-1] ** 0.5), np.zeros(len(sigma))
    for scale in scales_of(averaged(spectrum, nside), side):
        cells, reach = side // scale.cell, len(scale.covariance) // 2
        image = sigma.reshape(len(sigma), cells**2, -1).sum(axis=-1)[:, _nested_numbers(cells)]
        size = (fft.next_fast_len(cells + reach),) * 2
        kernel = np.zeros(size)
        kernel[np.ix_(scale.offsets, scale.offsets)] = scale.covariance
        power = np.abs(fft.fft2(image, size)) ** 2
        total += power.reshape(len(sigma), -1) @ fft.ifft2(kernel).real.ravel()
    # A lone child keeps its own variance, whatever the tables miss of a whole parent's.
    filled = np.count_nonzero(sigma, axis=-1) / side**2
    return total * _weights(spectrum, nside, side)[1] ** filled
