"""Skies of known spectra, and the band powers of many of them without a dask graph for each."""

import healpy as hp
import numpy as np

import lildask
from lildask.sphere import pseudo_cl
from lildask.sphere.coupling import Weighting
from lildask.sphere.harmonics import random_alm
from lildask.sphere.pixels import nside_of_map
from tests.support.skies import beyond

ELL = np.arange(96)
SPECTRUM = np.where(ELL > 1, 1e-9 / np.maximum(ELL * (ELL + 1), 1) * (1 + ELL / 40), 0)
EE = np.where(ELL > 1, 1e-14 / (ELL + 10.0), 0)[:65]


def realisation(seed, nside=32, window=1):
    """A scalar map of `SPECTRUM`."""
    alm = random_alm((SPECTRUM * window**2)[None, :73], np.random.default_rng(seed))
    return hp.reorder(hp.alm2map(alm[0].astype(complex), nside), r2n=True)


def q_and_u(ee, bb, seed, nside=32):
    """Through healpy, so that its conventions are the ones tested."""
    alm = random_alm(np.array([0 * ee, ee, bb]), np.random.default_rng(seed)).astype(complex)
    return hp.reorder(hp.alm2map(alm, nside)[1:], r2n=True)


def band_powers(maps, mask, lmax, width, *, others=None, beam=None, bin_weights="dl", purify=False):
    """Shaped (map, spectrum, bin). With `others`, the cross spectra of pairs, a scalar first."""
    bins = pseudo_cl.Bins(nside_of_map(mask), lmax, width, bin_weights)
    weighting = Weighting(mask, bins.reach, purify=purify)
    first = list(map(weighting.transform, maps))
    second = first if others is None else list(map(weighting.transform, others))
    if len(first[0]) == 1:
        names = pseudo_cl.SCALAR if len(second[0]) == 1 else pseudo_cl.MIXED
    else:
        names = pseudo_cl.POLARIZED if others is None else pseudo_cl.POLARIZED_PAIR
    estimator = pseudo_cl.estimator_for(weighting.weights, bins, names, purify)
    return estimator.bandpowers(np.array(list(map(pseudo_cl.pseudo_spectra, first, second))), beam)


def tapered_cut():
    """At nside 16: it rises from zero at 20° of latitude to one at 45°."""
    return lildask.apodize(beyond(20, 16), "25 deg", shape="cosine")["mask"].values


def correlated_skies(count, nside, noise=0.0):
    """Two views (sky, I Q U, pixel) of the same skies, drawn through healpy, and their spectra.

    T, E and B are all correlated. Each view has its own `noise`, as a share of each spectrum.
    """
    ell = np.arange(2 * nside + 9)
    shape = np.where(ell > 1, 1 / (ell + 10.0), 0)
    mixing = np.array([[1, 0, 0], [0.06, 0.08, 0], [0.003, 0.004, 0.01]]) * 1e-5
    rng, views = np.random.default_rng(0), np.empty((2, count, 3, 12 * nside**2), np.float32)
    for sky in range(count):
        shared = mixing @ random_alm(np.tile(shape, (3, 1)), rng)
        for view in views:
            own = random_alm(np.outer(noise * (mixing**2).sum(axis=1), shape), rng)
            view[sky] = hp.reorder(hp.alm2map(shared + own, nside), r2n=True)
    products = mixing @ mixing.T
    names = {a + b: products[i, j] for i, a in enumerate("TEB") for j, b in enumerate("TEB")}
    return views, {name: size * shape for name, size in names.items()}


def against_many_skies(views, spectra, mask, kind, *, purify=False, width=7, stated=10):
    """How the windows and the covariance of `power_spectrum` fit the skies of `correlated_skies`.

    `kind` names the two maps, such as "TP" for I with Q and U. A lone letter is an auto spectrum,
    which needs skies without noise. The covariance is the mean of the first few that are `stated`.
    The bias is the largest of any band power, in its σ, and χ² is for each degree of freedom.
    """
    rows = {"T": 0, "P": slice(1, 3)}
    maps = [view[:, rows[letter]] for view, letter in zip(views, kind, strict=False)]
    lmax = 2 * nside_of_map(mask) - 3
    others = maps[1] if len(maps) == 2 else None
    found = band_powers(maps[0], mask, lmax, width, others=others, purify=purify)
    found = found.reshape(len(found), -1)
    options = {"mask": mask, "lmax": lmax, "bin_width": width, "purify": purify}
    results = [
        lildask.power_spectrum(*(each[sky] for each in maps), **options).compute(scheduler="sync")
        for sky in range(stated)
    ]
    first, size = results[0], found.shape[1]
    np.testing.assert_allclose(first["cl"].values.ravel(), found[0], rtol=1e-6)
    names = first["spectrum"].values if "spectrum" in first.dims else ["TT"]
    true = np.array([np.pad(spectra[name], (0, 99))[: first.sizes["multipole"]] for name in names])
    expected = first["window"].values.reshape(size, -1) @ true.ravel()
    covariance = np.mean([one["covariance"].values.reshape(size, size) for one in results], axis=0)
    sigma, scatter = np.sqrt(np.diag(covariance)), found.std(axis=0, ddof=1)
    correlation, seen = covariance / np.outer(sigma, sigma), np.corrcoef(found.T)
    errors = (found - found.mean(axis=0)) / sigma
    return {
        "bias": np.abs((found.mean(axis=0) - expected) / scatter).max(),
        "least sigma": (sigma / scatter).min(),
        "most sigma": (sigma / scatter).max(),
        "correlation": np.abs(seen - np.eye(size)).max(),
        "error in correlation": np.abs(correlation - seen).max(),
        "chi2": np.mean(errors * np.linalg.solve(correlation, errors.T).T),
    }
