"""Models other than the paper's, through the same solver."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import lildask
from lildask import Band, LildaskError, LildaskWarning, Model, component
from lildask.flags import Flag
from lildask.physics.instruments import instrument_bands
from lildask.physics.presets import resolve_model
from tests.support import skies, spectra
from tests.support.skies import as_maps, assert_engines_agree

CMB = component("cmb", "cmb")
WIDE = [
    Band.at_frequency(f"{ghz:.0f}", ghz, bandwidth=0.25 * ghz) for ghz in np.geomspace(12, 700, 16)
]
# Each law's settings, the ranges of its free parameters, and the law written out afresh.
LAWS = {
    "free_free": ({"reference": "30 GHz"}, {}, spectra.free_free),
    "thermal_sz": ({}, {}, spectra.thermal_sz),
    "lines": ({"lines": {"CO 1-0": 1, "HCN 1-0": 0.2}}, {}, None),
    "table": (
        {"reference": "30 GHz", "table": [[5, 64], [40, 1], [1000, 0.04]]},
        {},
        lambda ghz: np.maximum((40 / ghz) ** 2, 40 / ghz),
    ),
    "curved_power_law": (
        {"reference": "30 GHz"},
        {"beta": (-3.5, -2.5), "curvature": (-0.2, 0.2)},
        spectra.power_law,
    ),
    "spinning_dust": (
        {"reference": "22 GHz"},
        {"peak": (17, 32), "width": (0.4, 0.8)},
        spectra.spinning_dust,
    ),
    "modified_blackbody": (
        {"reference": "353 GHz"},
        {"beta": (1, 2.2), "temperature": (12, 30)},
        spectra.modified_blackbody,
    ),
    (lambda ghz, knee: 1 / (1 + (ghz / knee) ** 3)): (
        {"reference": "30 GHz"},
        {"knee": (20, 60)},
        lambda ghz, knee: knee**3 / (knee**3 + ghz**3),
    ),
}


def dust(**settings):
    return component(
        "dust", "modified_blackbody", reference="353 GHz", temperature="18 K", **settings
    )


def noisy(signal, seed=0):
    noise = skies.NOMINAL_SIGMA[:, None] * np.random.default_rng(seed).standard_normal(signal.shape)
    return as_maps(signal + noise, skies.NOMINAL_SIGMA**2).compute()


@pytest.mark.parametrize("sed", LAWS, ids=lambda sed: getattr(sed, "__name__", sed))
def test_each_law_is_recovered_from_a_noise_free_sky_by_both_engines(sed):
    settings, ranges, law = LAWS[sed]
    own = component(
        "x", sed, **settings, **{n: {"min": low, "max": high} for n, (low, high) in ranges.items()}
    )
    rng = np.random.default_rng(0)
    truth = {name: rng.uniform(*span, 192) for name, span in ranges.items()}
    amplitude = rng.uniform(0.5, 2, 192) * {
        "lines": 50,
        "thermal_sz": rng.choice([-1e-4, 1e-4], 192),
    }.get(sed, 1e-3)
    if law is None:
        spectrum = np.array(
            [[b.line_response(115.2712) + 0.2 * b.line_response(88.6316)] for b in WIDE]
        )
    else:
        spectrum = spectra.reading(WIDE, law, **truth)
    if "reference" in settings:
        spectrum /= law(float(settings["reference"].split()[0]), **truth)
    signal = 1e-4 + amplitude * spectrum
    sigma = 2e-6 * np.array([band.cmb_per_rj for band in WIDE])
    for engine in ("numba", "numpy"):
        fit = lildask.fit(
            as_maps(signal, sigma**2, bands=WIDE), model=Model([CMB, own]), engine=engine
        ).compute()
        np.testing.assert_allclose(fit["x"], amplitude, rtol=1e-5)
        np.testing.assert_allclose(fit["cmb"], 1e-4, rtol=1e-4)
        for name, values in truth.items():
            np.testing.assert_allclose(fit[f"x_{name}"], values, rtol=1e-4, atol=1e-5)
    signal += sigma[:, None] * rng.standard_normal(signal.shape)
    assert_engines_agree(as_maps(signal, sigma**2, bands=WIDE), model=Model([CMB, own]))


def test_a_free_dust_temperature_uses_545_and_857_ghz():
    sky = lildask.simulate(16, seed=1, bands=instrument_bands("planck")).compute()
    fit = assert_engines_agree(sky, model="lil-dust-temperature")
    bright = (sky["true_dust"] > 2e-4) & (sky["true_dust"] < 1e-3)
    errors = ((fit["dust_beta"] - sky["true_dust_beta"]) / fit["dust_beta_sigma"])[bright]
    assert abs(errors.mean()) < 0.4
    assert 0.7 < errors.std() < 1.3
    assert 17 < fit["dust_temperature"][bright].median() < 22
    assert len(lildask.fit(sky).attrs["bands"]) == 7


def test_a_prior_joins_the_minimum_but_not_chi2():
    maps = noisy(np.full(48, 1e-4) * skies.dust_response(1.9))
    fit = assert_engines_agree(maps, model=Model([CMB, dust(beta={"mean": 1.5, "sigma": 0.1})]))

    def chi2(data, beta):
        design = (
            np.hstack([np.ones((7, 1)), skies.dust_response(beta)]) / skies.NOMINAL_SIGMA[:, None]
        )
        return np.linalg.lstsq(design, data / skies.NOMINAL_SIGMA)[1][0]

    for pixel, data in enumerate(maps["signal"].values.T):
        best = minimize_scalar(
            lambda beta, data=data: chi2(data, beta) + ((beta - 1.5) / 0.1) ** 2, (1.4, 1.6)
        )
        beta = fit["dust_beta"].values[pixel].item()
        assert beta == pytest.approx(best.x, abs=0.004)
        assert fit["chi2"].values[pixel] == pytest.approx(chi2(data, beta), rel=1e-4)
    assert (fit["dust_beta_sigma"] < 0.1).all()
    np.testing.assert_allclose(fit["dof"], 4 + (fit["dust_beta_sigma"] / 0.1) ** 2, rtol=1e-6)


def test_a_parameter_fixed_to_a_map_equals_one_fixed_to_each_value():
    maps = noisy(np.full(48, 1e-3) * skies.dust_response(1.6))
    beta = np.resize([1.25, 1.75], 48)
    beta[:2] = np.nan, 7
    model = Model([CMB, dust(beta={"map": True})])
    fit = assert_engines_agree(maps.assign(fixed_dust_beta=("pix", beta)), model=model)
    for value in (1.25, 1.75):
        fixed = lildask.fit(maps, model=Model([CMB, dust(beta=value)])).compute()
        for name in ("cmb", "cmb_sigma", "dof"):
            np.testing.assert_allclose(
                fit[name][beta == value], fixed[name][beta == value], rtol=1e-4, atol=1e-9
            )
    assert (fit["flags"][:2] == Flag.NOT_FITTED).all()
    assert fit["dust_beta_sigma"].isnull().all()
    with pytest.raises(LildaskError, match="need a variable 'fixed_dust_beta'"):
        lildask.fit(maps, model=model)


def test_where_lowfreq_is_absent_30_and_44_ghz_are_left_out(sky):
    fit = assert_engines_agree(sky, model="lil-select-lowfreq")
    absent = (
        (fit["lowfreq"] == 0) & (fit["co"] == 0) & (sky["signal"][6] - sky["signal"][5] < 1e-2)
    ).values
    assert 0.5 < absent.mean() < 0.95
    assert fit["lowfreq_beta"][absent].isnull().all()
    assert (fit["dof"][absent] == 2).all()
    assert not (fit["flags"] & Flag.CHANNEL_MISSING).any()
    five = lildask.fit(
        sky.isel(channel=slice(2, None)), model=Model([CMB, resolve_model("lil")["dust"]])
    ).compute()
    # Where the data say nothing of the index, each bound can be a minimum.
    gap = np.abs(fit["chi2"] - five["chi2"])[absent]
    assert (gap < 0.01).mean() > 0.99
    assert gap.max() < 0.1
    same = absent & (np.abs(fit["dust_beta"] - five["dust_beta"]) < 0.01).values
    assert same.sum() > 0.8 * absent.sum()
    np.testing.assert_allclose(fit["cmb_sigma"][same], five["cmb_sigma"][same], rtol=0.03)


def test_y_or_co():
    sz = component("sz", "thermal_sz").response(skies.BANDS)[:, None]
    kind = np.arange(768) % 3
    signal = (
        5e-5 * skies.dust_response(1.6)
        + 3e-4 * sz * (kind == 1)
        + 80 * skies.CO_RESPONSE[:, None] * (kind == 2)
    )
    fit = assert_engines_agree(noisy(signal), model="sz-or-co")
    chosen = 1 * (fit["sz"] != 0) + 2 * (fit["co"] != 0)
    assert (chosen[kind > 0] == kind[kind > 0]).mean() > 0.98
    assert (chosen[kind == 0] == 0).mean() > 0.8
    assert (chosen < 3).all()
    np.testing.assert_allclose(fit["sz_delta_chi2"], -fit["co_delta_chi2"], atol=0.01)
    assert (fit["sz_delta_chi2"][kind == 1] > 0).mean() > 0.98
    assert [band["frequency"] for band in fit.attrs["bands"]] == [100, 143, 217, 353]


def test_two_components_of_one_law_part_from_the_same_start():
    steep, flat = (
        component(n, "power_law", reference="30 GHz", beta={"min": -3.6, "max": -1.8}) for n in "ab"
    )
    signal = (
        1e-2
        * (steep.response(WIDE, beta=-3.3) + flat.response(WIDE, beta=-2.1))[:, None]
        * np.ones(12)
    )
    fit = lildask.fit(
        as_maps(signal, np.full(16, 1e-12), bands=WIDE), model=Model([CMB, steep, flat])
    ).compute()
    np.testing.assert_allclose(
        sorted([fit["a_beta"][0], fit["b_beta"][0]]), [-3.3, -2.1], atol=1e-3
    )


@pytest.mark.parametrize(
    ("channels", "settings", "message"),
    [
        (
            slice(5),
            {},
            "needs at least 6 channels for cmb, dust, lowfreq, co, dust_beta, .* but has 5",
        ),
        (
            slice(7),
            {"model": Model([CMB, dust(beta=1.6), component("twin", "cmb")])},
            "cannot tell apart: cmb, twin",
        ),
        (
            slice(3),
            {"model": Model([CMB, component("co", "lines")])},
            "No channel responds to co.*lil-no-co",
        ),
        (
            slice(7),
            {"method": "paper", "index_nside": 2},
            "takes no index_nside",
        ),
        (slice(7), {"method": "bound"}, "Did you mean 'bounded'"),
        (slice(7), {"model": "lill"}, "Did you mean 'lil'"),
        (slice(7), {"index_nside": 3}, "power of 2"),
        (slice(7), {"index_nside": 32}, "finer than the maps"),
        (slice(7), {"select": -1}, "Δχ² of 0 or more"),
    ],
)
def test_what_cannot_be_fitted_is_refused(sky, channels, settings, message):
    with pytest.raises(LildaskError, match=message):
        lildask.fit(sky.isel(channel=channels), **settings)


def test_a_law_with_a_kink_in_its_parameter_is_refused(sky):
    kinked = component(
        "x", lambda ghz, cut: ghz**-3 * (ghz < cut), reference="30 GHz", cut={"min": 50, "max": 90}
    )
    with pytest.raises(LildaskError, match="not smooth enough"):
        lildask.fit(sky, model=Model([CMB, kinked]))


def test_zero_degrees_of_freedom_warn(sky):
    with pytest.warns(LildaskWarning, match="zero degrees of freedom"):
        lildask.fit(sky.isel(channel=[4, 6]), model=Model([CMB, dust(beta=1.6)]))
