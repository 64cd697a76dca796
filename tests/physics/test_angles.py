import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import Angle

from lildask import Band, LildaskError, LildaskWarning
from lildask.physics.units import parse_fwhm, parse_width


@pytest.mark.parametrize(
    "given",
    ["90 arcmin", "1.5deg", 1.5 * u.deg, Angle("1d30m"), Angle("0h6m"), 5.4e6 * u.mas],
)
def test_an_angle_is_a_text_or_astropys(given):
    assert parse_width(given) == pytest.approx(90)
    assert Band.at_frequency("a", 90, fwhm=given).fwhm == pytest.approx(90)


@pytest.mark.parametrize("given", [5, 0.02, np.float32(5), np.int64(5)])
def test_a_bare_number_is_refused_with_the_ways_to_write_it(given):
    with pytest.raises(LildaskError, match=r"`width` needs a unit.*arcmin.*deg.*rad"):
        parse_width(given, "width")


@pytest.mark.parametrize("given", [5 * u.K, [1, 2] * u.deg, np.nan * u.deg, "-1 deg", True, None])
def test_what_is_no_width_is_refused(given):
    with pytest.raises(LildaskError):
        parse_width(given)


def test_a_channels_bare_beam_is_arcminutes_and_radians_draw_a_warning():
    assert [parse_fwhm(w) for w in (np.float32(30), 1, 0, "0.3 arcmin")] == [30, 1, 0, 0.3]
    with pytest.warns(LildaskWarning, match="radians"):
        Band.at_frequency("a", 90, fwhm=np.radians(14))
