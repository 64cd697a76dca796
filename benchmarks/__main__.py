"""Print every figure of docs/performance.md. Run it on an otherwise idle machine."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import (
    forecast,
    furax_peer,
    multiscale,
    patches,
    pipeline,
    real_sky,
    resolution,
    solver,
)

PARTS = {
    "solver": solver.against_scipy,
    "release": solver.against_release,
    "precision": solver.precision,
    "modes": solver.modes,
    "channels": solver.channels,
    "threads": solver.threads,
    "furax": furax_peer.compare,
    "start": pipeline.start_up,
    "graph": pipeline.graph,
    "commands": pipeline.commands,
    "ratios": pipeline.ratios,
    "rebeam": lambda work, nside: resolution.speed(),
    "many-channels": solver.many_channels,
    "overheads": pipeline.overheads,
    "xarray": pipeline.against_xarray,
    "dask": pipeline.against_dask,
    "patches": patches.speed,
    "patch-residuals": patches.residuals,
    "patch-errors": patches.errors,
    "whole-sky": patches.whole_sky,
    "killed-worker": patches.killed_worker,
    "multiscale-polarized": multiscale.speed,
    "sources": real_sky.sources,
    "no-sources": real_sky.no_sources,
    "forecast": forecast.speed,
    "forecast-workers": forecast.workers,
    "forecast-memory": forecast.memory,
}


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if "model name" in line), "")
    name = name or platform.processor()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Default: all of {', '.join(PARTS)}.")
    parser.add_argument("--nside", type=int, default=2048, help="Of the runs on stores and files.")
    parser.add_argument(
        "--work", type=Path, help="Keeps the inputs (17 GB at nside 2048) for reuse."
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part called {', '.join(unknown)}")
    print(describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        work = (arguments.work or Path(scratch)).absolute()
        work.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts or PARTS:
            print(f"\n{name}", flush=True)
            for label, figure in PARTS[name](work, arguments.nside):
                print(f"  {label:<64} {figure}", flush=True)


if __name__ == "__main__":
    main()
