"""Sort a folder of archive files into channels."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from lildask.errors import LildaskError
from lildask.formats.files import AnyPath
from lildask.formats.fits import NotHealpix, is_fits, read_header
from lildask.inputs.files.archive import EXPORTED, HALVES, Identity, band_name, identify, is_archive
from lildask.inputs.paths import address_of
from lildask.inputs.run_file import ChannelSettings
from lildask.physics.instruments import instrument_bands

#: Ends the note on a file that only looks like a band's map.
LOOKALIKE = "To use it anyway, list it in a run file"
Files = dict[AnyPath, Identity]


def discover(
    paths: Sequence[AnyPath], instrument: str | None, polarized: bool, problems: list[str]
) -> tuple[list[ChannelSettings], dict[AnyPath, str]]:
    """A channel for each band, as a run file would give it, and why each other file is not one."""
    if instrument:
        instrument_bands(instrument)
    unused: dict[AnyPath, str] = {}
    instrument = instrument and instrument.strip().lower()
    by_band = _by_band(paths, instrument, unused, problems)
    if not by_band:
        problems.append(
            f"No {_whose(instrument)} frequency map is in {', '.join(map(str, paths))}. "
            "For other maps, write a run file that gives each one's `band` or `frequency`."
        )
    has_whole = any(found.part is None for files in by_band for found in files.values())
    by_band = [_suited(files, polarized, unused) for files in by_band]
    # One kind of halves for all is best, but PR3 has half-rings for LFI and half-missions for HFI.
    common = [kind for kind in HALVES if all(_pair(files, [kind]) for files in by_band)]
    pairs = [_pair(files, common or list(HALVES)) for files in by_band]
    lacking = [
        next(iter(f.values())).label for f, pair in zip(by_band, pairs, strict=True) if not pair
    ]
    channels = []
    for files, halves in zip(by_band, pairs, strict=True):
        whole = [path for path, found in files.items() if found.part is None]
        if whole and lacking:
            unused |= dict.fromkeys(
                halves, f"band {lacking[0]} has no pair of halves to go with it"
            )
            halves = []
        elif not whole and not halves:
            # A part stands for the whole only where the user has evidently picked it.
            whole = [path for path in files if path in paths or not has_whole]
        for path in files.keys() - {*whole, *halves}:
            unused.setdefault(path, "it is a part of the data that is not used")
        if (whole or halves) and (channel := _channel(files, whole, halves, problems)):
            channels.append(channel)
    return channels, {path: unused[path] for path in sorted(unused, key=str)}


def _whose(instrument: str | None) -> str:
    return instrument if instrument and not is_archive(instrument) else "Planck or WMAP"


def _by_band(
    paths: Sequence[AnyPath],
    instrument: str | None,
    unused: dict[AnyPath, str],
    problems: list[str],
) -> list[Files]:
    by_band: dict[str, Files] = defaultdict(dict)
    for path in _files(paths, unused):
        try:
            identity = _identify_file(path, instrument)
        except LildaskError as error:
            if isinstance(error, NotHealpix) and path not in paths:
                unused[path] = "it is not a HEALPix map"
            else:
                problems.append(f"{path.name}: {error}")
            continue
        if identity is None:
            unused[path] = f"it is not a {_whose(instrument)} frequency map"
        elif identity.flaw:
            unused[path] = f"its name says that {identity.flaw}. {LOOKALIKE}"
        else:
            by_band[identity.label][path] = identity
    return list(by_band.values())


def _files(paths: Sequence[AnyPath], unused: dict[AnyPath, str]) -> list[AnyPath]:
    found = {path for path in paths if not path.is_dir()}
    for folder in (path for path in paths if path.is_dir()):
        for path in (p for p in folder.iterdir() if not p.name.startswith(".")):
            if is_fits(path) and not path.is_dir():
                found.add(path)
            else:
                unused[path] = "it is not a FITS file"
    return sorted(found, key=str)


def _identify_file(path: AnyPath, instrument: str | None) -> Identity | None:
    try:
        table = read_header(path)
    except LildaskError:
        # What is wrong with a frequency map is reported only if its band is used.
        with suppress(LildaskError):
            if identity := identify(path, None, instrument):
                return identity
        raise
    identity = identify(path, table, instrument)
    if identity is None and not table.is_healpix:
        raise NotHealpix("It is not a HEALPix map.")
    return identity


def _suited(files: Files, polarized: bool, unused: dict[AnyPath, str]) -> Files:
    """Some bands come twice: once more from polarized detectors alone, or with leakage removed."""
    kept = {}
    for path, found in files.items():
        rivals = (other for other in files.values() if other.part == found.part)
        if found.is_for_polarization != polarized and any(
            other.is_for_polarization == polarized for other in rivals
        ):
            unused[path] = (
                f"another file of this band suits {'Q and U' if polarized else 'intensity'} better"
            )
        else:
            kept[path] = found
    return kept


def _pair(files: Files, kinds: Sequence[str]) -> list[AnyPath]:
    for kind in kinds:
        halves = [[p for p, found in files.items() if found.part == (kind, k)] for k in (1, 2)]
        if list(map(len, halves)) == [1, 1]:
            return [halves[0][0], halves[1][0]]
    return []


def _channel(
    files: Files, whole: list[AnyPath], halves: list[AnyPath], problems: list[str]
) -> ChannelSettings | None:
    first = (whole + halves)[0]
    identity = files[first]
    if len(whole) > 1:
        problems.append(
            f"{' and '.join(path.name for path in whole)} are the same band, {identity.label}. "
            "Name the files to use, or move the others away."
        )
    elif len({files[path].instrument for path in whole + halves}) > 1:
        problems.append(
            f"{' and '.join(path.name for path in whole + halves)} are from different releases. "
            "Name the files to use, or move the others away."
        )
    try:
        band = None if identity.instrument == EXPORTED else band_name(identity)
    except LildaskError as error:
        problems.append(f"{first.name}: {error}")
        return None
    return ChannelSettings(
        file=address_of(whole[0]) if whole else None,
        halves=list(map(address_of, halves)) or None,
        band=band,
    )
