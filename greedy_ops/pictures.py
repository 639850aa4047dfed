"""Pictures as grey tensors, for the demo and the examples. These functions need the `demo` extra."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from greedy_ops._base.optional import require

__all__ = ["prepare_figure", "read_picture", "sample_picture"]

# The numbers of TIFF's tags, and the values of them that Pillow does not act on.
_PHOTOMETRIC, _WHITE_IS_ZERO = 262, 0
_SAMPLE_FORMAT, _UNSIGNED, _SIGNED = 339, (1,), (2,)


def read_picture(path: Path | str, longest: int | None = None) -> Tensor:
    """The brightness (H, W) that a viewer shows, from 0 to 1: upright, and on white where it is transparent.

    Floats, signed integers and 32-bit integers have no fixed white, so they are stretched over that range.
    A side above `longest` shrinks to it. A bad file raises `ValueError` or `OSError`, with its name.
    """
    pillow = require("PIL.Image", "demo")
    # Given a path, Pillow maps an uncompressed TIFF into memory, and then scrambles one that must be turned.
    with Path(path).open("rb") as file:
        try:
            image = pillow.open(file)
            levels = _brightness(require("PIL.ImageOps", "demo").exif_transpose(image), original=image)
        except pillow.DecompressionBombError as error:
            raise ValueError(f"{path} has more pixels than Pillow opens; scale it down") from error
        except pillow.UnidentifiedImageError as error:
            raise ValueError(f"cannot identify {path} as a picture; save it as PNG or TIFF") from error
        except (OSError, ValueError, SyntaxError, EOFError) as error:
            raise ValueError(f"cannot read the picture {path}: {error}") from error
    return _shrunk(levels, longest)


def sample_picture(name: str, longest: int | None = None) -> Tensor:
    """A photograph that ships with scikit-image, such as "camera", as `read_picture` would give it."""
    image = require("PIL.Image", "demo").fromarray(getattr(require("skimage.data", "demo"), name)())
    return _shrunk(_brightness(image, original=image), longest)


def prepare_figure(path: Path | str, picture: Path | str | None = None) -> None:
    """Makes the folder of `path`, and raises if a figure cannot go there or would replace `picture`."""
    path = Path(path)
    existed = path.exists()
    if existed and picture is not None and path.samefile(picture):
        raise ValueError(f"the figure would overwrite the picture {picture}; choose another name")
    try:
        blank = require("matplotlib.figure", "demo").Figure((1, 1))
        blank.savefig(io.BytesIO(), format=path.suffix[1:] or None)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"cannot write {path}: {error}") from error
    path.parent.mkdir(parents=True, exist_ok=True)
    path.open("ab").close()
    if not existed:
        path.unlink()


def _brightness(image: Any, original: Any) -> np.ndarray:
    """`original` is the image as it was opened: a turned copy has lost the file's format and tags."""
    tags = getattr(original, "tag_v2", {})
    signed = tags.get(_SAMPLE_FORMAT) == _SIGNED
    if not image.mode.startswith(("I", "F")) and not signed:
        colours = image.convert("RGBA")
        opacity = np.asarray(colours.getchannel("A"), np.float32) / 255
        return opacity * (np.asarray(colours.convert("RGB").convert("F")) / 255) + (1 - opacity)
    values = np.asarray(image)
    # Pillow takes all 8-bit samples for unsigned, and all 32-bit integers for signed.
    if image.mode == "L":
        values = values.view(np.int8)
    elif image.mode == "I" and tags and tags.get(_SAMPLE_FORMAT, _UNSIGNED) == _UNSIGNED:
        values = values.view(np.uint32)
    has_16_bits = image.mode.startswith("I;16") or (image.mode == "I" and original.format in ("PNG", "PPM"))
    levels = values / 65535 if has_16_bits else _stretched(values.astype(np.float64))
    if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO:
        levels = 1 - levels
    return np.where(values == image.info.get("transparency", np.nan), 1, levels)


def _stretched(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"the pixel in row {row}, column {column} is {values[row, column]}; give it a value")
    return (values - values.min()) / (np.ptp(values) or 1)


def _shrunk(levels: np.ndarray, longest: int | None) -> Tensor:
    image = require("PIL.Image", "demo").fromarray(levels.astype(np.float32))
    if longest is not None:
        image.thumbnail((longest, longest))
    return torch.from_numpy(np.array(image)).clamp(0, 1)  # Resampling overshoots at sharp edges.
