"""Band powers with the mask undone, and their windows (MASTER: Hivon et al. 2002)."""

import hashlib
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError, unknown
from lildask.sphere import harmonics
from lildask.sphere.coupling import Coupling, mode_coupling
from lildask.sphere.nested import families
from lildask.sphere.pixels import nside_of_map

#: The spectra of a scalar, of a scalar with Q and U, of Q and U, and of two maps of Q and U.
SCALAR, MIXED = ("TT",), ("TE", "TB")
POLARIZED, POLARIZED_PAIR = ("EE", "BB", "EB"), ("EE", "BB", "EB", "BE")
BIN_WEIGHTS = ("dl", "flat")
# The errors feel only the large scales of a mask.
_ERROR_NSIDE = 128
_REMEMBERED = 4
# The matrices are good to about one part in this.
_WORST_CONDITION = 1e6


@dataclass(frozen=True)
class Bins:
    """Bins of `width` multipoles from ℓ = 2 to `lmax`, for maps of `nside`.

    With `weights` "dl", ℓ(ℓ+1)C_ℓ is taken as level within a bin. With "flat" C_ℓ is, and a last
    bin that is not whole is left out, as NaMaster does.
    """

    nside: int
    lmax: int
    width: int
    weights: str = "dl"

    def __post_init__(self) -> None:
        if self.weights not in BIN_WEIGHTS:
            raise unknown("bin_weights", self.weights, BIN_WEIGHTS)
        whole = all(isinstance(n, int | np.integer) for n in (self.lmax, self.width))
        if not whole or not 2 <= self.lmax < 3 * self.nside or self.width < 1:
            raise LildaskError(
                f"Maps of nside {self.nside} need a whole `lmax` from 2 to {3 * self.nside - 1}, "
                f"and a `bin_width` of 1 or more, not {self.lmax} and {self.width}."
            )
        if not self.count:
            raise LildaskError(f"No whole bin of {self.width} fits between ℓ = 2 and {self.lmax}.")

    @property
    def reach(self) -> int:
        """Power up to here is solved for too, since the mask couples it in."""
        return min(3 * self.nside - 1, self.lmax + min(self.lmax // 8, 200) + 50)

    @property
    def count(self) -> int:
        spanned = self.lmax - 1
        return spanned // self.width if self.weights == "flat" else -(-spanned // self.width)

    @property
    def edges(self) -> Array:
        """Of all the bins that are solved for. The first `count` are reported."""
        end = min(2 + self.count * self.width, self.lmax + 1)
        starts = [*range(2, end, self.width), *range(end, self.reach + 1, self.width)]
        return np.array([*starts, self.reach + 1])

    @property
    def low(self) -> Array:
        return self.edges[: self.count]

    @property
    def high(self) -> Array:
        return self.edges[1 : self.count + 1] - 1

    @property
    def to_dl(self) -> Floats:
        """Each reported bin's mean of ℓ(ℓ+1)/2π."""
        return self.mean(_dl_factor(self.reach))

    @property
    def weight(self) -> Floats:
        """Of each ℓ up to `reach`, with a mean of 1 in each bin."""
        if self.weights == "flat":
            return np.ones(self.reach + 1)
        factor, sizes = _dl_factor(self.reach), np.diff(self.edges)
        return factor / np.concatenate([factor[:2], np.repeat(self.add(factor) / sizes, sizes)])

    def add(self, values: Floats, axis: int = -1) -> Floats:
        return np.add.reduceat(values, self.edges[:-1], axis=axis)

    def mean(self, values: Floats) -> Floats:
        """Over each reported bin, of `values` up to `reach`."""
        return (self.add(values) / np.diff(self.edges))[: self.count]


@dataclass(frozen=True, eq=False)
class Master:
    """The linear step from masked spectra to band powers, for any bins and any weights in ℓ."""

    edges: Array  # of all the bins that are solved for
    count: int  # the first bins, which are reported
    weight: Floats  # of each masked ℓ in its bin
    shape: Floats  # the true C_ℓ over its band power
    response: Floats  # (spectrum, bin, true spectrum, ℓ): of the weighted sums to the sky's C_ℓ

    @classmethod
    def of(
        cls,
        coupling: Coupling,
        edges: Array,
        count: int,
        weight: Floats,
        shape: Floats | None = None,
    ) -> "Master":
        """The spectra are in the order of `coupling`. By default C_ℓ is level within a bin."""
        spectra = list(dict.fromkeys(masked for masked, _ in coupling))
        response = np.zeros((len(spectra), len(edges) - 1, len(spectra), len(weight)))
        for (masked, true), matrix in coupling.items():
            binned = np.add.reduceat(matrix * weight[:, None], edges[:-1], axis=0)
            response[spectra.index(masked), :, spectra.index(true)] = binned
        return cls(edges, count, weight, np.ones_like(weight) if shape is None else shape, response)

    def with_beam(self, beam: Floats) -> "Master":
        """For maps that saw the sky through b_ℓ. Of two maps, that is their geometric mean."""
        return replace(self, response=self.response * np.maximum(np.square(beam), 1e-30))

    def add(self, values: Floats, axis: int = -1) -> Floats:
        """Sum over each bin."""
        return np.add.reduceat(values, self.edges[:-1], axis=axis)

    def bandpowers(self, masked: Floats) -> Floats:
        """C_b (..., spectrum, bin) from the masked C_ℓ (..., spectrum, ℓ)."""
        return np.tensordot(self.add(masked * self.weight), self.unmixing, axes=((-2, -1), (2, 3)))

    @property
    def windows(self) -> Floats:
        """(spectrum, bin, true spectrum, ℓ): the mean C_b is their sum with the sky's C_ℓ."""
        return np.tensordot(self.unmixing, self.response)

    @cached_property
    def unmixing(self) -> Floats:
        """(spectrum, reported bin, masked spectrum, bin)."""
        binned = self.add(self.response * self.shape)
        square = binned.reshape(binned.shape[0] * binned.shape[1], -1)
        scale = np.maximum(np.abs(square).max(axis=0), 1e-300)
        try:
            inverse = np.linalg.inv(square / scale)
        except np.linalg.LinAlgError:
            inverse = np.full_like(square, np.inf)
        if not np.linalg.norm(inverse, 1) * np.linalg.norm(square / scale, 1) < _WORST_CONDITION:
            raise LildaskError(
                "The mask keeps too little sky for bins this narrow. Raise `bin_width`."
            )
        return (inverse / scale[:, None]).reshape(binned.shape)[:, : self.count]


class Estimator:
    """All that the `spectra` of any maps under one mask share. It holds no map, and pickles small.

    The maps' a_ℓm come from a `Weighting` of the same mask, up to ``bins.reach``.
    """

    def __init__(self, weights: Array, bins: Bins, spectra: Sequence[str], purify: bool) -> None:
        self.bins, self.spectra = bins, tuple(spectra)
        cells = families(weights, max(bins.nside // _ERROR_NSIDE, 1) ** 2)
        squared = np.einsum("pc,pc->p", cells, cells, dtype=float) / cells.shape[1]
        self.sky_fraction = float(squared.mean())
        alm = harmonics.analyse(squared[None], 3 * nside_of_map(squared) - 1, iterations=1)
        #: C_ℓ of the squared weights
        self.squared_spectrum = harmonics.cross_spectrum(alm, alm)
        coupling = mode_coupling(weights, bins.reach, spectra, purify=purify)
        self.master = Master.of(coupling, bins.edges, bins.count, bins.weight, 1 / bins.weight)

    @property
    def pairs(self) -> Floats:
        """(spectrum, field of the first map, field of the second): what each spectrum sums."""
        sizes = (1 if letter == "T" else 2 for letter in self.spectra[0])
        pairs = np.zeros((len(self.spectra), *sizes))
        for row, name in zip(pairs, self.spectra, strict=True):
            row[int(name[0] == "B"), int(name[1] == "B")] = 1
        return (pairs + pairs.swapaxes(1, 2)) / 2 if self.spectra == POLARIZED else pairs

    def bandpowers(self, pseudo: Floats, beam: Floats | None = None) -> Floats:
        """C_b (..., spectrum, bin) from the result of `pseudo_spectra`, or from a stack of them."""
        master = self.master if beam is None else self.master.with_beam(beam)
        return master.bandpowers(np.einsum("sij,...ijl->...sl", self.pairs, pseudo))


_KNOWN: dict[tuple[object, ...], Estimator] = {}
_LOCK = threading.Lock()


def estimator_for(
    weights: Array, bins: Bins, spectra: Sequence[str], purify: bool = False
) -> Estimator:
    """An `Estimator`, built only if this process has not lately built the same one."""
    digest = hashlib.sha256(np.ascontiguousarray(weights, dtype=np.float32).data).digest()
    key = digest, bins, tuple(spectra), purify
    with _LOCK:
        if key not in _KNOWN:
            _KNOWN[key] = Estimator(weights, bins, spectra, purify)
            for old in list(_KNOWN)[:-_REMEMBERED]:
                del _KNOWN[old]
        return _KNOWN[key]


def pseudo_spectra(first: Array, second: Array) -> Floats:
    """(field of the first, field of the second, ℓ), from two masked maps' a_ℓm."""
    return np.array([[harmonics.cross_spectrum(a, b) for b in second] for a in first])


def _dl_factor(lmax: int) -> Floats:
    ell = np.arange(lmax + 1.0)
    return np.maximum(ell * (ell + 1), 1) / (2 * np.pi)
