"""Write HEALPix FITS files. Each chunk goes straight from its worker to its place in the file."""

import json
import os
import re
import unicodedata
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._version import __version__
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.formats.fits import BLOCK, FitsTable, next_table, read_rows
from lildask.schema.noise import histories_of
from lildask.schema.patches import NO_LABEL
from lildask.sphere.pixels import UNSEEN
from lildask.store.location import Location, PathLike, is_url
from lildask.store.worker_access import check_reach

_COORDSYS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}
_FORMS = {
    "float32": ("E", ">f4"),
    "uint8": ("B", "u1"),
    "int32": ("J", ">i4"),
    "int64": ("K", ">i8"),
}
# The table after a channel's map, with its band and the history of its noise as JSON.
_RECORD = "LILDASK"


@dataclass(frozen=True)
class FitsMap:
    """A file to write: lazy NESTED columns with their units, and more header cards."""

    name: str
    columns: Mapping[str, tuple[Any, str]]
    cards: Mapping[str, Any]
    record: Mapping[str, Any] | None = None  # what a channel's cards cannot hold


def export(dataset: xr.Dataset, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
    """Compute a fit, a mask or maps into NESTED FITS files, with UNSEEN for NaN.

    A fit or a mask gives one file for each map, with Q and U as two columns. Where a map has one
    beam, ``BEAMAMIN`` in its header is the FWHM in arcminutes. Frequency maps give a file for each
    channel and half, in the layout of Planck's archive, which `open_maps` reads back whole.

    Parameters
    ----------
    dataset
        Lazy or computed.
    folder
        A local folder, which is made if it is missing.
    overwrite
        Replace files of the same names.

    Returns
    -------
    list of pathlib.Path
    """
    return write_fits(plan_files(dataset), dataset, folder, overwrite=overwrite, run=dask.compute)


def plan_files(dataset: xr.Dataset, polarization: xr.Dataset | None = None) -> list[FitsMap]:
    """`polarization` fills the Q and U columns of the same channels' files."""
    schema.require_kind(dataset, "maps, fit or mask", ())
    if "signal" in dataset:
        if "stokes" in dataset.coords and "stokes" not in dataset.dims:
            raise LildaskError("Export Q and U together: alone, one would be taken for intensity.")
        if "channel" in dataset.coords and "channel" not in dataset.dims:
            own = {
                name: dataset[name].expand_dims("channel", -2)
                for name in schema.MAPS
                if name in dataset
            }
            dataset = dataset.drop_vars([*own, "channel"]).assign(own)
        schema.validate_maps(dataset)
    dataset = schema.chunk_by_patch(dataset.transpose(..., "pix"))
    files = [
        _map_file(str(name), array, _beam_cards(dataset, str(name)))
        for name, array in dataset.items()
        if "pix" in array.dims and set(array.dims) <= {"stokes", "pix"}
    ]
    if "signal" in dataset:
        parts = [dataset] if polarization is None else [dataset, polarization]
        halves = (None, 0, 1) if "split_signal" in dataset else (None,)
        files += [
            _channel_file(parts, k, half)
            for k in range(dataset.sizes["channel"])
            for half in halves
        ]
    return files


def _map_file(name: str, array: xr.DataArray, cards: dict[str, Any]) -> FitsMap:
    unit = array.attrs.get("units", "")
    cards = cards | {"COMMENT": array.attrs.get("long_name", "")}
    if "stokes" in array.dims:
        pairs = zip(
            array["stokes"].values if "stokes" in array.coords else "QU", array.data, strict=True
        )
        columns = {f"{stokes}_STOKES": (values, unit) for stokes, values in pairs}
        cards |= {"POLAR": True, "POLCCONV": "COSMO"}
    else:
        columns = {re.sub(r"\W", "_", _ascii(name), flags=re.ASCII).upper(): (array.data, unit)}
    if "flag_meanings" in array.attrs:
        bits = zip(array.attrs["flag_masks"], array.attrs["flag_meanings"].split(), strict=True)
        cards |= {f"FLAG{bit}": meaning for bit, meaning in bits}
    if array.attrs.get("role") == "labels" and array.dtype in (np.int32, np.int64):
        cards["TNULL1"] = NO_LABEL
    return FitsMap(re.sub(r'[<>:"|?*/\\]', "_", f"{name}.fits"), columns, cards)


def _beam_cards(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """A σ map has the beam of its amplitude."""
    value = dataset.get(name.removesuffix("_half_sigma").removesuffix("_sigma"), dataset[name])
    attrs, cards = value.attrs | dataset[name].attrs, {}
    if "fwhm_arcmin" in attrs:
        cards["BEAMAMIN"] = (float(attrs["fwhm_arcmin"]), "[arcmin] FWHM of the Gaussian beam")
    if "taper_ell" in attrs:
        start, end = map(float, attrs["taper_ell"])
        cards["TAPERLO"] = (start, "the beam is faded out from this multipole")
        cards["TAPERHI"] = (end, "and is zero from this one")
    beams = {(band["fwhm"], bool(band["window"])) for band in dataset.attrs.get("bands", ())}
    if not cards and len(beams) == 1 and (beam := beams.pop())[0] is not None and not beam[1]:
        cards["CHANBEAM"] = (beam[0], "[arcmin] FWHM of every channel's beam")
    return cards


def _channel_file(parts: Sequence[xr.Dataset], channel: int, half: int | None) -> FitsMap:
    band, nside = schema.bands_of(parts[0])[channel], schema.nside_of(parts[0])
    histories = histories_of(parts[0])
    history = histories[channel]
    # An upgraded channel goes back to its own grid, if another keeps that of the maps.
    step = history.copies(nside) if any(h.copies(nside) == 1 for h in histories) else 1
    blank = da.full_like(
        parts[0]["signal"].data[(0,) * (parts[0]["signal"].ndim - 1)][::step], np.nan
    )
    columns = {f"{s}_STOKES": (blank, "K_CMB") for s in "IQU"} | {
        "HITS": (da.zeros_like(blank, dtype=np.int32), "")
    }
    columns |= {
        f"{pair}_COV": (da.zeros_like(blank), "K_CMB^2")
        for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")
    }
    for maps in parts:
        own = maps.isel(channel=channel, pix=slice(None, None, step))
        signal, variance = own["signal"], own["variance"]
        if half is not None:
            signal, variance = (
                own["split_signal"].isel(split=half),
                own["split_variance"].isel(split=half),
            )
        stokes = "QU" if "stokes" in maps.dims else "I"
        for s, values, noise in zip(
            stokes, da.atleast_2d(signal.data), da.atleast_2d(variance.data), strict=True
        ):
            columns[f"{s}_STOKES"] = values, "K_CMB"
            columns[f"{s}{s}_COV"] = da.nan_to_num(noise) / step, "K_CMB^2"
        if "qu_covariance" in own:
            gain = da.sqrt((variance / own["variance"]).data.prod(axis=0))
            columns["QU_COV"] = da.nan_to_num(own["qu_covariance"].data * gain) / step, "K_CMB^2"
        if "hits" in own:
            hits = da.nan_to_num(own["hits"].data) * step / (1 if half is None else 2)
            # A pixel without hits would be read back as missing.
            columns["HITS"] = da.maximum(da.rint(hits), hits > 0).astype(np.int32), ""
    if not any("hits" in maps for maps in parts):
        del columns["HITS"]

    record = {
        "band": band.to_dict(),
        "half": half,
        "history": (replace(history, observed_nside=None) if step > 1 else history).to_dict(),
        "cib": parts[0].attrs.get("cib", {}).get(band.name),
    }
    cards: dict[str, Any] = {"EXTNAME": "FREQ-MAP", "POLCCONV": "COSMO", "BAND": band.name}
    cards |= {} if band.fwhm is None else {"BEAMAMIN": band.fwhm}
    part = "full" if half is None else f"full-ringhalf-{half + 1}"
    if planck := re.fullmatch(r"planck-pr(\d)/(\d+)", band.name):
        cards["FREQ"], size = f"{planck[2]:0>3}", nside // round(step**0.5)
        instrument = "LFI" if int(planck[2]) < 100 else "HFI"
        stem = f"{instrument}_SkyMap_{cards['FREQ']}_{size}_R{planck[1]}.00"
    elif re.fullmatch("wmap/(K|Ka|Q|V|W)", band.name):
        stem = f"wmap_band_iqumap_r{nside.bit_length() - 1}_9yr_{band.name[5:]}"
    else:
        stem = f"channel{channel:02d}_" + re.sub(r"[^\w.]+", "_", band.name)
    return FitsMap(f"{stem}_{part}.fits", columns, cards, record)


def exported_channel(table: FitsTable) -> dict[str, Any] | None:
    """The record that follows a channel's map, if lildask wrote one."""
    if not (table.text("CREATOR").startswith("lildask") and "BAND" in table.cards):
        return None
    following = next_table(table)
    if following is None or following.text("EXTNAME") != _RECORD:
        return None
    try:
        return dict(json.loads(read_rows(following)))
    except ValueError:
        raise LildaskError("The record of its band is damaged. Export it again.") from None


def write_fits(
    files: Sequence[FitsMap],
    origin: xr.Dataset,
    folder: PathLike,
    *,
    overwrite: bool,
    run: Callable[..., Any],
) -> list[Path]:
    """No file takes its name until all are whole."""
    place = Location.of(folder)
    if is_url(folder) or place.local is None:
        raise LildaskError(f"FITS files go to a local folder, not to {place}.")
    sources, paths = origin.attrs.get("sources", []), [place.local / file.name for file in files]
    for path in paths:
        check_output_file(
            path, [*sources, *(i["path"] for i in origin.attrs.get("inputs", ()))], overwrite
        )
    drafts = [path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial") for path in paths]
    try:
        with place.explaining("write"):
            place.local.mkdir(parents=True, exist_ok=True)
            check_reach(sources, Location(str(paths[0])))
            frame = origin.attrs.get("frame", "unknown")
            tasks = [_begin(file, draft, frame) for file, draft in zip(files, drafts, strict=True)]
        run(da.concatenate(tasks))
        for draft, path in zip(drafts, paths, strict=True):
            draft.replace(path)
    finally:
        for draft in filter(Path.exists, drafts):
            draft.unlink()
    return paths


def check_output_file(path: Path, inputs: Sequence[PathLike], overwrite: bool) -> None:
    """Refuse to replace a file unasked, or ever to write over or into an input."""
    for source in (Path(source).resolve() for source in inputs if not is_url(source)):
        if path.resolve().is_relative_to(source):
            raise LildaskError(f"Cannot write {path}: {source} is an input of this run.")
    if path.is_dir():
        raise LildaskError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise LildaskError(
            f"{path} exists already. Pass --overwrite (overwrite=True) to replace it."
        )


def _begin(file: FitsMap, draft: Path, frame: str) -> Any:
    """Write the headers, and return the tasks that write the rows."""
    from astropy.io import fits

    arrays = [
        a if a.dtype.name in _FORMS else a.astype(np.float32) for a, _ in file.columns.values()
    ]
    count = arrays[0].size
    columns = [
        fits.Column(name, _FORMS[array.dtype.name][0], _ascii(unit) or None)
        for (name, (_, unit)), array in zip(file.columns.items(), arrays, strict=True)
    ]
    header = fits.BinTableHDU.from_columns(columns).header
    cards = {
        "NAXIS2": count,
        "PIXTYPE": "HEALPIX",
        "ORDERING": "NESTED",
        "NSIDE": schema.nside_for(count),
    }
    cards |= {"FIRSTPIX": 0, "LASTPIX": count - 1, "INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY"}
    cards |= {"BAD_DATA": UNSEEN, "CREATOR": f"lildask {__version__}", **file.cards}
    cards |= {"COORDSYS": _COORDSYS[frame]} if frame in _COORDSYS else {}
    header.update({key: _ascii(v) if isinstance(v, str) else v for key, v in cards.items()})
    text = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii")
    with draft.open("wb") as stream:
        stream.write(text)
        stream.seek(stream.truncate(len(text) + -(-count * header["NAXIS1"] // BLOCK) * BLOCK))
        if file.record:
            stream.write(_record_table(file.record))
    write = partial(_write_rows, draft, len(text))
    return blocks.per_chunk(
        "write-fits", write, blocks.chunk_starts(arrays[0]), *arrays, chunks=1, dtype=bool
    )


def _record_table(record: Mapping[str, Any]) -> bytes:
    from astropy.io import fits

    text = json.dumps(record).encode("ascii")
    header = fits.BinTableHDU.from_columns([fits.Column("JSON", f"{len(text)}A")]).header
    header.update(NAXIS2=1, EXTNAME=_RECORD)
    return bytes(header.tostring().encode("ascii") + text + bytes(-len(text) % BLOCK))


def _write_rows(draft: Path, start: int, first: Any, *columns: Any) -> Any:
    rows = np.empty(
        len(columns[0]), [(str(k), _FORMS[c.dtype.name][1]) for k, c in enumerate(columns)]
    )
    for k, column in enumerate(columns):
        rows[str(k)] = (
            np.where(np.isnan(column), UNSEEN, column) if column.dtype.kind == "f" else column
        )
    with Location(os.fspath(draft.parent)).explaining("write"), draft.open("r+b") as stream:
        stream.seek(start + int(first[0]) * rows.itemsize)
        stream.write(rows.tobytes())
    return np.ones(1, dtype=bool)


def _ascii(text: str) -> str:
    """FITS headers hold only printable ASCII."""
    plain = unicodedata.normalize("NFKD", text.replace("χ²", "chi2"))
    return "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
