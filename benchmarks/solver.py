"""`lildask.fit` on maps in memory. A shared machine's speed drifts, so rivals take turns."""

import os
import re
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from timeit import timeit

import numpy as np
from scipy.optimize import least_squares

import lildask
from lildask.flags import Flag
from tests.support.skies import in_precision, lil_pixel

NSIDE = 512
ROUNDS = 7
RELEASE = "d1f1b22"
CHECKOUT = Path(__file__).parent.parent
# Each version runs in a process of its own, and fits the same arrays once for each line it reads.
_FIT_ON_REQUEST = """
import sys, time, numpy, lildask
arrays = numpy.load(sys.argv[1]).values()
maps = lildask.from_arrays(*arrays, instrument="planck", unit="K_CMB", ordering="nested").compute()
for _ in sys.stdin:
    start = time.perf_counter()
    lildask.fit(maps).compute(scheduler="sync")
    print((time.perf_counter() - start) / maps.sizes["pix"], flush=True)
"""


@cache
def sky(nside=NSIDE, stokes="I"):
    maps = lildask.simulate(nside, seed=1, stokes=stokes)
    return maps[[name for name in maps.data_vars if not name.startswith("true_")]].compute()


def fit_time(maps, threads=1, **settings):
    """Seconds a pixel, from the call of `fit` to numpy arrays."""
    scheduler = "sync" if threads == 1 else "threads"
    start = time.perf_counter()
    fit = lildask.fit(maps, **settings)
    fit.compute(scheduler=scheduler, num_workers=threads)
    return (time.perf_counter() - start) / maps.sizes["pix"]


def scipy_time(count=200):
    """Seconds a pixel for one fit of six parameters: no second model, and no errors."""
    pixels = np.random.default_rng(0).choice(sky().sizes["pix"], count)
    signals, variances = (
        sky()[name].values[:, pixels].T.astype(float) for name in ("signal", "variance")
    )
    start = time.perf_counter()
    for data, sigma in zip(signals, np.sqrt(variances), strict=True):
        model, lower, upper = lil_pixel(data)
        guess = [
            data[4],
            max(data[0] - data[4], 1e-5),
            max((data[6] - data[4]) / 13, 1e-6),
            0.1,
            -3,
            1.6,
        ]
        residuals = partial(_residuals, model, data, sigma)
        least_squares(residuals, guess, bounds=(lower, upper), x_scale="jac")
    return (time.perf_counter() - start) / count


def _residuals(model, data, sigma, parameters):
    return (model(parameters) - data) / sigma


def take_turns(timers: dict[str, Callable[[], float]], rounds=ROUNDS):
    """Each timer's results, one a round, after a round to warm up."""
    results = [[timer() for timer in timers.values()] for _ in range(rounds + 1)][1:]
    return dict(zip(timers, np.array(results).T, strict=True))


def spread(ratios, digits=0):
    low, middle, high = min(ratios), statistics.median(ratios), max(ratios)
    return f"{middle:,.{digits}f} (rounds: {low:,.{digits}f} to {high:,.{digits}f})"


def microseconds(times):
    return f"{statistics.median(times) * 1e6:,.3g} µs a pixel".replace("e+03", "e3")


def against_scipy(work, nside):
    times = take_turns(
        {
            "numba": partial(fit_time, sky()),
            "scipy": scipy_time,
            "numpy": partial(fit_time, sky(NSIDE // 8), engine="numpy"),
        }
    )
    yield "scipy loop", f"{statistics.median(times['scipy']) * 1e6:,.0f} µs a pixel"
    for engine in ("numba", "numpy"):
        yield f"default fit, {engine} engine", microseconds(times[engine])
        yield "  times faster than scipy", spread(times["scipy"] / times[engine])


def against_release(work, nside):
    """The release is the checkout that LILDASK_RELEASE names, or else is taken from git."""
    release, arrays = os.environ.get("LILDASK_RELEASE") or _extract_release(work), work / "sky.npz"
    np.savez(arrays, sky()["signal"].values, sky()["variance"].values)
    with ExitStack() as stack:
        timers = {}
        for name, folder in (("today", CHECKOUT), ("release", Path(release).absolute())):
            process = subprocess.Popen(
                [sys.executable, "-c", _FIT_ON_REQUEST, arrays.absolute()],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(folder)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            timers[name] = partial(_request_time, stack.enter_context(process))
        times = take_turns(timers)
    arrays.unlink()
    for name, own in times.items():
        yield f"default fit, {name}", microseconds(own)
    yield f"today over {RELEASE}", spread(times["today"] / times["release"], 2)


def _extract_release(work):
    folder = work / RELEASE
    if not folder.exists():
        git = ["git", "archive", RELEASE, "lildask"]
        archive = subprocess.run(git, cwd=CHECKOUT, stdout=subprocess.PIPE, check=True).stdout
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def _request_time(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def modes(work, nside):
    small = NSIDE // 2
    nine = lildask.simulate(
        small, seed=1, bands=[f"planck/{n}" for n in (30, 44, 70, 100, 143, 217, 353, 545, 857)]
    )
    cmb = lildask.component("cmb", "cmb")
    power_law = partial(lildask.component, "lowfreq", reference="30 GHz")
    dust = partial(
        lildask.component, "dust", "modified_blackbody", reference="353 GHz", temperature="18 K"
    )
    bounded, dust_bounds = {"min": -3.5, "max": -2.5}, {"min": 1, "max": 2}

    def own(*components):
        return {"model": lildask.Model([cmb, *components])}

    settings = {
        "default": {},
        "select=False": {"select": False},
        "index_nside, 64 pixels a patch": {"index_nside": small // 8},
        "lil-select-lowfreq": {"model": "lil-select-lowfreq"},
        "sz-or-co": {"model": "sz-or-co"},
        "built-in power law and dust, no CO": own(
            power_law("power_law", beta=bounded), dust(beta=dust_bounds)
        ),
        "the same, the power law a Python function": own(
            power_law(lambda ghz, beta: ghz**beta, beta=bounded), dust(beta=dust_bounds)
        ),
        "the same, with Gaussian priors": own(
            power_law("power_law", beta={"mean": -3, "sigma": 0.1}),
            dust(beta={"mean": 1.6, "sigma": 0.1}),
        ),
        "the same, the dust index from a map": own(
            power_law("power_law", beta=bounded), dust(beta={"map": True})
        ),
    }
    with_map = sky(small).assign(fixed_dust_beta=("pix", np.full(12 * small**2, 1.6, "float32")))
    timers = {name: partial(fit_time, with_map, **options) for name, options in settings.items()}
    timers["lil-dust-temperature, 9 channels"] = partial(
        fit_time, nine[["signal", "variance"]].compute(), model="lil-dust-temperature"
    )
    timers["Q and U"] = partial(fit_time, sky(small, "QU"))
    timers["method paper"] = partial(fit_time, sky(small), method="paper")
    timers["method paper, numpy engine"] = partial(
        fit_time, sky(small // 4), method="paper", engine="numpy"
    )
    times = take_turns(timers, rounds=3)
    for name, own in times.items():
        yield name, microseconds(own)
    yield "instructions in the search that are on vectors", _vector_share()


def _vector_share():
    """Of the floating-point arithmetic in the machine code of the search."""
    from numba import njit

    from lildask.solver.compiled import cache, pixels

    cached = cache.entry_point(pixels.KERNELS["bounded"])
    fresh = njit(cached.py_func)  # code from the cache cannot be inspected
    fresh.compile(cached.signatures[0])
    parts = re.split(r"\n(?=_ZN\w+:)", fresh.inspect_asm(fresh.signatures[0]))
    search = max((part for part in parts if "bounded8minimise" in part.partition("\n")[0]), key=len)
    found = re.findall(
        r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])[sd]\b.*?([xyz]mm)", search
    )
    packed = [register for kind, register in found if kind == "p"]
    return f"{len(packed)} of {len(found)}, in {statistics.mode(packed)}" if packed else "not x86"


def channels(work, nside):
    timers = {}
    for count in (7, 15, 30):
        frequencies = np.geomspace(30, 353, count)
        bands = [lildask.Band.at_frequency(f"{f:.0f}", f, bandwidth=0.3 * f) for f in frequencies]
        # The same total depth, so that the pixels are as hard to fit.
        sigma = np.interp(
            frequencies, [30, 70, 143, 353], [175e-6, 176e-6, 25e-6, 122e-6]
        ) * np.sqrt(count / 7)
        maps = lildask.simulate(NSIDE // 2, seed=1, bands=bands, sigma=sigma)
        timers[count] = partial(fit_time, maps[["signal", "variance"]].compute())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lildask.LildaskWarning)
        times = take_turns(timers)
    for count, own in times.items():
        ratio = statistics.median(own / times[7])
        yield (
            f"{count} channels",
            f"{microseconds(own)}; {ratio:.2f} times 7, where linear is {count / 7:.2f}",
        )


def threads(work, nside):
    times = take_turns({count: partial(fit_time, sky(), threads=count) for count in (1, 2)})
    yield "two threads against one, in memory", spread(times[1] / times[2], 2)


def precision(work, nside):
    """The default fit, which tries single precision first, against one in double alone."""
    maps = sky(NSIDE // 2)

    timers = {
        "default": partial(timeit, lambda: lildask.fit(maps).compute(scheduler="sync"), number=1),
        "double": partial(timeit, partial(in_precision, np.float64, maps), number=1),
    }
    times = take_turns(timers)
    yield "double precision alone, over the default", spread(times["double"] / times["default"], 2)
    found = lildask.fit(maps).compute()
    single, exact = (in_precision(kind, maps) for kind in (np.float32, np.float64))
    left = single["flags"].values & Flag.NOT_FITTED > 0
    yield "pixels that single precision fits", f"{1 - left.mean():.1%}"
    names = [name for name in exact if f"{name}_sigma" in exact]
    moved = np.nanmax([abs(found[n] - exact[n]) / exact[f"{n}_sigma"] for n in names], axis=0)
    yield "99.9% of pixels move by under", f"{np.quantile(moved, 0.999):.1g}σ"
    yield "those that move by over 0.01σ", f"{np.mean(moved > 0.01):.1g}"
    yield "the largest change in χ²", f"{abs(found['chi2'] - exact['chi2']).max().item():.1g}"


def many_channels(work, nside):
    """Three times the channels, at nside 16."""

    def spectrometer(count):
        frequencies = np.geomspace(30, 353, count)
        bands = [
            lildask.Band.at_frequency(f"{f:.1f}", f, fwhm=30, bandwidth=f / 5) for f in frequencies
        ]
        return lildask.simulate(16, bands=bands, sigma=3e-5).compute()

    def report_seconds(count):
        maps = spectrometer(count)
        fit, start = lildask.fit(maps).compute(), time.process_time()
        lildask.report_html(fit, maps=maps)
        return time.process_time() - start

    def multiscale_bytes(count):
        maps = spectrometer(count)
        tracemalloc.start()
        lildask.fit(maps, method="multiscale").compute()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lildask.LildaskWarning)
        _, few, many = map(report_seconds, (7, 50, 150))  # the first run imports
        yield "the report's time, 150 channels over 50", f"{many / few:.1f}"
        few, many = map(multiscale_bytes, (20, 60))
        yield "the multiscale fit's memory, 60 channels over 20", f"{many / few:.1f}"
