import json

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody

from lildask import Band, LildaskError, Model, component
from lildask.physics.model_spec import model_from_dict, model_to_dict
from lildask.physics.presets import PRESETS, resolve_model
from lildask.solver.reference.linear_model import evaluate_curves
from lildask.solver.tables import build_tables, tabulate
from tests.support import spectra
from tests.support.skies import BANDS, lowfreq_response

GHZ = np.array([10.0, 22, 30, 60, 150, 353])
POINTS = [Band.at_frequency(str(ghz), ghz) for ghz in GHZ]


def spectrum(sed, **settings):
    """K_RJ at `GHZ`."""
    return component("x", sed, **settings).response(POINTS) / [band.cmb_per_rj for band in POINTS]


def test_dust_is_a_power_of_frequency_times_astropys_blackbody():
    kelvin = BlackBody(21 * u.K)(GHZ * u.GHz).value * GHZ ** (1.7 - 2)
    found = spectrum("modified_blackbody", reference="353 GHz", beta=1.7, temperature="21 K")
    np.testing.assert_allclose(found, kelvin / kelvin[-1], rtol=1e-9)


def test_curved_power_law_is_a_parabola_in_logarithms():
    found = spectrum("curved_power_law", reference="30 GHz", beta=-3.1, curvature=-0.05)
    np.testing.assert_allclose(
        np.polyfit(np.log(GHZ / 30), np.log(found), 2), [-0.05, -3.1, 0], atol=1e-10
    )


def test_free_free_follows_osters_gaunt_factor_and_has_the_known_slope():
    found = spectrum("free_free", reference="30 GHz", electron_temperature="8000 K")
    oster = (np.log(4.955e-2 / GHZ) + 1.5 * np.log(8000)) / GHZ**2
    np.testing.assert_allclose(found[:4], oster[:4] / oster[2], rtol=0.01)
    assert np.log(found[3] / found[2]) / np.log(2) == pytest.approx(-2.14, abs=0.01)


def test_spinning_dust_is_a_gaussian_in_log_frequency_of_flux():
    flux = spectrum("spinning_dust", reference="22 GHz", peak="22 GHz", width=0.6) * (GHZ / 22) ** 2
    np.testing.assert_allclose(
        np.polyfit(np.log(GHZ / 22), np.log(flux), 2), [-0.5 / 0.36, 0, 0], atol=1e-9
    )


def test_thermal_sz_has_its_limit_and_its_null():
    low, null = component("sz", "thermal_sz").response(
        [Band.at_frequency("a", 0.1), Band.at_frequency("b", 217.5)]
    )
    assert low == pytest.approx(-2 * 2.7255, rel=1e-5)
    assert abs(null) < 2e-3


def test_a_table_and_a_function_give_the_power_law_that_they_hold():
    expected = lowfreq_response(-3.0)[:, 0]
    table = component("x", "table", reference="30 GHz", table=[[1, 5.0], [2000, 5 / 2000**3]])
    function = component("x", lambda ghz, slope: 7 * ghz**slope, reference="30 GHz", slope=-3)
    np.testing.assert_allclose(table.response(BANDS), expected, rtol=1e-9)
    np.testing.assert_allclose(function.response(BANDS), expected, rtol=1e-12)


def test_a_function_is_stored_as_numbers_that_give_the_same_response():
    own = component(
        "x",
        lambda ghz, a, b: ghz**a + b,
        reference="30 GHz",
        a={"min": -4, "max": -2},
        b={"min": 0, "max": 1e-5},
    )
    stored = model_from_dict(json.loads(json.dumps(model_to_dict(Model([own]), BANDS))))
    values = {"a": np.array([-3.7, -2.2]), "b": np.array([1e-6, 9e-6])}
    np.testing.assert_allclose(
        stored["x"].response(BANDS, **values), own.response(BANDS, **values), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("sed", "law", "ghz", "ranges"),
    [
        ("power_law", spectra.power_law, 0.408, {"beta": (-8, 2)}),
        (spectra.power_law, spectra.power_law, 0.408, {"beta": (-8, 2)}),
        (
            "modified_blackbody",
            spectra.modified_blackbody,
            3000,
            {"beta": (-1, 5), "temperature": (5, 200)},
        ),
        ("spinning_dust", spectra.spinning_dust, 22, {"peak": (10, 50), "width": (0.3, 1)}),
        ("free_free", spectra.free_free, 1.4, {"electron_temperature": (2000, 20000)}),
    ],
)
def test_a_stored_and_tabulated_law_holds_for_any_reference_and_wide_bounds(sed, law, ghz, ranges):
    bounds = {name: {"min": low, "max": high} for name, (low, high) in ranges.items()}
    model = Model([component("x", sed, reference=f"{ghz} GHz", **bounds)])
    stored = model_from_dict(json.loads(json.dumps(model_to_dict(model, BANDS))))
    rng = np.random.default_rng(0)
    values = {name: np.append(rng.uniform(*span, 500), span) for name, span in ranges.items()}
    tables = build_tables([tabulate(stored["x"], BANDS, is_faint=False)], 1)
    found = evaluate_curves(tables, np.array(list(values.values())))[0]
    expected = spectra.reading(BANDS, law, **values) / law(ghz, **values)
    flat = np.array([[band.cmb_per_rj] for band in BANDS])
    level = np.maximum(expected, 1e-3 * (expected / flat).max(axis=0) * flat)
    assert (np.abs(found - expected) < 2e-8 * level).all()


def test_a_reference_at_which_a_law_vanishes_is_refused():
    dark = component(
        "x", "spinning_dust", reference="857 GHz", peak={"min": 10, "max": 50}, width=0.3
    )
    with pytest.raises(LildaskError, match="Move `reference` nearer"):
        tabulate(dark, BANDS, is_faint=False)


@pytest.mark.parametrize("name", PRESETS)
def test_presets_survive_json(name):
    model = resolve_model(name)
    assert model_from_dict(json.loads(json.dumps(model_to_dict(model, BANDS)))) == model


@pytest.mark.parametrize(
    ("sed", "settings", "message"),
    [
        ("powerlaw", {}, "Did you mean 'power_law'"),
        ("power_law", {"reference": "30 GHz", "betta": -3}, "Did you mean 'beta'"),
        ("power_law", {"reference": "30 GHz"}, "Give `beta`"),
        ("power_law", {"beta": -3}, 'reference = "30 GHz"'),
        ("power_law", {"reference": 30, "beta": -3}, "not a number with a unit"),
        ("power_law", {"reference": "30 GHz", "beta": {"min": -2, "max": -3}}, "`min` below `max`"),
        ("power_law", {"reference": "30 GHz", "beta": {"min": -2}}, "both `min` and `max`"),
        ("power_law", {"reference": "30 GHz", "beta": {"mean": -3}}, "positive `sigma`"),
        (
            "modified_blackbody",
            {"reference": "353 GHz", "beta": 1.6, "temperature": 0},
            "must lie within",
        ),
        ("lines", {"lines": {"CO 1-O": 1}}, "Did you mean 'CO 1-0'"),
        ("lines", {"select": -1}, "Δχ² of 0 or more"),
        ("lines", {"drop_below": "50 GHz"}, "only to a component with `select`"),
        (lambda ghz: ghz, {"reference": "30 GHz", "beta": 1}, "must take an array of GHz"),
    ],
)
def test_a_wrong_component_is_named_with_its_fault(sed, settings, message):
    with pytest.raises(LildaskError, match=f"Component x: .*{message}"):
        component("x", sed, **settings)


def test_a_table_must_cover_the_bands():
    with pytest.raises(LildaskError, match="covers 20 to 100 GHz, but band planck-pr3/100 spans"):
        component("x", "table", reference="30 GHz", table=[[20, 1], [100, 0.1]]).response(BANDS)


@pytest.mark.parametrize("name", ["chi2", "CMB", "cmb_sigma"])
def test_names_that_would_collide_are_refused(name):
    with pytest.raises(LildaskError, match="Two variables"):
        Model([component("cmb", "cmb"), component(name, "thermal_sz")])


@pytest.mark.parametrize("name", ["", "../up", "a/b", "__x", "zarr.json"])
def test_names_that_cannot_be_folders_are_refused(name):
    with pytest.raises(LildaskError, match="cannot name a component"):
        component(name, "cmb")


def test_a_model_gains_and_loses_components():
    lil, sz = resolve_model("lil"), component("sz", "thermal_sz")
    changed = lil.plus(sz).without("co", "lowfreq")
    assert repr(changed) == (
        "<Model lil+sz-no-co-no-lowfreq: cmb, dust(beta 0 to 4, temperature 18), sz>"
    )
    assert changed.frequency_range == lil.frequency_range
    assert lil.without("co") == resolve_model("lil-no-co")
    with pytest.raises(LildaskError, match="Did you mean 'dust'"):
        lil.without("Dust")
    with pytest.raises(LildaskError, match="Rename component 'sz'"):
        changed.plus(sz)
