from dataclasses import replace

import dask
import healpy as hp
import numpy as np
import pytest
from sympy.physics.wigner import wigner_3j

import lildask
from lildask import LildaskError, LildaskWarning, schema
from lildask.sphere import beams, coupling, pseudo_cl
from tests.support import skies
from tests.support.band_powers import ELL, band_powers, realisation


def test_the_coupling_matrix_is_the_sum_over_wigner_3j_symbols():
    mask_spectrum = np.random.default_rng(0).random(13)
    expected = [
        [
            (2 * b + 1)
            / (4 * np.pi)
            * sum(
                (2 * c + 1) * w * float(wigner_3j(a, b, c, 0, 0, 0)) ** 2
                for c, w in enumerate(mask_spectrum)
            )
            for b in range(7)
        ]
        for a in range(7)
    ]
    np.testing.assert_allclose(coupling.coupling_matrix(mask_spectrum, 6), expected, rtol=1e-10)


def test_on_the_full_sky_it_is_healpys_spectrum():
    first, second = realisation(0), realisation(0) + realisation(1)
    found = lildask.power_spectrum(first, second, bin_width=1).compute()
    np.testing.assert_array_equal(found["ell"], np.arange(2, 65))
    np.testing.assert_allclose(
        found["cl"],
        hp.anafast(*(hp.reorder(m, n2r=True) for m in (first, second)))[2:65],
        rtol=2e-3,
    )
    np.testing.assert_allclose(found["dl"], found["cl"] * ELL[2:65] * ELL[3:66] / (2 * np.pi))


@pytest.mark.parametrize("bin_weights", ["dl", "flat"])
def test_the_window_is_the_exact_mean_response_to_one_multipole(bin_weights):
    """Summing over m gives the mean with no Monte Carlo. The dipole's removal matters here."""
    mask = skies.beyond(25, 16).astype(np.float32)
    options = {"mask": mask, "bin_width": 3, "lmax": 13, "bin_weights": bin_weights}
    window = lildask.power_spectrum(realisation(0)[:3072], **options)["window"].compute()
    for ell in (2, 3, 6):
        modes = []
        for m, phase in [(0, 1), *((m, p) for m in range(1, ell + 1) for p in (1, 1j))]:
            alm = np.zeros(hp.Alm.getsize(ell), complex)
            alm[hp.Alm.getidx(ell, ell, m)] = phase / np.sqrt(2 if m else 1)
            modes.append(hp.reorder(hp.alm2map(alm, 16), r2n=True))
        mean = band_powers(modes, mask, 13, 3, bin_weights=bin_weights).sum(axis=0)[0]
        np.testing.assert_allclose(window.sel(multipole=ell), mean, atol=0.005 * mean.max())


def test_a_masks_coupling_is_computed_once_and_only_when_asked(monkeypatch, no_compute):
    calls, original = [], pseudo_cl.mode_coupling
    monkeypatch.setattr(
        pseudo_cl, "mode_coupling", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    mask = skies.beyond(23, 32)
    with no_compute():
        lazy = [lildask.power_spectrum(realisation(seed), mask=mask) for seed in range(3)]
    dask.compute(*lazy[:2])
    lazy[2].compute()
    assert len(calls) == 1


def test_a_monopole_and_dipole_change_nothing_under_a_cut():
    values, keep = realisation(2), np.arange(12288) % 5000 > 700
    dipole = 1e-3 * (1 + np.array([1, -2, 3]) @ hp.pix2vec(32, np.arange(12288), nest=True))
    found, expected = (
        lildask.power_spectrum(m, mask=keep)["cl"] for m in (values + dipole, values)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_missing_pixels_are_masked():
    values, keep = realisation(2), skies.beyond(10, 32)
    assert lildask.power_spectrum(np.where(keep, values, np.nan)).equals(
        lildask.power_spectrum(values, mask=keep)
    )


@pytest.mark.parametrize("filler", [0.0, -1e-3])
def test_pixels_that_were_filled_draw_a_warning_unless_they_are_masked(filler):
    keep = skies.beyond(20, 32)
    filled = np.where(keep, realisation(2), filler)
    for maps in [filled], [realisation(2), filled], [np.array([filled, filled])]:
        with pytest.warns(LildaskWarning, match="leave them out with a mask"):
            lildask.power_spectrum(*maps, lmax=11)["cl"].compute()
    masked = lildask.power_spectrum(filled, mask=keep)["cl"]
    assert masked.equals(lildask.power_spectrum(realisation(2), mask=keep)["cl"])


def test_the_pixel_window_is_what_averaging_does_to_a_map():
    fine = realisation(3, nside=256)
    averaged, sampled = (
        hp.anafast(hp.reorder(m, n2r=True))[:65]
        for m in (fine.reshape(-1, 64).mean(axis=1), realisation(3))
    )
    ratio = averaged[5:].reshape(-1, 10).sum(axis=1) / (sampled * beams.pixel_window(32, 64) ** 2)[
        5:
    ].reshape(-1, 10).sum(axis=1)
    np.testing.assert_allclose(ratio, 1, atol=0.012)
    corrected = lildask.power_spectrum(
        fine.reshape(-1, 64).mean(axis=1), pixel_window=True, bin_width=21
    )
    np.testing.assert_allclose(
        corrected["dl"], lildask.power_spectrum(realisation(3), bin_width=21)["dl"], rtol=0.02
    )


def cmb_only(fwhm):
    """Two halves of a sky without foregrounds."""
    bands = [lildask.Band.at_frequency(str(ghz), ghz, fwhm=fwhm) for ghz in (100, 143)]
    sky = lildask.simulate(32, seed=5, bands=bands, sigma=1e-5, beams=True, splits=True).compute()
    for name in ("signal", "split_signal"):
        sky[name] -= sky["true_foreground"]
    return sky


def fit_cmb(sky):
    return lildask.fit(sky, model=lildask.Model([lildask.component("cmb", "cmb")])).compute()


def test_a_split_fit_gives_its_beam_its_noise_and_no_residual_foreground():
    sky = cmb_only(120)
    fit = fit_cmb(sky)
    found = lildask.fit_spectra(fit, truth=sky, bin_width=21).compute()
    assert found["fwhm"] == pytest.approx(120, rel=0.01)
    np.testing.assert_allclose(found["cl"], found["true"], rtol=0.04)
    assert (np.abs(found["residual"]) < 0.3 * found["noise"]).all()
    unknown = schema.with_bands(sky, [replace(band, fwhm=None) for band in schema.bands_of(sky)])
    measured = lildask.fit_spectra(fit_cmb(unknown), truth=sky, bin_width=21)
    assert (found.attrs["beam"], measured.attrs["beam"]) == ("120 arcmin", "measured")
    np.testing.assert_allclose(measured["cl"], found["cl"], rtol=0.02)
    plain = lildask.fit_spectra(fit, beam="0 deg", bin_width=21).compute()
    np.testing.assert_allclose(
        plain["noise"], (fit["cmb_sigma"] ** 2).mean() * hp.nside2pixarea(32), rtol=0.15
    )


def test_the_residual_is_the_spectrum_of_what_was_left_in_and_a_tiny_beam_is_not_measured():
    sky, left = cmb_only(0), 0.2 * realisation(9)
    for name in ("signal", "split_signal"):
        sky[name] += left
    found = lildask.fit_spectra(fit_cmb(sky), truth=sky, bin_width=21, bin_weights="flat").compute()
    expected = hp.anafast(hp.reorder(left, n2r=True))[2:65].reshape(3, 21).mean(axis=1)
    assert (np.abs(found["residual"] - expected) < 3 * found["residual_sigma"]).all()
    np.testing.assert_allclose(found["residual"][0], expected[0], rtol=0.1)
    assert np.isnan(found["fwhm"]) and found.attrs["beam"] == "measured"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmax": 96}, "from 2 to 95"),
        ({"mask": np.zeros(12)}, "keeps no pixel"),
        ({"mask": np.arange(768) == 0, "bin_width": 1}, "too little sky"),
        ({"beam": np.ones(10)}, "up to ℓ = 64"),
        ({"bin_weights": "log"}, "Unknown bin_weights"),
        ({"purify": True}, "needs Q and U"),
        ({"beam": np.arange(96) < 40}, "nothing from ℓ = 40"),
        ({"beam": np.full(96, 1e30)}, r"b_ℓ is 1e\+30"),
        ({"beam": "170 deg", "lmax": 60}, "Set `lmax` below"),
        ({"beam": 5}, "unit"),
        ({"beam": ("1 deg", "2 deg")}, "two beams, and there is one map"),
    ],
)
def test_a_spectrum_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(LildaskError, match=message):
        lildask.power_spectrum(realisation(0), **options).compute()
