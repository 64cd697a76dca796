"""No fit is worse than the truth, and none depends on how its model is written."""

import numpy as np
import pytest

import lildask
from lildask import Model, component
from lildask.physics.presets import PRESETS, resolve_model
from tests.support import skies, spectra
from tests.support.search import CMB, assert_fits_as_well_as_the_truth
from tests.support.spectra import INSTRUMENTS


@pytest.mark.parametrize("seed", range(20))
def test_any_model_fits_as_well_as_the_truth_at_any_reference(seed):
    assert_fits_as_well_as_the_truth(seed, "numpy" if seed in (0, 2) else "numba")


@pytest.mark.parametrize("engine", ["numba", "numpy"])
def test_a_component_at_zero_is_revived_where_its_index_is_elsewhere(engine):
    rng, instrument = np.random.default_rng(0), INSTRUMENTS["WMAP and Planck"]
    peak = rng.uniform(17, 32, 768)
    emissions = [
        instrument.in_sigmas(law, **values) * rng.uniform(300, 1000, 768)
        for law, values in (
            (spectra.power_law, {"beta": -3.1}),
            (spectra.free_free, {}),
            (spectra.spinning_dust, {"peak": peak, "width": 0.5}),
        )
    ]
    maps, truth = instrument.observe(rng, emissions, polarized=False)
    peaks = {"min": 10, "max": 50}
    model = Model(
        [
            CMB,
            component("sync", "power_law", reference="30 GHz", beta=-3.1),
            component("free_free", "free_free", reference="30 GHz"),
            component("ame", "spinning_dust", reference="22 GHz", peak=peaks, width=0.5),
        ]
    )
    fit = lildask.fit(maps, model=model, engine=engine).compute()
    assert (fit["chi2"] <= truth).all()


@pytest.mark.parametrize("engine", ["numba", "numpy"])
def test_a_bright_source_does_not_end_in_a_local_minimum(engine):
    rng, instrument = np.random.default_rng(0), INSTRUMENTS["Planck to 353"]
    dust, lowfreq = rng.uniform([[0.5], [-5]], [[4], [-1]], (2, 3072))
    emissions = [
        instrument.in_sigmas(spectra.modified_blackbody, beta=dust, temperature=18.0),
        instrument.in_sigmas(spectra.power_law, beta=lowfreq),
        skies.CO_RESPONSE[:, None] / np.linalg.norm(skies.CO_RESPONSE / skies.NOMINAL_SIGMA),
    ]
    emissions = [e * 10 ** rng.uniform(3, 5, 3072) for e in emissions]
    maps, truth = instrument.observe(rng, emissions, polarized=False)
    signal = maps["signal"].values
    bright = (signal[0] - signal[1] > 1e-3) & (signal[6] - signal[5] > 1e-2)
    fit = lildask.fit(maps, select=False, engine=engine).compute()
    assert bright.mean() > 0.8
    assert (fit["chi2"] <= truth + 0.01)[bright].all()


@pytest.mark.parametrize("engine", ["numba", "numpy"])
def test_within_wide_bounds_a_wrong_minimum_of_plausible_chi2_is_left(engine):
    """Flat, warm dust differs from steeper, cold dust by little but a CMB."""
    rng, instrument = np.random.default_rng(0), INSTRUMENTS["LiteBIRD"]
    flat = instrument.in_sigmas(spectra.modified_blackbody, beta=0.1, temperature=20.0)
    maps, truth = instrument.observe(rng, [flat * np.geomspace(1e3, 5e3, 192)], polarized=False)
    bounds = {"beta": {"min": 0, "max": 4}, "temperature": {"min": 8, "max": 50}}
    dust = component("dust", "modified_blackbody", reference="353 GHz", **bounds)
    sync = component("sync", "power_law", reference="30 GHz", beta=-3)
    fit = lildask.fit(maps, model=Model([CMB, dust, sync]), engine=engine).compute()
    assert (fit["chi2"] <= truth + 0.01).all()


@pytest.mark.parametrize("name", [name for name in PRESETS if name.startswith("lil")])
def test_the_presets_with_faint_rules_fit_as_well_as_the_truth(name):
    rng, count, free_dust = np.random.default_rng(2), 3072, name == "lil-dust-temperature"
    instrument = INSTRUMENTS["Planck" if free_dust else "Planck to 353"]
    kelvin = rng.uniform(10, 35, count) if free_dust else 18.0
    beta, slope = rng.uniform([[1], [-3.5]], [[2], [-2.5]], (2, count))
    dust = instrument.in_sigmas(spectra.modified_blackbody, beta=beta, temperature=kelvin)
    lowfreq = instrument.in_sigmas(spectra.power_law, beta=slope)
    dust, lowfreq = (own * 10 ** rng.uniform(0, 5, count) for own in (dust, lowfreq))
    maps, _ = instrument.observe(rng, [dust, lowfreq], polarized=False)
    signal = maps["signal"].values
    # The model of the true parameters, which hides what is faint.
    lowfreq[4:] *= signal[0] - signal[1] > 1e-3
    dust[:3] *= free_dust | (signal[6] - signal[5] > 1e-2)
    truth = (((signal - dust - lowfreq) / instrument.sigma) ** 2).sum(axis=0)
    assert (lildask.fit(maps, model=name, select=False)["chi2"].values <= truth + 0.01).all()


@pytest.mark.parametrize("name", [name for name in PRESETS if not name.startswith("lil")])
def test_the_other_presets_fit_as_well_as_the_truth(name):
    rng, model = np.random.default_rng(1), resolve_model(name)
    instrument = INSTRUMENTS["Planck to 353"]
    level = rng.uniform(0, 5, 768)
    kelvin = {p.name: p.value for p in model["dust"].parameters}["temperature"]
    emissions = [instrument.in_sigmas(spectra.modified_blackbody, beta=1.6, temperature=kelvin)]
    if name != "sz-or-co":
        slope = -2.8 if name == "sz" else rng.uniform(-3.5, -2.5, 768)  # which that one fixes
        emissions.append(instrument.in_sigmas(spectra.power_law, beta=slope))
    maps, truth = instrument.observe(rng, [e * 10**level for e in emissions], polarized=False)
    assert (lildask.fit(maps, model=name)["chi2"].values <= truth + 0.01).all()
