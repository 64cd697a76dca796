"""Recognise Planck and WMAP archive files by their headers and names."""

import re
from dataclasses import dataclass

from lildask.errors import LildaskError
from lildask.formats.files import AnyPath
from lildask.formats.fits import FitsTable, is_fits
from lildask.inputs.metadata import parsed
from lildask.physics.bands import Band
from lildask.physics.instruments import WMAP_SIGMA0, find_band, instrument_bands
from lildask.store.fits_export import exported_channel

_PLANCK_BANDS = "0?30|0?44|0?70|100|143|217|353|545|857"
_PLANCK = re.compile(rf"(?:[lh]fi_(?:sky|sim)map_|npipe\w*?_)({_PLANCK_BANDS})(?!\d)")
_WMAP = re.compile(r"wmap_band_\w*?map_\w*?_(ka|k|q|v|w)(?![a-z\d])")
_OTHER_PRODUCT = re.compile(r"^com_|mask|corrmap|compmap|rimo|pccs|_wcov|_hmap")
_LOOKALIKES = {
    "its foregrounds have been removed": r"forered|fg[-_]?(sub|rem|red)|foreground|nofg|cleaned"
    r"|(?<![a-z])(no[-_]?(dust|sync)|(dust|sync\w*?|co)[-_]?(sub|rem))"
    r"|sevem|smica|nilc|commander|(?<![a-z])ilc",
    "its CMB has been removed": r"no[-_]?cmb|cmb[-_]?(sub|rem|free)",
    # Detectors, horns and their sets: 100-1a, 070-18-23, 143-ds1, and WMAP's Q1.
    "it is a part of a band": rf"(?<!\d)({_PLANCK_BANDS})(-\d\d?|[-_]\d\d?[abms])(?![\da-z])"
    r"|detset|[-_]swb|(?<![a-z])ds\d|wmap\S*_((ka|k|q|w)[1-4](?!\d)|v[12]_v\d)",
    "it is not the sky": r"(?<![a-z])(noise(?![-_]?(less|free))|bmap|residual|diff|hrhd|hmhd"
    r"|template|hits?|n?hitmap|nobs|cov|covmat|variance|rms|sigma|weights?)(?![a-z])",
}
_FOR_POLARIZATION = re.compile(r"[-_]psb|bpasscorr")
_SUFFIX = r"\.(?:fits?|fts)(?:\.gz)?$"
_NPIPE_MAP = re.compile(rf"(npipe\w*?_\d+)_map(_sub[12]of2)?(.*?){_SUFFIX}")
# K_CMB, of Q and U.
_WMAP_SIGMA0_QU = {"K": 1.435e-3, "Ka": 1.472e-3, "Q": 2.197e-3, "V": 3.141e-3, "W": 6.560e-3}
# In order of preference: half-rings are what the paper uses.
HALVES = {
    "ringhalf": r"(?:ringhalf[-_]?|halfring[-_]?|(?<![a-z])hr|_sub(?=[12]of2))([12])",
    "halfmission": r"(?:halfmission|(?<![a-z])hm)[-_]?([12])",
    "odd-even": r"(odd|even)ring",
    "detectors": r"npipe\d+v\d+([ab])_",
}
_SUBSET = re.compile(r"(survey|year)[-_]?\d|_yr\d|_sub\dof[3-9]")
#: In place of an instrument: the file is lildask's own, and holds its band.
EXPORTED = "exported"
_ARCHIVE_BAND = re.compile(r"planck-pr\d/\d+|wmap/(K|Ka|Q|V|W)")
_PROCESSING = {"dx9": 1, "dx11": 2, "dx12": 3, "rd12": 3, "npipe": 4}


@dataclass(frozen=True)
class Identity:
    """`part` is None for the whole mission, or else a kind of split and which half.

    `flaw` says why a file that is named for a band is not that band's sky.
    """

    label: str
    instrument: str | None
    part: tuple[str, int] | None
    flaw: str | None = None
    is_for_polarization: bool = False


def identify(path: AnyPath, table: FitsTable | None, instrument: str | None) -> Identity | None:
    """Which band a file is, if it is a frequency map. `instrument` sets the release."""
    names = [path.name.lower(), table.text("FILENAME").lower() if table else ""]
    text = " ".join(names)
    exported = table and exported_channel(table)
    if exported and not _ARCHIVE_BAND.fullmatch(exported["band"]["name"]):
        half = None if exported["half"] is None else ("ringhalf", exported["half"] + 1)
        return Identity(exported["band"]["name"], EXPORTED, half)
    if any(_OTHER_PRODUCT.search(name) for name in names):
        return None
    flaw = next((why for why, pattern in _LOOKALIKES.items() if re.search(pattern, text)), None)
    if instrument and not is_archive(instrument):
        label = _band_of_design(path, table, instrument)
        return Identity(label, instrument, _part(text), flaw) if label else None
    matches = (pattern.search(name) for name in names for pattern in (_PLANCK, _WMAP))
    named = next((match[1].lstrip("0") for match in matches if match), None)
    stated = _band_in_header(table) if table else None
    if named and stated and named != stated:
        raise LildaskError(
            f"Its name says band {named}, but its header's FREQ says {stated}. "
            "List it in a run file with its `band`."
        )
    label = named or stated
    if label is None:
        return None
    if not label.isdigit():
        return Identity(label, "wmap", _part(text), flaw)
    # Other instruments have a 100 GHz band too.
    telescope = table.text("TELESCOP").lower() if table else ""
    if not named and telescope and "planck" not in telescope:
        return None
    release = _release(text, table)
    if instrument and instrument.startswith("planck") and (instrument != "planck" or not release):
        release = instrument
    return Identity(label, release, _part(text), flaw, bool(_FOR_POLARIZATION.search(text)))


def is_archive(instrument: str) -> bool:
    return instrument.startswith(("planck", "wmap"))


def band_of(path: AnyPath, table: FitsTable, instrument: str | None) -> Band:
    """The band that a file says it is."""
    identity = identify(path, table, instrument and instrument.strip().lower())
    exported = exported_channel(table)
    if exported and (identity is None or identity.instrument == EXPORTED):
        return Band.from_dict(exported["band"])
    if identity is None:
        raise LildaskError("Its band is not known. Set `band`, `frequency` or `bandpass`.")
    return find_band(band_name(identity))


def band_name(identity: Identity) -> str:
    if identity.instrument is None:
        raise LildaskError(
            f"Neither its name nor its header says which release its {identity.label} GHz band is "
            "from. Pass --instrument (planck-pr1 to planck-pr4), or set `band` in a run file."
        )
    return find_band(f"{identity.instrument}/{identity.label}").name


def is_smoothed_wmap(path: AnyPath) -> bool:
    return "wmap" in path.name.lower() and "smth" in path.name.lower()


def tells_another_beam(path: AnyPath) -> bool:
    """Whether the name of a band's file says that the map is not at the band's own beam."""
    is_changed = re.search(r"(?<!un)smooth|smth|deconv|fwhm|\d(deg|arcmin)", path.name.lower())
    return bool(is_changed) and not is_smoothed_wmap(path)


def _band_in_header(table: FitsTable) -> str | None:
    text = table.text("FREQ").lower()
    if wmap := re.fullmatch(r"(ka|k|q|v|w)([ _-]?band)?", text):
        return wmap[1]
    planck = re.fullmatch(rf"({_PLANCK_BANDS})(\.0*)?\s*(ghz)?", text)
    return planck[1].lstrip("0") if planck else None


def _band_of_design(path: AnyPath, table: FitsTable | None, instrument: str) -> str | None:
    """The instrument's band that FREQ states, or the name as in sky_093ghz.fits or 093.fits."""
    name, stated = path.name.lower(), table.text("FREQ").lower() if table else ""
    numbers = re.findall(r"(?<![\d.])(\d+)(?:[.p]0*)?[ _-]?ghz", name) or re.findall(
        r"^(\d+)\.", name
    )
    numbers += re.findall(r"^(\d+)(?:\.0*)? ?(?:ghz)?$", stated)
    found = {str(int(number)) for number in numbers}
    if len(found) > 1:
        raise LildaskError(
            f"Its name and header say {' and '.join(sorted(found))} GHz. List it in a run file "
            "with its `band`."
        )
    labels = {band.name.partition("/")[2] for band in instrument_bands(instrument)}
    return next(iter(found & labels), None)


def _release(names: str, table: FitsTable | None) -> str | None:
    if numbered := re.search(r"_r([1-4])\.\d\d", names):
        return f"planck-pr{numbered[1]}"
    words = f"{names} {table.text('PROCVER').lower() if table else ''}"
    return next((f"planck-pr{n}" for word, n in _PROCESSING.items() if word in words), None)


def _part(names: str) -> tuple[str, int] | None:
    if subset := _SUBSET.search(names):
        return subset[0], 0
    for kind, pattern in HALVES.items():
        if half := re.search(pattern, names):
            return kind, 1 if half[1] in ("1", "odd", "a") else 2
    return None


def holds_cib(table: FitsTable, band: Band) -> bool:
    """Whether this is one of the HFI maps of 2015 or 2018, to which the CIB monopole was added."""
    if table.text("CREATOR").startswith("lildask") or band.frequency < 90:
        return False
    identity = parsed(lambda _: identify(table.path, table, None), table.path.name)
    release = identity and (identity.instrument or band.name.partition("/")[0])
    return release in ("planck-pr2", "planck-pr3")


def wmap_sigma0(path: AnyPath, band: str, stokes: str) -> float | None:
    """The noise of one observation, for the unsmoothed nine-year maps."""
    is_other = re.search(r"(?<!\d)[1357]yr|smth|forered|deconv", path.name.lower())
    if is_other or not band.startswith("wmap/"):
        return None
    return (WMAP_SIGMA0 if stokes == "I" else _WMAP_SIGMA0_QU)[band.removeprefix("wmap/")]


def noise_beside(path: AnyPath) -> tuple[AnyPath, int, float] | None:
    """NPIPE's covariance of a map: the file, the power that it holds, and a factor on the variance.

    One that was scaled to the measured noise comes first. A half with none has twice the whole's.
    """
    if not (match := _NPIPE_MAP.fullmatch(path.name.lower())):
        return None
    stem, half, rest = match.groups("")
    for part, share in ((half, 1.0), ("", 2.0)):
        scaled = [form for s in ("_mcscaled", "_hrscaled") for form in (s + part, part + s)]
        for form, power in (*((form, 2) for form in (*scaled, part)), (f"_inv{part}", -2)):
            if found := _beside(path, f"{stem}_wcov{form}", rest):
                return found, power, share
    return None


def hits_beside(path: AnyPath) -> AnyPath | None:
    match = _NPIPE_MAP.fullmatch(path.name.lower())
    return match and _beside(path, f"{match[1]}_hmap{match[2] or ''}", match[3])


def _beside(path: AnyPath, stem: str, rest: str) -> AnyPath | None:
    by_stem = {re.sub(_SUFFIX, "", p.name.lower()): p for p in path.parent.iterdir() if is_fits(p)}
    # A suffix that tells the nside must be the same. Another may be the user's own.
    return by_stem.get(stem + rest) or (None if "_ns" in rest else by_stem.get(stem))
