"""The TOML run file: its keys, checked for spelling and type."""

import importlib.util
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model, field_validator

from lildask.errors import LildaskError, unknown
from lildask.formats.files import AnyPath
from lildask.formats.tables import read_text
from lildask.inputs.paths import Folder, address_of, path_of
from lildask.inputs.tables import read_law
from lildask.physics.model import Model
from lildask.physics.model_spec import component_from_table
from lildask.physics.presets import resolve_model
from lildask.settings import METHODS, OPTIONS, with_files
from lildask.store.location import redact

#: One file, or Q's and U's.
Files = str | Annotated[list[str], Field(min_length=2, max_length=2)]
NOISE_FILES = {"variance_file": 2, "sigma_file": 1, "inverse_variance_file": -2}


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, str_min_length=1)


class ChannelSettings(_Table):
    """One ``[[channel]]`` table. docs/reference/run-file.md explains each key."""

    file: Files | None = None
    halves: list[Files] | None = Field(default=None, min_length=2, max_length=2)
    name: str | None = None
    band: str | None = None
    frequency: str | None = None
    bandwidth: str | None = None
    bandpass: str | None = None
    bandpass_unit: str | None = None
    bandpass_extension: str | None = None
    bandpass_responds_to: str | None = None
    fwhm: str | None = None
    beam: str | None = None
    beam_extension: str | None = None
    column: str | int | list[str | int] | None = None
    unit: str | None = None
    ordering: str | None = None
    frame: str | None = None
    polcconv: str | None = None
    sigma: str | None = None
    depth: str | None = None
    sigma0: str | None = None
    variance_file: Files | None = None
    sigma_file: Files | None = None
    inverse_variance_file: Files | None = None
    hits_file: str | None = None
    noise_column: str | int | list[str | int] | None = None
    noise_unit: str | None = None
    hits: str | None = None
    knee: float | None = None
    knee_slope: float | None = None
    missing: float | None = None
    monopole: str | None = None
    dipole: str | list[str] | dict[str, str | float | int] | None = None

    @field_validator("band", "beam_extension", "bandpass_extension", mode="before")
    @classmethod
    def _number_as_name(cls, name: Any) -> Any:
        return str(name) if type(name) is int else name

    @field_validator("name")
    @classmethod
    def _composed(cls, name: str | None) -> str | None:
        """A Mac may store an accent apart from its letter."""
        return name and unicodedata.normalize("NFC", name)

    @property
    def first_file(self) -> str:
        files = self.file or (self.halves or [""])[0]
        return files if isinstance(files, str) else files[0]

    def of_stokes(self, stokes: str) -> "ChannelSettings":
        """The settings of Q or of U alone, where a list gives one for each."""
        given = {key: getattr(self, key) for key in ("column", "noise_column", *NOISE_FILES)}
        pairs = {key: own for key, own in given.items() if isinstance(own, list) and len(own) == 2}
        return self.model_copy(update={key: own["QU".index(stokes)] for key, own in pairs.items()})

    @property
    def gives_noise(self) -> bool:
        files = self.variance_file, self.sigma_file, self.inverse_variance_file
        return any((self.sigma, self.depth, self.sigma0, *files))


_FIT_FIELDS: dict[str, Any] = {name: (own.in_file | None, None) for name, own in OPTIONS.items()}
if TYPE_CHECKING:

    class _FitKeys(_Table):
        def __getattr__(self, name: str) -> Any: ...

else:
    _FitKeys = create_model("_FitKeys", __base__=_Table, **_FIT_FIELDS)


class RunSettings(_FitKeys):
    nside: int | None = None
    lmax: int | None = None
    stokes: str | None = None
    instrument: str | None = None
    r: float | int | None = None
    realizations: int | None = None
    seed: int | None = None
    lmin: int | None = None
    bin_width: int | None = None
    marginalize: bool | None = None
    beamed: bool | None = None
    noise_simulations: int | None = None
    compare: dict[str, dict[str, Any]] | None = None
    lensing: float | int | None = None
    gain_error: float | int | list[float] | None = None
    angle_error: str | list[str] | None = None
    galaxy: str | None = None
    pixel_window: bool | None = None
    noise_spectrum: str | None = None
    transfer: str | None = None
    noise_maps: list[str] | None = None
    hits: str | None = None
    knee: float | None = None
    knee_slope: float | None = None
    subtract_cib: bool | None = None
    channel: list[dict[str, Any]] = Field(default_factory=list)
    component: list[dict[str, Any]] = Field(default_factory=list)

    @field_validator("method", "engine")
    @classmethod
    def _in_any_case(cls, word: str) -> str:
        return word.strip().lower()

    @property
    def common_beam(self) -> str | None:
        """The beam that the channels are brought to. A multiscale fit needs them as they are."""
        return None if self.method in METHODS and METHODS[self.method].by_scale else self.fwhm


_FORMS = {
    **dict.fromkeys(("file", *NOISE_FILES), '"map.fits" or, for Q and U, ["q.fits", "u.fits"]'),
    "halves": '["first.fits", "second.fits"], each of which may be a list of Q and U',
    **{name: option.example for name, option in OPTIONS.items() if option.example},
    "compare": "[compare.coarse] and, on the lines below it, what changes: index_nside = 4",
}
_FORECAST_KEYS = (
    "r",
    "realizations",
    "seed",
    "lmin",
    "bin_width",
    "marginalize",
    "beamed",
    "noise_simulations",
    "compare",
    "lensing",
    "gain_error",
    "angle_error",
    "galaxy",
    "pixel_window",
    "noise_spectrum",
    "transfer",
    "noise_maps",
)
# Those of them that describe maps, which a forecast of a bare instrument does not have.
_OF_MAPS = ("galaxy", "noise_maps", "pixel_window")
_PATH_KEYS = ("noise_spectrum", "transfer", "noise_maps")
_FOR_EVERY_CHANNEL = ("hits", "knee", "knee_slope")


@dataclass
class RunFile:
    """What could be understood of a run file, and the `problems` with the rest."""

    path: AnyPath
    folder: Folder
    text: str
    settings: RunSettings = field(default_factory=RunSettings)
    channels: list[ChannelSettings] = field(default_factory=list)
    model: Model | None = None
    parameter_maps: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    @property
    def fit_settings(self) -> dict[str, Any]:
        """The keys that `fit` takes as its defaults, with absolute paths."""
        # The maps carry the model, and are at a common beam already.
        done = ("model", "fwhm") if self.settings.common_beam else ("model",)
        return self.given(tuple(name for name in OPTIONS if name not in done))

    @property
    def forecast_settings(self) -> dict[str, Any]:
        # With a common beam, `lmax` is that of the rebeaming.
        return self.given(
            _FORECAST_KEYS if self.settings.common_beam else (*_FORECAST_KEYS, "lmax")
        )

    def given(self, keys: tuple[str, ...]) -> dict[str, Any]:
        return self._with_paths(self.settings.model_dump(include=set(keys), exclude_none=True))

    def _with_paths(self, given: dict[str, Any]) -> dict[str, Any]:
        for key in given.keys() & _PATH_KEYS:
            given[key] = self._located(given[key])
        for name in given.keys() & OPTIONS.keys():
            given[name] = with_files(name, given[name], self._located)
        for changes in given.get("compare", {}).values():
            self._with_paths(changes)
        return given

    def _located(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._located(item) for item in value]
        if isinstance(value, dict) and "file" in value:
            return value | {"file": self._located(value["file"])}
        return address_of(self.folder.locate(value)) if isinstance(value, str) else value


def read_run_file(path: AnyPath, start: Folder | None = None) -> RunFile:
    """Parse and check. Only a file that is not TOML at all raises."""
    run = RunFile(path, (start or Folder()).of(path), read_text(path))
    try:
        document = tomllib.loads(run.text)
    except tomllib.TOMLDecodeError as error:
        raise LildaskError(
            f"{path} is not valid TOML: {error}.{_toml_hint(run.text, error)}"
        ) from None
    run.settings = _validated(RunSettings, document, path.name, run.problems)
    for number, table in enumerate(run.settings.channel, start=1):
        where = f"{path.name}, channel {number}"
        shared = run.given(_FOR_EVERY_CHANNEL)
        run.channels.append(_validated(ChannelSettings, shared | table, where, run.problems))
    _read_model(run)
    return run


def _toml_hint(text: str, error: Exception) -> str:
    if re.search("[Ee]scape|hex", str(error)):
        return " Write paths with / or in 'single quotes'."
    place = re.search(r"at line (\d+)", str(error))
    if not place:
        return ""
    # Spelt out, since what a web page puts in a text may look like a space or a quote.
    line = text.split("\n")[int(place[1]) - 1]
    return f" That line is {redact(line)!a}."


def forecast_without_maps(inputs: Sequence[str]) -> dict[str, Any] | None:
    """`forecast`'s arguments, if the one input is a run file with an instrument and no channel."""
    if len(inputs) != 1 or (path := path_of(inputs[0])).suffix.lower() != ".toml":
        return None
    run = read_run_file(path)
    if run.settings.channel or not run.settings.instrument:
        return None
    used = (
        *(key for key in _FORECAST_KEYS if key not in _OF_MAPS),
        "method",
        "lmax",
        "instrument",
        "nside",
        "mask",
        "index_nside",
        "knee",
        "knee_slope",
    )
    unused = run.settings.model_fields_set - {*used, "model", "component", "channel", "stokes"}
    problems = [f"{run.path.name}: `{key}` needs [[channel]] tables." for key in sorted(unused)]
    if run.problems or problems:
        raise LildaskError("\n".join(run.problems + problems))
    return run.given(used) | {"model": run.model}


def _validated(kind: type[Any], table: dict[str, Any], where: str, problems: list[str]) -> Any:
    """The table's sound keys. The others are reported, so that checking can go on."""
    try:
        return kind.model_validate(table)
    except ValidationError as failure:
        faults = {str(error["loc"][0]): error for error in reversed(failure.errors())}
    for key in filter(faults.__contains__, table):
        if faults[key]["type"] == "extra_forbidden":
            problems.append(f"{where}: {unknown('key', key, kind.model_fields)}")
        elif key in ("channel", "component"):
            problems.append(
                f"{where}: Write each {key} as a [[{key}]] table, with double brackets."
            )
        elif key in _FORMS:
            problems.append(f"{where}: `{key}` is {table[key]!r}. Write it like {_FORMS[key]}.")
        else:
            hint = (
                " Put it in quotes, with any unit." if faults[key]["type"] == "string_type" else ""
            )
            problems.append(f"{where}: `{key}` is {table[key]!r}. {faults[key]['msg']}.{hint}")
    return kind.model_validate({key: value for key, value in table.items() if key not in faults})


def _read_model(run: RunFile) -> None:
    components, known = [], len(run.problems)
    for table in run.settings.component:
        try:
            components.append(component_from_table(_with_files(run, table)))
        except LildaskError as error:
            run.problems.append(f"{run.path.name}: {error}")
    try:
        if run.settings.model and run.settings.component:
            raise LildaskError("Give either `model` or [[component]] tables, not both.")
        if run.settings.model:
            run.model = resolve_model(run.settings.model)
        elif components and len(run.problems) == known:
            run.model = Model(components, name=run.path.stem)
    except LildaskError as error:
        run.problems.append(f"{run.path.name}: {error}")


def _with_files(run: RunFile, table: dict[str, Any]) -> dict[str, Any]:
    """Load what a component names by file: a table, a function, or a parameter's map."""
    table = dict(table)
    if isinstance(table.get("table"), str):
        table["table"] = read_law(run.folder.locate(table["table"]))
    if ".py:" in str(table.get("sed")):
        file, _, name = table["sed"].rpartition(":")
        table["sed"] = _load_function(run.folder.locate(file), name)
    for key, value in table.items():
        if isinstance(value, dict) and isinstance(value.get("map"), str):
            of_file = {k: value[k] for k in ("column", "ordering", "unit") if k in value}
            path = run.folder.locate(value["map"])
            run.parameter_maps[str(table.get("name")), key] = of_file | {"file": path}
            table[key] = {k: v for k, v in value.items() if k not in of_file} | {"map": True}
    return table


def _load_function(path: AnyPath, name: str) -> Any:
    if not isinstance(path, Path):
        raise LildaskError(f"Code is not run from a URL. Copy {path} here, and name the copy.")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # the user's own code
        raise LildaskError(f"{path} failed to load: {type(error).__name__}: {error}") from None
    if not callable(getattr(module, name, None)):
        raise LildaskError(f"{path} has no function {name!r}.")
    return getattr(module, name)
