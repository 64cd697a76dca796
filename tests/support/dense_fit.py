"""Skies with shared indices, and their fit by scipy with all parameters at once."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

import lildask
from tests.support.skies import H_OVER_K, as_maps

GHZ = np.array([27, 40, 60, 90, 120, 150, 200, 280, 340, 420.0])
NOISE = np.array([3, 2, 1.2, 0.7, 0.5, 0.5, 0.7, 1.2, 2.5, 6.0])  # µK_CMB
BANDS = [lildask.Band.at_frequency(f"{ghz:g}", ghz) for ghz in GHZ]
BOUNDS = {"dust_beta": (1.0, 2.5), "dust_temperature": (10.0, 35.0), "sync_beta": (-4.0, -2.0)}
TRUTH = {"dust_beta": 1.55, "dust_temperature": 19.6, "sync_beta": -3.1}
_X = H_OVER_K * GHZ[:, None] / 2.7255
_CMB_PER_RJ = np.expm1(_X) ** 2 / (_X**2 * np.exp(_X))

PIXELS = np.arange(192)
STRIPES, BLOCKS = PIXELS % 5 * 7 - 9, PIXELS // 11
# The dense fit is quick on these, and they still cover several chunks.
KEEP = PIXELS % 4 == PIXELS // 16 % 4
LAYOUTS = {
    "one nside": dict.fromkeys(BOUNDS, 1),
    "nested": {"dust_temperature": 2, "sync_beta": 1},
    "whole sky": dict.fromkeys(BOUNDS, 0),
    "pixel, nside and whole sky": {"dust_temperature": 1, "sync_beta": 0},
    "crossing labels": {"dust_beta": BLOCKS, "dust_temperature": STRIPES, "sync_beta": 1},
    "labels under free pixels": {"dust_temperature": STRIPES, "sync_beta": STRIPES},
}


def model(signed=True, **changed):
    """CMB, dust and synchrotron. `changed` replaces an index's description."""
    given = {index: dict(zip(("min", "max"), pair, strict=True)) for index, pair in BOUNDS.items()}
    given["dust_temperature"] = {"min": "10 K", "max": "35 K"}
    beta, temperature, sync = (given | changed).values()
    law = {"reference": "353 GHz", "beta": beta, "temperature": temperature, "signed": signed}
    return lildask.Model(
        [
            lildask.component("cmb", "cmb"),
            lildask.component("dust", "modified_blackbody", **law),
            lildask.component("sync", "power_law", reference="30 GHz", beta=sync, signed=signed),
        ]
    )


def mixing(beta, temperature, sync_beta):
    """µK_CMB per µK of each component, shaped (component, channel, pixel)."""
    ghz = GHZ[:, None]
    planck = np.expm1(H_OVER_K * 353 / temperature) / np.expm1(H_OVER_K * ghz / temperature)
    dust, sync = (ghz / 353) ** (beta + 1) * planck, (ghz / 30) ** sync_beta
    return np.array(np.broadcast_arrays(1.0, dust * _CMB_PER_RJ, sync * _CMB_PER_RJ))


def patch_of(layout, nside):
    """Each pixel's patch, numbered from 0, for anything that `index_nside` takes for an index."""
    pixels = np.arange(12 * nside**2)
    if np.ndim(layout):
        return np.unique(layout, return_inverse=True)[1]
    return pixels * 0 if layout == 0 else pixels // (nside // (layout or nside)) ** 2


@dataclass
class Sky:
    """In µK, and with a first axis of Stokes parameters even for intensity."""

    amplitudes: np.ndarray  # (stokes, component, pixel)
    indices: dict
    noise: np.ndarray  # (stokes, channel, pixel)
    correlation: float

    @classmethod
    def drawn(cls, nside, layouts, *, seed=0, stokes=1, brightness=300.0, correlation=0.0, vary=1):
        rng, count = np.random.default_rng(seed), 12 * nside**2
        amplitudes = brightness * rng.uniform(0.5, 1.5, (stokes, 3, count))
        amplitudes[1:] *= -0.5
        indices = {}
        for index, (low, high) in BOUNDS.items():
            offsets = vary * 0.08 * (high - low) * rng.uniform(-1, 1, count)
            indices[index] = TRUTH[index] + offsets[patch_of(layouts.get(index), nside)]
        return cls(amplitudes, indices, None, correlation).renoised(seed)

    def renoised(self, seed):
        stokes, _, count = self.amplitudes.shape
        unit = np.random.default_rng([seed, 1]).standard_normal((stokes, len(GHZ), count))
        unit[1:] = self.correlation * unit[0] + np.sqrt(1 - self.correlation**2) * unit[1:]
        return Sky(self.amplitudes, self.indices, unit * NOISE[:, None], self.correlation)

    @property
    def signal(self):
        return (
            np.einsum("kcp,skp->scp", mixing(*self.indices.values()), self.amplitudes) + self.noise
        )

    def maps(self, signal=None):
        signal = 1e-6 * (self.signal if signal is None else signal)
        variance = np.broadcast_to(1e-12 * NOISE[:, None] ** 2, signal.shape)
        options = {"instrument": None, "bands": BANDS}
        if len(signal) == 1:
            return as_maps(signal[0], variance[0], **options).compute()
        maps = as_maps(signal, variance, **options).compute()
        covariance = (self.correlation * variance[0]).astype(np.float32)
        return maps.assign(qu_covariance=(("channel", "pix"), covariance))

    def whitened(self, residual):
        unit = residual / NOISE[:, None]
        unit[1:] = (unit[1:] - self.correlation * unit[0]) / np.sqrt(1 - self.correlation**2)
        return unit

    def chi2_of_truth(self):
        return (self.whitened(self.noise) ** 2).sum(axis=(0, 1))


def dense_fit(sky, layouts, keep=None, bounds=BOUNDS, priors=None):
    """The optimum, by name and in a fit's units; its summed χ²; and a function of its errors.

    That gives the covariance of one variable between the kept pixels, in the first Stokes part.
    """
    stokes, _, count = sky.amplitudes.shape
    keep, priors = np.ones(count, bool) if keep is None else keep, priors or {}
    size, data = keep.sum(), sky.signal[..., keep]
    places = {"amplitudes": np.arange(stokes * 3 * size).reshape(stokes, 3, size)}
    start = [*sky.amplitudes[..., keep].ravel()]
    limits, known = [(-np.inf, np.inf)] * len(start), [(0.0, np.inf)] * len(start)
    for index, (low, high) in bounds.items():
        patch = patch_of(layouts.get(index), round((count / 12) ** 0.5))[keep]
        patch = np.unique(patch, return_inverse=True)[1]
        places[index] = len(start) + patch
        start += [np.clip(TRUTH[index], low + 1e-3, high - 1e-3)] * (patch.max() + 1)
        limits += [(low, high)] * (patch.max() + 1)
        known += [priors.get(index, (0.0, np.inf))] * (patch.max() + 1)
    limits, (mean, width) = np.transpose(limits), np.transpose(known)

    def whitened(x):
        columns = mixing(*(x[places[index]] for index in bounds))
        return sky.whitened(np.einsum("kcp,skp->scp", columns, x[places["amplitudes"]]) - data)

    def jacobian(x):
        """By differences. No pixel has two parameters of a kind, so all of a kind move at once."""
        matrix = np.zeros((stokes, len(GHZ), size, x.size))
        for place in (*places["amplitudes"].reshape(-1, size), *(places[i] for i in bounds)):
            step = 1e-5 * np.isin(np.arange(x.size), place)
            matrix[:, :, np.arange(size), place] = (whitened(x + step) - whitened(x - step)) / 2e-5
        return matrix.reshape(-1, x.size)

    best = least_squares(
        lambda x: np.append(whitened(x), ((x - mean) / width)[width < np.inf]),
        start,
        lambda x: np.vstack([jacobian(x), np.diag(1 / width)[width < np.inf]]),
        limits,
        x_scale="jac",
        ftol=1e-10,
    ).x
    slopes = jacobian(best)
    prior = np.maximum(1 / width**2, 3 / (limits[1] - limits[0]) ** 2)
    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(prior))
    amplitudes = places["amplitudes"][0]
    where = dict(zip(("cmb", "dust", "sync"), amplitudes, strict=True))
    where |= {index: places[index] for index in bounds}
    unit = {name: 1.0 if name in bounds else 1e-6 for name in where}
    return (
        {name: best[place] * unit[name] for name, place in where.items()},
        (whitened(best) ** 2).sum(),
        lambda name: covariance[np.ix_(where[name], where[name])] * unit[name] ** 2,
    )
