"""Put a fault into each channel in turn, and print what the report makes of it.

``python -m benchmarks.bad_channels`` prints the tables of docs/validation/judging.md.
"""

import argparse

import dask
import numpy as np

import lildask
from lildask import schema
from lildask.analysis.channels import review as channel_review

SIZES = {"noise": 1e-3, "offset": 50e-6, "gain": 0.02}
HEADINGS = {"noise": "1 mK more noise", "offset": "a 50 µK offset", "gain": "a 2% gain error"}
CLEAN_SKIES = {
    "the default": {},
    "exact": {"exact": True},
    "with beams": {"beams": True},
    "with beams and coarse LFI": {"beams": True, "coarse_lfi": True},
    "Q and U": {"stokes": "QU"},
    "30 times deeper": {"sigma": np.array([175, 203, 176, 62, 25, 35, 122]) * 1e-6 / 30},
}


def spoiled(sky, kind, channel, size):
    """`sky`, with a fault in one channel that its variance does not know of."""
    signal = sky["signal"].copy()
    own = signal.values[..., channel, :]
    if kind == "gain":
        own *= 1 + size
    else:
        own += size * (
            np.random.default_rng(channel).normal(size=own.shape) if kind == "noise" else 1
        )
    return sky.assign(signal=signal)


def review(maps, **settings):
    """What the report finds, without its pictures."""
    fit = lildask.fit(maps, **settings).compute()
    (sample,) = dask.compute(channel_review.sample(fit, maps, None))
    return channel_review.review(fit, maps, sample)


def outcome(found, kind, name):
    """In a few words. Anything in capitals is a failure."""
    seen = [finding for finding in found.findings if finding.is_seen]
    suspects = [suspect for finding in seen for suspect in finding.suspects]
    if not seen:
        limit = next(f.limits[name] for f in found.findings if f.kind == kind)
        size = f"{limit:.0%}" if kind == "gain" else f"{float(f'{limit * 1e6:.2g}'):g} µK"
        said = "unseen at any size" if np.isinf(limit) else f"unseen below {size}"
        return said if limit > SIZES[kind] else said.upper()
    if name not in suspects or [finding.kind for finding in seen] != [kind]:
        return "WRONG" if suspects else "seen, but not placed"
    others = [suspect.rpartition("/")[2] for suspect in suspects if suspect != name]
    return f"it or {' or '.join(others)}" if others else "named"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument(
        "--seeds", type=int, default=5, help="Of each clean sky, at nside 32 and 64."
    )
    arguments = parser.parse_args()
    sky = lildask.simulate(arguments.nside, seed=11)[["signal", "variance"]].compute()
    print(f"| GHz | {' | '.join(HEADINGS.values())} |\n|---|---|---|---|")
    for channel, band in enumerate(schema.bands_of(sky)):
        cells = [
            outcome(review(spoiled(sky, kind, channel, size)), kind, band.name)
            for kind, size in SIZES.items()
        ]
        print(f"| {band.name.rpartition('/')[2]} | {' | '.join(cells)} |", flush=True)
    print("\n| clean sky | alarms | widths | largest mean |\n|---|---|---|---|")
    for label, settings in CLEAN_SKIES.items():
        runs = [(nside, seed) for nside in (32, 64) for seed in range(arguments.seeds)]
        found = [
            review(lildask.simulate(nside, seed=20 + seed, **settings).compute())
            for nside, seed in [*runs, (arguments.nside, 0)]
        ]
        alarms = sum(any(finding.is_seen for finding in one.findings) for one in found)
        widths, means = (
            [one.residuals[name].values for one in found] for name in ("width", "mean")
        )
        print(
            f"| {label} | {alarms} of {len(found)} | {np.nanmin(widths):.2f} to "
            f"{np.nanmax(widths):.2f} | {np.nanmax(np.abs(means)):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
