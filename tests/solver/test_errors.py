"""σ against errors worked out densely."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import least_squares

import lildask
from lildask import Model, component
from lildask.solver.reference.fisher import share_lost_at_zero
from tests.support import skies, spectra
from tests.support.spectra import INSTRUMENTS


def test_sigma_is_the_distance_from_a_truth_anywhere_within_the_bounds():
    """Against the posterior itself, summed over a fine grid of the index."""
    rng, instrument = np.random.default_rng(0), INSTRUMENTS["WMAP"]
    sky = instrument.in_sigmas(spectra.power_law, beta=rng.uniform(-3.5, -2.5, 192))
    maps, _ = instrument.observe(rng, [sky * np.geomspace(8, 300, 192)], polarized=False)
    sync = component("sync", "power_law", reference="30 GHz", beta={"min": -3.5, "max": -2.5})
    fit = lildask.fit(maps, model=Model([component("cmb", "cmb"), sync])).compute()
    data, chi2, squares = maps["signal"].values / instrument.sigma, [], []
    for beta in np.linspace(-3.5, -2.5, 201):
        law = instrument.in_sigmas(spectra.power_law, beta=beta)
        design = np.hstack([np.ones_like(law), law]) / instrument.sigma
        (cmb, _), left, *_ = np.linalg.lstsq(design, data)
        chi2.append(left)
        squares.append((cmb - fit["cmb"].values) ** 2 + np.linalg.inv(design.T @ design)[0, 0])
    weights = np.exp(-(chi2 - np.min(chi2, axis=0)) / 2)
    ratio = fit["cmb_sigma"].values / np.sqrt(np.average(squares, axis=0, weights=weights))
    assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert np.mean(np.abs(ratio - 1) < 0.15) > 0.9


def test_an_index_that_the_data_do_not_hold_has_the_error_of_a_guess_at_either_bound():
    maps = skies.as_maps(np.zeros((7, 12)), skies.NOMINAL_SIGMA**2)
    fit = lildask.fit(maps, model="dust-sync-fixed-temperature").compute()
    truths = np.linspace(-4, -2, 10001)
    assert fit["sync_beta_sigma"][0] == pytest.approx(np.sqrt(np.mean((truths + 2) ** 2)), rel=1e-3)


def test_the_variance_lost_at_zero_follows_that_of_a_clipped_gaussian():
    noise = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    for truth in (0, 0.5, 1, 1.5, 2, 3, 5):
        lost = 1 - np.mean((np.maximum(truth + noise, 0) - truth) ** 2)
        assert share_lost_at_zero(truth**2 + 1) == pytest.approx(lost, abs=0.101)
    assert share_lost_at_zero(0.0) == 0.5


@pytest.mark.parametrize("engine", ["numba", "numpy"])
def test_correlated_q_and_u_give_what_a_dense_fit_of_all_parameters_does(engine):
    rng, (bands, sigma) = np.random.default_rng(0), INSTRUMENTS["Planck to 353"]
    scale = sigma * rng.uniform(0.5, 2, (2, 7, 12))
    correlation = rng.uniform(-0.9, 0.9, (7, 12))

    def sky(x):
        dust = spectra.reading(bands, spectra.modified_blackbody, beta=x[6], temperature=19.6)
        dust /= spectra.modified_blackbody(353, x[6], 19.6)
        sync = spectra.reading(bands, spectra.power_law, beta=x[7])
        return 1e-6 * (x[0:2, None] + x[2:4, None] * dust.T + x[4:6, None] * sync.T).ravel()

    truth = np.array([20, -30, 9e3, -5e3, 3e4, 6e4, 1.6, -3])
    factors = []
    for (q, u), own in zip(scale.transpose(2, 0, 1), correlation.T, strict=True):
        both = np.diag(own * q * u)
        factors.append(np.linalg.cholesky(np.block([[np.diag(q**2), both], [both, np.diag(u**2)]])))
    signal = np.array([sky(truth) + f @ rng.standard_normal(14) for f in factors], np.float32)
    maps = skies.as_maps(
        signal.T.reshape(2, 7, 12), scale**2, qu_covariance=correlation * scale[0] * scale[1]
    )
    fit = lildask.fit(maps, model="dust-sync-fixed-temperature", engine=engine).compute()
    names, units = ("cmb", "dust", "sync", "dust_beta", "sync_beta"), [1e-6] * 6 + [1, 1]
    found, errors = (np.vstack([fit[n + end] for n in names]).T / units for end in ("", "_sigma"))
    for pixel, (factor, data) in enumerate(zip(factors, signal, strict=True)):
        dense = least_squares(
            lambda x, f=factor, d=data: np.linalg.solve(f, sky(x) - d),
            truth,
            "3-point",
            x_scale="jac",
        )
        expected = np.sqrt(np.diag(np.linalg.inv(dense.jac.T @ dense.jac)))
        assert (np.abs(found[pixel] - dense.x) < 0.04 * expected).all()
        np.testing.assert_allclose(errors[pixel], expected, rtol=5e-3)
        assert fit["chi2"].values[pixel] == pytest.approx(2 * dense.cost, abs=2e-3)
