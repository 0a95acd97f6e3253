"""For rows that are the pixels of an image: a map of each archetype's share."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike
from PIL import Image

from aa_cvx._util.checks import Floats, Indices, as_count
from aa_cvx._util.errors import InputError
from aa_cvx.plots.blocks import Gallery, Picture, data_uri

# A pixel takes at most a byte, so this bounds the size of all the maps together.
_MOST_PIXELS, _LONGEST_SIDE = 800_000, 600
_SHADES = colormaps["viridis"](np.linspace(0, 1, 101), bytes=True)[:, :3]


def archetype_maps(
    mixes: Floats,
    present: Indices,
    names: Sequence[str],
    image_shape: tuple[int, int],
    pixels: ArrayLike | None,
) -> Gallery:
    """Colour the present rows' pixels by their coefficients. Large images are averaged down."""
    if np.shape(image_shape) != (2,):
        raise InputError(f"image_shape must be (height, width), but is {image_shape!r}.")
    height, width = (as_count(side, "Each side of image_shape") for side in image_shape)
    y, x = np.divmod(_positions(pixels, len(mixes), height * width)[present], width)
    step = math.ceil(max(height, width) / _LONGEST_SIDE)
    while math.ceil(height / step) * math.ceil(width / step) > max(_MOST_PIXELS / len(names), 1):
        step += 1
    shape = math.ceil(height / step), math.ceil(width / step)
    cells = y // step * shape[1] + x // step
    counts = np.bincount(cells, minlength=math.prod(shape))
    maps = []
    for column, name in zip(mixes.T, names, strict=True):
        shares = np.bincount(cells, column[present], len(counts)) / np.maximum(counts, 1)
        percents = np.where(counts > 0, np.rint(100 * shares.clip(0, 1)), len(_SHADES))
        maps.append(Picture(_png(percents.reshape(shape)), name))
    caption = f"Each archetype's share of each pixel, in the image of {height:,} × {width:,}."
    if step > 1:
        caption += f" A dot of a map is the mean of {step} × {step} pixels."
    if not counts.all():
        caption += " Pixels that were not fitted are blank."
    return Gallery(maps, [to_hex(shade / 255) for shade in _SHADES[::10]], caption)


def _positions(pixels: ArrayLike | None, n_rows: int, n_pixels: int) -> Indices:
    if pixels is None:
        if n_rows != n_pixels:
            raise InputError(
                f"image_shape has {n_pixels:,} pixels, but X has {n_rows:,} rows. If some pixels "
                "were left out, give each row's position as pixels."
            )
        return np.arange(n_rows)
    positions = np.asarray(pixels)
    is_list = positions.shape == (n_rows,) and positions.dtype.kind in "iu"
    if not is_list or positions.min() < 0 or positions.max() >= n_pixels:
        raise InputError(
            f"pixels must give each of the {n_rows:,} rows a whole number from 0 to "
            f"{n_pixels - 1:,}: its row in the image times the width, plus its column."
        )
    return positions.astype(np.intp)


def _png(percents: Floats) -> str:
    """Draw whole percentages. The value after the last shade is transparent."""
    image, file = Image.fromarray(percents.astype(np.uint8)), io.BytesIO()
    image.putpalette(_SHADES.tobytes() + b"\xff\xff\xff")
    image.save(file, "png", transparency=len(_SHADES))
    return data_uri("image/png", file.getvalue())
