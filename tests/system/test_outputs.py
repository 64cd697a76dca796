"""Every output of every command is given an existing file, one of its inputs, and a URL."""

import logging
import shutil
from typing import NamedTuple

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.cli import app, common, demo
from lildask.cli.common import Writes
from lildask.store.location import Location


class Output(NamedTuple):
    """`words` end in the option. Given `name`, it writes that file, or `made` below it."""

    words: str
    name: str
    inputs: tuple[str, ...]
    made: str = ""

    @property
    def option(self):
        return self.words.split()[0], self.words.split()[-1]


def store(words, *inputs):
    return Output(f"{words} --zarr", "new.zarr", inputs, "zarr.json")


FORECAST = "forecast --nside 8 --realizations 2 --noise-simulations 10"
MEASURE = "measure-r qu.zarr --noise-simulations 10"
TABLE = [
    Output("demo --out", "new", (), "report.html"),
    store("simulate --nside 8 --hits hits.fits", "hits.fits"),
    Output(
        "simulate --nside 8 --hits fits/true_cmb.fits --fits", "new", ("fits",), "true_cmb.fits"
    ),
    store("ingest sky.zarr", "sky.zarr", "link.zarr"),
    store("fit sky.zarr --mask mask.zarr", "sky.zarr", "mask.zarr", "sky.zarr/inside", "."),
    store("apply-weights fit.zarr sky.zarr --to other.zarr", "fit.zarr", "sky.zarr", "other.zarr"),
    store(f"{FORECAST} --mask mask.zarr", "mask.zarr"),
    Output(f"{FORECAST} --mask mask.fits --zarr beside.zarr --html", "new.html", ("mask.fits",)),
    store(f"{MEASURE} --mask mask.zarr", "qu.zarr", "mask.zarr"),
    Output(f"{MEASURE} --mask mask.fits --zarr beside.zarr --html", "new.html", ("mask.fits",)),
    store("rebeam sky.zarr --fwhm 20deg", "sky.zarr"),
    store("degrade fit.zarr --nside 2", "fit.zarr"),
    Output("find-sources fine.zarr --csv", "new.csv", ("fine.zarr/zarr.json",)),
    store("mask fit.zarr --fwhm 20deg", "fit.zarr"),
    Output("spectrum fit.zarr --mask mask.fits --csv", "new.csv", ("mask.fits", "fit.zarr/a.csv")),
    Output("spectrum fit.zarr --beam beam.txt --sacc", "new.sacc", ("beam.txt",)),
    Output("spectrum fit.zarr --plot", "new.png", ("fit.zarr/a.png",)),
    Output("report fit.zarr --mask mask.fits --html", "new.html", ("mask.fits", "sky.zarr/a.html")),
    Output("pixel fit.zarr --pixel 3 --plot", "new.svg", ("fit.zarr/a.svg", "sky.zarr/a.svg")),
    Output("export fit.zarr --fits", "new", ("fit.zarr", "fit.zarr/fits"), "cmb.fits"),
]
each_output = pytest.mark.parametrize("output", TABLE, ids=lambda own: " ".join(own.option))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, ones = tmp_path_factory.mktemp("inputs"), np.ones(768)
    for name, nside in {"sky": 8, "other": 8, "fine": 16}.items():
        lildask.write(lildask.simulate(nside, seed=len(name)), folder / f"{name}.zarr")
    lildask.write(lildask.simulate(8, stokes="QU", instrument="litebird"), folder / "qu.zarr")
    lildask.write(lildask.fit(lildask.open_maps(folder / "sky.zarr")), folder / "fit.zarr")
    lildask.write(lildask.open_mask(ones), folder / "mask.zarr")
    (folder / "link.zarr").symlink_to("sky.zarr")
    (folder / "fits").mkdir()
    for name in ("mask.fits", "hits.fits", "fits/true_cmb.fits"):
        hp.write_map(folder / name, ones, dtype=np.float32)
    np.savetxt(folder / "beam.txt", np.transpose([np.arange(40), hp.gauss_beam(0.05, 39)]))
    return folder


@pytest.fixture
def folder(inputs, monkeypatch):
    """The working folder, which each test leaves as it found it."""
    before = set(inputs.iterdir())
    monkeypatch.chdir(inputs)
    monkeypatch.setattr(demo, "_DEMO_NSIDE", 8)
    yield Location.of(inputs)
    logging.disable(logging.NOTSET)  # a command silences dask's log
    for path in set(inputs.iterdir()) - before:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def run(*words):
    app(" ".join(words).split(), standalone_mode=False)


def assert_refused_before_any_work(folder, message, *words):
    before = folder.listing()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(LildaskError, match=message):
        patch.setattr(common.Job, "cluster", property(lambda job: pytest.fail("work began")))
        run(*words)
    assert folder.listing() == before


def test_the_table_has_every_output_and_every_command_is_under_the_guard():
    marked = set()
    for command in app.registered_commands:
        name = command.callback.__name__.replace("_", "-")
        assert name == "info" or hasattr(command.callback, "__wrapped__"), name
        for option, annotation in command.callback.__annotations__.items():
            if any(isinstance(own, Writes) for own in getattr(annotation, "__metadata__", ())):
                marked.add((name, f"--{option}"))
    assert marked == {output.option for output in TABLE}


@each_output
def test_an_existing_file_is_not_replaced(folder, output):
    mine = folder / output.name
    mine.write("", [b"mine"])
    assert_refused_before_any_work(folder, "exists already|is a file", output.words, output.name)
    if output.made:
        words = output.words, output.name
        assert_refused_before_any_work(folder, "is a file", *words, "--overwrite")
        mine.local.unlink()
        mine.make_folder()
        mine.write(output.made, [b"mine"])
        assert_refused_before_any_work(folder, "exists already|never replaced", *words)


@each_output
def test_an_input_is_never_replaced(folder, output):
    for name in output.inputs:
        message = "is an input of this run|is a file, not a lildask store"
        assert_refused_before_any_work(folder, message, output.words, name, "--overwrite")


@each_output
@pytest.mark.filterwarnings("ignore:.*already in use", "ignore::lildask.LildaskWarning")
def test_a_url_is_written_through_fsspec(folder, output, tmp_path):
    url, before = f"memory://{tmp_path}/{output.name}", set(folder.names())
    run(output.words, url, "" if output.words.startswith("pixel") else "--cores 1")
    assert len(Location(url).read(output.made)) > 10
    assert set(folder.names()) - before <= {"beside.zarr"}
    assert_refused_before_any_work(folder, "exists already", output.words, url)


def test_two_outputs_of_one_command_do_not_overlap(folder):
    for words in (
        "spectrum fit.zarr --csv new.png --plot new.png",
        f"{FORECAST} --zarr new.zarr --html new.zarr/page.html",
        "simulate --nside 8 --zarr new.zarr --fits new.zarr",
    ):
        assert_refused_before_any_work(folder, "overlap", words, "--overwrite")


@pytest.mark.filterwarnings("ignore:.*already in use", "ignore::lildask.LildaskWarning")
def test_a_resumed_run_renews_its_own_page_and_no_other(folder):
    words = "forecast --nside 8 --noise-simulations 10 --cores 1 --zarr new.zarr --html new.html"
    run(words, "--realizations 2")
    first = folder.read("new.html")
    run(words, "--realizations 3 --resume")
    assert folder.read("new.html") != first
    folder.write("new.html", [b"mine"])
    assert_refused_before_any_work(folder, "exists already", words, "--realizations 3 --resume")


def test_a_name_in_a_file_cannot_drive_the_terminal(folder, capsys):
    mask = lildask.open_mask(np.ones(12))
    mask["mask"].attrs["long_name"] = "\x1b[31mred\r"
    lildask.write(mask, "new.zarr")
    run("info new.zarr")
    assert r"\x1b[31mred\r" in capsys.readouterr().out
