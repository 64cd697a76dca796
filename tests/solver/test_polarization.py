import numpy as np
import pytest
from scipy.linalg import block_diag

import lildask
from lildask.flags import Flag
from tests.support import skies
from tests.support.skies import as_maps, assert_engines_agree


@pytest.fixture(scope="module")
def polarized():
    return lildask.simulate(32, seed=4, stokes="QU").compute()


def test_a_noise_free_sky_is_recovered():
    sky = lildask.simulate(8, seed=1, stokes="QU", noise=False, exact=True, sigma=1e-6).compute()
    fit = lildask.fit(sky).compute()
    assert "co" not in fit
    assert fit["dust"].dims == ("stokes", "pix")
    assert fit["dust_beta"].dims == ("pix",)
    assert fit["dust"].min() < 0
    for name in ("cmb", "lowfreq", "dust", "lowfreq_beta", "dust_beta"):
        np.testing.assert_allclose(
            fit[name], sky[f"true_{name}"], rtol=1e-4, atol=1e-9, err_msg=name
        )


def test_correlated_noise_gives_generalised_least_squares(polarized):
    maps = polarized.copy(deep=True)
    maps["qu_covariance"][:] = 0.7 * maps["variance"].values[0] * np.resize([1, -1], (7, 1))
    fit = assert_engines_agree(maps)
    for pixel in range(0, 12288, 613):
        own, found = maps.isel(pix=pixel), fit.isel(pix=pixel).astype(float)
        blocks = zip(*own["variance"].values, own["qu_covariance"].values, strict=True)
        inverse = np.linalg.inv(
            block_diag(*([[qq, qu], [qu, uu]] for qq, uu, qu in blocks)).astype(float)
        )
        laws = {"dust": skies.dust_response, "lowfreq": skies.lowfreq_response}
        at = {name: found[f"{name}_beta"].item() for name in laws}
        design = np.kron(
            np.hstack([np.ones((7, 1)), *(law(at[n]) for n, law in laws.items())]), np.eye(2)
        )
        data = own["signal"].values.T.ravel()
        solution = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ data)
        np.testing.assert_allclose(found["cmb"], solution[:2], atol=1e-9)
        assert found["chi2"] == pytest.approx(
            (data - design @ solution) @ inverse @ (data - design @ solution), rel=1e-4
        )
    assert (fit["dof"] == 6).all()


@pytest.mark.parametrize("index_nside", [None, 4])
def test_errors_are_honest_on_a_sky_that_obeys_the_model(index_nside):
    sky = lildask.simulate(32, seed=4, stokes="QU", exact=True).compute()
    fit = assert_engines_agree(sky, index_nside=index_nside)
    errors = (fit["cmb"] - sky["true_cmb"]) / fit["cmb_sigma"]
    assert (np.abs(errors.mean("pix")) < 0.05).all()
    assert ((errors.std("pix") > 0.9) & (errors.std("pix") < 1.15)).all()


def test_a_missing_q_or_an_impossible_covariance_costs_only_those_data(polarized):
    maps = polarized.copy(deep=True)
    maps["signal"][0, 3, 0] = np.nan
    maps["qu_covariance"][3, 1] = 2 * maps["variance"][0, 3, 1]
    fit = assert_engines_agree(maps)
    np.testing.assert_array_equal(fit["dof"][:3], [5, 4, 6])
    np.testing.assert_array_equal(fit["flags"][:3] & Flag.CHANNEL_MISSING > 0, [True, True, False])


def test_the_pysm_polarization_is_removed_from_the_cmb(shared_data):
    foregrounds = skies.pysm_polarization(shared_data)
    fit = lildask.fit(as_maps(foregrounds, 2 * skies.NOMINAL_SIGMA**2)).compute()
    clean = skies.outside_galaxy(shared_data)
    assert fit["cmb"][:, clean].std() < 0.05 * foregrounds[:, 4, clean].std()
