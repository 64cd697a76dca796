"""Instruments, and skies made from the laws written out afresh, with none of lildask's."""

from typing import NamedTuple

import numpy as np

import lildask
from lildask import Band
from lildask.physics.instruments import instrument_bands
from tests.support import skies
from tests.support.skies import H_OVER_K


def power_law(ghz, beta, curvature=0.0):
    return np.exp(beta * np.log(ghz / 30) + curvature * np.log(ghz / 30) ** 2)


def modified_blackbody(ghz, beta, temperature):
    return ghz ** (beta + 1) / np.expm1(H_OVER_K * ghz / temperature)


def spinning_dust(ghz, peak, width):
    return (ghz / peak) ** (-np.log(ghz / peak) / (2 * width**2)) / ghz**2


def free_free(ghz, electron_temperature=7000.0):
    scaled = ghz * (electron_temperature / 1e4) ** -1.5
    return np.log(np.e + np.exp(5.96) * scaled ** (-np.sqrt(3) / np.pi)) / ghz**2


def thermal_sz(ghz):
    x = H_OVER_K * ghz / 2.7255
    return 2.7255 * (x * (np.exp(x) + 1) / np.expm1(x) - 4) * x**2 * np.exp(x) / np.expm1(x) ** 2


def reading(bands, law, **values):
    """K_CMB (channel, pixel) of ``law(GHz, **values)``, which gives K_RJ."""
    return np.array([band.weights @ law(np.array(band.nodes)[:, None], **values) for band in bands])


class Instrument(NamedTuple):
    bands: list
    sigma: np.ndarray  # (channel, 1), in K_CMB

    def in_sigmas(self, law, **values):
        """The law's reading, scaled to 1σ in all channels together."""
        spectrum = reading(self.bands, law, **values)
        return spectrum / np.linalg.norm(spectrum / self.sigma, axis=0)

    def observe(self, rng, emissions, polarized):
        """Maps of no CMB, the sum of `emissions` and noise; and the truth's χ²."""
        if polarized:
            angles = rng.uniform(0, 2 * np.pi, (len(emissions), 1, emissions[0].shape[1]))
            emissions = [e * [np.cos(a), np.sin(a)] for e, a in zip(emissions, angles, strict=True)]
        sky = sum(emissions)
        signal = (sky + self.sigma * rng.standard_normal(sky.shape)).astype(np.float32)
        chi2 = (((signal - sky) / self.sigma) ** 2).reshape(-1, sky.shape[-1]).sum(axis=0)
        return skies.as_maps(signal, self.sigma[:, 0] ** 2, bands=self.bands), chi2


def _instrument(bands, microkelvin):
    return Instrument(list(bands), 1e-6 * np.array(microkelvin, dtype=float)[:, None])


_WMAP = [Band.at_frequency(f"w{f}", f, bandwidth=0.2 * f) for f in (22.8, 33, 40.6, 60.8, 93.5)]
_WMAP_SIGMA = [57, 59, 62, 89, 131]
_PLANCK_SIGMA = [175, 203, 176, 62, 25, 35, 122, 800, 20000]
_LITEBIRD_DEPTH = [37.42, 33.46, 21.31, 16.87, 12.07, 11.3, 6.56, 4.58, 4.79, 5.57, 5.85, 10.79]
INSTRUMENTS = {
    "Planck": _instrument(instrument_bands("planck"), _PLANCK_SIGMA),
    "Planck to 353": _instrument(skies.BANDS, _PLANCK_SIGMA[:7]),
    "WMAP": _instrument(_WMAP, _WMAP_SIGMA),
    "WMAP and Planck": _instrument(
        [*_WMAP, *instrument_bands("planck")], _WMAP_SIGMA + _PLANCK_SIGMA
    ),
    "LiteBIRD": _instrument(
        instrument_bands("litebird"), np.divide([*_LITEBIRD_DEPTH, 13.8, 21.95, 47.45], 55)
    ),
}

#: The signal-to-noise of each foreground, in all channels together.
BRIGHTNESS = (0, 1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e5)
#: Instruments, each with a preset that it can fit.
SETUPS = {
    "Planck to 353": "dust-sync-fixed-temperature",
    "Planck": "dust-sync",
    "WMAP": "fixed-dust-sync",
    "LiteBIRD": "dust-sync",
}


def cmb_errors(name, polarized, count, *, spread=False):
    """The CMB's (out − in)/σ, a row for each `BRIGHTNESS`, on skies that obey the model.

    The true indices are the usual ones or, with `spread`, anywhere within the bounds.
    """
    rng, instrument = np.random.default_rng(0), INSTRUMENTS[name]
    true = {"sync": -3.0, "beta": 1.6, "temperature": 19.6}
    ranges = {"sync": (-4, -2), "beta": (1, 2.5), "temperature": (10, 35)}
    free = {"dust-sync": 3, "dust-sync-fixed-temperature": 2, "fixed-dust-sync": 1}[SETUPS[name]]
    true |= {key: rng.uniform(*ranges[key], count) for key in list(ranges)[: free * spread]}
    sync = instrument.in_sigmas(power_law, beta=true.pop("sync")) * np.ones(count)
    dust = instrument.in_sigmas(modified_blackbody, **true) * np.ones(count)
    scales = np.resize(BRIGHTNESS, 16).repeat(count)  # 16 times the pixels make a whole sky
    maps, _ = instrument.observe(rng, [np.tile(e, 16) * scales for e in (sync, dust)], polarized)
    used = np.arange(16 * count) < len(BRIGHTNESS) * count
    fit = lildask.fit(maps, model=SETUPS[name], mask=used).compute()
    errors = (fit["cmb"] / fit["cmb_sigma"]).values.reshape(-1, 16, count)
    return np.hstack(errors[:, : len(BRIGHTNESS)])
