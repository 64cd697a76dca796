"""The spectra of E and B, with each other and with T."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError, LildaskWarning
from lildask.physics.cmb import cmb_spectra
from lildask.sphere.masks import grown
from tests.support import skies
from tests.support.band_powers import (
    EE,
    against_many_skies,
    band_powers,
    correlated_skies,
    q_and_u,
    tapered_cut,
)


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


@pytest.fixture(scope="module")
def pairs():
    return correlated_skies(8, 16, noise=0.3)


@pytest.mark.parametrize(("first", "second"), [("T", "EB"), ("EB", "T"), ("EB", "EB")])
def test_on_the_full_sky_cross_spectra_and_their_covariance_are_the_textbooks(pairs, first, second):
    views = pairs[0][:, 0]
    maps = [
        view[0] if kind == "T" else view[1:]
        for view, kind in zip(views, (first, second), strict=True)
    ]
    found = lildask.power_spectrum(*maps, bin_width=1, lmax=20).compute()
    alms = [hp.map2alm(hp.reorder(view, n2r=True)) for view in views]
    alms = alms[::-1] if second == "T" else alms

    def spectrum(one, other):
        return hp.alm2cl(*(alms[k]["TEB".index(field)] for k, field in (one, other)))[2:21]

    names = ["TE", "TB"] if "T" in first + second else ["EE", "BB", "EB", "BE"]
    assert found["spectrum"].values.tolist() == names
    for name in names:
        a, b = enumerate(name)
        sigma = found["cl_sigma"].sel(spectrum=name).values
        assert (np.abs(found["cl"].sel(spectrum=name) - spectrum(a, b)) < 0.01 * sigma).all()
        for other in names:
            c, d = enumerate(other)
            products = spectrum(a, c) * spectrum(b, d) + spectrum(a, d) * spectrum(b, c)
            stated = found["covariance"].sel(spectrum=name, other_spectrum=other).values
            scale = np.outer(sigma, found["cl_sigma"].sel(spectrum=other))
            assert (
                np.abs((stated - np.diag(products / (2 * found["ell"] + 1))) / scale).max() < 0.01
            )


@pytest.mark.parametrize(
    ("true", "purify"), [("TE", False), ("TB", False), ("TB", True), ("EB", False), ("BE", True)]
)
def test_the_window_of_a_cross_spectrum_is_the_exact_response_to_one_multipole(true, purify):
    """Summing over m gives the mean. The mask has no symmetry, so that TE and TB mix."""
    x, y, z = hp.pix2vec(16, np.arange(3072), nest=True)
    mask = lildask.apodize(z + 0.9 * x * y + 0.4 * x**3 > -0.3, "30 deg", shape="cosine")[
        "mask"
    ].values
    maps = [], []
    for m, phase in [(0, 1), *((m, p) for m in (1, 2, 3) for p in (1, 1j))]:
        for own, field in zip(maps, true, strict=True):
            alm = np.zeros((3, hp.Alm.getsize(3)), complex)
            alm["TEB".index(field), hp.Alm.getidx(3, 3, m)] = phase / np.sqrt(2 if m else 1)
            sky = hp.reorder(hp.alm2map(alm, 16), r2n=True)
            own.append(sky[0] if field == "T" else sky[1:])
    mean = band_powers(maps[0], mask, 13, 3, others=maps[1], purify=purify).sum(axis=0)
    found = lildask.power_spectrum(
        maps[0][0], maps[1][0], mask=mask, lmax=13, bin_width=3, purify=purify
    )
    window = found["window"].sel(multipole=3, true_spectrum=true)
    np.testing.assert_allclose(window, mean, atol=(2e-3 if purify else 3e-5) * mean.max())


@pytest.mark.parametrize(
    ("kind", "purify", "expected"),
    [
        ("TT", False, [0.7472, 0.7714, 2.215, 0.5459, 0.4886, 0.9364]),
        ("TP", False, [0.8965, 0.6628, 1.445, 0.8571, 0.8689, 0.9976]),
        ("PP", False, [0.9085, 0.7351, 1.964, 0.9097, 1.13, 0.9868]),
        ("PP", True, [1.238, 0.818, 2.206, 0.8186, 0.8187, 0.8307]),
    ],
)
def test_a_few_seeded_skies_keep_their_covariance(pairs, kind, purify, expected):
    """The seeded twin of the Monte Carlo in tests/calibration."""
    found = against_many_skies(*pairs, tapered_cut(), kind, purify=purify, stated=1)
    assert list(found.values()) == pytest.approx(expected, rel=0.01)


def test_purifying_uses_the_sky_just_outside_the_mask_or_warns_of_the_leak(shared_data):
    mask = hp.read_map(shared_data / "masks" / "mask_fsky0.6_nside64_aposcale10.fits", nest=True)
    _, ee, lensing, _ = cmb_spectra(128)
    sky = q_and_u(ee, 0 * ee, 1, nside=64)

    def first_bin(values):
        found = lildask.power_spectrum(values, mask=mask, purify=True, bin_weights="flat", lmax=41)
        return float(found["cl"].sel(spectrum="BB")[0]) / lensing[10]

    whole = first_bin(sky)
    assert abs(whole) < 0.5
    # What the mask hides deep inside is not looked at.
    assert first_bin(np.where(grown(mask > 0, 6), sky, 1.0)) == whole
    for filler in 0, np.nan:
        with pytest.warns(LildaskWarning, match="missing or zero just outside the mask"):
            assert first_bin(np.where(mask > 0, sky, filler)) > 5
