"""A setting of `fit` is declared once, reaches every door, and is never dropped in silence."""

import inspect
import subprocess
import sys
from typing import get_args

import numpy as np
import pytest
import typer

import lildask
from lildask import LildaskError, LildaskWarning
from lildask.cli import app
from lildask.cli.fit import from_flag
from lildask.inputs.maps import open_inputs
from lildask.inputs.run_file import RunSettings
from lildask.physics.presets import PRESETS
from lildask.settings import METHODS, OPTIONS, PRESET_NAMES, FitSettings, MethodName
from tests.support.skies import assert_same

NORTH = np.arange(12 * 16**2) < 1000
#: For each setting: a value that is not its default, and the method that takes it.
CHANGES = {
    "model": ("lil-no-co", "bounded"),
    "select": (False, "bounded"),
    "method": ("paper", "bounded"),
    "engine": ("numpy", "bounded"),
    "index_nside": (4, "bounded"),
    "splits": (False, "bounded"),
    "mask": (NORTH, "bounded"),
    "fwhm": ("20 deg", "multiscale"),
    "zero_levels": ("fit", "bounded"),
    "sources": ("find", "bounded"),
    "covariance": (True, "bounded"),
    "preserve": ("dust", "multiscale"),
    "deproject": (["dust"], "multiscale"),
}


@pytest.fixture(scope="module")
def halves():
    return lildask.simulate(16, splits=True, beams=True)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_setting_reaches_python_the_flags_the_run_file_the_attributes_and_the_token(name, halves):
    assert name in inspect.signature(lildask.fit).parameters
    assert f"\n{name}\n" in lildask.fit.__doc__
    flags = [own.opts[0] for own in typer.main.get_command(app).commands["fit"].params]
    assert "--" + name.replace("_", "-") in flags
    assert name in RunSettings.model_fields
    value, method = CHANGES[name]
    plain = lildask.fit(halves, method=method)
    changed = lildask.fit(halves, **{"method": method, name: value})
    kept_in = "model" if name == "model" else "settings"
    assert changed.attrs[kept_in] != plain.attrs[kept_in]
    assert changed["cmb"].data.name != plain["cmb"].data.name
    again = lildask.fit(halves, model=changed.attrs["model"], **changed.attrs["settings"])
    assert again.attrs["settings"] == changed.attrs["settings"]


def test_the_choices_that_an_editor_offers_are_those_there_are():
    assert set(get_args(MethodName)) == set(METHODS)
    assert set(PRESET_NAMES) == set(PRESETS)
    assert {name for method in METHODS.values() for name in method.takes} == set(OPTIONS)


def test_the_settings_import_nothing_heavy():
    code = "import sys, lildask.cli; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


UNUSED = [
    (name, method.name)
    for method in METHODS.values()
    for name in OPTIONS
    if name not in method.takes and name not in method.fixes
]


@pytest.mark.parametrize(("name", "method"), UNUSED)
def test_what_a_method_cannot_use_is_refused_or_reported(name, method):
    setting = {name: CHANGES[name][0]}
    with pytest.raises(LildaskError, match=f"takes no {name}"):
        FitSettings.resolve({"method": method, **setting}, {})
    if name != "fwhm":  # which in a run file serves every method
        with pytest.warns(LildaskWarning, match=f"takes no {name}.*run file's is not used"):
            assert not getattr(FitSettings.resolve({"method": method}, setting), name)


@pytest.mark.parametrize("given", [{"select": True}, {"select": 0.0}, {"engine": "numba"}])
def test_what_a_method_leaves_no_choice_of_is_reported(given):
    with pytest.warns(LildaskWarning, match="'multiscale' always has"):
        settings = FitSettings.resolve({"method": "multiscale", **given}, {})
    assert (settings.select, settings.engine) == (False, "numpy")


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"method": "bonded"}, LildaskError, "Did you mean 'bounded'"),
        ({"method": "multiscale", "engine": "nunpy"}, LildaskError, "Did you mean 'numpy'"),
        ({"splits": "no"}, LildaskError, "True or False"),
        ({"method": "multiscale", "preserve": 3}, LildaskError, "list of names"),
        ({"index_nsides": 4}, TypeError, "Did you mean 'index_nside'"),
    ],
)
def test_a_wrong_setting_is_named(sky, given, error, words):
    with pytest.raises(error, match=words):
        lildask.fit(sky, **given)


@pytest.mark.parametrize("off", [False, "none"])
def test_an_argument_cancels_a_run_files_mask_and_patches(sky, fitted, off):
    maps = sky.assign_attrs(fit_settings={"mask": NORTH, "index_nside": 4})
    kept = lildask.fit(maps, mask=None, index_nside=None).attrs["settings"]
    assert kept["index_nside"] == 4 and "mask" in kept
    assert_same(lildask.fit(maps, mask=off, index_nside=off).compute(), fitted)
    assert from_flag("mask", "none", ordering="ring") == "none"


def test_a_run_files_fwhm_follows_the_method_in_force(tmp_path):
    sky = lildask.simulate(8, seed=2).compute()
    text = 'fwhm = "40 deg"\n'
    for k, band in enumerate(sky["channel"].values):
        np.save(tmp_path / f"{k}.npy", sky["signal"].values[k])
        text += f'[[channel]]\nfile = "{k}.npy"\nband = "{band}"\nfwhm = "{30 - 2 * k} deg"\n'
        text += 'unit = "K_CMB"\nordering = "nested"\nsigma = "20 uK"\n'
    for method in ("bounded", "multiscale"):
        (tmp_path / f"{method}.toml").write_text(f'method = "{method}"\n{text}')

    def fit(stated, method, told):
        for_fit = {"method": method} if told else None
        maps, _ = open_inputs(tmp_path / f"{stated}.toml", for_fit=for_fit)
        return lildask.fit(maps, method=method)["cmb"].values

    bounded = fit("bounded", "bounded", told=False)
    np.testing.assert_array_equal(fit("multiscale", "bounded", told=True), bounded)
    np.testing.assert_array_equal(fit("multiscale", "bounded", told=False), bounded)
    multiscale = fit("multiscale", "multiscale", told=False)
    np.testing.assert_array_equal(fit("bounded", "multiscale", told=True), multiscale)
