"""The variables and attributes of lildask's Datasets, in one table."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lildask._version import __version__
from lildask.errors import LildaskError, LildaskWarning
from lildask.flags import Flag
from lildask.physics.bands import MIXED_UNITS, Band
from lildask.physics.model import Model
from lildask.physics.model_spec import model_to_dict
from lildask.physics.presets import resolve_model
from lildask.schema.grid import check_whole_sky as check_whole_sky
from lildask.schema.grid import chunk_by_patch as chunk_by_patch
from lildask.schema.grid import default_chunk as default_chunk
from lildask.schema.grid import lazily as lazily
from lildask.schema.grid import nside_for as nside_for
from lildask.schema.grid import nside_of as nside_of
from lildask.schema.grid import with_nside as with_nside

FORMAT_VERSION = 2
MAX_NSIDE = 16384
MAX_CHANNELS = 256
STOKES = ("Q", "U")
#: The dimensions of maps that come before the pixels, in their order.
NOT_PIXELS = ("split", "stokes", "channel")
FRAMES = ("galactic", "ecliptic", "equatorial", "unknown")

#: Attributes of the maps that say where a fit came from.
_PROVENANCE = ("inputs", "channels", "run_file", "simulation", "rebeam")
_IDENTITY = ("model", "bands", "settings", "nside", "lildask_version")
#: The units of variables along ``channel``, if a channel is in the far infrared.
_MIXED = {"K_CMB": MIXED_UNITS, "K_CMB^2": f"({MIXED_UNITS})^2"}
_DGGS_CONVENTION = {"uuid": "7b255807-140c-42ca-97f6-7a1cfecdbc38", "name": "dggs"}


@dataclass(frozen=True)
class Variable:
    """One row of the table. `dims` includes ``stokes``, which only polarized Datasets have.

    `role` says what kind of number it is, and so how pixels combine: value, variance, covariance,
    sigma, hits, mask, statistic, iterations or flags.
    """

    dims: tuple[str, ...]
    units: str
    long_name: str
    role: str = "value"
    dtype: str = "float32"
    #: GHz, of an amplitude.
    reference: float | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {
            "units": self.units,
            "long_name": self.long_name,
            "role": self.role,
        }
        if self.reference:
            attrs["reference_ghz"] = float(self.reference)
        if self.role == "flags":
            attrs["flag_masks"] = [flag.value for flag in Flag]
            attrs["flag_meanings"] = " ".join(str(flag.name).lower() for flag in Flag)
        return attrs

    def wrap(self, data: Any) -> xr.Variable:
        """Label an array, which has a ``stokes`` axis if it has room for one."""
        polarized = data.ndim == len(self.dims)
        dims = [dim for dim in self.dims if polarized or dim != "stokes"]
        cast = data if data.dtype == self.dtype else data.astype(self.dtype)
        nside = round((data.shape[-1] / 12) ** 0.5) if dims[-1:] == ["pix"] else 0
        is_whole = nside > 0 and data.shape[-1] == 12 * nside**2
        return xr.Variable(dims, cast, self.attrs | ({"nside": nside} if is_whole else {}))

    def leading_shape(self, coords: Mapping[Any, Any]) -> tuple[int, ...]:
        """Its shape before the pixels, in a Dataset that has `coords`."""
        return tuple(len(coords[dim]) for dim in self.dims[:-1] if dim in coords)

    def on_grid(self, data: Any, coords: Mapping[Any, Any], grid: Mapping[Any, int]) -> xr.Variable:
        """`wrap`, with the dimensions of `grid` in place of ``pix``. None is no pixels."""
        dims = [*(dim for dim in self.dims[:-1] if dim in coords), *grid]
        shape = (*self.leading_shape(coords), *grid.values())
        values = np.empty(shape) if data is None else data.reshape(shape)
        return xr.Variable(dims, values.astype(self.dtype, copy=False), self.attrs)


_SKY = ("stokes", "channel", "pix")
_MAP = ("stokes", "pix")

MAPS = {
    "signal": Variable(_SKY, "K_CMB", "sky signal"),
    "variance": Variable(_SKY, "K_CMB^2", "noise variance", "variance"),
    "qu_covariance": Variable(_SKY[1:], "K_CMB^2", "noise covariance of Q and U", "covariance"),
    "hits": Variable(_SKY[1:], "1", "number of observations", "hits"),
    "split_signal": Variable(("split", *_SKY), "K_CMB", "sky signal in each half of the data"),
    "split_variance": Variable(("split", *_SKY), "K_CMB^2", "noise of each half", "variance"),
}

MASK = Variable(("pix",), "1", "weight of the pixel: 1 to keep, 0 to leave out", "mask")

_FIT_STATISTICS = {
    "chi2": Variable(("pix",), "1", "χ² of the chosen model", "statistic"),
    "dof": Variable(("pix",), "1", "degrees of freedom of the chosen model", "statistic"),
    "iterations": Variable(
        ("pix",), "1", "iterations of the longest search", "iterations", "uint8"
    ),
    "flags": Variable(("pix",), "1", "fit flags", "flags", "uint8"),
}


def fit_variables(model: Model, *, select: bool, splits: bool = False) -> dict[str, Variable]:
    """The variables that fitting `model` gives."""
    table: dict[str, Variable] = {}
    for component in model.components:
        name, unit = component.name, component.law.unit
        reference = getattr(component.law, "reference", None)
        label = f"{name} amplitude" + (f" at {reference:g} GHz" if reference else "")
        fitted = {name: Variable(_MAP, unit, label, reference=reference)} | {
            f"{name}_{p.name}": Variable(("pix",), p.unit, f"{name} {p.name}")
            for p in component.varying
        }
        for key, row in fitted.items():
            meaning = f"standard deviation of the {row.long_name}"
            table |= {key: row, f"{key}_sigma": Variable(row.dims, row.units, meaning, "sigma")}
        if select and component.select is not None:
            meaning = f"χ² without {name} minus χ² with it"
            table[f"{name}_delta_chi2"] = Variable(("pix",), "1", meaning, "statistic")
        if splits:
            table[f"{name}_half_sum"] = Variable(_MAP, unit, f"half-sum of the {label}")
            table[f"{name}_half_difference"] = Variable(
                _MAP, unit, f"half-difference of the {label}"
            )
            meaning = f"standard deviation of the half-sum and half-difference of the {label}"
            table[f"{name}_half_sigma"] = Variable(_MAP, unit, meaning, "sigma")
    return table | _FIT_STATISTICS


def sky_attrs(kind: str, nside: int, frame: str) -> dict[str, Any]:
    """The attributes that every Dataset on the sphere has. `kind` is maps, fit or mask."""
    return {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "lildask_version": __version__,
        "nside": int(nside),
        "frame": frame,
        "zarr_conventions": [dict(_DGGS_CONVENTION)],
        "dggs": {
            "name": "healpix",
            "refinement_level": int(nside).bit_length() - 1,
            "indexing_scheme": "nested",
            "spatial_dimension": "pix",
        },
    }


def derived_attrs(kind: str, nside: int, *origins: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """`sky_attrs` for a result of `origins`, which must share a frame, and what it reads."""
    frames = {origin.attrs.get("frame", "unknown") for origin in origins} - {"unknown"}
    if len(frames) > 1:
        raise LildaskError(
            f"These maps are in different frames: {', '.join(sorted(frames))}. Rotate them to one."
        )
    sources = sorted({path for origin in origins for path in origin.attrs.get("sources", ())})
    return sky_attrs(kind, nside, frames.pop() if frames else "unknown") | {"sources": sources}


def fit_attrs(
    maps: xr.Dataset,
    model: Model,
    bands: Sequence[Band],
    settings: Mapping[str, Any],
    sources: Sequence[str] = (),
) -> dict[str, Any]:
    """The attributes of a fit. `sources` are the files that its settings name."""
    attrs = derived_attrs("fit", nside_of(maps), maps)
    attrs["sources"] = sorted({*attrs["sources"], *sources})
    provenance = {name: maps.attrs[name] for name in _PROVENANCE if name in maps.attrs}
    return attrs | provenance | recipe_attrs(model, bands, settings)


def recipe_attrs(
    model: Model, bands: Sequence[Band], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Those attributes of a fit that, with its maps, decide its numbers."""
    return {
        "bands": [band.to_dict() for band in bands],
        "model": model_to_dict(model, bands),
        "settings": dict(settings),
    }


def fit_identity(attrs: Mapping[str, Any]) -> str:
    """A text that is the same in every process, by which a resumed run knows the same fit."""
    return repr([attrs.get(name) for name in _IDENTITY])


def check_nside(nside: object, what: str = "nside") -> int:
    """`nside` as an integer, if it is a power of 2 within the limit."""
    if (
        isinstance(nside, bool)
        or not isinstance(nside, int | np.integer)
        or not 1 <= nside <= MAX_NSIDE
        or nside & (nside - 1)
    ):
        raise LildaskError(f"{what} must be a power of 2 from 1 to {MAX_NSIDE}, not {nside!r}.")
    return int(nside)


def maps_dataset(
    arrays: Mapping[str, Any], bands: Sequence[Band], *, frame: str = "galactic"
) -> xr.Dataset:
    """A lazy maps Dataset from NESTED arrays in K_CMB, named and shaped as in `MAPS`."""
    dataset = xr.Dataset({name: MAPS[name].wrap(data) for name, data in arrays.items()})
    dataset.attrs = sky_attrs("maps", nside_of(dataset), frame)
    if "split" in dataset.dims:
        dataset = dataset.assign_coords(split=labels("split", ("1", "2"), "half of the data"))
    if "stokes" in dataset.dims:
        dataset = dataset.assign_coords(stokes=labels("stokes", STOKES, "Stokes parameter"))
    return chunk_by_patch(with_bands(dataset, bands))


def labels(dim: str, names: Sequence[str], long_name: str) -> xr.Variable:
    """A string coordinate. Zarr 3 specifies only strings of variable length: object dtype."""
    return xr.Variable(dim, np.array(names, dtype=object), {"units": "1", "long_name": long_name})


def with_bands(dataset: xr.Dataset, bands: Sequence[Band]) -> xr.Dataset:
    """Label the channels, and record their bands and beams."""
    names = [band.name for band in bands]
    if len(set(names)) < len(names):
        raise LildaskError(f"Each channel needs a name of its own, but they are {names}.")
    frequencies = [band.frequency for band in bands]
    beams = [np.nan if band.fwhm is None else band.fwhm for band in bands]
    coords = {
        "channel": labels("channel", names, "band"),
        "frequency": xr.Variable(
            "channel", frequencies, {"units": "GHz", "long_name": "frequency"}
        ),
        "fwhm": xr.Variable(
            "channel", np.array(beams, dtype=float), {"units": "arcmin", "long_name": "beam width"}
        ),
    }
    labelled = dataset.copy()
    if any(band.unit != "K_CMB" for band in bands):
        units = [band.unit for band in bands]
        coords["channel_unit"] = labels("channel", units, "unit of the channel")
        for array in labelled.values():
            if "channel" in array.dims and array.attrs.get("units") in _MIXED:
                array.attrs["units"] = _MIXED[array.attrs["units"]]
    return labelled.assign_coords(coords).assign_attrs(bands=[band.to_dict() for band in bands])


def bands_of(dataset: xr.Dataset) -> tuple[Band, ...]:
    """The bands in channel order. They are found by name, so they follow `sel` and `isel`."""
    known = {fields["name"]: Band.from_dict(fields) for fields in dataset.attrs.get("bands", ())}
    names = (
        [str(name) for name in dataset["channel"].values] if "channel" in dataset.dims else known
    )
    if not known or not set(names) <= set(known):
        raise LildaskError(
            "This Dataset does not say what its bands are. Make it with lildask.open_maps or "
            "lildask.from_arrays, and keep its attributes."
        )
    return tuple(known[name] for name in names)


def model_of(fit: xr.Dataset) -> Model:
    """The model that a fit's variables follow."""
    _require_attrs(fit, ("model",))
    model = resolve_model(fit.attrs["model"])
    return model.for_polarization() if "stokes" in fit.dims or "stokes" in fit.coords else model


def fixed_map_name(component: str, parameter: str) -> str:
    """The maps variable, (pix,), that holds a parameter which the model reads from a map."""
    return f"fixed_{component}_{parameter}"


def fixed_map(data: Any) -> xr.Variable:
    """Label such a map."""
    return Variable(("pix",), "1", "a parameter of the model, in its own unit").wrap(data)


def require_kind(dataset: object, kind: str, needed: Sequence[str]) -> None:
    """Refuse anything but a Dataset that has the variables `needed`."""
    if not isinstance(dataset, xr.Dataset):
        raise LildaskError(f"Expected a {kind} Dataset, not {type(dataset).__name__}.")
    if missing := [name for name in needed if name not in dataset]:
        found = dataset.attrs.get("kind", "something else")
        raise LildaskError(
            f"Expected a {kind} Dataset, but this one (kind: {found}) has no {', '.join(missing)}."
        )
    if kind == "fit":
        _check_dimensions(dataset, needed)


def _check_dimensions(fit: xr.Dataset, names: Sequence[str]) -> None:
    for name in (name for name in names if "pix" in fit[name].dims):
        allowed = {"pix"} if name in _FIT_STATISTICS else {"pix", "stokes"}
        if extra := set(fit[name].dims) - allowed:
            raise LildaskError(
                f"`{name}` has gained the dimension {extra.pop()!r}, as after where() with a "
                "condition that has it. Select along it, or reduce the condition to `pix` first."
            )
    is_whole = "stokes" not in fit.coords or fit["stokes"].values.tolist() == list(STOKES)
    if not is_whole and _FIT_STATISTICS.keys() & set(names):
        raise LildaskError("Q and U were fitted together, so this needs both, in that order.")


def validate_fit(fit: xr.Dataset) -> None:
    """Refuse a fit that xarray's steps have left without a part, or with other dimensions."""
    require_kind(fit, "fit", ("chi2", "dof", "flags"))
    _require_attrs(fit, ("model", "bands", "settings"))
    nside_of(fit)
    names = [component.name for component in model_of(fit).components]
    require_kind(fit, "fit", [*names, *(f"{name}_sigma" for name in names)])


def _require_attrs(fit: xr.Dataset, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in fit.attrs]:
        raise LildaskError(
            f"This is not a fit, or it has lost its attributes ({', '.join(missing)}), as in some "
            "of xarray's steps. Put them back with .assign_attrs(fit.attrs)."
        )


def validate_maps(maps: xr.Dataset) -> None:
    """Refuse a Dataset whose variables do not match `MAPS`, on a whole sky."""
    require_kind(maps, "maps", ("signal", "variance"))
    _check_variables(maps, ["pix"])
    if nside_of(maps) > MAX_NSIDE or maps.sizes["channel"] > MAX_CHANNELS:
        raise LildaskError(f"The limits are nside {MAX_NSIDE} and {MAX_CHANNELS} channels.")


def validate_block(block: xr.Dataset) -> None:
    """The same for pixels along any dimensions."""
    _check_variables(block, pixel_dims(block))
    if block.sizes["channel"] > MAX_CHANNELS:
        raise LildaskError(f"The limit is {MAX_CHANNELS} channels.")


def pixel_dims(maps: xr.Dataset) -> list[Any]:
    return [dim for dim in maps["signal"].dims if dim not in NOT_PIXELS]


def _check_variables(maps: xr.Dataset, pixels: Sequence[Any]) -> None:
    if "stokes" in maps.dims and tuple(maps["stokes"].values) != STOKES:
        raise LildaskError("The `stokes` dimension must hold Q and U, in that order.")
    if "stokes" in maps.coords and "stokes" not in maps.dims:
        warnings.warn(
            f"Stokes {maps['stokes'].item()} alone is taken as an intensity, whose foregrounds "
            "cannot be negative. Give Q and U together.",
            LildaskWarning,
            stacklevel=4,
        )
    for name in MAPS.keys() & maps.keys():
        row, array = MAPS[name], maps[name]
        dims = [dim for dim in row.dims[:-1] if dim != "stokes" or "stokes" in maps.dims]
        dims += pixels
        if set(array.dims) != set(dims):
            raise LildaskError(f"`{name}` must have dimensions {dims}, not {list(array.dims)}.")
        if array.attrs.get("units", row.units) not in (row.units, _MIXED.get(row.units)):
            raise LildaskError(
                f"`{name}` must be in {row.units}, not {array.attrs['units']}. "
                "lildask.from_arrays converts units."
            )
