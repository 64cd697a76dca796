"""Polarized Galaxies and observed skies, made without lildask's laws or its random draws."""

from dataclasses import replace

import healpy as hp
import numpy as np

import lildask
from lildask.physics.cmb import cmb_spectra
from lildask.physics.instruments import band_noise, instrument_bands

KELVIN_PER_GHZ = 0.0479924
#: The model that `obeying` follows, with its indices known.
FIXED = lildask.Model(
    [
        lildask.component("cmb", "cmb"),
        lildask.component(
            "dust", "modified_blackbody", reference="353 GHz", beta=1.54, temperature="19.6 K"
        ),
        lildask.component("sync", "power_law", reference="23 GHz", beta=-3.0),
    ]
)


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


def noise_of(maps, rng, scale=1.0):
    """White, with `scale` times the stated σ."""
    variance = np.asarray(maps["variance"])
    return scale * np.sqrt(variance) * rng.standard_normal(variance.shape, dtype=np.float32)


def observed(galaxy, seed, r=0.0, *, noise=1.0, halves=False, window=None):
    """`galaxy` with a CMB, through each band's beam and any `window`, and with white noise.

    That has `noise` times the stated σ.
    """
    rng, nside = np.random.default_rng(seed), galaxy.attrs["nside"]
    lmax, sky = 3 * nside - 1, np.array(galaxy["signal"], dtype=float)
    ell, m = hp.Alm.getlm(lmax)
    draws = rng.standard_normal((2, 3, ell.size))
    alm = np.where(m > 0, (draws[0] + 1j * draws[1]) / 2**0.5, draws[0])
    alm *= np.sqrt(cmb_spectra(lmax, r)[:3] * [[0], [1], [1]])[:, ell]
    sky += hp.reorder(hp.alm2map(alm, nside)[1:], r2n=True)[:, None]
    for k, band in enumerate(lildask.schema.bands_of(galaxy)):
        if band.fwhm or window is not None:
            beam = hp.gauss_beam(np.radians(band.fwhm / 60), lmax, pol=True)[:, 2]
            beam *= 1 if window is None else window
            own = hp.map2alm(hp.reorder([0 * sky[0, k], *sky[:, k]], n2r=True), iter=1)
            sky[:, k] = hp.reorder(hp.alm2map(own * beam[ell], nside)[1:], r2n=True)
    signal = (sky + noise_of(galaxy, rng, noise)).astype(np.float32)
    maps = galaxy.assign(signal=galaxy["signal"].copy(data=signal))
    if not halves:
        return maps
    difference = noise_of(galaxy, rng, noise)
    arrays = {"split_signal": np.array([signal + difference, signal - difference])}
    arrays["split_variance"] = np.array([2 * np.asarray(galaxy["variance"])] * 2)
    return maps.assign({name: lildask.schema.MAPS[name].wrap(own) for name, own in arrays.items()})


def d1s1(data, kind="d1s1", beams=1.0):
    """PySM's d1s1 in LiteBIRD's bands, and Planck's 60% mask.

    The `kind` "obeying" has one value of each index. "two layers" has that too, but a part of its
    dust is colder, and is polarized at another angle.
    """

    def read(name):
        return hp.read_map(data / "pysm-d1s1" / f"{name}.fits", nest=True, dtype=float)

    dust, sync = (
        1e-6 * np.array([read(f"{name}_{stokes}_new") for stokes in "qu"])
        for name in ("dust", "synch")
    )
    bands = [replace(band, fwhm=band.fwhm * beams) for band in instrument_bands("litebird")]
    if kind == "d1s1":
        indices = read("dust_beta"), read("dust_temp")
        signal = dust_and_synchrotron(bands, dust, *indices, sync, read("synch_beta"))
    else:
        x, y, z = hp.pix2vec(64, np.arange(dust.shape[1]), nest=True)
        turned = (dust[0] + 1j * dust[1]) * np.exp(2j * np.sin(3 * x + 5 * y * z))
        cold = 0.3 * (kind == "two layers") * np.array([turned.real, turned.imag])
        signal = dust_and_synchrotron(bands, dust - cold, 1.54, 21.0, sync, -3.0)
        signal += dust_and_synchrotron(bands, cold, 1.6, 15.0, 0 * sync, -3.0)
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
