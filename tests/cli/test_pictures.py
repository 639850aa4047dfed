"""The one reader of pictures, and what the demo and the example say of a bad picture or path."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from greedy_ops.cli import main
from greedy_ops.pictures import read_picture

EXAMPLE = Path(__file__).parents[2] / "examples" / "restore_photograph.py"
GREY = np.random.default_rng(0).permutation(24 * 40).reshape(24, 40).astype("u1")
DEEP = GREY.astype("u2") * 257
UPRIGHT = {
    2: np.fliplr(GREY),
    3: np.rot90(GREY, 2),
    4: np.flipud(GREY),
    5: GREY.T,
    6: np.rot90(GREY, -1),
    7: np.rot90(GREY, 2).T,
    8: np.rot90(GREY),
}


def shows(path, expected):
    np.testing.assert_allclose(255 * read_picture(path).numpy(), expected, atol=1e-3)


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("pixels", [GREY, DEEP, np.dstack([GREY] * 3)], ids=["grey", "deep", "colour"])
def test_a_picture_is_turned_upright(tmp_path, name, pixels):
    for orientation, expected in UPRIGHT.items():
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(pixels).save(tmp_path / name, exif=exif)
        shows(tmp_path / name, expected)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("f4", 0.2, -60), ("f4", 1e-36, 0), ("i1", 1, -128), ("i2", 4, -900), ("i4", 9, -5), ("u4", 2**24, 0)],
)
def test_samples_with_no_fixed_white_are_stretched(tmp_path, dtype, scale, offset):
    tifffile.imwrite(tmp_path / "a.tif", (GREY.astype(float) * scale + offset).astype(dtype))
    shows(tmp_path / "a.tif", GREY)


@pytest.mark.parametrize("pixels", [GREY, DEEP, GREY.astype("f4")], ids=["grey", "deep", "float"])
def test_a_tiff_may_count_from_white(tmp_path, pixels):
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="miniswhite")
    shows(tmp_path / "a.tif", 255 - GREY)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.pgm"])
def test_16_bits_have_a_fixed_white(tmp_path, name):
    Image.fromarray(GREY.astype("u2") // 2 * 257).save(tmp_path / name)
    shows(tmp_path / name, GREY // 2)


def test_what_is_transparent_is_white(tmp_path):
    path = tmp_path / "a.png"
    for channels in (1, 3):
        Image.fromarray(np.dstack([0 * GREY] * channels + [255 - GREY])).save(path)
        shows(path, GREY)
    for image in (Image.fromarray(GREY), Image.fromarray(GREY).convert("P"), Image.fromarray(DEEP)):
        image.save(path, transparency=0)
        shows(path, np.where(GREY == 0, 255, GREY))


@pytest.mark.parametrize(
    ("picture", "figure", "message"),
    [
        ("gap.tif", "b.png", "gap.tif: the pixel in row 3, column 5 is nan"),
        ("cut.png", "b.png", "cut.png: image file is truncated"),
        ("absent.png", "b.png", "absent.png"),
        ("a.png", "b.xyz", "cannot write b.xyz"),
        ("a.png", "a.png", "would overwrite"),
        ("a.png", "a.png/b.png", "a.png"),
        ("a.png", "folder.png", "folder.png"),
    ],
)
def test_a_bad_picture_or_path_is_one_line_before_the_work(
    tmp_path, monkeypatch, capsys, picture, figure, message
):
    monkeypatch.chdir(tmp_path)
    gap = GREY.astype("f4")
    gap[3, 5] = np.nan
    Image.fromarray(gap).save("gap.tif")
    Image.fromarray(GREY).save("a.png")
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:500])
    Path("folder.png").mkdir()

    assert main(["demo", "--image", picture, "-o", figure]) == 1
    monkeypatch.setattr(sys, "argv", ["example", picture, "--output", figure])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed, said = capsys.readouterr()
    assert not printed and [message in line for line in said.splitlines()] == [True, True]
