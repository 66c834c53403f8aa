"""The VTK XML rectilinear grid (``.vtr``) that ParaView opens."""

import base64
import zlib
from collections.abc import Mapping
from xml.etree import ElementTree

import numpy as np
from discretize import TensorMesh

from .._basics.archive import PathLike, atomic

_TYPES = {
    "f": ("Float64", "<f8"),
    "i": ("Int32", "<i4"),
    "u": ("Int32", "<i4"),
    "b": ("UInt8", "u1"),
}


def write_vtr(path: PathLike, mesh: TensorMesh, models: Mapping[str, np.ndarray]) -> None:
    """Write named models, one value a cell. ParaView colours by the first."""
    extent = " ".join(f"0 {count}" for count in mesh.shape_cells)
    root = ElementTree.Element(
        "VTKFile",
        type="RectilinearGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    grid = ElementTree.SubElement(root, "RectilinearGrid", WholeExtent=extent)
    piece = ElementTree.SubElement(grid, "Piece", Extent=extent)
    cells = ElementTree.SubElement(piece, "CellData", Scalars=next(iter(models)))
    cells.extend([_data_array(name, values) for name, values in models.items()])
    nodes = {"easting": mesh.nodes_x, "northing": mesh.nodes_y, "elevation": mesh.nodes_z}
    coordinates = ElementTree.SubElement(piece, "Coordinates")
    coordinates.extend([_data_array(name, values) for name, values in nodes.items()])
    ElementTree.indent(root)
    with atomic(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _data_array(name: str, values: np.ndarray) -> ElementTree.Element:
    """Encode `values` as one compressed block, after a header that is encoded on its own."""
    vtk_type, dtype = _TYPES[values.dtype.kind]
    raw = values.astype(dtype).tobytes()
    block = zlib.compress(raw, 1)
    # The number of blocks, the size of each and of the last, and each compressed size.
    header = np.array([1, len(raw), len(raw), len(block)], "<u8").tobytes()
    element = ElementTree.Element("DataArray", type=vtk_type, Name=name, format="binary")
    element.text = (base64.b64encode(header) + base64.b64encode(block)).decode()
    return element
