"""Band powers with the mask undone, their windows and their errors (MASTER: Hivon et al. 2002).

Arrays have a first axis of spectra: one for a scalar, and `POLARIZED` for Q and U.

That B lives along the mask's edges, and is tied to the E beside it. The usual formula for the
covariance knows neither, and is then wrong by a factor of up to ten.
"""

import hashlib
import threading
from dataclasses import dataclass

import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError, unknown
from lildask.sphere import coupling, harmonics
from lildask.sphere.coupling import analyse_weighted
from lildask.sphere.pixels import nside_of_map, to_ring

POLARIZED = ("EE", "BB", "EB")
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
        return (self.add(_dl_factor(self.reach)) / np.diff(self.edges))[: self.count]

    @property
    def weight(self) -> Floats:
        """Of each ℓ up to `reach`, with a mean of 1 in each bin."""
        if self.weights == "flat":
            return np.ones(self.reach + 1)
        factor, sizes = _dl_factor(self.reach), np.diff(self.edges)
        return factor / np.concatenate([factor[:2], np.repeat(self.add(factor) / sizes, sizes)])

    def add(self, values: Floats, axis: int = -1) -> Floats:
        return np.add.reduceat(values, self.edges[:-1], axis=axis)


class Master:
    """All that the spectra under one mask share. It holds no map, and pickles small.

    Its a_ℓm come from a `Weighting` of the same mask, up to ``bins.reach``. `beam` is always b_ℓ
    up to there, or the geometric mean of two maps' beams.
    """

    def __init__(
        self, weights: Array, bins: Bins, *, polarized: bool = False, purify: bool = False
    ) -> None:
        self.bins, spectra = bins, 3 if polarized else 1
        families = np.reshape(weights, (12 * min(bins.nside, _ERROR_NSIDE) ** 2, -1))
        squared = np.einsum("pc,pc->p", families, families, dtype=float) / families.shape[1]
        self.sky_fraction = float(squared.mean())
        alm = harmonics.analyse(squared[None], 3 * nside_of_map(squared) - 1, iterations=1)
        self._squared_spectrum = harmonics.cross_spectrum(alm, alm)
        #: (spectrum, bin, true spectrum, ℓ)
        self._coupling = np.zeros((spectra, len(bins.edges) - 1, spectra, bins.reach + 1))
        for (masked, true), matrix in coupling_blocks(
            weights, bins.reach, polarized, purify
        ).items():
            self._coupling[masked, :, true] = bins.add(matrix * bins.weight[:, None], axis=0)

    def bandpowers(self, pseudo: Floats, beam: Floats | None = None) -> Floats:
        """C_b (spectrum, bin) from the result of `pseudo_spectra`, or from a stack of them."""
        binned = self.bins.add(pseudo * self.bins.weight)
        return np.tensordot(binned, self._unmixing(beam), axes=((-2, -1), (2, 3)))

    def leaked_share(self, pseudo: Floats) -> Floats:
        """Roughly how much of each reported bin's masked BB came from E."""
        whole = np.maximum(self.bins.add(pseudo[1] * self.bins.weight), 1e-300)
        return (self._coupling[1, :, 0] @ pseudo[0] / self.sky_fraction / whole)[: self.bins.count]

    def windows(self, beam: Floats | None = None) -> Floats:
        """(spectrum, bin, true spectrum, ℓ): the mean C_b is their sum with the sky's C_ℓ."""
        return np.tensordot(self._unmixing(beam), self._coupling) * _squared(beam)

    def covariance(
        self, first: Floats, second: Floats, cross: Floats, beam: Floats | None = None
    ) -> Floats:
        """(spectrum, bin, bin), from two maps' own `pseudo_spectra` and their cross spectra.

        The fields are taken as Gaussian and the same all over the mask, and their spectra as
        smooth on the scale of its coupling (Efstathiou 2004; Nicola et al. 2021).
        """
        bins, unmixing = self.bins, self._unmixing(beam)
        products = np.abs(first * second) + cross**2
        if len(cross) == 3:
            crossed = (first[0] * second[1] + first[1] * second[0]) / 4
            products[2] = np.abs(crossed + cross[0] * cross[1] / 2 + cross[2] ** 2)
        kernel = coupling.coupling_matrix(self._squared_spectrum, bins.reach)
        kernel /= (2 * np.arange(bins.reach + 1) + 1) * self.sky_fraction**2
        masked = [
            bins.add(bins.add(kernel * size) * size[:, None], axis=0)
            for size in np.sqrt(products) * bins.weight
        ]
        return sum(
            (
                unmixing[:, :, k] @ own @ unmixing[:, :, k].swapaxes(1, 2)
                for k, own in enumerate(masked)
            ),
            start=np.zeros(()),
        )

    def _unmixing(self, beam: Floats | None) -> Floats:
        """(spectrum, reported bin, masked spectrum, bin)."""
        binned = self.bins.add(self._coupling * (_squared(beam) / self.bins.weight))
        square = binned.reshape(binned.shape[0] * binned.shape[1], -1)
        scale = np.abs(square).max(axis=0)
        try:
            inverse = np.linalg.inv(square / scale)
        except np.linalg.LinAlgError:
            inverse = np.full_like(square, np.inf)
        if not np.linalg.norm(inverse, 1) * np.linalg.norm(square / scale, 1) < _WORST_CONDITION:
            raise LildaskError(
                "The mask keeps too little sky for bins this narrow. Raise `bin_width`."
            )
        return (inverse / scale[:, None]).reshape(binned.shape)[:, : self.bins.count]


_KNOWN: dict[tuple[object, ...], Master] = {}
_LOCK = threading.Lock()


def master_for(weights: Array, bins: Bins, polarized: bool = False, purify: bool = False) -> Master:
    """A `Master`, built only if this process has not lately built the same one."""
    digest = hashlib.sha256(np.ascontiguousarray(weights, dtype=np.float32).data).digest()
    key = digest, bins, polarized, purify
    with _LOCK:
        if key not in _KNOWN:
            _KNOWN[key] = Master(weights, bins, polarized=polarized, purify=purify)
            for old in list(_KNOWN)[:-_REMEMBERED]:
                del _KNOWN[old]
        return _KNOWN[key]


def pseudo_spectra(first: Array, second: Array) -> Floats:
    """(spectrum, ℓ) of two masked fields' a_ℓm. EB is the mean of EB and BE."""
    spectra = [harmonics.cross_spectrum(a, b) for a, b in zip(first, second, strict=True)]
    if len(first) == 2:
        spectra.append(np.mean(list(map(harmonics.cross_spectrum, first, second[::-1])), axis=0))
    return np.array(spectra)


def coupling_blocks(
    weights: Array, lmax: int, polarized: bool, purify: bool
) -> dict[tuple[int, int], Floats]:
    """The coupling matrices that are not zero, by (masked, true) spectrum."""
    if not np.ptp(weights):
        return {(k, k): np.eye(lmax + 1) * float(weights[0]) ** 2 for k in range(1 + 2 * polarized)}
    # Finer scales of the mask couple only power that the damping tail has made negligible.
    reach = min(2 * lmax, max(lmax + 500, 3071), 3 * nside_of_map(weights) - 1)
    alm = analyse_weighted(np.asarray(weights, dtype=np.float32)[None], reach)
    spectrum = harmonics.cross_spectrum(alm, alm)
    if polarized:
        return coupling.polarized_coupling(spectrum, lmax, purify)
    matrix = coupling.coupling_matrix(spectrum, lmax)
    # The smaller the sky, the further in ℓ a dipole on it reaches.
    low = min(lmax, 64 if weights.mean() > 0.2 else 128)
    matrix[: low + 1, : low + 1] += coupling.dipole_correction(alm, low)
    matrix[:, :2] = 0
    return {(0, 0): matrix}


def _squared(beam: Floats | None) -> Floats:
    return np.ones(1) if beam is None else np.maximum(np.square(beam), 1e-30)


def _dl_factor(lmax: int) -> Floats:
    ell = np.arange(lmax + 1.0)
    return np.maximum(ell * (ell + 1), 1) / (2 * np.pi)


_SKIES = 200  # which gives each σ to 5%
_MOST_NSIDE = 128
_STEPS = 30
#: The formula holds where less than this share of the masked BB came from E.
_LITTLE = 0.1


def leaky_sigmas(
    weights: Array, master: Master, pseudo: tuple[Floats, Floats, Floats], beam: Floats
) -> Floats:
    """σ (spectrum, bin) of the first bins, as far as the last that leaks, or ℓ = 256.

    `pseudo` holds the masked spectra of each of two maps, and their cross spectra.
    """
    bins = master.bins
    shares = np.maximum(*map(master.leaked_share, pseudo[:2]))
    leaky = (shares > _LITTLE) & (bins.high <= 2 * _MOST_NSIDE)
    if not leaky.any():
        return np.empty((3, 0))
    lmax = int(bins.high[leaky][-1])
    nside = min(bins.nside, max(2 ** int(np.ceil(np.log2(lmax / 2))), 16))
    coarse = weights.reshape(12 * nside**2, -1).mean(axis=1, dtype=np.float32)
    small = master_for(coarse, Bins(nside, lmax, bins.width, bins.weights), polarized=True)
    reach = small.bins.reach
    blocks = coupling_blocks(coarse, reach, polarized=True, purify=False)
    mixing = np.block([[blocks[row, column][2:, 2:] for column in (0, 1)] for row in (0, 1)])
    first, second, cross = (spectra[:2, 2 : reach + 1] for spectra in pseudo)
    # A cross spectrum may be negative, but that of the maps' mean may not.
    first, second, mean = (
        _unmasked(mixing, spectra) for spectra in (first, second, (first + second) / 4 + cross / 2)
    )
    drawn = _masked_skies(to_ring(coarse), first, second, 2 * mean - (first + second) / 2)
    return small.bandpowers(drawn, beam[: reach + 1]).std(axis=0, ddof=1)


def _unmasked(mixing: Floats, masked: Floats) -> Floats:
    """EE and BB at every ℓ, from the masked ones above ℓ = 1, by steps that keep them positive."""
    data = np.maximum(masked, 1e-12 * np.abs(masked).max() + 1e-100).ravel()
    modes, spectra = np.tile(2 * np.arange(masked.shape[1]) + 5, 2), data / mixing.sum(axis=1)
    for _ in range(_STEPS):
        expected = mixing @ spectra
        spectra *= (modes * data / expected**2 @ mixing) / (modes / expected @ mixing)
    return np.pad(spectra.reshape(2, -1), [(0, 0), (2, 0)])


def _masked_skies(ring_weights: Array, first: Floats, second: Floats, cross: Floats) -> Floats:
    """(sky, spectrum, ℓ): masked cross spectra of pairs of skies with these spectra."""
    rng, unit = np.random.default_rng(0), np.ones_like(first)
    shared = np.divide(cross, np.sqrt(first), out=np.zeros_like(first), where=first > 0)
    shared = np.clip(shared, -np.sqrt(second), np.sqrt(second))
    own, is_auto = np.maximum(second - shared**2, 0), np.array_equal(first, second)
    is_auto &= np.allclose(shared**2, second, atol=0)
    found = []
    for _ in range(_SKIES):
        draw = harmonics.random_alm(unit, rng)
        one = other = harmonics.masked(_scaled(draw, np.sqrt(first)), ring_weights)
        if not is_auto:
            partner = _scaled(draw, shared) + harmonics.random_alm(own, rng)
            other = harmonics.masked(partner, ring_weights)
        found.append(pseudo_spectra(one, other))
    return np.array(found)


def _scaled(alm: Array, windows: Floats) -> Array:
    return np.array(list(map(harmonics.filtered, alm, windows)))
