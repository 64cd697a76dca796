import pytest
from hypothesis import given
from hypothesis import strategies as st

from lildask import LildaskError
from lildask.physics.units import (
    Unit,
    parse_angle,
    parse_brightness,
    parse_frequency,
    parse_noise_unit,
    parse_unit,
)

PREFIXES = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9}
KINDS = {"CMB": "K_CMB", "thermodynamic": "K_CMB", "RJ": "K_RJ", "antenna": "K_RJ"}
POWERS = {
    "{}": 1,
    "{}^2": 2,
    "({})^2": 2,
    "{}**2": 2,
    "{}²": 2,
    "{}2": 2,
    "1/{}^2": -2,
    "({})^-2": -2,
}


@given(
    st.sampled_from(list(PREFIXES)),
    st.sampled_from(["", "_", " ", ", ", ",", "-"]),
    st.sampled_from(list(KINDS)),
    st.sampled_from(list(POWERS)),
    st.sampled_from([str, str.lower, str.upper]),
)
def test_any_spelling_of_a_temperature(prefix, joint, kind, power, case):
    text, expected = case(f"{prefix}K{joint}{kind}"), Unit(KINDS[kind], PREFIXES[prefix])
    assert parse_unit(f" {text} ") == expected
    assert parse_noise_unit(power.format(text)) == (expected, POWERS[power])


@pytest.mark.parametrize(
    ("text", "scale", "power"),
    [
        ("MJy/sr", 1, 1),
        ("MJY/SR", 1, 1),
        ("mjy / sr", 1, 1),
        ("MJy sr-1", 1, 1),
        ("MJy.sr**-1", 1, 1),
        ("mJy/sr", 1e-9, 1),
        ("kJy/sr", 1e-3, 1),
        ("Jy/sr", 1e-6, 1),
        ("(Mjy/sr)^2", 1, 2),
        ("MJy^2/sr^2", 1, 2),
        ("MJy2 sr-2", 1, 2),
    ],
)
def test_spellings_of_intensity(text, scale, power):
    unit, found = parse_noise_unit(text)
    assert (unit.kind, unit.scale, found) == ("MJy/sr", pytest.approx(scale), power)


@given(st.text(max_size=12))
def test_any_text_is_a_unit_or_a_clear_error(text):
    for parse in (parse_unit, parse_noise_unit, parse_brightness, parse_angle, parse_frequency):
        try:
            assert parse(text) is not None
        except LildaskError as error:
            assert "unit" in str(error)


@pytest.mark.parametrize("text", ["K_CMB^2", "Jy/beam", "K km/s", "counts", "MJy", "MJy/sr^2x", ""])
def test_what_is_not_a_brightness_is_refused(text):
    with pytest.raises(LildaskError, match="Unknown unit"):
        parse_unit(text)


def test_quantities():
    assert parse_angle("5arcmin") == parse_angle("5′") == pytest.approx(parse_angle('300"')) == 5
    assert parse_angle("1 DEG") == 60
    assert parse_frequency("1 cm⁻¹") == pytest.approx(29.9792458)
    assert parse_brightness("−6.5e0 uK") == (-6.5, Unit("K_CMB", 1e-6))
    for bad in ("1,5 uK", "6", "nan uK"):
        with pytest.raises(LildaskError, match="not a number with a unit"):
            parse_brightness(bad)
