"""Skies seen through unequal beams, made with healpy alone.

Below nside 2048 Planck's beams are scaled with the pixels, so that they matter as much.
"""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import healpy as hp
import numpy as np

import lildask
from lildask.physics.cmb import cmb_spectra
from lildask.physics.instruments import instrument_bands
from tests.support import galaxies, skies


def scaled_bands(nside, bands=skies.BANDS):
    return [replace(band, fwhm=band.fwhm * 2048 / nside, window=()) for band in bands]


def output_beam(nside):
    """5′ at nside 2048, in arcminutes."""
    return 5 * 2048 / nside


def own_sky(nside, **options):
    """The project's simulated sky, in memory."""
    return lildask.simulate(nside, bands=scaled_bands(nside), beams=True, **options).compute()


def cluster_sky(nside, count, **options):
    """`own_sky` from 30 to 545 GHz, with `count` clusters and the CIB."""
    bands, sigma = scaled_bands(nside, instrument_bands("planck")[:8]), [*skies.NOMINAL_SIGMA, 5e-4]
    settings = {"bands": bands, "sigma": sigma, "beams": True, "clusters": count, "cib": True}
    return lildask.simulate(nside, **settings | options).compute()


def clusters_by_flux(sky, where):
    """The central pixels of the faint, middling and bright clusters `where` it is True."""
    y, nside = sky["true_sz"].values, sky.attrs["nside"]
    around = hp.get_all_neighbours(nside, np.arange(y.size), nest=True)
    peaks = np.flatnonzero((y > y[around].max(axis=0)) & (y > 5e-6) & np.asarray(where))
    return np.array_split(peaks[np.argsort(y[peaks])], 3)


def seen_alone(sky, component, values):
    """(channel, pixel): what the channels of `sky` read of a map of one component."""
    bands, nside = lildask.schema.bands_of(sky), sky.attrs["nside"]
    alm = to_alm(values, 3 * nside - 1)
    return component.response(bands)[:, None] * [seen(alm, band.fwhm, nside) for band in bands]


def polarized_sky(shared_data, seed, halves=False):
    """d1s1 and a CMB in LiteBIRD's bands, with beams scaled to nside 64; its CMB; and the mask."""
    galaxy, mask = galaxies.d1s1(shared_data, beams=2.0)
    empty = galaxy.isel(channel=[0]).compute()
    empty = lildask.schema.with_bands(
        empty.assign(signal=0 * empty["signal"]),
        [replace(lildask.schema.bands_of(galaxy)[0], fwhm=output_beam(64))],
    )
    cmb = galaxies.observed(empty, seed, noise=0)["signal"].values[:, 0]
    return galaxies.observed(galaxy, seed, halves=halves), cmb, mask


def own_clean(sky):
    """The paper's thresholds, 2 MJy/sr of dust and 600 µK at 30 GHz, on the truth."""
    return (sky["true_dust"] * 3828.4 < 2) & (sky["true_lowfreq"] < 600e-6)


def gaussian(fwhm, lmax):
    return hp.gauss_beam(np.radians(fwhm / 60), lmax)


def random_alm(spectrum, rng):
    size = hp.Alm.getsize(len(spectrum) - 1)
    alm = rng.standard_normal(size) + 1j * rng.standard_normal(size)
    alm[: len(spectrum)] = np.sqrt(2) * alm[: len(spectrum)].real
    return hp.almxfl(alm, np.sqrt(spectrum / 2))


def to_alm(values, lmax):
    return hp.map2alm(hp.reorder(np.asarray(values, float), n2r=True), lmax, iter=1)


def seen(alm, fwhm, nside):
    """NESTED, through a Gaussian beam."""
    window = gaussian(fwhm, hp.Alm.getlmax(alm.size))
    return hp.reorder(hp.alm2map(hp.almxfl(alm, window), nside), r2n=True)


def at_beam(truth, fwhm):
    """A simulated truth, which states its own beam, at `fwhm` arcminutes."""
    nside = hp.npix2nside(truth.size)
    more = np.sqrt(fwhm**2 - truth.attrs.get("fwhm_arcmin", 0) ** 2)
    return seen(to_alm(truth, 3 * nside - 1), more, nside)


def at_output_beam(truth):
    return at_beam(truth, output_beam(hp.npix2nside(truth.size)))


def distance(nside, lon, lat):
    """Degrees, from each NESTED pixel."""
    vectors = hp.pix2vec(nside, np.arange(12 * nside**2), nest=True)
    return np.degrees(np.arccos(np.clip(hp.ang2vec(lon, lat, lonlat=True) @ vectors, -1, 1)))


def radio_source(bands, degrees, peak):
    """(channel, pixel): a flat-spectrum source that reads `peak` K_CMB at 143 GHz."""
    fwhm = np.array([[band.fwhm / 60] for band in bands])
    spectrum = np.array([[band.cmb_per_rj * band.frequency**-2.2] for band in bands]) / fwhm**2
    return peak * spectrum / spectrum[4] * 0.5 ** (2 * degrees / fwhm) ** 2


def two_temperature_dust(maps):
    """A cold and a warm population with their own indices, in shares that vary with brightness."""
    cold = 0.5 + 0.2 * np.tanh(np.log(maps[2] / np.median(maps[2])) / 2)
    parts = skies.dust_response(1.63, 9.75), skies.dust_response(2.82, 15.7)
    return maps[2] * (cold * parts[0] + (1 - cold) * parts[1])


def pysm_sky(shared_data, nside, *, seed=0, noise=1.0, bands=None, broken=False):
    """Maps of PySM's Galaxy with small scales added, the CMB's a_ℓm, and the clean sky.

    With `broken` the dust has two temperatures, which no preset describes.
    """
    rng, lmax, bands = np.random.default_rng(seed), 3 * nside - 1, bands or scaled_bands(nside)
    signal, _, white = skies.pysm_sky(shared_data, noise=0.0)
    template = skies.pysm_maps(shared_data, "check1therm")[:, 0]
    lowfreq = signal - white - skies.pysm_dust(template)
    dust = two_temperature_dust(template) if broken else skies.pysm_dust(template)
    angles = hp.pix2ang(nside, np.arange(12 * nside**2), nest=True)
    around, shares = hp.get_interp_weights(64, *angles, nest=True)
    ell = np.arange(lmax + 1)
    # Past the templates' own scales, each is roughened by 25% at infinite resolution.
    rough = 2 * np.pi * 0.25**2 * 0.6 / 100**2 * (np.maximum(ell, 100) / 100) ** -2.6 * (ell >= 100)
    clumps = [np.exp(seen(random_alm(rough, rng), 0, nside)) for _ in range(2)]
    cmb = random_alm(cmb_spectra(lmax)[0], rng)
    channels = []
    for band, *parts in zip(bands, dust, lowfreq, strict=True):
        sky = sum((p[around] * shares).sum(axis=0) * c for p, c in zip(parts, clumps, strict=True))
        channels.append(seen(to_alm(sky, lmax) + cmb, band.fwhm, nside))
    sine = hp.Rotator(coord="GE")(hp.ang2vec(*angles).T)[2]
    time_spent = 1 / np.sqrt(1.01 - sine**2)
    variance = (noise * skies.NOMINAL_SIGMA[:, None]) ** 2 * np.median(time_spent) / time_spent
    signal = channels + np.sqrt(variance) * rng.standard_normal(variance.shape)
    maps = skies.as_maps(signal, variance, instrument=None, bands=bands)
    clean = hp.ud_grade(skies.outside_galaxy(shared_data) * 1.0, nside, order_in="NESTED") == 1
    return maps, cmb, clean


def pulls(fit, truth, clean, side, name="cmb"):
    """(out − in)/σ in the means of `side` × `side` pixels that are all `clean`."""
    coarse = lildask.degrade(fit, nside=fit.attrs["nside"] // side)
    error = fit[name].values - truth
    error = error.reshape(*error.shape[:-1], -1, side**2).mean(axis=-1)
    whole = np.asarray(clean).reshape(-1, side**2).all(axis=1)
    return (error / coarse[f"{name}_sigma"].values)[..., whole]


def dipole_of(values, where):
    """The map of the monopole and dipole that fit `values` best `where` it is True."""
    pixels, where = np.arange(values.size), np.asarray(where)
    basis = np.column_stack([pixels**0, *hp.pix2vec(hp.npix2nside(values.size), pixels, nest=True)])
    return basis @ np.linalg.lstsq(basis[where], np.asarray(values, float)[where])[0]


def blank_maps(nside, bands):
    shape = (len(bands), 12 * nside**2)
    return skies.as_maps(np.zeros(shape), np.ones(shape), instrument=None, bands=bands)


def multiscale(maps, **settings):
    """The computed fit, at `output_beam` unless another is given."""
    settings = {"fwhm": f"{output_beam(maps.attrs['nside'])} arcmin", "sources": False} | settings
    return lildask.fit(maps, method="multiscale", **settings).compute(scheduler="sync")


def with_signal(maps, signal):
    return maps.assign(signal=maps["signal"].copy(data=signal.astype(np.float32)))


def blanked(maps, where, channels=slice(None)):
    signal = maps["signal"].values.copy()
    signal[channels] = np.where(where, np.nan, signal[channels])
    return with_signal(maps, signal)


def pulls_in(fit, truth, where):
    return ((fit["cmb"].values - truth) / fit["cmb_sigma"].values)[where]


@cache
def beamed():
    """The project's sky through unequal beams, its fit, and the true CMB at the fit's beam."""
    sky = own_sky(32, seed=4, splits=True)
    truth, clean = at_output_beam(sky["true_cmb"]), own_clean(sky).values
    maps, fit = sky[["signal", "variance"]], multiscale(sky)
    return SimpleNamespace(sky=sky, maps=maps, fit=fit, truth=truth, clean=clean)


def assert_errors_hold(fit, truth, clean, sides=(1, 4), widths=(0.75, 1.25)):
    found = [pulls(fit, truth, clean, side) for side in sides]
    figures = [float(np.sqrt(np.mean(each**2))) for each in found]
    assert all(widths[0] < width < widths[1] for width in figures), figures
