"""Fit Q and U from a 15-band satellite like LiteBIRD, described by litebird.toml.

    python examples/litebird.py --nside 64 --out litebird

makes stand-in FITS files for that run file, fits them, and writes a report.
"""

import argparse
import shutil
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np

import lildask

RUN_FILE = Path(__file__).with_suffix(".toml")


def write_stand_ins(folder: Path, nside: int):
    """Simulate what the run file describes, with the same depth over the whole sky."""
    channels = tomllib.loads(RUN_FILE.read_text(encoding="utf-8"))["channel"]
    frequency, bandwidth, depth = (
        [float(channel[key].split()[0]) for channel in channels]
        for key in ("frequency", "bandwidth", "depth")
    )
    bands = [
        lildask.Band.at_frequency(f"{f:g}", f, bandwidth=w)
        for f, w in zip(frequency, bandwidth, strict=True)
    ]
    sky = lildask.simulate(nside, stokes="QU", bands=bands, sigma=1e-6, noise=False).compute()
    rng = np.random.default_rng(0)
    for position, channel in enumerate(channels):
        signal = 1e6 * sky["signal"].values[:, position]
        signal += (
            depth[position] / hp.nside2resol(nside, arcmin=True) * rng.standard_normal(signal.shape)
        )
        columns = {"column_names": ["Q_STOKES", "U_STOKES"], "column_units": "uK_CMB"}
        hp.write_map(
            folder / channel["file"],
            signal,
            nest=True,
            coord="G",
            dtype=np.float32,
            overwrite=True,
            **columns,
        )
    return sky


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--out", type=Path, default=Path("litebird"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    truth = write_stand_ins(arguments.out, arguments.nside)

    maps = lildask.open_maps(shutil.copy(RUN_FILE, arguments.out))
    lildask.write(lildask.fit(maps), arguments.out / "fit.zarr", overwrite=True)
    fit = lildask.open_fit(arguments.out / "fit.zarr")
    errors = lildask.normalized_error_pdf(fit, truth, "cmb").compute()
    print(f"CMB Q and U: median σ {np.median(fit['cmb_sigma'].values) * 1e6:.2f} µK")
    print(f"(out − in)/σ: mean {float(errors['mean']):.2f}, width {float(errors['width']):.2f}")
    page = arguments.out / "report.html"
    page.write_text(lildask.report_html(fit, truth=truth), encoding="utf-8")
    print(f"Report: {page}")


if __name__ == "__main__":
    main()
