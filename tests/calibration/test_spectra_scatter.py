"""Band powers, their windows and their covariance against many skies."""

import healpy as hp
import numpy as np
import pytest

import lildask
from tests.support import skies
from tests.support.band_powers import (
    EE,
    ELL,
    SPECTRUM,
    against_many_skies,
    band_powers,
    correlated_skies,
    q_and_u,
    realisation,
    tapered_cut,
)


def test_the_mean_and_scatter_of_many_masked_skies_are_the_input_and_its_error():
    mask = lildask.apodize(skies.beyond(17, 32), "8 deg")["mask"].values
    window = hp.gauss_beam(np.radians(2), 95)
    maps = [realisation(seed, window=window) for seed in range(400)]
    found = band_powers(maps, mask, 64, 7, beam=window)[:, 0]
    stated = [
        lildask.power_spectrum(values, mask=mask, beam="2 deg", bin_width=7).compute()
        for values in maps[:8]
    ]
    np.testing.assert_allclose(stated[0]["cl"], found[0], rtol=1e-5)
    expected = (SPECTRUM * ELL * (ELL + 1))[2:65].reshape(-1, 7).mean(axis=1)
    expected /= (ELL * (ELL + 1))[2:65].reshape(-1, 7).mean(axis=1)
    scatter = found.std(axis=0, ddof=1)
    assert np.abs((found.mean(axis=0) - expected) / (scatter / np.sqrt(400))).max() < 3
    assert abs(np.mean(found / expected) - 1) < 0.01
    np.testing.assert_allclose(np.mean([one["cl_sigma"] for one in stated], 0), scatter, rtol=0.2)


@pytest.mark.parametrize(("purify", "cross"), [(True, False), (True, True), (False, False)])
def test_the_mean_is_the_windows_and_the_scatter_is_the_error(purify, cross):
    smooth_mask = lildask.apodize(skies.beyond(15, 32), "20 deg", shape="cosine")["mask"].values
    bb, noise = EE / 100, np.where(EE > 0, 2e-18, 0) * cross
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


@pytest.fixture(scope="module")
def pairs():
    return correlated_skies(600, 16, noise=0.3)


@pytest.mark.parametrize(("kind", "purify"), [("TP", False), ("TP", True), ("PP", True)])
def test_the_covariance_of_cross_spectra_is_that_of_many_skies(pairs, kind, purify):
    found = against_many_skies(*pairs, tapered_cut(), kind, purify=purify)
    assert found["bias"] < 3.5 / np.sqrt(600)
    assert found["least sigma"] > 0.8 and found["most sigma"] < 1.25
    assert found["error in correlation"] < min(0.2, found["correlation"] / 1.8)
    assert found["chi2"] == pytest.approx(1, abs=0.1)
