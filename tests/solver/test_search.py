"""No fit is worse than the truth, and none depends on how its model is written."""

import numpy as np
import pytest

import lildask
from lildask import Model, component
from lildask.physics.presets import PRESETS, resolve_model
from tests.support import skies, spectra
from tests.support.spectra import INSTRUMENTS

COUNT = 192
CMB = component("cmb", "cmb")
# For each parameter, the range of its true values, and the widest bounds that are drawn.
RANGES = {
    "power_law": {"beta": ((-3.3, -2.7), (-6, -1))},
    "curved_power_law": {
        "beta": ((-3.3, -2.7), (-4, -2)),
        "curvature": ((-0.05, 0.05), (-0.2, 0.2)),
    },
    "modified_blackbody": {"beta": ((1.4, 1.8), (0, 4)), "temperature": ((16, 24), (7, 60))},
    "spinning_dust": {"peak": ((18, 30), (10, 50)), "width": ((0.45, 0.55), (0.35, 0.9))},
}
REFERENCES = {
    "power_law": (0.408, 2.3, 30, 353),
    "curved_power_law": (2.3, 30, 100),
    "modified_blackbody": (30, 353, 857, 3000),
    "spinning_dust": (10, 22, 41),
}


def draw_parameter(rng, usual, widest, may_be_fixed):
    """Its setting, its true values, and its prior's mean and σ."""
    low, high = rng.uniform(widest[0], usual[0]), rng.uniform(usual[1], widest[1])
    form = rng.choice(["bounds", "prior", "fixed"][: 2 + may_be_fixed])
    if form == "fixed":
        value = rng.uniform(*usual)
        return value, value, None
    prior = {"mean": np.mean(usual), "sigma": np.ptp(usual) * rng.uniform(0.2, 1)}
    prior = prior if form == "prior" else {}
    return {"min": low, "max": high, **prior}, rng.uniform(*usual, COUNT), prior


def draw_case(seed):
    """Maps, their model with two sets of references, the truth's objective, and the priors."""
    rng = np.random.default_rng(seed)
    name = rng.choice(["Planck", "WMAP and Planck", "LiteBIRD"])
    instrument, polarized = INSTRUMENTS[name], rng.random() < 0.4
    seds = [rng.choice(["power_law", "power_law", "curved_power_law"]), "modified_blackbody"]
    seds += ["spinning_dust"] * (name == "WMAP and Planck" and not polarized)
    level, emissions, twins, priors, truth = rng.uniform(0, 5, COUNT), [], [], {}, 0
    for position, sed in enumerate(map(str, seds)):
        settings, true = {}, {}
        for key, ranges in RANGES[sed].items():
            settings[key], true[key], prior = draw_parameter(rng, *ranges, may_be_fixed=bool(true))
            if prior:
                priors[f"c{position}_{key}"] = prior
                truth += ((true[key] - prior["mean"]) / prior["sigma"]) ** 2
        law = getattr(spectra, sed.removeprefix("curved_"))
        emissions.append(instrument.in_sigmas(law, **true) * 10 ** (level - rng.random(COUNT)))
        # A curved law's slope is that at its reference, so only a function can move that alone.
        form = law if sed == "curved_power_law" or rng.random() < 0.3 else sed
        twins.append(
            [
                component(f"c{position}", form, reference=f"{ghz} GHz", **settings)
                for ghz in rng.choice(REFERENCES[sed], 2, replace=False)
            ]
        )
    maps, chi2 = instrument.observe(rng, emissions, polarized)
    return maps, [Model([CMB, *own]) for own in zip(*twins, strict=True)], truth + chi2, priors


@pytest.mark.parametrize("seed", range(20))
def test_any_model_fits_as_well_as_the_truth_at_any_reference(seed):
    maps, models, truth, priors = draw_case(seed)
    engine = "numpy" if seed in (0, 2) else "numba"
    first, second = (lildask.fit(maps, model=model, engine=engine).compute() for model in models)
    for fit in (first, second):
        terms = [((fit[name] - p["mean"]) / p["sigma"]) ** 2 for name, p in priors.items()]
        assert (fit["chi2"] + sum(terms) <= truth + 0.01).all()
    assert (np.abs(first["cmb"] - second["cmb"]) < 0.01 * first["cmb_sigma"]).all()
    np.testing.assert_allclose(first["cmb_sigma"], second["cmb_sigma"], rtol=0.01)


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
        emissions.append(instrument.in_sigmas(spectra.power_law, beta=rng.uniform(-3.5, -2.5, 768)))
    maps, truth = instrument.observe(rng, [e * 10**level for e in emissions], polarized=False)
    assert (lildask.fit(maps, model=name)["chi2"].values <= truth + 0.01).all()
