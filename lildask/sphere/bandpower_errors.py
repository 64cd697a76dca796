"""The covariance of band powers, and the E that purifying leaves in B.

The fields are taken as Gaussian and the same all over the mask, with the spectra that were
measured. A formula then serves, except for B that is not purified. That B lives along the mask's
edges, and is tied to the E beside it. The formula knows neither, and is then wrong by a factor of
up to ten, so those bins are simulated.
"""

from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.sphere import harmonics
from lildask.sphere.coupling import Weighting, coupling_matrix, mode_coupling
from lildask.sphere.nested import child_means, to_ring
from lildask.sphere.pixels import nside_of_map
from lildask.sphere.pseudo_cl import POLARIZED, Bins, Estimator, estimator_for, pseudo_spectra

_SKIES = 200  # which gives each σ to 5%
_MOST_NSIDE = 128
_STEPS = 30
#: The formula holds where less than this share of the masked BB came from E.
_LITTLE = 0.1
# Skies that are drawn to size the leak of purifying. A large map has less time for them.
_LEAK_SKIES, _LEAK_SKIES_UP_TO_NSIDE = 4, 256


class Pseudo(NamedTuple):
    """The `pseudo_spectra` of each of two maps, and of the pair. A scalar map comes first."""

    first: Floats
    second: Floats
    cross: Floats


def covariance(
    estimator: Estimator, pseudo: Pseudo, beam: Floats, leaking: Array | None = None
) -> Floats:
    """(spectrum, bin, spectrum, bin). `leaking` is the mask, if it turns E into B."""
    found = _by_formula(estimator, pseudo, beam)
    if leaking is None:
        return found
    drawn = _simulated_bandpowers(leaking, estimator, pseudo, beam)
    return found if drawn is None else _with_simulated(found, drawn)


def _by_formula(estimator: Estimator, pseudo: Pseudo, beam: Floats) -> Floats:
    """For spectra that are smooth on the scale of the mask's coupling.

    See Efstathiou (2004) and Nicola et al. (2021).
    """
    master, pairs, reach = estimator.master.with_beam(beam), estimator.pairs, estimator.bins.reach
    of_one_mode = np.einsum(
        "sij,tkl,ikL,jlL->Lst", pairs, pairs, pseudo.first, pseudo.second
    ) + np.einsum("sij,tkl,ilL,kjL->Lst", pairs, pairs, pseudo.cross, pseudo.cross)
    kernel = coupling_matrix(estimator.squared_spectrum, reach)
    kernel /= (2 * np.arange(reach + 1) + 1) * estimator.sky_fraction**2
    # Two multipoles take a root each, which leaves no combination with a negative variance.
    roots = _root(of_one_mode).transpose(2, 1, 0) * master.weight
    masked = np.zeros(master.unmixing.shape[2:] * 2)
    for root in roots:
        columns = np.stack([master.add(kernel * row) for row in root], axis=1)
        masked += [master.add(columns * row[:, None, None], axis=0) for row in root]
    return np.tensordot(np.tensordot(master.unmixing, masked), master.unmixing, ((2, 3), (2, 3)))


def _correlation(matrices: Floats) -> tuple[Floats, Floats]:
    """The standard deviations and the correlations of covariance `matrices`."""
    sigma = np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0))
    scale = np.where(sigma > 0, sigma, 1)
    return sigma, matrices / scale[..., None] / scale[..., None, :]


def _root(matrices: Floats) -> Floats:
    """S with S Sᵀ equal to each matrix, which changes smoothly when the matrix does."""
    sigma, correlation = _correlation(matrices)
    sizes, axes = np.linalg.eigh(correlation)
    scaled = axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return sigma[..., None] * (scaled @ axes.swapaxes(-1, -2))


def _with_simulated(formula: Floats, drawn: Floats) -> Floats:
    """`formula`, with the covariance of its first bins taken from `drawn` (sky, spectrum, bin)."""
    spectra, bins = formula.shape[:2]
    whole = formula.reshape(spectra * bins, -1).copy()
    rows = np.flatnonzero(np.tile(np.arange(bins) < drawn.shape[2], spectra))
    block = whole[np.ix_(rows, rows)]
    old_sigma, expected = _correlation(block)
    sigma, found = _correlation(np.cov(drawn.reshape(len(drawn), -1).T))
    # So few skies give noisy correlations. They are drawn toward the formula's by the share of
    # their difference that is noise (Schäfer and Strimmer 2005).
    noise = np.sum((1 - found**2) ** 2) / len(drawn)
    share = noise / max(np.sum((found - expected) ** 2), noise, 1e-30)
    wanted = _root(share * expected + (1 - share) * found) * sigma[:, None]
    # A change of basis carries the block's covariance with later bins along.
    change = wanted @ np.linalg.pinv(_root(expected)) / np.where(old_sigma > 0, old_sigma, np.inf)
    whole[rows] = change @ whole[rows]
    whole[:, rows] = whole[:, rows] @ change.T
    return whole.reshape(formula.shape)


def _simulated_bandpowers(
    weights: Array, estimator: Estimator, pseudo: Pseudo, beam: Floats
) -> Floats | None:
    """(sky, spectrum, bin), as far as the last bin that leaks, or ℓ = 256. None if none leaks."""
    bins = estimator.bins
    if not np.ptp(weights) or bins.high[0] > 2 * _MOST_NSIDE:
        return None
    coarse = child_means(weights, max(bins.nside // _MOST_NSIDE, 1) ** 2)
    coupling = mode_coupling(coarse, min(bins.reach, 3 * _MOST_NSIDE - 1), POLARIZED)
    polarized = [own for own in pseudo[:2] if len(own) == 2]
    shares = np.max([_leaked_share(estimator, coupling["BB", "EE"], own) for own in polarized], 0)
    leaky = (shares > _LITTLE) & (bins.high <= 2 * _MOST_NSIDE)
    if not leaky.any():
        return None
    lmax = int(bins.high[leaky][-1])
    nside = min(bins.nside, max(2 ** int(np.ceil(np.log2(lmax / 2))), 16))
    coarse = child_means(coarse, coarse.size // (12 * nside**2))
    small = estimator_for(coarse, Bins(nside, lmax, bins.width, bins.weights), estimator.spectra)
    used = slice(2, small.bins.reach + 1)
    modes = ("EE", "BB")
    mixing = np.block([[coupling[row, column][used, used] for column in modes] for row in modes])
    first, second, cross = (np.diagonal(each).T[:, used] for each in pseudo)
    if len(first) == 2:
        # A cross spectrum may be negative, but that of the maps' mean may not.
        mean = _unmasked(mixing, (first + second) / 4 + cross / 2)
        first, second = _unmasked(mixing, first), _unmasked(mixing, second)
        cross = 2 * mean - (first + second) / 2
    else:
        correlation = cross / np.sqrt(np.maximum(first * second[:1], 1e-300))
        first, second = first / estimator.sky_fraction, _unmasked(mixing, second)
        cross = correlation * np.sqrt(first * second[:1])
    spectra = (np.pad(each, [(0, 0), (2, 0)]) for each in (first, second, cross))
    return small.bandpowers(_masked_skies(to_ring(coarse), *spectra), beam[: used.stop])


def _leaked_share(estimator: Estimator, leak: Floats, pseudo: Floats) -> Floats:
    """Roughly how much of each reported bin's masked BB came from E, where `leak` reaches."""
    bins, leaked = estimator.bins, np.zeros(pseudo.shape[-1])
    leaked[: len(leak)] = leak @ pseudo[0, 0, : len(leak)] / estimator.sky_fraction
    whole = np.maximum(bins.add(pseudo[1, 1] * bins.weight), 1e-300)
    return (bins.add(leaked * bins.weight) / whole)[: bins.count]


def _unmasked(mixing: Floats, masked: Floats) -> Floats:
    """EE and BB from the masked ones, all from ℓ = 2, by steps that keep them positive."""
    data = np.maximum(masked, 1e-12 * np.abs(masked).max() + 1e-100).ravel()
    modes, spectra = np.tile(2 * np.arange(masked.shape[1]) + 5, 2), data / mixing.sum(axis=1)
    for _ in range(_STEPS):
        expected = mixing @ spectra
        spectra *= (modes * data / expected**2 @ mixing) / (modes / expected @ mixing)
    return spectra.reshape(2, -1)


def _masked_skies(ring_weights: Array, first: Floats, second: Floats, cross: Floats) -> Floats:
    """The `pseudo_spectra` of pairs of skies with these spectra, each shaped (field, ℓ)."""
    rng, unit, fields = np.random.default_rng(0), np.ones_like(second), len(first)
    shared = np.zeros_like(second)
    np.divide(cross, np.sqrt(first), out=shared[:fields], where=first > 0)
    shared = np.clip(shared, -np.sqrt(second), np.sqrt(second))
    own = np.maximum(second - shared**2, 0)
    is_auto = np.array_equal(first, second) and np.allclose(shared**2, second, atol=0)
    found = []
    for _ in range(_SKIES):
        draw = harmonics.random_alm(unit, rng)
        sky = harmonics.filtered(draw[:fields], np.sqrt(first))
        one = other = harmonics.masked(sky, ring_weights)
        if not is_auto:
            partner = harmonics.filtered(draw, shared) + harmonics.random_alm(own, rng)
            other = harmonics.masked(partner, ring_weights)
        found.append(pseudo_spectra(one, other))
    return np.array(found)


def purified_leak(
    weighting: Weighting, estimator: Estimator, masked_ee: Floats, beam: Floats, unseen: Array
) -> Floats:
    """Roughly the BB in each bin that a sky of the measured EE and no B would show.

    It has no value in the `unseen` pixels, as the maps have none.
    """
    rng, nside = np.random.default_rng(0), nside_of_map(weighting.weights)
    spectra = np.zeros((2, weighting.lmax + 1))
    spectra[0] = np.maximum(masked_ee, 0) / estimator.sky_fraction
    found = []
    for _ in range(_LEAK_SKIES if nside <= _LEAK_SKIES_UP_TO_NSIDE else 1):
        sky = harmonics.synthesise(harmonics.random_alm(spectra, rng), nside)
        sky[:, unseen] = 0
        alm = weighting.transform(sky)
        found.append(pseudo_spectra(alm, alm))
    return estimator.bandpowers(np.mean(found, axis=0), beam)[estimator.spectra.index("BB")]
