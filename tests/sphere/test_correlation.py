import healpy as hp
import numpy as np
import pytest

from lildask.sphere import correlation
from lildask.sphere.harmonics import random_alm


def test_averaged_noise_has_its_stated_spectrum_with_what_the_coarse_grid_aliases():
    """Most of this noise is finer than the larger pixels, and reaches low ℓ only by aliasing."""
    shape, rng = hp.gauss_beam(np.radians(2), 95) ** 2, np.random.default_rng(0)
    spectrum = correlation.NoiseSpectrum.of(32, shape)
    power = spectrum.shape(95) * 4 * np.pi / 12288
    fine = (hp.alm2map(random_alm(power[None], rng)[0].astype(complex), 32) for _ in range(100))
    coarse = [hp.ud_grade(values, 8) for values in fine]
    variance = correlation.variance_left(spectrum, 8)
    assert np.var(coarse) == pytest.approx(variance, rel=0.03)
    measured = np.mean([hp.anafast(values, lmax=16, iter=0) for values in coarse], axis=0)
    stated = correlation.averaged(spectrum, 8).shape(16) * variance * 4 * np.pi / 768
    assert np.mean((measured / stated)[11:]) == pytest.approx(1, abs=0.04)
