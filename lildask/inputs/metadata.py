"""What headers, column names and users say of a map. A column's name is believed."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.formats.fits import bare
from lildask.inputs.readers import NAMELESS, Field, Layer, Source
from lildask.physics.units import Unit, parse_noise_unit

_FRAMES = {
    "galactic": ("g", "gal", "galactic"),
    "ecliptic": ("e", "ecl", "ecliptic"),
    "equatorial": ("c", "q", "cel", "celestial", "equ", "equatorial", "icrs", "fk5", "j2000"),
    "unknown": ("", "unknown", "none"),
}
_CONVENTIONS = {"iau": "IAU", "cosmo": "COSMO", "healpix": "COSMO", "cmb": "COSMO"}
Choice = str | int | Sequence[str | int] | None
_ONE, _PAIR = "(?P<of>[itqu])?", "(?P<pair>ii|tt|iq|iu|qq|qu|uu)"
_WORDS = {
    "variance": "var|variance",
    "sigma": "sigma|rms|s?error|err|std|stddev|uncertainty",
    "inverse variance": "i(?:nv|nverse)?(?:var|variance|noise)|ninv|invn|precision",
    "weights": "weights?|wgt",
}
# In order: the first that fits a whole name says what it is.
_NAMES = [
    ("sky", "(?:stokes)?(?P<of>[itqu])(?:stokes|map|pol|polari[sz]ation)?"),
    ("sky", "(?P<of>t)emperature|intensity|signal|map"),
    ("hits", "n?hits?(?:map|counts?)?|nobs|counts?"),
    ("matrix", _PAIR),
    *(("variance", form) for form in (f"{_PAIR}cov", f"cov{_PAIR}")),
    *(("inverse variance", form) for form in (f"{_PAIR}i(?:nv)?(?:cov)?", f"i(?:nv)?cov{_PAIR}")),
    *((kind, f"(?:noise)?(?:{words}){_ONE}") for kind, words in _WORDS.items()),
    *((kind, f"{_ONE}(?:stokes|noise)?(?:{words})") for kind, words in _WORDS.items()),
    ("mask", r".*mask(?!ed).*|gal\d{3}|apod.*"),
    ("flags", "flags?|bad(?:pix|pixels?)?|masked|excluded?"),  # their 1 does not mean keep
    ("labels", "labels?|patch(?:es)?|regions?|clusters?"),
    ("sigma", "(?![qu]|.*inv).+(?:sigma|rms)"),
    ("variance", "(?![qu]|.*inv).+variance"),
]
#: The power of a brightness that each kind of noise map holds.
POWERS = {"variance": 2, "sigma": 1, "inverse variance": -2, "weights": -2}
_NOISE_KINDS = ("variance", "matrix", "sigma", "inverse variance")
_MATRIX = ("II", "IQ", "IU", "QQ", "QU", "UU")
Role = Literal["channel", "map", "noise", "hits", "mask", "labels", "parameter"]


def parse_ordering(text: str) -> str:
    """``"ring"`` or ``"nested"``."""
    word = bare(str(text))
    if word in ("ring", "rings", "ringed", "r"):
        return "ring"
    if word in ("nested", "nest", "n"):
        return "nested"
    raise LildaskError(f'Unknown ordering {text!r}. Set `ordering` to "ring" or "nested".')


def parse_frame(text: str) -> str:
    for frame, spellings in _FRAMES.items():
        if bare(str(text)) in spellings:
            return frame
    raise LildaskError(
        f'Unknown coordinate frame {text!r}. Set `frame` to "galactic", "ecliptic" or "equatorial".'
    )


def parse_polcconv(text: str) -> str:
    words = re.findall("[a-z]+", str(text).lower())
    found = {_CONVENTIONS[word] for word in words if word in _CONVENTIONS}
    if len(found) != 1 or {"not", "non"} & set(words):
        raise LildaskError(
            f"Its polarization convention (POLCCONV), {text!r}, is not clear. Set `polcconv` to "
            '"COSMO" or "IAU".'
        )
    return found.pop()


def parse_stokes(text: str | None) -> bool:
    """Whether `text` asks for polarization."""
    word = bare(str(text or "I"))
    if word not in ("i", "t", "qu"):
        raise LildaskError(
            f'`stokes` must be "I" or "QU", not {text!r}. They are fitted separately.'
        )
    return word == "qu"


@dataclass(frozen=True)
class Meaning:
    """What a name says: a kind of map, and of which Stokes parameter, or pair of them."""

    kind: str | None = None
    stokes: str | None = None


def meaning_of(field: Field) -> Meaning:
    name = bare(field.name or "")
    for kind, pattern in _NAMES:
        if match := re.fullmatch(pattern, name):
            letters = next(filter(None, match.groupdict().values()), "").upper().replace("T", "I")
            if kind == "sky":
                return Meaning(kind, letters or "I")
            return Meaning(kind, letters * 2 if len(letters) == 1 else letters or None)
    return Meaning()


def of_kind(source: Source, kind: str, stokes: str | None = None) -> list[Field]:
    meanings = ((field, meaning_of(field)) for field in source.fields)
    return [
        f for f, meaning in meanings if meaning.kind == kind and stokes in (None, meaning.stokes)
    ]


def holds_only_q_and_u(source: Source) -> bool:
    has = [bool(of_kind(source, "sky", stokes)) for stokes in "IQU"]
    return has == [False, True, True]


def chosen(source: Source, column: str | int) -> Field:
    """By name or, failing that, by position from 0."""
    named = [field for field in source.fields if bare(field.name or "") == bare(str(column))]
    if isinstance(column, str) and len(named) > 1:
        raise LildaskError(f"It has {len(named)} columns named {column}. Give a position from 0.")
    if isinstance(column, str) and named:
        return named[0]
    if not re.fullmatch(r"\s*-?\d+\s*", str(column)):
        raise unknown("column", column, (str(field.name) for field in source.fields))
    if not 0 <= int(column) < len(source.fields):
        raise LildaskError(f"`column` counts from 0, and it has {len(source.fields)}.")
    return source.fields[int(column)]


def sky_fields(
    source: Source, stokes: str, column: Choice, *, name: str, is_channel: bool
) -> dict[str, Field]:
    """The map of each Stokes parameter. A channel must be a sky, and another map need not."""
    if column is not None:
        columns = _listed(column)
        if len(columns) != len(stokes):
            raise LildaskError(
                '`column` names one column for intensity, and two for stokes = "QU", like '
                'column = ["Q", "U"].'
            )
        fields = {s: chosen(source, given) for s, given in zip(stokes, columns, strict=True)}
        if is_channel or stokes != "I":
            for (s, field), given in zip(fields.items(), columns, strict=True):
                _doubt_position(source, field, given, ("sky",), s)
        return fields
    if stokes == "QU":
        found = [of_kind(source, "sky", s) for s in stokes]
        if list(map(len, found)) != [1, 1]:
            raise LildaskError(
                'It has no columns known to be Q and U. Name them, like column = ["Q", "U"], or '
                "give a list of two files" + (", or leave the channel out." if is_channel else ".")
            )
        return {"Q": found[0][0], "U": found[1][0]}
    if stokes != "I":
        return {stokes: _lone_polarization(source, stokes)}
    if not is_channel and (own := [f for f in source.fields if bare(f.name or "") == bare(name)]):
        return {"I": own[0]}
    if not is_channel and len(source.fields) == 1:
        return {"I": source.fields[0]}
    hint = ' For Q and U, set stokes = "QU".' if holds_only_q_and_u(source) else ""
    skies = [field for field in _skies(source) if not is_squared(field)] or _skies(source)
    return {"I": _sole(source, "an intensity map", skies, hint=hint)}


def _lone_polarization(source: Source, stokes: str) -> Field:
    """Q or U, from a file that may hold nothing else."""
    unnamed = [f for f in source.fields if f.name in NAMELESS or meaning_of(f).kind is None]
    is_alone = not (of_kind(source, "sky", "Q") or of_kind(source, "sky", "U"))
    found = of_kind(source, "sky", stokes) or (unnamed if is_alone else [])
    return _sole(source, f"Stokes {stokes}", found, hint=" Of two files, Q's comes first.")


def plain_field(source: Source, kind: str, column: Choice, key: str = "column") -> Field:
    """The mask, hits or labels. healpy names any lone column as a sky, so that says nothing."""
    if column is not None:
        if len(_listed(column)) > 1:
            raise LildaskError(f"`{key}` must name one column.")
        return chosen(source, _listed(column)[0])
    found = of_kind(source, kind) or (of_kind(source, "weights") if kind != "labels" else [])
    if not found and (len(source.fields) == 1 or source.table):
        found = _skies(source)
    return _sole(source, f"the {kind}", found, key)


def named_noise(
    source: Source, stokes: str, kinds: Sequence[str] = _NOISE_KINDS
) -> dict[str, Field]:
    """By pair of Stokes parameters, the columns of the first kind that has all that are needed."""
    is_lone = len(stokes) == 1 and len(of_kind(source, "sky")) <= 1
    for kind in kinds:
        found = {pair: fields[0] for pair in _MATRIX if (fields := of_kind(source, kind, pair))}
        # A name without a Stokes parameter in it is the intensity's, where there is one.
        general = [f for f in of_kind(source, kind) if meaning_of(f).stokes is None]
        if len(general) == 1 and (stokes == "I" or holds_only_q_and_u(source) or is_lone):
            found = {s * 2: general[0] for s in stokes} | found
        if all(s * 2 in found for s in stokes):
            return found
    return {}


def noise_fields(source: Source, stokes: str, column: Choice) -> dict[str, Field]:
    """By pair of Stokes parameters: the diagonal that is needed, and what else is known."""
    named = named_noise(source, stokes)
    if column is not None:
        columns = (
            list(column) if isinstance(column, list | tuple) else _listed(column) * len(stokes)
        )
        if len(columns) != len(stokes):
            raise LildaskError(f"`noise_column` must name {len(stokes)} for Stokes {stokes}.")
        found = {s * 2: chosen(source, given) for s, given in zip(stokes, columns, strict=True)}
        for (pair, field), given in zip(found.items(), columns, strict=True):
            _doubt_position(source, field, given, (*POWERS, "matrix"), pair)
        return named if found.items() <= named.items() else found
    if named:
        return named
    # healpy names the columns of any file as skies.
    skies = {s * 2: fields[0] for s in stokes if (fields := of_kind(source, "sky", s))}
    if len(skies) == len(stokes):
        return skies
    if len(source.fields) == len(of_kind(source, "hits")):
        raise LildaskError("It holds hits. Set `hits_file` and `sigma0`.")
    general = [
        field
        for field in source.fields
        if (meaning := meaning_of(field)).kind in (None, *POWERS) and meaning.stokes is None
    ]
    if len(source.fields) == 1:
        general = general or of_kind(source, "sky", "I")
    field = _sole(source, f"the noise of Stokes {stokes}", general, "noise_column")
    return {s * 2: field for s in stokes}


def _skies(source: Source) -> list[Field]:
    """Those named as the intensity, or else those whose names say nothing."""
    return of_kind(source, "sky", "I") or [f for f in source.fields if meaning_of(f).kind is None]


def is_squared(field: Field) -> bool:
    """Whether its unit is that of a variance, or of its inverse."""
    try:
        return bool(field.unit) and parse_noise_unit(str(field.unit))[1] != 1
    except LildaskError:
        return False


def _listed(column: Choice) -> list[str | int]:
    return [column] if isinstance(column, str) or not isinstance(column, Sequence) else list(column)  # type: ignore[list-item]


def _sole(
    source: Source, what: str, found: list[Field], key: str = "column", hint: str = ""
) -> Field:
    if len(found) == 1:
        return found[0]
    if source.table is None:
        raise LildaskError(f"It holds {len(source.fields)} maps. Give {what} alone.{hint}")
    names = ", ".join(str(field.name) for field in source.fields)
    doubt = "It is not clear which column is" if found else "None of its columns is named as"
    raise LildaskError(f"{doubt} {what}. Set `{key}` to one of: {names}.{hint}")


def _doubt_position(
    source: Source, field: Field, given: str | int, kinds: Sequence[str], stokes: str
) -> None:
    meaning = meaning_of(field)
    if bare(str(given)) == bare(field.name or "") or meaning.kind is None:
        return
    # healpy names any two columns Q and U, and any three T, Q and U.
    is_healpys = re.fullmatch("TEMPERATURE|[QU]_POLARISATION", field.name or "")
    if not is_healpys and (meaning.kind not in kinds or meaning.stokes not in (None, stokes)):
        warnings.warn(
            f"{source.label}: Its column {given} is named {field.name}, which is not what is asked "
            "for. Positions count from 0. If it is the right column, give it by name.",
            LildaskWarning,
            stacklevel=2,
        )


@dataclass(frozen=True)
class Said:
    """What the user said of a source.

    Attributes
    ----------
    corrects
        The keys that replace what the source states. The others fill gaps.
    is_shared
        It was said of several sources at once, so one that states otherwise is no surprise.
    power
        Of the brightness that a noise map was given as: 1 for σ, 2 or −2.
    has_its_unit
        A map of noise that states no unit is in that of the channel beside it.
    beside
        The channel that a map of noise or hits belongs to, whose settings reach it too.
    """

    column: Choice = None
    unit: str | None = None
    ordering: str | None = None
    frame: str | None = None
    polcconv: str | None = None
    missing: float | None = None
    fwhm: Any = None
    beam: Any = None
    corrects: tuple[str, ...] = ()
    is_shared: bool = False
    power: int | None = None
    has_its_unit: bool = False
    beside: "Entry | None" = None
    storage_options: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Entry:
    """A source that was let in. Its maps are NESTED and COSMO, and without their unit's prefix.

    `layers` and `units` go by Stokes parameter, or for noise by pair. A unit is K_CMB, K_RJ or
    MJy/sr for a brightness or its noise, and else the source's own text.
    """

    source: Source
    role: Role
    said: Said
    settled: Mapping[str, str]  # the ordering, the frame and polcconv
    fields: Mapping[str, Field]
    layers: Mapping[str, Layer] = dataclasses.field(default_factory=dict)
    units: Mapping[str, Unit | str | None] = dataclasses.field(default_factory=dict)
    power: int = 1

    @property
    def frame(self) -> str:
        return self.settled["frame"]

    @property
    def first(self) -> Layer:
        return next(iter(self.layers.values()))


class Problems(LildaskError):
    """All that is wrong with one source."""

    def __init__(self, *problems: str) -> None:
        super().__init__(" ".join(problems))
        self.problems = problems


@contextmanager
def collecting(problems: list[str], where: str) -> Iterator[None]:
    """Note a problem and go on, so that the user hears of them all at once."""
    try:
        yield
    except LildaskError as error:
        for text in error.problems if isinstance(error, Problems) else [str(error)]:
            message = text if not where or text.startswith(f"{where}: ") else f"{where}: {text}"
            if message not in problems:
                problems.append(message)


def parsed(parse: Callable[[str], Any], text: str | None) -> Any:
    """None for a text that is absent or cannot be understood."""
    try:
        return parse(text) if text else None
    except LildaskError:
        return None


def warn(source: Source, text: str) -> None:
    warnings.warn(f"{source.label}: {text}", LildaskWarning, stacklevel=2)
