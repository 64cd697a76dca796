import subprocess
import sys

import healpy as hp
import numpy as np
import psutil
import pytest
from astropy.io import fits

import lildask
from tests.support import processes
from tests.support.files import archive_name, sky_columns, write_archive, write_map
from tests.support.processes import run
from tests.support.skies import assert_same


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """A folder with sky.zarr and fit.zarr, made by the commands."""
    folder = tmp_path_factory.mktemp("stores")
    run(
        "simulate",
        "--nside",
        16,
        "--seed",
        2,
        "--splits",
        "--zarr",
        "sky.zarr",
        "--fits",
        "fits",
        cwd=folder,
    )
    (folder / "output").write_text(run("fit", "sky.zarr", "--zarr", "fit.zarr", cwd=folder))
    return folder


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "lildask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "dask", "healpy", "numpy", "xarray", "zarr"}
    assert "spectrum" in done.stdout


def test_fit_prints_the_table_the_dashboard_and_a_true_summary(stores):
    output, fit = (stores / "output").read_text(), lildask.open_fit(stores / "fit.zarr").compute()
    assert_same(fit, lildask.fit(lildask.simulate(16, seed=2, splits=True)))
    summary = (
        "Fitted 3,072 of 3,072",
        f"Mean χ² {float(fit['chi2'].mean()):.2f}",
        f"Share with co: {float((fit['co'] > 0).mean()):.1%}",
    )
    for text in ("planck-pr3/353", "Dashboard: http://127.0.0.1:", "12/12", *summary):
        assert text in output


def test_fit_and_info_print_the_same_table_for_a_folder_and_options_arrive(tmp_path, sky):
    write_archive(tmp_path / "[red]in", sky)
    write_map(tmp_path / "[red]in" / archive_name("857", 16, part="[bold]"), sky_columns(sky, 6))
    table = run("info", "[red]in", cwd=tmp_path)
    assert "Passed over HFI_SkyMap_857_16_R3.00_[bold].fits" in table
    assert "variance: II_COV" in table
    options = (
        "--threshold",
        5,
        "--engine",
        "numpy",
        "--index-nside",
        2,
        "--nside",
        8,
        "--model",
        "lil-select-lowfreq",
    )
    output = run("fit", "[red]in", "--zarr", "out.zarr", *options, cwd=tmp_path)
    assert all(line in output for line in table.splitlines()[1:-1])
    maps = lildask.open_maps(tmp_path / "[red]in", nside=8, model="lil-select-lowfreq")
    assert_same(
        lildask.open_fit(tmp_path / "out.zarr"),
        lildask.fit(maps, select=5, engine="numpy", index_nside=2),
    )
    assert "index_nside" in run("info", tmp_path / "out.zarr")


def test_ingest_rebeam_degrade_and_export(stores, tmp_path):
    sky, fit = lildask.open_maps(stores / "sky.zarr"), lildask.open_fit(stores / "fit.zarr")
    run("ingest", stores / "fits", "--zarr", tmp_path / "maps.zarr")
    maps = lildask.open_maps(tmp_path / "maps.zarr")
    assert_same(maps, sky[list(maps)])
    run(
        "rebeam",
        tmp_path / "maps.zarr",
        "--fwhm",
        "10deg",
        "--channel",
        143,
        "--lmax",
        30,
        "--zarr",
        tmp_path / "wide.zarr",
    )
    assert_same(
        lildask.open_maps(tmp_path / "wide.zarr"),
        lildask.rebeam(maps, fwhm="10 deg", channels=["143"], lmax=30),
    )
    run("degrade", stores / "fit.zarr", "--nside", 4, "--zarr", tmp_path / "low.zarr")
    assert_same(lildask.open_fit(tmp_path / "low.zarr"), lildask.degrade(fit, nside=4))
    run("export", stores / "fit.zarr", "--fits", tmp_path / "out")
    np.testing.assert_array_equal(hp.read_map(tmp_path / "out" / "cmb.fits", nest=True), fit["cmb"])


def test_mask_spectrum_and_compare(stores, tmp_path):
    sky, fit = lildask.open_maps(stores / "sky.zarr"), lildask.open_fit(stores / "fit.zarr")
    options = (
        "--threshold",
        "dust=1 MJy/sr",
        "--threshold",
        "lowfreq=none",
        "--chi2",
        "inf",
        "--apodize",
        "8deg",
    )
    run("mask", stores / "fit.zarr", *options, "--zarr", tmp_path / "mask.zarr")
    mask = lildask.open_mask(tmp_path / "mask.zarr")
    assert_same(
        mask,
        lildask.apodize(
            lildask.make_mask(fit, thresholds={"dust": "1 MJy/sr", "lowfreq": None}, chi2=None),
            "8 deg",
        ),
    )

    csv, common = (
        tmp_path / "cl.csv",
        ("--mask", tmp_path / "mask.zarr", "--overwrite", "--csv", tmp_path / "cl.csv"),
    )
    run(
        "spectrum",
        stores / "fit.zarr",
        "--truth",
        stores / "sky.zarr",
        "--plot",
        tmp_path / "cl.png",
        *common,
    )
    table, expected = (
        np.genfromtxt(csv, delimiter=",", names=True),
        lildask.fit_spectra(fit, truth=sky, mask=mask),
    )
    assert table.dtype.names[:2] == ("ell", "cl")
    for name in ("ell", "cl", "noise", "residual"):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-6)
    assert (tmp_path / "cl.png").read_bytes().startswith(b"\x89PNG")
    run(
        "spectrum",
        stores / "fit.zarr",
        stores / "fits" / "true_cmb.fits",
        "--fwhm",
        "1deg",
        *common,
    )
    expected = lildask.power_spectrum(fit, sky, mask=mask, beam="1 deg")
    np.testing.assert_allclose(
        np.genfromtxt(csv, delimiter=",", names=True)["cl"], expected["cl"], rtol=1e-6
    )

    output = run("compare", stores / "fit.zarr", stores / "sky.zarr", "--component", "dust")
    assert f"{float(lildask.residual_map(fit, sky, 'dust')['rms']) * 1e6:.4g} µK_RJ" in output
    assert "(out − in)/σ" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nowhere --zarr new.zarr", "nowhere does not exist"),
        ("fit sky.zarr --zarr fit.zarr", "exists already"),
        ("fit sky.zarr --zarr sky.zarr --overwrite", "is an input of this run"),
        ("fit sky.zarr --zarr fits --overwrite", "never replaced"),
        ("fit sky.zarr --zarr new.zarr --method best", "Unknown method"),
        ("fit sky.zarr --zarr output/new.zarr", "Cannot write"),
        ("fit sky.zarr", "Missing option '--zarr'"),
        ("simulate --nside 100 --zarr new.zarr", "power of 2"),
        ("report fit.zarr --html output", "exists already"),
        ("report sky.zarr --html new.html", "where a fit store is needed"),
        (
            "spectrum fits/true_cmb.fits --csv fits/true_cmb.fits --overwrite",
            "is an input of this run",
        ),
        ("compare fit.zarr sky.zarr --component cmd", "Did you mean 'cmb'"),
    ],
)
def test_a_mistake_is_a_short_message_and_status_2(stores, arguments, message):
    assert message in run(*arguments.split(), status=2, cwd=stores)
    assert not list(stores.glob("new.*"))


@pytest.mark.parametrize("cores", [2, 5])
def test_the_local_cluster_listens_on_loopback_only(stores, tmp_path, cores):
    addresses = set()
    arguments = processes.command(
        "degrade",
        stores / "fit.zarr",
        "--nside",
        2,
        "--zarr",
        tmp_path / "low.zarr",
        "--cores",
        cores,
    )
    with processes.started(arguments, tmp_path / "log") as process:

        def look():
            try:
                parent = psutil.Process(process.pid)
                for member in (parent, *parent.children(recursive=True)):
                    addresses.update(
                        c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"
                    )
            except psutil.Error:
                pass
            return process.poll() is not None

        processes.wait_for(look)
    assert process.poll() == 0, (tmp_path / "log").read_text()
    assert addresses == {"127.0.0.1"}


def test_the_spectra_of_q_and_u_in_a_fits_file_with_their_own_beam(tmp_path):
    maps = np.random.default_rng(0).normal(size=(3, 3072))
    hp.write_map(tmp_path / "iqu.fits", maps, column_units="uK_CMB", coord="G")
    beams = hp.gauss_beam(np.radians(4), 47), hp.gauss_beam(np.radians(5), 47)
    np.savetxt(tmp_path / "beam.txt", np.transpose([np.arange(48), *beams]), header="ell T E")
    options = "--stokes QU --beam beam.txt --bin-weights flat --bin-width 5 --lmax 16"
    run("spectrum", "iqu.fits", "--csv", "cl.csv", *options.split(), cwd=tmp_path)
    table = np.genfromtxt(tmp_path / "cl.csv", delimiter=",", names=True)
    spectra = 1e-12 * hp.anafast(maps)[:, 2:17].reshape(6, 3, 5).mean(axis=2)
    spectra /= (beams[1][2:17] ** 2).reshape(3, 5).mean(axis=1)
    np.testing.assert_allclose([table["cl_EE"], table["cl_BB"]], spectra[1:3], rtol=0.01)


def test_a_spectrum_takes_its_beam_from_a_rimo(shared_data, stores, tmp_path):
    rimo = shared_data / "bandpasses" / "LFI_RIMO_R3.31.fits"
    options = "--beam", rimo, "--beam-extension", "30", "--bin-width", 1
    run("spectrum", stores / "fits" / "true_cmb.fits", "--csv", tmp_path / "cl.csv", *options)
    found = np.genfromtxt(tmp_path / "cl.csv", delimiter=",", names=True)["cl"]
    plain = lildask.power_spectrum(stores / "fits" / "true_cmb.fits", bin_width=1)["cl"].values
    beam = fits.getdata(rimo, "BEAMWF_030X030")["BL"].ravel()
    np.testing.assert_allclose(plain / found, (beam[2:33] / beam[0]) ** 2, rtol=1e-5)
    unsaid = "spectrum", stores / "fit.zarr", "--csv", tmp_path / "other.csv", "--beam", rimo
    assert "Set `--beam-extension` to one of" in run(*unsaid, status=2)
