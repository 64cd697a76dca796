"""From a map of Q and U to its purified B modes, and from those to band powers."""

from dataclasses import dataclass

import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.sphere import coupling, harmonics
from lildask.sphere.coupling import Weighting, spin_norm
from lildask.sphere.pixels import nside_of_map

_WORST_CONDITION = 1e8


class BModes:
    """A mask, and the purified B that it lets through up to `reach`.

    Modes are real vectors, sorted by ℓ and scaled so that the products of two, summed over one
    ℓ, are their masked cross spectrum.
    """

    def __init__(self, weights: Array, reach: int) -> None:
        self.reach, self._kept = reach, weights > 0
        degrees, norm = harmonics.degrees(reach), spin_norm(reach)
        self._order = np.argsort(degrees, kind="stable")
        twins = np.where(np.arange(len(degrees)) > reach, 2, 1)  # m above 0 stands also for −m
        scale = np.sqrt(twins / (2 * degrees + 1))
        # Smith (2006): pure B is a sum over the mask and its derivatives, of spin 2, 1 and 0.
        ell, slopes = np.arange(reach + 1.0), Weighting(weights, reach, purify=True).slopes or ()
        factors = np.ones_like(ell), -2 * norm * np.sqrt(ell * (ell + 1)), norm
        self._terms = [
            (spin, mask.conj().astype(np.complex64), (scale * factor[degrees]).astype(np.float32))
            for spin, mask, factor in zip((2, 1, 0), (weights, *slopes), factors, strict=False)
        ]
        #: ℓ of each entry of a vector of modes
        self.degrees = degrees[self._order].repeat(2)
        #: (masked ℓ, true ℓ): the mean masked BB is this times the sky's
        self.coupling = _coupling(weights, reach)

    def of(self, maps: Array) -> Array:
        """The modes of Q and U. Iterating the transforms would not make them any purer."""
        polarization = np.zeros(maps.shape[-1], dtype=np.complex64)
        for part, values in zip((polarization.real, polarization.imag), maps, strict=True):
            np.copyto(part, values, where=self._kept)
        alm = np.zeros(len(self._order), dtype=np.complex64)
        for spin, mask, factor in self._terms:
            masked = polarization * mask
            parts = np.stack([masked.real, masked.imag]) if spin else masked.imag[None]
            alm += factor * harmonics.analyse(parts, self.reach, iterations=0, spin=spin)[-1]
        return alm.take(self._order).view(np.float32)

    def spectrum(self, modes: Array) -> Floats:
        """The masked C_ℓ."""
        return np.bincount(self.degrees, np.square(modes, dtype=float)).astype(float)


def _coupling(weights: Array, reach: int) -> Floats:
    if not np.ptp(weights):
        return np.eye(reach + 1) * float(weights[0]) ** 2
    alm = harmonics.analyse(weights[None].astype(float), 3 * nside_of_map(weights) - 1)
    spectrum = harmonics.cross_spectrum(alm, alm)
    return coupling.polarized_coupling(spectrum, reach, purify=True)[1, 1]


def bin_edges(anchor: int, lmax: int, width: int) -> Array:
    """Edges `width` apart, with one at `anchor`, from ℓ = 2 to just past `lmax`.

    A bin at either end that would be under half as wide joins its neighbour.
    """
    inner = np.arange(anchor % width, lmax + 1, width)
    is_clear = (inner >= 2 + width / 2) & (inner <= lmax + 1 - width / 2)
    return np.unique([2, anchor, *inner[is_clear], lmax + 1])


@dataclass(frozen=True)
class Binning:
    """MASTER (Hivon et al. 2002), with a weight for each ℓ within its bin.

    Purifying pours small scales into the lowest multipoles, which would drown a plain mean.
    """

    edges: Array  # of all the bins that are solved for
    weight: Floats  # (masked ℓ,)
    unmixing: Floats  # (reported bin, bin)

    @classmethod
    def of(cls, edges: Array, response: Floats, signal: Floats, total: Floats) -> "Binning":
        """Weighted to find the masked spectrum `signal` within `total`.

        `response` is (masked ℓ, true ℓ). Power above the last of `edges` is solved for too.
        """
        count, end = len(edges) - 1, len(response)
        edges = np.unique([*edges, *range(edges[-1], end, int(np.diff(edges).max())), end])
        weight = np.zeros(end)
        weight[2:] = ((2 * np.arange(end) + 1) * signal)[2:] / total[2:] ** 2
        weight[2:] /= np.add.reduceat(weight, edges[:-1]).repeat(np.diff(edges))
        rows = np.add.reduceat(response * weight[:, None], edges[:-1], axis=0)
        square = np.add.reduceat(rows, edges[:-1], axis=1)
        scale = np.abs(square).max(axis=0)
        if not scale.all() or np.linalg.cond(square / scale) > _WORST_CONDITION:
            raise LildaskError(
                "The mask keeps too little sky for bins this narrow. Raise `bin_width`."
            )
        return cls(edges, weight, (np.linalg.inv(square / scale) / scale[:, None])[:count])

    def bandpowers(self, masked: Floats) -> Floats:
        """C_b along the last axis, from masked C_ℓ."""
        return np.add.reduceat(masked * self.weight, self.edges[:-1], axis=-1) @ self.unmixing.T

    def crossed(self, modes: Array, degrees: Array) -> Floats:
        """(map, map, bin): the band powers of every pair of `modes`, which are (map, entry)."""
        weighted = modes * np.sqrt(self.weight[degrees])
        parts = np.split(weighted, np.searchsorted(degrees, self.edges[:-1]), axis=1)[1:]
        return np.stack([part @ part.T for part in parts], axis=-1) @ self.unmixing.T
