"""Polarized Galaxies for forecasts, made without lildask's laws."""

from dataclasses import replace

import healpy as hp
import numpy as np

import lildask
from lildask.physics.instruments import band_noise, instrument_bands

KELVIN_PER_GHZ = 0.0479924


def through(band, brightness):
    """K_CMB in `band` of `brightness(GHz)` in K_RJ."""
    return sum(w * brightness(ghz) for ghz, w in zip(band.nodes, band.weights, strict=True))


def dust_and_synchrotron(bands, dust, beta, temperature, sync, sync_beta):
    """(stokes, channel, pixel), from amplitudes in K_RJ at 353 and 23 GHz."""

    def dust_law(ghz):
        planck = np.expm1(KELVIN_PER_GHZ * 353 / temperature) / np.expm1(
            KELVIN_PER_GHZ * ghz / temperature
        )
        return (ghz / 353) ** (beta + 1) * planck

    channels = [
        dust * through(band, dust_law) + sync * through(band, lambda ghz: (ghz / 23) ** sync_beta)
        for band in bands
    ]
    return np.stack(channels, axis=1)


def as_maps(signal, bands, depth=1.0, frame="galactic"):
    """NESTED, with the presets' white noise. `depth` multiplies its variance."""
    nside = hp.npix2nside(signal.shape[-1])
    levels = np.array([band_noise(band.name).sigma(nside, True) for band in bands])
    variance = np.broadcast_to(levels[:, None] ** 2 * depth, signal.shape)
    return lildask.from_arrays(
        signal, variance, unit="K_CMB", ordering="nested", bands=bands, frame=frame
    )


def obeying(nside, instrument="litebird", *, beams=1.0, depth=1.0, tilt=0.0):
    """The simulated Galaxy with one value of each index. `beams` scales the preset's.

    With `tilt`, the dust's index runs by that much from the equator to each pole.
    """
    sky = lildask.simulate(nside, stokes="QU")[["true_dust", "true_lowfreq"]].compute()
    bands = [replace(band, fwhm=band.fwhm * beams) for band in instrument_bands(instrument)]
    beta = 1.54 + tilt * hp.pix2vec(nside, np.arange(12 * nside**2), nest=True)[2]
    dust, sync = (sky[name].values.astype(float) for name in ("true_dust", "true_lowfreq"))
    return as_maps(dust_and_synchrotron(bands, dust, beta, 19.6, 2.2 * sync, -3.0), bands, depth)


def beyond(nside, start=20, end=50):
    """A smooth Galactic mask."""
    latitude = np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), nest=True, lonlat=True)[1])
    rise = np.clip((latitude - start) / (end - start), 0, 1)
    return rise - np.sin(2 * np.pi * rise) / (2 * np.pi)


def d1s1(data):
    """PySM's d1s1 in LiteBIRD's bands, and Planck's 60% mask."""

    def read(name):
        return hp.read_map(data / "pysm-d1s1" / f"{name}.fits", nest=True, dtype=float)

    dust, sync = (
        1e-6 * np.array([read(f"{name}_{stokes}_new") for stokes in "qu"])
        for name in ("dust", "synch")
    )
    bands = instrument_bands("litebird")
    signal = dust_and_synchrotron(
        bands, dust, read("dust_beta"), read("dust_temp"), sync, read("synch_beta")
    )
    mask = hp.read_map(data / "masks" / "mask_fsky0.6_nside64_aposcale10.fits", nest=True)
    return as_maps(signal, bands), mask


def so_sat(data):
    """d1s1 in SO's bands, with the noise of its hits; and its mask."""
    folder, bands = data / "so-sat", instrument_bands("so-sat")
    names = [f"map_d1s1_equ_{band.frequency:03.0f}ghz_r7_uKcmb_qu.fits" for band in bands]
    signal = np.stack([hp.read_map(folder / name, (0, 1), nest=True) for name in names], axis=1)
    hits = hp.read_map(folder / "nhits_SAT_r7.FITS", nest=True, dtype=float)
    depth = np.mean(hits**2) / hits.mean() / np.where(hits > 0, hits, np.nan)
    mask = hp.read_map(folder / "mask_apodized_r7.fits", nest=True)
    return as_maps(1e-6 * signal, bands, depth, "equatorial"), mask
