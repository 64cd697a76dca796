"""Every call, command and run file that the first release took is still taken, and means the same.

The tables are that release's. Add to them at a release, and never take from them.
"""

import inspect
import shlex
from operator import attrgetter

import pytest
import typer

import lildask
from lildask.cli import app
from lildask.inputs.run_file import ChannelSettings, RunSettings
from lildask.report.tables import spectrum_csv
from tests.support import released

CALLS = [name for name in vars(released) if name[0] != "_"]
CALLS += [
    f"{kind.__name__}.{name}"
    for kind in (released.Band, released.Model)
    for name in vars(kind)
    if name[0] != "_"
]
#: A flag is followed by = and its default, by ! if it is required, or by ... if it may be repeated.
#: An argument that may be left out has a ?.
COMMANDS = {
    "compare": (
        "FIRST SECOND --component=cmb --nside --mask --mask-column --latitude=30.0 "
        "--unit --column --ordering"
    ),
    "degrade": ("STORE --nside! --zarr! --overwrite"),
    "demo": ("--out=lildask-demo --overwrite"),
    "export": ("STORE --fits! --overwrite"),
    "fit": (
        "INPUTS... --zarr! --instrument --model --select/--no-select=True --threshold "
        "--method=bounded --engine=auto --index-nside --splits/--no-splits=True "
        "--stokes --nside --overwrite --resume"
    ),
    "info": ("INPUTS... --instrument --model --stokes --nside"),
    "ingest": ("INPUTS... --zarr! --instrument --stokes --nside --model --overwrite"),
    "mask": (
        "STORE --zarr! --threshold... --chi2=10.0 --smooth-chi2 --fwhm='30 arcmin' "
        "--sky-fraction --apodize --overwrite"
    ),
    "rebeam": (
        "INPUTS... --zarr! --fwhm --channel... --lmax --preset --instrument --stokes --overwrite"
    ),
    "report": ("STORE --html! --truth --mask --mask-column --overwrite"),
    "simulate": (
        "--nside=256 --seed=0 --zarr --fits --exact --noise/--no-noise=True --stokes "
        "--beams --coarse-lfi --splits --overwrite"
    ),
    "spectrum": (
        "FIRST SECOND? --csv! --mask --mask-column --apodize --component=cmb --truth "
        "--fwhm --beam --pixel-window --lmax --bin-width=10 --plot --unit --column "
        "--ordering --overwrite"
    ),
}
CLUSTER_FLAGS = " --scheduler --scheduler-file --cores"
RUN_KEYS = "nside fwhm lmax stokes instrument model channel component"
CHANNEL_KEYS = (
    "file halves name band frequency bandwidth bandpass bandpass_unit bandpass_extension "
    "bandpass_responds_to fwhm beam beam_extension column unit ordering frame polcconv sigma "
    "depth sigma0 variance_file sigma_file inverse_variance_file hits_file noise_column "
    "noise_unit monopole dipole"
)
#: Defaults that may be None or "auto", so that the input can decide. Tests below hold their effect.
LEFT_TO_THE_INPUT = {
    "fit": {"select", "method", "engine", "splits"},
    "from_arrays": {"frame"},
    "make_mask": {"chi2"},
    "mask": {"chi2"},
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_keeps_its_arguments_their_order_and_their_defaults(name):
    assert name.partition(".")[0] in lildask.__all__
    old = inspect.signature(attrgetter(name)(released)).parameters
    new = inspect.signature(attrgetter(name)(lildask)).parameters
    for position, (key, was) in enumerate(old.items()):
        assert new[key].kind in (was.kind, was.POSITIONAL_OR_KEYWORD), key
        assert was.kind is was.KEYWORD_ONLY or list(new).index(key) == position, key
        deferred = new[key].default in (None, "auto") and key in LEFT_TO_THE_INPUT.get(name, ())
        assert deferred or was.default in (was.empty, new[key].default), key
    assert not [key for key in new.keys() - old.keys() if new[key].default is new[key].empty]


def written(parameter):
    """As in `COMMANDS`."""
    if parameter.param_type_name == "argument":
        return (
            parameter.name.upper() + "..." * (parameter.nargs < 0) + "?" * (not parameter.required)
        )
    text = "/".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.default is not None and parameter.default is not False:
        text += f"={parameter.default}"
    return text + "!" * parameter.required + "..." * parameter.multiple


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_keeps_its_arguments_its_flags_and_their_defaults(name):
    old = shlex.split(COMMANDS[name] + CLUSTER_FLAGS * (name != "info"))
    new = [written(parameter) for parameter in typer.main.get_command(app).commands[name].params]
    assert [word for word in new if word[0] != "-"] == [word for word in old if word[0] != "-"]
    assert {word for word in new if word.endswith("!")} <= set(old)
    now_optional = {f"{word}!" for word in new}
    for word in set(old) - set(new) - now_optional:
        flag = word.partition("=")[0]
        assert flag in new, word
        assert flag[2:].partition("/")[0] in LEFT_TO_THE_INPUT.get(name, ()), word


def test_a_run_file_keeps_its_keys():
    assert set(RUN_KEYS.split()) <= RunSettings.model_fields.keys()
    assert set(CHANNEL_KEYS.split()) <= ChannelSettings.model_fields.keys()


def test_the_defaults_give_the_same_settings_and_variables():
    sky = lildask.simulate(4, splits=True)
    fit = lildask.fit(sky)
    settings = {"select": True, "method": "bounded", "engine": "auto", "splits": True}
    assert lildask.fit(sky, **settings).attrs["settings"] == fit.attrs["settings"]
    amplitudes, indices = ("cmb", "lowfreq", "dust", "co"), ("lowfreq_beta", "dust_beta")
    halves = [f"{a}_half_{part}" for a in amplitudes for part in ("sum", "difference", "sigma")]
    errors = [f"{name}_sigma" for name in amplitudes + indices]
    others = ("co_delta_chi2", "chi2", "dof", "iterations", "flags")
    assert set(fit) >= {*amplitudes, *indices, *halves, *errors, *others}
    arrays = sky["signal"].values, sky["variance"].values
    maps = lildask.from_arrays(*arrays, unit="K_CMB", ordering="nested", instrument="planck")
    assert maps.attrs["frame"] == "galactic"


def test_the_default_fits_mask_still_cuts_at_a_chi2_of_10(fitted):
    default, ten, eleven = (
        lildask.make_mask(fitted, **limit)["mask"].values
        for limit in ({}, {"chi2": 10}, {"chi2": 11})
    )
    assert (default == ten).all()
    assert (default != eleven).any()


def test_a_spectrums_table_keeps_its_columns_in_their_places():
    sky = lildask.simulate(8, splits=True)
    fit = lildask.fit(sky, engine="numpy")
    table = spectrum_csv(lildask.fit_spectra(fit, truth=sky).compute())
    assert table.startswith("ell,cl,dl,ell_min,ell_max,noise,true,residual,beam")
