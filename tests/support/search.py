"""Whole models drawn at random, with skies that obey them."""

import numpy as np

import lildask
from lildask import Model, component
from tests.support import spectra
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


def assert_fits_as_well_as_the_truth(seed, engine="numba"):
    """And the same, whatever the reference frequencies."""
    maps, models, truth, priors = draw_case(seed)
    first, second = (lildask.fit(maps, model=model, engine=engine).compute() for model in models)
    for fit in (first, second):
        terms = [((fit[name] - p["mean"]) / p["sigma"]) ** 2 for name, p in priors.items()]
        assert (fit["chi2"] + sum(terms) <= truth + 0.01).all()
    assert (np.abs(first["cmb"] - second["cmb"]) < 0.01 * first["cmb_sigma"]).all()
    np.testing.assert_allclose(first["cmb_sigma"], second["cmb_sigma"], rtol=0.01)
