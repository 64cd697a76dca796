"""Files and run files as users have them, written without lildask, and every form of a map."""

import gzip
import json
from functools import partial

import astropy.units as u
import dask.array as da
import healpy as hp
import numpy as np
import xarray as xr
from astropy.io import fits

import lildask

LABELS = ("030", "044", "070", "100", "143", "217", "353")


def write_map(path, columns, *, ordering="NESTED", per_row=1, dtype="E", pixels=None, **cards):
    """`columns` maps a name to (NESTED values, unit). A card set to None is left out.

    The sky is a simulated one, without the CIB monopole, unless CREATOR is set to None.
    """
    nside = hp.npix2nside(len(next(iter(columns.values()))[0]))
    is_ring = str(ordering).lower().strip().startswith("r")
    made = []
    if pixels is not None:
        numbers = hp.nest2ring(nside, pixels) if is_ring else pixels
        made.append(fits.Column("PIXEL", "J", array=numbers))
    for name, (values, unit) in columns.items():
        values = np.asarray(values, dtype=float)
        if pixels is not None:
            values = values[pixels]
        elif is_ring:
            values = hp.reorder(values, n2r=True)
        shaped = values.reshape(-1, per_row) if per_row > 1 else values
        made.append(fits.Column(name, f"{per_row}{dtype}", unit, array=shaped))
    table = fits.BinTableHDU.from_columns(made)
    header = {"PIXTYPE": "HEALPIX", "ORDERING": ordering, "NSIDE": nside, "COORDSYS": "G"}
    header["CREATOR"] = "lildask's tests"
    header["INDXSCHM"] = "IMPLICIT" if pixels is None else "EXPLICIT"
    table.header.update(
        {key: value for key, value in (header | cards).items() if value is not None}
    )
    with (gzip.open if path.name.lower().endswith(".gz") else open)(path, "wb") as stream:
        table.writeto(stream)
    return path


def archive_name(label, nside, release="R3.00", part="full"):
    return f"{'LFI' if label < '100' else 'HFI'}_SkyMap_{label}_{nside}_{release}_{part}.fits"


def sky_columns(sky, channel, scale=1.0, unit="K_CMB", squared="K_CMB^2"):
    signal, variance = (sky[name].values[channel].astype(float) for name in ("signal", "variance"))
    return {"I_STOKES": (signal * scale, unit), "II_COV": (variance * scale**2, squared)}


def write_archive(folder, sky, **options):
    folder.mkdir(exist_ok=True)
    nside = sky.attrs["nside"]
    return [
        write_map(folder / archive_name(label, nside), sky_columns(sky, k), FREQ=label, **options)
        for k, label in enumerate(LABELS)
    ]


def write_run_file(path, *channels, components=(), **settings):
    lines = [f"{key} = {_toml(value)}" for key, value in settings.items()]
    for kind, tables in (("channel", channels), ("component", components)):
        for table in tables:
            lines += [f"[[{kind}]]", *(f"{key} = {_toml(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _toml(value):
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items())
            + "}"
        )
    return json.dumps(value, ensure_ascii=False, default=str)


NSIDE = 8
PIXELS = np.arange(12 * NSIDE**2)
# Radians from a point, about which there are no data. A forecast needs a smooth mask.
DISTANCE = hp.rotator.angdist([1.0, 2.0], hp.pix2ang(NSIDE, PIXELS, nest=True))
HOLES = DISTANCE < 0.4
SEEN = np.random.default_rng(0).permutation(PIXELS[~HOLES])


def unseen(values):
    return np.where(np.isnan(values), hp.UNSEEN, values)


def ring(values):
    return values[..., hp.ring2nest(NSIDE, PIXELS)]


def in_file(folder, values, unit, scale=1, name="m.fits", fill=unseen, **options):
    names = ["T"] if values.ndim == 1 else ["Q_STOKES", "U_STOKES"]
    rows = np.atleast_2d(fill(values) * scale if unit else fill(values))
    prefixed = unit and {1: "", 1e3: "m", 1e6: "u"}[scale] + unit
    columns = {name: (row, prefixed) for name, row in zip(names, rows, strict=True)}
    return write_map(folder / name, columns, **options)


def labelled(values, unit=None, coords=None, **attrs):
    dims = ("stokes", "pix")[-values.ndim :]
    return xr.DataArray(values, coords, dims, attrs=attrs | ({"units": unit} if unit else {}))


def in_store(folder, values, unit):
    array = labelled(unseen(values).astype("f4"), unit)
    names = ["cmb"] if unit else ["mask", "labels", "hits"]
    attrs = lildask.schema.sky_attrs("fit" if unit else "mask", NSIDE, "galactic")
    lildask.write(xr.Dataset(dict.fromkeys(names, array), attrs=attrs), folder / "m.zarr")
    return folder / "m.zarr"


def in_npy(folder, values, unit):
    np.save(folder / "m.npy", ring(values))
    return {"file": folder / "m.npy", "ordering": "ring"}


# Each takes a folder, NESTED values with NaN in the holes, and their unit, if they have one.
FILES = {
    "FITS with UNSEEN": in_file,
    "FITS, RING, µK, 256 a row": partial(in_file, scale=1e6, ordering="RING", per_row=256),
    "FITS, gzip, mK, double, NaN": partial(
        in_file, scale=1e3, name="m.fits.gz", dtype="D", fill=np.asarray
    ),
    "FITS, partial, RING": partial(in_file, ordering="RING", pixels=SEEN),
    "FITS, BAD_DATA": partial(in_file, fill=partial(np.nan_to_num, nan=-999), BAD_DATA=-999),
}
ARRAYS = {
    "big-endian, UNSEEN": lambda _, values, unit: unseen(values).astype(">f4"),
    "rescaled UNSEEN": lambda _, values, unit: unseen(values * 1e6) * 1e-6 if unit else values,
    "masked": lambda _, values, unit: np.ma.masked_array(np.nan_to_num(values), np.isnan(values)),
    "dask": lambda _, values, unit: da.from_array(unseen(values), 100),
    "Quantity in µK": lambda _, values, unit: unseen(values) * (1e6 * u.uK if unit else u.one),
    "DataArray, RING, mK": lambda _, values, unit: labelled(
        ring(values) * (1e3 if unit else 1), unit and f"m{unit}", ordering="RING"
    ),
}
OTHERS = {
    "DataArray, partial": lambda _, values, unit: labelled(
        values[..., SEEN], unit, {"pix": SEEN}, nside=NSIDE
    ),
    "store": in_store,
    ".npy, RING": in_npy,
}
FORMS = FILES | ARRAYS | OTHERS
