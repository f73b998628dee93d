import numpy as np
import pytest
from astropy import wcs
from astropy.io import fits

from jaxsapg.io import ReadWarning, read_image, write_image

SKY = np.random.default_rng(0).integers(1, 999, (6, 8)).astype(np.int16)
BAD = SKY > 800


def write(path, header=None, **extensions):
    units = [fits.ImageHDU(data, name=name) for name, data in extensions.items()]
    fits.HDUList([fits.PrimaryHDU(header=header), *units]).writeto(path)
    return path


@pytest.mark.parametrize(
    ("name", "unit"),
    [("a.fits", fits.ImageHDU), ("a.fits.gz", fits.ImageHDU), ("a.fz", fits.CompImageHDU)],
)
def test_the_science_extension_keeps_its_place_on_the_sky(name, unit, tmp_path):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.1, "BUNIT": "electron"}
    cards |= {"CD1_1": -3e-5, "CD1_2": 4e-5, "CD2_1": 4e-5, "CD2_2": 3e-5}
    first, weights = fits.PrimaryHDU(header=fits.Header({"FILTER": "r"})), unit(SKY, name="WHT")
    science = unit(SKY.astype(np.uint16), fits.Header(cards), name="SCI")
    fits.HDUList([first, weights, science]).writeto(tmp_path / name, checksum=True)
    image = read_image(tmp_path / name)
    np.testing.assert_array_equal(image.values, SKY)
    assert image.spacing == pytest.approx((0.18, 0.18)) and image.scales["X"].unit == "arcsec"

    write_image(tmp_path / "b.fits", SKY / 4, like=image)
    with fits.open(tmp_path / "b.fits") as units:
        units.verify("exception")
        np.testing.assert_array_equal(units[0].data, SKY / 4)
        assert (units[0].header["FILTER"], units[0].header["BUNIT"]) == ("r", "electron")
        assert wcs.WCS(units[0].header).wcs.compare(wcs.WCS(cards | {"NAXIS": 2}).wcs, 1)


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VAR", 2), ("IVAR", -2)])
def test_errors_and_flags_become_the_noise_map_and_the_mask(name, power, tmp_path):
    sigma, data = np.sqrt(SKY / 3), np.where(SKY < 100, np.nan, SKY)
    image = read_image(write(tmp_path / "a.fits", SCI=data, DQ=BAD * 4, **{name: sigma**power}))
    np.testing.assert_allclose(image.sigma, sigma)
    np.testing.assert_array_equal(image.opaque, ~BAD & (SKY >= 100))


def test_flags_that_only_inform_or_mean_the_opposite_mask_nothing(tmp_path):
    webb = write(tmp_path / "a.fits", fits.Header({"TELESCOP": "JWST"}), SCI=SKY, DQ=4 + BAD)
    np.testing.assert_array_equal(read_image(webb).opaque, ~BAD)
    with pytest.warns(ReadWarning, match="--mask FILE:MASK"):
        image = read_image(write(tmp_path / "b.fits", SCI=SKY, MASK=1 * ~BAD, ERR=0 * SKY))
    assert image.opaque is None and image.sigma is None


def test_another_extension_is_chosen_by_name_version_or_number(tmp_path):
    chips = [fits.ImageHDU(SKY * n, name=name, ver=n) for n in (1, 2) for name in ("SCI", "ERR")]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(path := tmp_path / "a.fits")
    with pytest.warns(ReadWarning, match="FILE:SCI,2"):
        np.testing.assert_array_equal(read_image(path).values, SKY)
    for name in ("sci,2", "3"):
        image = read_image(f"{path}:{name}")
        np.testing.assert_array_equal([image.values, image.sigma], [2 * SKY] * 2)
    with pytest.raises(ValueError, match="choose from SCI,1"):
        read_image(f"{path}:PSF")


@pytest.mark.parametrize(("blank", "zero"), [(-32768, 0), (0, 0), (-32768, 32768)])
def test_blank_pixels_are_no_data(blank, zero, tmp_path):
    unit = fits.PrimaryHDU(np.where(BAD, np.int16(blank), SKY))
    unit.header.update(BLANK=blank, BZERO=zero)
    unit.writeto(tmp_path / "a.fits")
    image = read_image(tmp_path / "a.fits")
    np.testing.assert_array_equal(image.opaque, ~BAD)
    np.testing.assert_array_equal(image.values[~BAD], SKY[~BAD].astype(int) + zero)


@pytest.mark.parametrize("card", [b"NOTE    = 'a\tb'", b"NOTE    = 1.2.3", b"no te   = 'caf\xe9'"])
def test_a_card_that_breaks_the_standard_is_mended_on_the_way_out(card, tmp_path):
    path = write(tmp_path / "a.fits", fits.Header({"NOTE": "x", "FILTER": "r"}), SCI=SKY)
    content = path.read_bytes()
    at = content.index(b"NOTE")
    path.write_bytes(content[:at] + card.ljust(80) + content[at + 80 :])
    write_image(tmp_path / "b.fits", SKY, like=read_image(path))
    with fits.open(tmp_path / "b.fits") as units:
        units.verify("exception")
        assert units[0].header["FILTER"] == "r"


def test_tables_of_distortion_go_with_the_header_that_names_them(tmp_path):
    sky = wcs.WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 1e-4, "CDELT2": 1e-4})
    table = wcs.DistortionLookupTable(SKY.astype("f4") / 999, (1, 1), (1, 1), (1, 1))
    sky.cpdis1 = sky.cpdis2 = table
    (units := sky.to_fits())[0].data = SKY
    units.writeto(tmp_path / "a.fits")
    write_image(tmp_path / "b.fits", SKY, like=read_image(tmp_path / "a.fits"))
    with fits.open(tmp_path / "b.fits") as new:
        places = wcs.WCS(new[0].header, new).all_pix2world([[2, 3]], 0)
    np.testing.assert_allclose(places, sky.all_pix2world([[2, 3]], 0))
