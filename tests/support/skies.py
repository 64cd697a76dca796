"""Test skies, and an optimiser that shares no code with the solver."""

import warnings
from functools import cache
from unittest import mock

import healpy as hp
import numpy as np
from scipy.optimize import least_squares

import lildask
from lildask.physics.instruments import instrument_bands

BANDS = instrument_bands("planck")[:7]
NOMINAL_SIGMA = 1e-6 * np.array([175, 203, 176, 62, 25, 35, 122.0])
H_OVER_K = 0.04799243073366  # K per GHz
_NODES = np.array([band.nodes for band in BANDS])
_WEIGHTS = np.array([band.weights for band in BANDS])
_CO_LINES = {115.2712: 1, 230.538: 0.595, 345.796: 0.297}
CO_RESPONSE = np.array([sum(r * b.line_response(f) for f, r in _CO_LINES.items()) for b in BANDS])


def through_bands(brightness):
    """K_CMB (channel, pixel) of `brightness(GHz)`, a function that gives K_RJ (..., pixel)."""
    return (brightness(_NODES[..., None]) * _WEIGHTS[..., None]).sum(axis=1)


def lowfreq_response(beta):
    return through_bands(lambda ghz: (ghz / 30) ** beta)


def dust_response(beta, temperature=18.0):
    def law(ghz):
        return ghz ** (beta + 1) / np.expm1(H_OVER_K * ghz / temperature)

    return through_bands(lambda ghz: law(ghz) / law(353.0))


@cache
def pysm_sky(shared_data, seed=0, noise=1.0):
    """Signal, variance and CMB at nside 64, NESTED, with nominal noise and deep ecliptic poles.

    Each PySM component is given at 30, 100 and 353 GHz. Between them, dust is the modified
    blackbody, and the rest are the power laws, that pass through those values.
    """
    dust, synchrotron, spinning, free_free = (
        pysm_maps(shared_data, name)[:, 0]
        for name in ("check1therm", "check2synch", "check3spinn", "check4freef")
    )
    foregrounds = pysm_dust(dust) + pysm_power_law(synchrotron) + pysm_power_law(free_free)
    # Spinning dust falls ever faster: flat in slope at 30 GHz would overstate it at 44 and 70.
    fall = np.log(np.maximum(spinning[1] / np.maximum(spinning[0], 1e-30), 1e-6))
    distance = np.log(100 / 30)
    curvature = np.minimum((fall + 2.5 * distance) / distance**2, 0)
    foregrounds += through_bands(
        lambda ghz: spinning[0] * (ghz / 30) ** (-2.5 + curvature * np.log(ghz / 30))
    )
    rng = np.random.default_rng(seed)
    cmb = 100e-6 * rng.standard_normal(foregrounds.shape[1])
    direction = np.array(hp.pix2vec(64, np.arange(cmb.size), nest=True))
    sine = hp.Rotator(coord="GE")(direction)[2]
    time_spent = 1 / np.sqrt(1.01 - sine**2)
    variance = (noise * NOMINAL_SIGMA[:, None]) ** 2 * np.median(time_spent) / time_spent
    signal = cmb + foregrounds + np.sqrt(variance) * rng.standard_normal(variance.shape)
    return signal, variance, cmb


def pysm_maps(shared_data, name):
    """K_RJ, shaped (frequency, stokes, pixel)."""
    paths = [shared_data / "pysm2" / f"{name}_{ghz}p0_64.fits" for ghz in (30, 100, 353)]
    return 1e-6 * np.array([hp.read_map(p, field=(0, 1, 2), nest=True, dtype=float) for p in paths])


def pysm_power_law(maps):
    return maps[0] * lowfreq_response(np.log(maps[1] / maps[0]) / np.log(100 / 30))


def pysm_dust(maps):
    planck_ratio = np.expm1(H_OVER_K * 353 / 20) / np.expm1(H_OVER_K * 100 / 20)
    beta = np.log(maps[1] / maps[2] / planck_ratio) / np.log(100 / 353) - 1
    return maps[2] * dust_response(beta, 20.0)


def pysm_polarization(shared_data):
    """Q and U of dust and synchrotron, without noise. In PySM they scale as intensity does."""
    dust, synchrotron = (pysm_maps(shared_data, name) for name in ("check1therm", "check2synch"))
    total = dust[2, 1:, None] / dust[2, 0] * pysm_dust(dust[:, 0])
    return total + synchrotron[0, 1:, None] / synchrotron[0, 0] * pysm_power_law(synchrotron[:, 0])


def beyond(latitude, nside):
    angles = hp.pix2ang(nside, np.arange(12 * nside**2), nest=True, lonlat=True)
    return np.abs(angles[1]) > latitude + 1e-9


def outside_galaxy(shared_data):
    """The paper's thresholds, 2 MJy/sr of dust and 600 µK at 30 GHz, on the PySM templates."""
    names = ("check1therm", "check2synch", "check3spinn", "check4freef")
    dust, *lowfreq = (pysm_maps(shared_data, name)[:, 0] for name in names)
    return (dust[2] * 3828.4 < 2) & (sum(lowfreq)[0] < 600e-6)


def as_maps(signal, variance, **options):
    """Maps of Planck's seven bands. Made-up skies need not look plausible."""
    options = {"instrument": "planck", "unit": "K_CMB", "ordering": "nested"} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lildask.LildaskWarning)
        return lildask.from_arrays(signal, variance, **options)


def rms_from(reference, values, where):
    """Of the difference, less its monopole and dipole, by healpy. The maps are NESTED."""
    difference = np.where(where, np.asarray(values, float) - reference, hp.UNSEEN)
    return np.sqrt(np.mean(np.asarray(hp.remove_dipole(difference, nest=True))[where] ** 2))


def smica(shared_data):
    return hp.read_map(shared_data / "planck-pr2" / "CMB_I_SMICA_128_R2.00.fits", dtype=float)


def assert_same(first, second):
    """Bit for bit, in every variable."""
    assert list(first.data_vars) == list(second.data_vars)
    first, second = first.compute(), second.compute()
    for name in first.data_vars:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def in_precision(precision, maps, **settings):
    """The fit of the compiled engine, held to one precision."""
    with mock.patch("lildask.solver.compiled.pixels.precisions", return_value=(precision,)):
        return lildask.fit(maps, **settings).compute(scheduler="sync")


def assert_engines_agree(maps, **settings):
    """To rounding in double precision, and to 0.01σ as it runs. Returns the compiled fit."""
    plain, compiled = (
        lildask.fit(maps, engine=e, **settings).compute() for e in ("numpy", "numba")
    )
    double = in_precision(np.float64, maps, **settings)
    for name in plain:
        assert _share_apart(double, plain, name, 1e-4, 1e-5, 1e-6) == 0, name
        # Where χ² is flat, rounding picks the minimum, and the number of steps to it.
        if name != "iterations":
            assert _share_apart(compiled, plain, name, 0.01, 1e-3, 5e-3) < 2e-4, name
    return compiled


def _share_apart(fit, other, name, of_sigma, of_value, of_chi2):
    values, sigma = fit[name], fit.get(f"{name.partition('_error_from_')[0]}_sigma", 0.0)
    slack = of_sigma * np.nan_to_num(sigma) + of_value * np.abs(values)
    slack += of_chi2 * name.endswith(("chi2", "freedom"))
    is_near = np.abs(values.astype(float) - other[name]) <= slack
    return float((~(is_near | values.isnull() & other[name].isnull())).mean())


def lil_pixel(data):
    """The `lil` model as a function of (cmb, lowfreq, dust, co, β_lf, β_d), and its bounds."""
    faint_lowfreq, faint_dust = data[0] - data[1] <= 1e-3, data[6] - data[5] <= 1e-2
    sees_lowfreq = (np.arange(7) <= 3) | ~faint_lowfreq
    sees_dust = (np.arange(7) >= 3) | ~faint_dust

    def model(x):
        lowfreq = x[1] * sees_lowfreq * lowfreq_response(x[4])[:, 0]
        return x[0] + lowfreq + x[2] * sees_dust * dust_response(x[5])[:, 0] + x[3] * CO_RESPONSE

    lower = [-np.inf, 0, 0, 0, -3.5 if faint_lowfreq else -5, 1 if faint_dust else 0]
    upper = [np.inf, np.inf, np.inf, np.inf, -2.5 if faint_lowfreq else -1, 2 if faint_dust else 4]
    return model, np.array(lower), np.array(upper)


def scipy_chi2(data, variance, *, with_co=True, starts=(0.5,)):
    """The least χ² that scipy finds, starting the indices at each share of their bounds."""
    model, lower, upper = lil_pixel(data)
    free = np.array([True, True, True, with_co, True, True])
    # In units near the noise, so that scipy's finite differences and tolerances suit them.
    unit = np.array([1e-5, 1e-5, 1e-5, 1, 1, 1])

    def residuals(values):
        x = np.zeros(6)
        x[free] = values
        return (model(x * unit) - data) / np.sqrt(variance)

    costs = []
    for share in starts:
        lowfreq, dust = max(data[0] - data[4], 1e-5), max((data[6] - data[4]) / 13, 1e-6)
        start = np.array([data[4], lowfreq, dust, 0.1, *(lower[4:] + share * (upper - lower)[4:])])
        bounds = (lower / unit)[free], (upper / unit)[free]
        costs.append(
            least_squares(residuals, (start / unit)[free], bounds=bounds, x_scale="jac").cost
        )
    return 2 * min(costs)
