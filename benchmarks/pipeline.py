"""Whole commands, on stores and files: wall time, and the peak memory of all their processes."""

import contextlib
import itertools
import os
import pickle
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import cloudpickle
import dask
import dask.array as da
import google_crc32c
import psutil

import lildask
from lildask import schema
from lildask.compute import fusion
from lildask.physics.instruments import instrument_bands
from lildask.store import write
from lildask.store.chunks import Layout
from lildask.store.location import Location
from lildask.store.write import whole_job

ROUNDS = 3
#: The jobs whose stores the others read.
_KEPT = {"simulate --zarr": "sky", "fit": "fit"}
_COSTS = {}
COMMANDS = (
    "simulate --zarr",
    "fit",
    "fit --zero-levels fit",
    "fit --method multiscale",
    "find-sources",
    "export of the maps",
    "ingest of those files",
    "fit of those files",
    "export of the fit",
    "rebeam to 4 pixels",
    "apply-weights",
    "degrade by 256",
    "mask --apodize",
    "spectrum",
    "compare",
    "report --truth",
    "pixel",
    "info",
)


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float
    output: str

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.0f} s of CPU, {self.gigabytes:.2f} GB"


def run(module, *arguments, cores=None, environment=None):
    """With `cores`, the process is held to that many."""
    os.sync()  # so that an earlier run's writing is not charged to this one
    before, began, ended = os.times(), time.perf_counter(), threading.Event()
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        process = subprocess.Popen(
            command, stdout=log, stderr=log, env=os.environ | (environment or {})
        )
        if cores:
            psutil.Process(process.pid).cpu_affinity(psutil.Process().cpu_affinity()[:cores])
        with ThreadPoolExecutor(1) as watcher:
            peak = watcher.submit(_peak_memory, process.pid, ended)
            try:
                process.wait()
            finally:
                seconds, after = time.perf_counter() - began, os.times()
                ended.set()
        log.seek(0)
        output = log.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, f"{command}\n{output}")
    cpu = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return Cost(seconds, cpu, peak.result() / 1e9, output)


def _peak_memory(pid, ended):
    """Sampled 20 times a second. Finding the children is costly, and done once a second."""
    peak, family = 0, []
    for sample in itertools.count():
        with contextlib.suppress(psutil.Error):
            if sample % 20 == 0:
                family = [root := psutil.Process(pid), *root.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        if ended.wait(0.05):
            return peak


def fresh(path):
    shutil.rmtree(path, ignore_errors=True)
    return path


def _kept_store(work, nside, job):
    return work / f"{_KEPT[job]}{nside}.zarr"


def _made(work, nside, job):
    if not _kept_store(work, nside, job).exists():
        measured(work, nside, job, 0)
    return _kept_store(work, nside, job)


def simulated(work, nside):
    return _made(work, nside, "simulate --zarr")


def fitted(work, nside):
    return _made(work, nside, "fit")


def median(costs):
    return sorted(costs)[len(costs) // 2]


def ratio(first, second):
    ratios = [a.seconds / b.seconds for a, b in zip(first, second, strict=True)]
    return f"{statistics.median(ratios):.2f}"


def start_up(work, nside):
    yield (
        "lildask --help",
        f"{median([run('lildask', '--help') for _ in range(ROUNDS)]).seconds:.2f} s",
    )
    tiny, cold = simulated(work, 16), {"NUMBA_CACHE_DIR": str(fresh(work / "numba"))}
    first, second = (
        run("lildask", "fit", tiny, "--zarr", fresh(work / "out.zarr"), environment=cold)
        for _ in range(2)
    )
    yield "a fit of nside 16, which is all start-up", second
    yield "the first compile adds", f"{first.seconds - second.seconds:.1f} s"


def graph(work, nside):
    for size in (2048, 8192):
        shape, chunks = (7, 12 * size**2), (7, schema.default_chunk(size))
        arrays = {
            "signal": da.zeros(shape, chunks=chunks),
            "variance": da.ones(shape, chunks=chunks),
        }
        began = time.perf_counter()
        fit = lildask.fit(schema.maps_dataset(arrays, instrument_bands("planck")[:7]))
        built = time.perf_counter() - began
        layout = Layout.of(fit)
        (tasks,) = write.write_tasks(layout, layout.files(Location("out")), whole_job(layout))
        with fusion.by_chunk():
            (tasks,) = dask.optimize(tasks)
        fused = time.perf_counter() - began
        for label, lazy, seconds in (("fit", fit, built), ("fit and write", tasks, fused)):
            pickled = cloudpickle.dumps(lazy.__dask_graph__(), pickle.HIGHEST_PROTOCOL)
            count = len(lazy.__dask_graph__())
            figures = f"{seconds:.2f} s, {len(pickled) / 1e6:.2f} MB, {count:,} tasks"
            yield f"nside {size}, {label}", figures
    yield "scheduler CPU for each chunk", _scheduler_cost(work)


def _scheduler_cost(work):
    """With the scheduler in a process of its own, and chunks as small as will do."""
    import distributed

    maps = lildask.open_maps(simulated(work, 16)).chunk(pix=4)
    lildask.write(maps[["signal", "variance"]], fresh(work / "crumbs.zarr"))
    address = "127.0.0.1"
    local = {"host": address, "dashboard_address": f"{address}:0", "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        fit = lildask.fit(lildask.open_maps(work / "crumbs.zarr"))
        before = client.run_on_scheduler(time.thread_time)
        lildask.write(fit, fresh(work / "out.zarr"))
        spent = client.run_on_scheduler(time.thread_time) - before
    return f"{spent / len(fit.chunks['pix']) * 1e3:.1f} ms"


def _arguments(work, nside, job):
    """A job's module and arguments. Those that need a mask or FITS files follow their maker."""
    out, mask, files = work / "out", work / f"mask{nside}.zarr", work / f"archive{nside}"
    simulate = "simulate", "--nside", nside, "--seed", 1, "--zarr", out
    if job == "simulate --zarr":
        return "lildask", *simulate
    sky = simulated(work, nside)
    fit = None if job == "fit" else fitted(work, nside)
    coarse, beam = max(nside // 16, 1), f"{4 * 3518 / nside:g}arcmin"
    paper_mask = "--smooth-chi2", "--apodize", "30arcmin"
    plain = "fit", sky, "--zarr", out
    table = {
        "fit": plain,
        "fit --zero-levels fit": (*plain, "--zero-levels", "fit"),
        "fit --method multiscale": (*plain, "--method", "multiscale"),
        "the same, with --sources none": (*plain, "--method", "multiscale", "--sources", "none"),
        "find-sources": ("find-sources", sky, "--csv", out / "sources.csv"),
        "export of the maps": ("export", sky, "--fits", files, "--overwrite"),
        "ingest of those files": ("ingest", files, "--zarr", out),
        "fit of those files": ("fit", files, "--zarr", out),
        "export of the fit": ("export", fit, "--fits", out),
        "rebeam to 4 pixels": ("rebeam", sky, "--fwhm", beam, "--zarr", out),
        "apply-weights": ("apply-weights", fit, sky, "--to", sky, "--zarr", out),
        "degrade by 256": ("degrade", fit, "--nside", coarse, "--zarr", out),
        "mask --apodize": ("mask", fit, *paper_mask, "--zarr", mask, "--overwrite"),
        "spectrum": ("spectrum", fit, "--mask", mask, "--csv", out / "cl.csv"),
        "compare": ("compare", fit, sky),
        "report --truth": ("report", fit, "--truth", sky, "--html", out / "report.html"),
        "pixel": ("pixel", fit, "--lon", 30, "--lat", 5),
        "info": ("info", fit),
        "one core": (*plain, "--cores", 1),
    }
    others = {
        "no checksums": ("benchmarks.unchecked", *plain),
        "copy": ("benchmarks.jobs", "copy", sky, out),
        "copy by xarray": ("benchmarks.jobs", "plain_copy", sky, out),
    }
    return others.get(job) or ("lildask", *table[job])


def measured(work, nside, job, repeat):
    """The cost of a job, which the parts share. Each `repeat` is another run."""
    if (nside, job, repeat) not in _COSTS:
        arguments = _arguments(work, nside, job)
        fresh(work / "out").mkdir()
        _COSTS[nside, job, repeat] = run(*arguments, cores=1 if job == "one core" else None)
        if job in _KEPT and not _kept_store(work, nside, job).exists():
            (work / "out").rename(_kept_store(work, nside, job))
        fresh(work / "out")
    return _COSTS[nside, job, repeat]


def ratios(work, nside):
    """The slow steps over a fit. At half of `nside` the rivals take turns."""
    half = nside // 2
    measured(work, half, "export of the maps", 0)
    for size, above, below, rounds in (
        (half, "export of the fit", "fit of those files", ROUNDS),
        (half, "fit --method multiscale", "fit", 1),
        (half, "the same, with --sources none", "fit", 1),
        (nside, "simulate --zarr", "fit", 1),
        (nside, "fit --zero-levels fit", "fit", 1),
        (nside, "find-sources", "fit --method multiscale", 1),
    ):
        pairs = [[measured(work, size, job, k) for job in (above, below)] for k in range(rounds)]
        first, second = zip(*pairs, strict=True)
        figures = f"{ratio(first, second)}; {median(first)}; {median(second)}"
        yield f"nside {size}: {above}, over {below}", figures
    fresh(work / f"archive{half}")


def overheads(work, nside):
    """What a fit spends beside solving. The jobs take turns, and give the median of `ROUNDS`."""
    costs = {job: [] for job in ("copy", "fit", "no checksums", "one core")}
    for repeat, job in itertools.product(range(ROUNDS), costs):
        costs[job].append(measured(work, nside, job, repeat))
    for above, below in (("fit", "copy"), ("one core", "fit"), ("fit", "no checksums")):
        yield f"{above}, over {below}", ratio(costs[above], costs[below])
    spent = _checksum_seconds(simulated(work, nside), fitted(work, nside))
    share = spent / median(costs["fit"]).cpu_seconds
    yield "the checksums alone, over the fit's CPU time", f"{share:.1%}; {spent:.2f} s"


def _checksum_seconds(sky, fit):
    """For all the chunks that a fit reads and writes. A run's own scatter would hide this."""
    spent = 0.0
    for path in (*sky.glob("signal/c/*/*"), *sky.glob("variance/c/*/*"), *fit.glob("*/c/*")):
        content, began = path.read_bytes(), time.thread_time()
        google_crc32c.value(content)
        spent += time.thread_time() - began
    return spent


def commands(work, nside):
    """Every command once, at a quarter of `nside` and at all of it: 16 times the pixels."""
    for job in COMMANDS:
        small, large = (measured(work, size, job, 0) for size in (nside // 4, nside))
        yield f"{job}, nside {nside // 4} and {nside}", f"{small}; {large}"
        if job == "fit of those files":
            for size in (nside // 4, nside):
                fresh(work / f"archive{size}")


def against_xarray(work, nside):
    yield "a copy with no solve, through lildask's store code", measured(work, nside, "copy", 0)
    yield "the same through xarray's", measured(work, nside, "copy by xarray", 0)


def against_dask(work, nside):
    """What compute/fusion.py gains by dask's private names."""
    half, out = nside // 2, work / "out"
    sky, fit = simulated(work, half), fitted(work, half)
    crumbs = work / f"crumbs{half}.zarr"
    if not crumbs.exists():  # as many chunks as nside 8192 has
        maps = lildask.open_maps(simulated(work, nside // 4))[["signal", "variance"]]
        lildask.write(maps.chunk(pix=maps.sizes["pix"] // 768), crumbs)
    for label, job in (
        ("a fit to a store", ("fit", sky, out)),
        ("a fit of 768 small chunks on two workers", ("fit_on_two_workers", crumbs, out)),
        ("a report", ("report", fit, sky)),
    ):
        costs = []
        for arguments in (("unfused", *job), job):
            fresh(out)
            costs.append([run("benchmarks.jobs", *arguments)])
        yield f"{label}, unfused over fused", ratio(*costs)
