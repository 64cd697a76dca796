"""The figures of docs/validation/patches.md, and the speed and memory of shared indices."""

import statistics
import time
from functools import partial
from pathlib import Path

import distributed
import healpy as hp
import numpy as np

import lildask
from benchmarks.pipeline import fresh, run, simulated
from lildask import schema
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.separation.arrays import ArrayFitter
from tests.support import galaxies, processes, spectra

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODEL, INDICES = "dust-sync", ("dust_beta", "dust_temperature", "sync_beta")
CHOICES = [(64, 64, 64), (8, 8, 8), (64, 0, 0), (64, 8, 4), "auto"]


def layouts_of(choice):
    return choice if choice == "auto" else dict(zip(INDICES, choice, strict=True))


def noisy(galaxy, rng, finer=1):
    """With `finer`, each pixel is cut into that many, of the same noise."""
    signal, variance = (galaxy[name].values.repeat(finer, -1) for name in ("signal", "variance"))
    return signal + np.sqrt(variance) * rng.standard_normal(signal.shape), variance


def false_r(galaxy, mask, layouts, least=2, draws=12):
    """The r that the CMB map shows with r = 0, its error, and the rms of the CMB over its σ.

    A CMB passes the fit whole, so none is put in. The mean of the maps over the noise draws is
    the foreground residual, and their scatter is the noise. r is the maximum of the likelihood of
    single multipoles from `least` to 128, and its error is the upper side at Δχ² = 1.
    """
    fitter = ArrayFitter.of(galaxy, model=MODEL, index_nside=layouts, mask=mask)
    rng, ell, modes, pulls = np.random.default_rng(1), np.arange(least, 129), [], []
    for _ in range(draws):
        fit = fitter.fit(*noisy(galaxy, rng))
        pulls.append(np.nanmean((fit["cmb"] / fit["cmb_sigma"]) ** 2))
        weighted = hp.reorder(np.nan_to_num(fit["cmb"]) * mask, n2r=True)
        modes.append(hp.map2alm_spin(list(weighted), 2, lmax=128)[1] / np.sqrt(np.mean(mask**2)))
    mean = np.mean(modes, axis=0)
    noise = sum(hp.alm2cl(own - mean) for own in modes)[ell] / (draws - 1)
    expected = cmb_spectra(128)[2, ell] + noise
    observed = expected + hp.alm2cl(mean)[ell] - noise / draws
    r = np.linspace(0, 0.1, 10001)
    model = expected + r[:, None] * tensor_spectra(128)[2, ell]
    sky_share = np.mean(mask**2) ** 2 / np.mean(mask**4)
    chi2 = sky_share * (observed / model + np.log(model)) @ (2 * ell + 1)
    best = chi2.argmin()
    return r[best], r[np.argmax(chi2[best:] > chi2[best] + 1)], np.sqrt(np.mean(pulls))


def residuals(work, nside):
    """Needs ../shared/data. The constants of "auto" were chosen on the first sky alone."""
    if not DATA.is_dir():
        return
    d1s1, mask = galaxies.d1s1(DATA)
    so, so_mask = galaxies.so_sat(DATA)
    skies = {
        "d1s1": (d1s1, mask, 2),
        "d1s1 in SO's bands, from ℓ = 30": (so, so_mask, 30),
        "a tilted dust index": (galaxies.obeying(64, tilt=0.15), mask, 2),
        "two dust layers": (galaxies.d1s1(DATA, "two layers")[0], mask, 2),
    }
    for name, (galaxy, weights, least) in skies.items():
        galaxy = galaxy[["signal", "variance"]].compute()
        for choice in CHOICES if name == "d1s1" else CHOICES[-2:]:
            r, error, width = false_r(galaxy, weights, layouts_of(choice), least)
            figures = f"{1e3 * r:.2f} ± {1e3 * error:.2f}, in all {1e3 * np.hypot(r, error):.2f}"
            yield f"1000 r on {name}, {choice}", f"{figures}; rms CMB/σ {width:.2f}"


def errors(work, nside):
    """Each of the sky's 12 base pixels has its own brightness, and obeys the model."""
    levels = np.array([0, 0.5, 1, 2, 3, 5, 10, 30, 100, 300, 1e3, 1e4])
    instrument, true = spectra.INSTRUMENTS["LiteBIRD"], {"beta": 1.6, "temperature": 19.6}
    laws = [
        instrument.in_sigmas(spectra.power_law, beta=-3.0),
        instrument.in_sigmas(spectra.modified_blackbody, **true),
    ]
    emissions = [law * levels.repeat(64**2) for law in laws]
    yield (
        "each foreground's S/N in a pixel, in all bands together",
        " ".join(f"{x:g}" for x in levels),
    )
    for stokes in ("I", "QU"):
        maps, _ = instrument.observe(np.random.default_rng(0), emissions, stokes == "QU")
        for layout in (32, 8, "auto"):
            fit = lildask.fit(maps, model=MODEL, index_nside=layout).compute()
            for name, truth in zip(("cmb", *INDICES), (0, 1.6, 19.6, -3), strict=True):
                pulls = ((fit[name] - truth) / fit[f"{name}_sigma"]).values.reshape(-1, 12, 64**2)
                widths = " ".join(f"{x:.2f}" for x in np.sqrt(np.mean(pulls**2, axis=(0, 2))))
                yield f"rms (out − in)/σ of {name}, {stokes}, index_nside {layout}", widths


def cpu_time(maps, **settings):
    start = time.process_time()
    lildask.fit(maps, **settings).compute(scheduler="sync")
    return time.process_time() - start


def median_times(timers, rounds=5):
    """The timers take turns, after a round to warm up."""
    results = [[timer() for timer in timers] for _ in range(rounds + 1)][1:]
    return [statistics.median(times) for times in zip(*results, strict=True)]


def speed(work, nside):
    planck = lildask.simulate(256, seed=1)[["signal", "variance"]].compute()
    alone, shared = median_times([partial(cpu_time, planck, index_nside=n) for n in (None, 32)])
    yield "64 pixels a patch, over lone pixels (nside 256)", f"{shared / alone:.2f}"
    if not DATA.is_dir():
        return
    labels = hp.reorder(np.load(next((DATA / "labels").glob("*.npy"))), r2n=True)
    choices = {
        "free in each pixel": {},
        "nsides (64, 8, 4)": {"dust_temperature": 8, "sync_beta": 4},
        "auto": "auto",
        "nsides (64, 0, 0)": {"dust_temperature": 0, "sync_beta": 0},
        "(64, a label map, 4)": {"dust_temperature": labels, "sync_beta": 4},
    }
    galaxy, mask = galaxies.d1s1(DATA)
    rng, keep = np.random.default_rng(0), mask > 0
    described = {"bands": schema.bands_of(galaxy), "unit": "K_CMB", "ordering": "nested"}
    small, large = (
        lildask.from_arrays(*noisy(galaxy, rng, finer), **described).compute() for finer in (1, 16)
    )
    timers = [
        partial(cpu_time, small, model=MODEL, index_nside=own, mask=keep)
        for own in choices.values()
    ]
    times = dict(zip(choices, median_times(timers), strict=True))
    for name, seconds in times.items():
        ratio = seconds / times["free in each pixel"]
        yield (
            f"LiteBIRD at nside 64, 60% mask, {name}",
            f"{seconds:.3f} CPU s, {ratio:.2f} times the first",
        )
    layouts = {"dust_temperature": 32, "sync_beta": 16}
    timer = partial(cpu_time, large, model=MODEL, index_nside=layouts, mask=keep.repeat(16))
    (seconds,) = median_times([timer], 1)
    ratio = seconds / times["nsides (64, 8, 4)"]
    yield "16 times the pixels and patches", f"{ratio:.1f} times as long"


def whole_sky(work, nside):
    """From store to store. The other index stays free in each pixel."""
    arguments = "fit", simulated(work, nside), "--index-nside", "dust_beta=0"
    cost = run("lildask", *arguments, "--zarr", fresh(work / "whole.zarr"))
    yield f"a whole-sky dust index at nside {nside}", str(cost)


def killed_worker(work, nside):
    """On a scheduler with two workers. One is killed amid the first round, and is replaced."""

    def has_summed(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return sum(t.state == "memory" and "sum-patches" in str(t.key) for t in tasks) >= 2

    path = fresh(work / "killed.zarr")
    arguments = "fit", simulated(work, nside), "--index-nside", 0, "--zarr", path
    with (
        processes.scheduler(work) as (_, address),
        processes.worker(address, work / "first.log") as first,
        processes.worker(address, work / "second.log"),
        distributed.Client(address, set_as_default=False) as client,
    ):
        command = processes.command(*arguments, "--scheduler", address)
        with processes.started(command, work / "killed.log") as fitting:
            while not client.run_on_scheduler(has_summed):
                assert fitting.poll() is None, (work / "killed.log").read_text()
                time.sleep(0.5)
            first.kill()
            with processes.worker(address, work / "third.log"):
                assert fitting.wait() == 0, (work / "killed.log").read_text()
    summary = [line for line in (work / "killed.log").read_text().splitlines() if "Fitted" in line]
    yield "both indices over the whole sky, and a killed worker", summary[0]
