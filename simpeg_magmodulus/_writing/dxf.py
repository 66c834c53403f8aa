"""Bodies' surfaces and planned holes as DXF, for mine planning."""

import math
from collections.abc import Mapping

import pandas as pd

from .._basics.archive import PathLike, atomic
from .._basics.extras import import_extra
from .._results.drilling import named_ends
from .surfaces import Surface

_COLOURS = 6  # AutoCAD's first: red, yellow, green, cyan, blue and magenta


def write_dxf(path: PathLike, surfaces: Mapping[int, Surface], holes: pd.DataFrame) -> None:
    """Write a layer for each body and one of holes, in release 12, which every program reads."""
    addons = import_extra("ezdxf.addons", "Writing DXF")
    with atomic(path) as temporary, addons.r12writer(temporary) as drawing:
        for body, surface in surfaces.items():
            style = {"layer": f"body_{body}", "color": (body - 1) % _COLOURS + 1}
            for triangle in surface.vertices[surface.faces].tolist():
                drawing.add_3dface(triangle, **style)
        for name, (collar, end) in named_ends(holes):
            drawing.add_line(collar, end, layer="holes")
            label = "".join(letter if letter.isprintable() else " " for letter in name)
            drawing.add_text(label, collar, height=math.dist(collar, end) / 20, layer="holes")
