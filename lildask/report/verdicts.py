"""What a report concludes, in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lildask import schema
from lildask.analysis.channels.faults import KINDS, Finding
from lildask.analysis.channels.review import Review
from lildask.analysis.leftover import Leftover
from lildask.analysis.summary import judge_chi2
from lildask.inputs.masks import HIGH_LATITUDE
from lildask.physics.bands import Band
from lildask.report.reductions import is_degraded
from lildask.report.tables import Table, describe_errors, display_unit
from lildask.resolution.degrade.datasets import unequal_beams_caveat
from lildask.schema.patches import shared_indices
from lildask.settings import method_of

_CHI2 = {
    "good": ("good", "χ² is as expected"),
    "high": ("bad", "χ² is too high"),
    "low": ("bad", "χ² is too low"),
    "unknown": ("note", "χ² says nothing"),
}
_WHATEVER_ELSE = {
    "noise": "A large error in a gain or a beam looks the same.",
    "offset": "Emission that the model lacks looks the same, if it fills the faint sky.",
    "gain": "A beam other than the stated one looks the same.",
}
_NO_SINGLE = {
    "noise": "The faint sky does not scatter as the stated noise and the model allow",
    "offset": "The channels' zero levels disagree",
    "gain": "The CMB is not equally bright in all channels",
}
_SHARING = (
    "σ takes each index as constant on its patches. Where the sky's index varies within one, "
    "foreground is left in the CMB, which σ does not count and χ² may hardly show. Smaller "
    "patches test that."
)
_ZERO_LEVELS = (
    'They bias every component on large scales. Fit with --zero-levels fit, or zero_levels="fit" '
    "in Python. The values are under Zero levels."
)
_SOURCES = (
    "Each may leave a spot in the CMB that σ does not count. Fit with --sources find, or "
    'sources="find" in Python, and a mask will cut them.'
)
_LITTLE_KEPT = (
    "The histograms and spectra below stand for that part alone. The default mask cuts at the "
    "paper's limits on χ², brightness and σ, which suit Planck's noise at nside 2048. For other "
    "data, make one with `lildask mask`, and give it as --mask."
)
_WIDE, _BIASED = 1.3, 0.5
# A signal-to-noise that no clump of a simulated Galaxy reaches off the plane.
_BRIGHT_SOURCE = 8
# Of the fitted sky.
_LITTLE_SKY = 0.3
# χ² over its degrees of freedom. Simulated skies with no zero levels give 0.4 to 1.2.
_LEVELS_SEEN = 3


class Verdict(NamedTuple):
    kind: str  # good, bad or note
    headline: str
    text: str


def verdicts(fit: xr.Dataset, found: dict[Any, Any]) -> list[Verdict]:
    """On χ², the channels, the truth, patches and beams, from `reductions.reduce_fit`."""
    regions = {f"At |b| > {HIGH_LATITUDE:g}°": found["high"], "Nearer the plane": found["low"]}
    said = []
    for where, summary in regions.items():
        if summary["fitted"]:
            outcome, text = judge_chi2(fit, summary)
            said.append(Verdict(_CHI2[outcome][0], f"{where}, {_CHI2[outcome][1]}.", text))
    if not said:
        why = "Too few channels have both a value and a positive variance, or the mask keeps none."
        return [Verdict("bad", "No pixel was fitted.", why)]
    if is_degraded(fit):
        said = [_degraded(fit)]
    else:
        said += channel_verdicts(found.get("channels"), schema.bands_of(fit))
    if (leftover := found.get("leftover")) is not None:
        said.append(Verdict(*Leftover(*leftover).verdict()))
    said += _sources(fit, found)
    if (levels := found.get("zero_levels")) is not None and has_zero_levels(levels):
        said.append(Verdict("bad", "The channels' zero levels were taken for sky.", _ZERO_LEVELS))
    if (kept := found["mask"].mean()) < _LITTLE_SKY * fitted_share(found):
        said.append(Verdict("note", f"The mask keeps only {kept:.0%} of the sky.", _LITTLE_KEPT))
    if ("truth", "cmb") in found and found["truth", "cmb"][0]["count"]:
        said.append(_against_truth(found["truth", "cmb"][0], found["mask"].mean()))
    if shared_indices(fit):
        said.append(Verdict("note", "Pixels share their indices.", _SHARING))
    if caveat := unequal_beams_caveat(fit):
        said.append(Verdict("note", "The channels' beams differ.", caveat))
    return said


def _sources(fit: xr.Dataset, found: dict[Any, Any]) -> list[Verdict]:
    flagged = sum(int(found[key]["flagged"].sel(flag="source")) for key in ("high", "low"))
    if flagged:
        headline = f"Compact sources spoil {flagged / fit.sizes['pix']:.2%} of the pixels."
        return [Verdict("note", headline, "They have the flag `source`, and a mask cuts them.")]
    sources = found.get("sources")
    if sources is None or not (count := int((sources["snr"] > _BRIGHT_SOURCE).sum())):
        return []
    headline = f"Compact sources are not flagged: {count} bright ones lie off the Galactic plane."
    return [Verdict("bad", headline, _SOURCES)]


def fitted_share(found: dict[Any, Any]) -> float:
    fitted, pixels = (int(found["high"][key] + found["low"][key]) for key in ("fitted", "pixels"))
    return fitted / pixels


def has_zero_levels(levels: xr.Dataset) -> bool:
    return "chi2" in levels and bool(levels["chi2"] > _LEVELS_SEEN * levels["dof"])


def _against_truth(pdf: xr.Dataset, kept: float) -> Verdict:
    """χ² cannot see foreground that looks like the CMB, and this can."""
    mean, width, chance = float(pdf["mean"]), float(pdf["width"]), 3 / np.sqrt(int(pdf["count"]))
    kind, words = "good", "as near the truth as"
    if abs(mean) > _BIASED + chance or width > _WIDE + chance:
        kind, words = "bad", "further from the truth than"
    elif width < 1 / _WIDE - chance:
        kind, words = "note", "nearer the truth than"
    headline = f"In the {kept:.0%} of the sky that the mask keeps, the CMB is {words} its σ says."
    return Verdict(kind, headline, f"There (out − in) / σ has {describe_errors(pdf)}.")


def _degraded(fit: xr.Dataset) -> Verdict:
    text = (
        "χ² is a mean over the pixels that were fitted, and a flag is set if any of them has it. "
        "To test the model and the channels, make the report of the fit as it was made."
    )
    if not method_of(fit).by_scale:
        text += " σ counts only the noise, which falls as pixels are averaged; a bias does not."
    return Verdict("note", f"This fit was degraded from nside {fit.attrs['degraded_from']}.", text)


def channel_verdicts(review: Review | None, bands: Sequence[Band]) -> list[Verdict]:
    if review is None or not review.is_fitted:
        why = "That needs" if review is None else "The maps at hand do not give back its χ². Give"
        how = "the maps that were fitted: --maps on the command line, or maps= in Python."
        return [Verdict("note", "The fit's channels were not checked.", f"{why} {how}")]
    if not review.findings:
        why = "There are too few pixels with every channel, or no channel to spare."
        return [Verdict("note", "The channels cannot tell if one of them is wrong.", why)]
    if seen := [_fault(finding, bands) for finding in review.findings if finding.is_seen]:
        return seen
    text = (
        "The channels cannot tell of a fault in noise, offset or gain that is smaller than the "
        "limits in the report's table of residuals: the foregrounds would absorb it."
    )
    if review.residuals is not None and (review.residuals["width"] > _WIDE).any():
        wide = "Yet the residuals are too wide, as where the model is too simple for the sky."
        return [Verdict("note", "No channel stands out.", f"{wide} {text}")]
    return [Verdict("good", "No channel stands out.", text)]


def _fault(finding: Finding, bands: Sequence[Band]) -> Verdict:
    kind = finding.kind
    suspects = {
        band.name: _size(kind, finding.suspects[band.name], band)
        for band in bands
        if band.name in finding.suspects
    }
    if not suspects:
        headline = f"{_NO_SINGLE[kind]}, and the channels cannot tell why."
        return Verdict("bad", headline, "No one channel explains it: several do, or the model.")
    if len(suspects) == 1:
        ((name, size),) = suspects.items()
        text = f"It has {size}. {_WHATEVER_ELSE[kind]}"
        return Verdict("bad", f"The {kind} of channel {name} looks wrong.", text)
    choices = ", or ".join(f"{name} has {size}" for name, size in suspects.items())
    headline = f"One channel's {kind} looks wrong, but the channels cannot tell which."
    return Verdict("bad", headline, f"Either {choices}.")


def _size(kind: str, size: float, band: Band) -> str:
    amount, side = _amount(kind, abs(size), band), int(size > 0)
    return {
        "noise": f"about {amount} {('less', 'more')[side]} noise than is stated, in quadrature",
        "offset": f"a zero level about {amount} too {('low', 'high')[side]}",
        "gain": f"a gain about {amount} too {('low', 'high')[side]}",
    }[kind]


def _amount(kind: str, size: float | None, band: Band) -> str:
    if size is None:
        return "–"
    if not np.isfinite(size):
        return "any"
    factor, unit = (100, "%") if kind == "gain" else display_unit(band.unit)
    rounded = float(f"{size * factor:.2g}")
    return f"{rounded:g}%" if kind == "gain" else f"{rounded:,g} {unit.removesuffix('_CMB')}"


def residual_table(review: Review, bands: Sequence[Band]) -> Table:
    """Each channel's residual, and how large a fault that was not seen may be."""
    columns: dict[str, list[str]] = {"band": [band.name for band in bands]}
    if review.residuals is not None:
        shown = {
            "mean": ("mean", "z.2f"),
            "width": ("width", ".2f"),
            "freedom": ("noise left", ".1%"),
        }
        for name, (heading, form) in shown.items():
            values = review.residuals[name].values
            columns[heading] = ["–" if np.isnan(x) else format(x, form) for x in values]
    for kind, finding in zip(KINDS, review.findings, strict=False):
        if not finding.is_seen:
            heading = f"unseen {kind}"
            columns[heading] = [_amount(kind, finding.limits.get(b.name), b) for b in bands]
    return list(columns), list(zip(*columns.values(), strict=True))
