"""FITS files and run files as users have them, written with astropy and healpy alone."""

import gzip
import json

import healpy as hp
import numpy as np
from astropy.io import fits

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
