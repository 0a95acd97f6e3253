import io
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from aa_cvx.plots.style import colors, literal

# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
VISION = {
    "typical": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def smallest_cielab_distance(palette, vision):
    linear = ((to_rgba_array(palette)[:, :3] + 0.055) / 1.055) ** 2.4
    seen = np.clip(linear @ np.transpose(VISION[vision]), 0, 1)
    x, y, z = np.cbrt(seen @ TO_XYZ.T / TO_XYZ.sum(axis=1)).T
    return pdist(np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])).min()


@pytest.mark.parametrize("vision", VISION)
def test_twelve_colours_stay_apart(vision):
    assert smallest_cielab_distance(colors(12), vision) > 15


def test_that_measure_rejects_red_beside_green():
    assert smallest_cielab_distance(["tab:red", "tab:green"], "deuteranopia") < 15


@given(st.text("$\\^_{}%<&a", min_size=1, max_size=8), st.booleans())
@example("$a^$", True)
@example(r"\$5 $6", True)
def test_text_is_drawn_as_written(text, parse_math):
    svg, figure = io.BytesIO(), Figure()
    with mpl.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        figure.text(0, 0, literal(text))
        figure.savefig(svg, format="svg")
    (drawn,) = ElementTree.fromstring(svg.getvalue()).iterfind(".//{*}text")
    assert drawn.text.lstrip("\u200b") == text


def test_long_text_keeps_both_ends_on_one_line():
    assert literal("first\n\x00" + "x" * 99 + "end", 13) == "first xx…xend"
