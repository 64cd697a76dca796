"""Write HEALPix FITS files. Each chunk goes straight from its worker to its place in the file."""

import itertools
import json
import operator
import re
import unicodedata
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask._version import __version__
from lildask.compute import blocks, workers
from lildask.errors import LildaskError
from lildask.formats.fits import BLOCK, FitsTable, next_table, read_rows
from lildask.schema.noise import histories_of
from lildask.schema.patches import NO_LABEL
from lildask.sphere.pixels import UNSEEN
from lildask.store.location import Location, PathLike, draft_name
from lildask.store.outputs import check_file, check_folder, inputs_of, write_file
from lildask.store.sacc_export import sacc_bytes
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
_PIECES_AT_ONCE = 12
_COVARIANCE_DIMS = ("parameter", "other_parameter", "pix")


@dataclass(frozen=True)
class FitsMap:
    """A file to write: lazy NESTED columns with their units, and more header cards."""

    name: str
    columns: Mapping[str, tuple[Any, str]]
    cards: Mapping[str, Any]
    record: Mapping[str, Any] | None = None  # what a channel's cards cannot hold


def export(
    dataset: xr.Dataset,
    folder: PathLike,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> list[Any]:
    """Compute a fit, a mask or maps into NESTED FITS files, or spectra into a SACC file.

    A fit or a mask gives one file for each map, with Q and U as two columns and UNSEEN for NaN.
    Where a map has one beam, ``BEAMAMIN`` in its header is the FWHM in arcminutes. Frequency maps
    give a file for each channel and half, in the layout of Planck's archive, which `open_maps`
    reads back whole. Spectra keep their covariance and their windows.

    Parameters
    ----------
    dataset
        Lazy or computed.
    folder
        A path or an fsspec URL. The folder is made if it is missing. For spectra it is the file,
        whose name ends in ``.sacc`` or ``.fits``.
    overwrite
        Replace files of the same names. An input is never replaced.
    storage_options
        For fsspec, with a URL.

    Returns
    -------
    list of pathlib.Path
        The files. Behind a URL they are strings.
    """
    place = Location.of(folder, storage_options)
    with workers.guarded(dataset):
        if getattr(dataset, "attrs", {}).get("kind") == "spectrum":
            _write_sacc(dataset, place, overwrite)
            files = [place]
        else:
            files = write_fits(
                plan_files(dataset), dataset, place, overwrite=overwrite, run=dask.compute
            )
    return [file.local or file.address for file in files]


def _write_sacc(spectra: xr.Dataset, file: Location, overwrite: bool) -> None:
    if not file.name.lower().endswith((".sacc", ".fits")):
        raise LildaskError(f"Spectra go to one SACC file. End its name in .sacc, not {file.name}.")
    check_file(file, inputs_of(spectra), overwrite=overwrite)
    write_file(file, sacc_bytes(spectra), inputs_of(spectra), overwrite=overwrite)


def plan_files(dataset: xr.Dataset, polarization: xr.Dataset | None = None) -> list[FitsMap]:
    """`polarization` fills the Q and U columns of the same channels' files."""
    schema.require_kind(dataset, "maps, fit or mask", ())
    if "pix" not in dataset.dims:
        raise LildaskError(
            f"FITS files hold maps, and this {dataset.attrs.get('kind', 'Dataset')} has no pixels. "
            "Export takes a fit, a mask or maps to a folder, and spectra to a .sacc file. "
            "For anything else, use xarray's to_netcdf."
        )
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
    if "covariance" in dataset and dataset["covariance"].dims == _COVARIANCE_DIMS:
        files.append(_covariance_file(dataset))
    if "signal" in dataset:
        parts = [dataset] if polarization is None else [dataset, polarization]
        halves = (None, 0, 1) if "split_signal" in dataset else (None,)
        files += [
            _channel_file(parts, k, half)
            for k in range(dataset.sizes["channel"])
            for half in halves
        ]
    if not files:
        raise LildaskError("This Dataset has no map along `pix` alone, or `stokes` and `pix`.")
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
        columns = {_column_name(name): (array.data, unit)}
    if "flag_meanings" in array.attrs:
        bits = zip(array.attrs["flag_masks"], array.attrs["flag_meanings"].split(), strict=True)
        cards |= {f"FLAG{bit}": meaning for bit, meaning in bits}
    if array.attrs.get("role") == "labels" and array.dtype in (np.int32, np.int64):
        cards["TNULL1"] = NO_LABEL
    return FitsMap(re.sub(r'[<>:"|?*/\\]', "_", f"{name}.fits"), columns, cards)


def _covariance_file(fit: xr.Dataset) -> FitsMap:
    """A column for each pair of parameters, once."""
    covariance, columns = fit["covariance"], {}
    rows, others = (list(map(str, covariance[dim].values)) for dim in _COVARIANCE_DIMS[:2])
    for (i, first), (j, second) in itertools.product(enumerate(rows), enumerate(others)):
        if _column_name(f"COV_{second}__{first}") not in columns:
            unit = " ".join(f"({_parameter_unit(fit, name)})" for name in (first, second))
            columns[_column_name(f"COV_{first}__{second}")] = covariance.data[i, j], unit
    return FitsMap("covariance.fits", columns, {"COMMENT": covariance.attrs.get("long_name", "")})


def _parameter_unit(fit: xr.Dataset, name: str) -> str:
    variable = name if name in fit else re.sub("_[QU]$", "", name)
    return fit[variable].attrs.get("units", "?") if variable in fit else "?"


def _column_name(name: str) -> str:
    return re.sub(r"\W", "_", _ascii(name), flags=re.ASCII).upper()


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
    unit, squared = band.unit, f"({band.unit})^2" if "/" in band.unit else f"{band.unit}^2"
    # An upgraded channel goes back to its own grid, if another keeps that of the maps.
    step = history.copies(nside) if any(h.copies(nside) == 1 for h in histories) else 1
    blank = da.full_like(
        parts[0]["signal"].data[(0,) * (parts[0]["signal"].ndim - 1)][::step], np.nan
    )
    columns = {f"{s}_STOKES": (blank, unit) for s in "IQU"} | {
        "HITS": (da.zeros_like(blank, dtype=np.int32), "")
    }
    columns |= {
        f"{pair}_COV": (da.zeros_like(blank), squared)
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
            columns[f"{s}_STOKES"] = values, unit
            columns[f"{s}{s}_COV"] = da.nan_to_num(noise) / step, squared
        if "qu_covariance" in own:
            gain = da.sqrt((variance / own["variance"]).data.prod(axis=0))
            columns["QU_COV"] = da.nan_to_num(own["qu_covariance"].data * gain) / step, squared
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
    if band.fwhm is not None:
        cards["BEAMAMIN"] = band.fwhm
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


def check_fits(
    files: Sequence[FitsMap], folder: Location, inputs: Sequence[str], *, overwrite: bool
) -> None:
    """Refuse all of the files if one must not be written."""
    check_folder(folder, inputs)
    names = [file.name.casefold() for file in files]
    if repeated := [file.name for file in files if names.count(file.name.casefold()) > 1]:
        raise LildaskError(f"Two maps would both be written to {repeated[-1]}. Rename one of them.")
    with folder.explaining("write"):
        # Only a file that is there can be lost.
        present = {name.casefold() for name in folder.names()}
        folder.each(
            lambda file: check_file(folder / file.name, inputs, overwrite=overwrite),
            (file for file in files if file.name.casefold() in present),
        )


def write_fits(
    files: Sequence[FitsMap],
    origin: xr.Dataset,
    place: Location,
    *,
    overwrite: bool,
    run: Callable[..., Any],
) -> list[Location]:
    """No file takes its name until the rows of all are written."""
    check_fits(files, place, inputs_of(origin), overwrite=overwrite)
    frame = origin.attrs.get("frame", "unknown")
    kind = _LocalDraft if place.local else _RemoteDraft
    tables = [_table(file, frame) for file in files]
    drafts = [
        kind(place, file.name, draft_name(file.name), table.head, table.tail, table.size)
        for file, table in zip(files, tables, strict=True)
    ]
    try:
        with place.explaining("write"):
            place.make_folder()
            check_reach(origin.attrs.get("sources", []), place / files[0].name)
            for draft in drafts:
                draft.begin()
        run(_row_tasks(drafts, tables))
        with place.explaining("write"):
            for draft in drafts:
                draft.publish()
    finally:
        for draft in drafts:
            with suppress(Exception):  # what stopped the run matters more
                draft.discard()
    return [place / file.name for file in files]


@dataclass(frozen=True)
class _Draft:
    """A file that is being written: `size` bytes of rows, between `head` and `tail`."""

    folder: Location
    name: str
    draft: str
    head: bytes
    tail: bytes
    size: int


class _LocalDraft(_Draft):
    """Each worker writes its rows straight to their place."""

    @property
    def path(self) -> Path:
        return Path(self.folder.address, self.draft)

    def begin(self) -> None:
        with self.path.open("wb") as stream:
            stream.write(self.head)
            stream.seek(stream.truncate(len(self.head) + self.size))
            stream.write(self.tail)

    def write(self, start: int, rows: Any) -> None:
        with self.path.open("r+b") as stream:
            stream.seek(len(self.head) + start)
            stream.write(rows)

    def publish(self) -> None:
        self.path.replace(self.path.with_name(self.name))

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


class _RemoteDraft(_Draft):
    """An object cannot be written in the middle, so the workers leave pieces to be joined."""

    @property
    def pieces(self) -> Location:
        return self.folder / self.draft

    def begin(self) -> None:
        self.pieces.make_folder()

    def write(self, start: int, rows: Any) -> None:
        self.pieces.write(f"{start:015d}", [rows.tobytes()])

    def publish(self) -> None:
        self.folder.write(self.name, self._content())

    def _content(self) -> Iterator[bytes]:
        yield self.head
        names, size = sorted(self.pieces.names()), 0
        for first in range(0, len(names), _PIECES_AT_ONCE):
            for piece in self.pieces.each(self.pieces.read, names[first : first + _PIECES_AT_ONCE]):
                size += len(piece or b"")
                yield piece or b""
        if size != self.size:
            raise LildaskError(
                f"Rows of {self.name} did not arrive in {self.folder}. "
                "Do all workers see the same storage there?"
            )
        yield self.tail

    def discard(self) -> None:
        self.pieces.remove(self.pieces.names())
        if not self.pieces.is_in_bucket:
            files, path = self.pieces.file_system()
            files.rmdir(path)


class _Table(NamedTuple):
    """The lazy columns, the bytes that they fill, and what stands before and after them."""

    columns: list[Any]
    size: int
    head: bytes
    tail: bytes


def _table(file: FitsMap, frame: str) -> _Table:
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
        "FIRSTPIX": 0,
        "LASTPIX": count - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "BAD_DATA": UNSEEN,
        "CREATOR": f"lildask {__version__}",
        **file.cards,
    }
    if frame in _COORDSYS:
        cards["COORDSYS"] = _COORDSYS[frame]
    header.update({key: _ascii(v) if isinstance(v, str) else v for key, v in cards.items()})
    text = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii")
    size = count * header["NAXIS1"]
    tail = bytes(-size % BLOCK) + (_record_table(file.record) if file.record else b"")
    return _Table(arrays, size, text, tail)


def _record_table(record: Mapping[str, Any]) -> bytes:
    from astropy.io import fits

    text = json.dumps(record).encode("ascii")
    header = fits.BinTableHDU.from_columns([fits.Column("JSON", f"{len(text)}A")]).header
    header.update(NAXIS2=1, EXTNAME=_RECORD)
    return bytes(header.tostring().encode("ascii") + text + bytes(-len(text) % BLOCK))


def _row_tasks(drafts: Sequence[_LocalDraft | _RemoteDraft], tables: Sequence[_Table]) -> Any:
    """A lazy array, each of whose chunks writes its rows of every file."""
    columns = [column for table in tables for column in table.columns]
    count = min(column.numblocks[0] for column in columns)  # a coarse channel may have fewer
    return blocks.per_chunk(
        "write-fits",
        partial(_write_chunk, drafts, [len(table.columns) for table in tables]),
        da.arange(count, chunks=1),
        *(column.rechunk(column.size // count) for column in columns),
        chunks=1,
        dtype=bool,
        token=uuid.uuid4().hex,
    )


def _write_chunk(
    drafts: Sequence[_LocalDraft | _RemoteDraft], widths: Sequence[int], number: Any, *values: Any
) -> Any:
    """`values` are the columns of all the files, of which each takes as many as it is wide."""
    workers.reuse_freed_memory()
    columns, folder = iter(values), drafts[0].folder
    writes = [
        partial(_write_rows, draft, int(number[0]), list(itertools.islice(columns, width)))
        for draft, width in zip(drafts, widths, strict=True)
    ]
    with folder.explaining("write"):
        folder.each(operator.call, writes)
    return np.ones(1, dtype=bool)


def _write_rows(draft: _LocalDraft | _RemoteDraft, number: int, columns: Sequence[Any]) -> None:
    fields = [(str(k), _FORMS[column.dtype.name][1]) for k, column in enumerate(columns)]
    rows = np.empty(len(columns[0]), fields)
    for (name, _), column in zip(fields, columns, strict=True):
        rows[name] = column
        if column.dtype.kind == "f":
            np.copyto(rows[name], UNSEEN, where=np.isnan(column))
    draft.write(number * rows.nbytes, rows)


def _ascii(text: str) -> str:
    """FITS headers hold only printable ASCII."""
    plain = unicodedata.normalize("NFKD", text.replace("χ²", "chi2"))
    return "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))
