"""Bodies' surfaces as DXF, for mine planning."""

from collections.abc import Mapping

from .._basics.archive import PathLike, atomic
from .._basics.extras import import_extra
from .surfaces import Surface

_COLOURS = 6  # AutoCAD's first: red, yellow, green, cyan, blue and magenta


def write_dxf(path: PathLike, surfaces: Mapping[int, Surface]) -> None:
    """Write one layer a body, as the 3DFACE triangles of release 12, which every program reads."""
    addons = import_extra("ezdxf.addons", "Writing DXF")
    with atomic(path) as temporary, addons.r12writer(temporary) as drawing:
        for body, surface in surfaces.items():
            style = {"layer": f"body_{body}", "color": (body - 1) % _COLOURS + 1}
            for triangle in surface.vertices[surface.faces].tolist():
                drawing.add_3dface(triangle, **style)
