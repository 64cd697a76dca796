"""EE, BB and EB."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.physics.cmb import cmb_spectra
from lildask.sphere.harmonics import random_alm
from tests.support import skies
from tests.support.band_powers import band_powers

ELL = np.arange(65)
EE = np.where(ELL > 1, 1e-14 / (ELL + 10.0), 0)


def q_and_u(ee, bb, seed, nside=32):
    """Through healpy, so that its conventions are the ones tested."""
    alm = random_alm(np.array([0 * ee, ee, bb]), np.random.default_rng(seed)).astype(complex)
    return hp.reorder(hp.alm2map(alm, nside)[1:], r2n=True)


@pytest.fixture(scope="module")
def smooth_mask():
    return lildask.apodize(skies.beyond(15, 32), "20 deg", shape="cosine")["mask"].values


def test_on_the_full_sky_they_are_healpys_spectra():
    q, u = q_and_u(EE, EE / 4, 0)
    turned = np.array([q - 0.3 * u, u + 0.3 * q])  # which makes EB
    found = lildask.power_spectrum(turned, bin_width=1, beam="3 deg").compute()
    spectra = hp.anafast(hp.reorder([0 * q, *turned], n2r=True), lmax=64)
    window = hp.gauss_beam(np.radians(3), 64, pol=True)[:, 1]
    for name, row in {"EE": 1, "BB": 2, "EB": 4}.items():
        expected = (spectra[row] / window**2)[2:]
        np.testing.assert_allclose(found["cl"].sel(spectrum=name), expected, rtol=0.01, atol=1e-18)


@pytest.mark.parametrize(
    ("table", "purify", "tolerance"), [("plain", 0, 0.01), ("pure_b", 1, 0.05)]
)
def test_they_are_namasters(shared_data, table, purify, tolerance):
    folder = shared_data / "namaster"
    maps = hp.read_map(folder / "mps.fits", field=(1, 2), nest=True)
    mask = hp.read_map(folder / "msk.fits", nest=True)
    options = {"bin_width": 16, "lmax": 191, "bin_weights": "flat", "purify": purify}
    found = lildask.power_spectrum(maps, mask=mask, **options)["cl"].compute()
    ell, ee, eb, _, bb = np.loadtxt(folder / f"{table}.txt").T
    np.testing.assert_array_equal(found["ell"], ell)
    low = ell < 128
    np.testing.assert_allclose(found.sel(spectrum="EE")[low], ee[low], rtol=0.01)
    np.testing.assert_allclose(found.sel(spectrum="BB")[low], bb[low], rtol=tolerance)
    assert (np.abs(found.sel(spectrum="EB") - eb) < tolerance * np.sqrt(ee * bb))[low].all()


def test_a_pure_e_sky_gives_no_b_through_the_simons_observatorys_mask(shared_data):
    mask = hp.read_map(shared_data / "so-sat" / "mask_apodized_r7.fits", nest=True)
    _, ee, lensing, _ = cmb_spectra(383)
    beam = hp.gauss_beam(np.radians(0.5), 383)
    maps = [q_and_u(ee * beam**2, 0 * ee, 1, nside=128)]
    options = {"beam": beam[:344], "bin_weights": "flat"}
    pure, plain = (
        np.abs(band_powers(maps, mask, 261, 10, purify=purify, **options)[0, 1, 3:])
        / lensing[32:262].reshape(-1, 10).mean(axis=1)
        for purify in (True, False)
    )
    assert pure.max() < 0.05 < plain.max()


@pytest.mark.parametrize(("purify", "cross"), [(True, False), (True, True), (False, False)])
def test_the_mean_is_the_windows_and_the_scatter_is_the_error(smooth_mask, purify, cross):
    bb, noise = EE / 100, np.where(ELL > 1, 2e-18, 0) * cross
    maps = [q_and_u(EE, bb, seed) for seed in range(250)]
    pair = [
        [sky + q_and_u(noise, noise, (half, k)) for k, sky in enumerate(maps)] if cross else maps
        for half in (1, 2)
    ]
    found = band_powers(
        pair[0], smooth_mask, 49, 12, others=pair[1] if cross else None, purify=purify
    )
    options = {"mask": smooth_mask, "lmax": 49, "bin_width": 12, "purify": purify}
    stated = [
        lildask.power_spectrum(pair[0][k], pair[1][k] if cross else None, **options).compute()
        for k in range(5)
    ]
    np.testing.assert_allclose(stated[0]["cl"], found[0], rtol=1e-4, atol=1e-24)
    mean = np.tensordot(stated[0]["window"].values[..., :65], [EE, bb, 0 * EE, 0 * EE][: 3 + cross])
    scatter = found.std(axis=0, ddof=1)
    allowed = 3.5 * scatter / np.sqrt(len(maps))
    allowed[1, 0] += purify * 1e-3 * mean[0, 0]  # pixels leave this much E in the first bin
    assert (np.abs(found.mean(axis=0) - mean) < allowed).all()
    np.testing.assert_allclose(np.mean([one["cl_sigma"] for one in stated], 0), scatter, rtol=0.2)


def test_purifying_takes_q_and_u_from_three_rows(smooth_mask):
    maps = q_and_u(EE, EE, 2)
    found, expected = (
        lildask.power_spectrum(values, mask=smooth_mask, purify=True)["cl"]
        for values in (np.vstack([maps[0], maps]), maps)
    )
    np.testing.assert_array_equal(found, expected)


def test_a_mask_or_a_hole_too_sharp_to_purify_is_refused_with_a_remedy(smooth_mask):
    maps, keep = q_and_u(EE, EE, 3), skies.beyond(15, 32)
    holed = np.where(skies.beyond(60, 32), np.nan, maps)
    for values, mask in (maps, keep), (holed, smooth_mask):
        with pytest.raises(LildaskError, match=r'too sharp to purify.*"11 deg"'):
            lildask.power_spectrum(values, mask=mask, purify=True).compute()
    remedy = lildask.apodize(keep, "11 deg", shape="cosine")
    assert lildask.power_spectrum(maps, mask=remedy, purify=True)["cl"].notnull().all()
