"""What the district keeps of a finished tile, and its stored format."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..._basics.archive import read_archive, write_archive
from ..._results.result import Result

FORMAT_VERSION = 1


@dataclass(kw_only=True, eq=False)
class Record:
    """A tile's bodies and its fit, without its mesh or its data."""

    #: A fingerprint of the whole district's data and options.
    inputs: str
    bodies: pd.DataFrame
    #: For each body, the (n, 4) centres of its cells and each one's share of its volume.
    cells: list[np.ndarray]
    cell_size: float
    #: The stations' usual elevation.
    height: float
    explained: float
    warnings: list[str]

    def save(self, path: Path) -> None:
        """Write the record, whole or not at all."""
        header = {name: value for name, value in vars(self).items() if name != "cells"}
        arrays = {f"body{number}": cells for number, cells in enumerate(self.cells)}
        header["bodies"] = self.bodies.to_dict("list")
        write_archive(path, "tile", FORMAT_VERSION, {"record": header}, arrays, compress=True)


def record_of(result: Result, inputs: str) -> Record:
    """Return the record of a tile's result."""
    mesh, cells = result.mesh, []
    centres = mesh.cell_centers_x, mesh.cell_centers_y, mesh.cell_centers_z
    for body in result.bodies.itertuples():
        own = np.flatnonzero((result.body_labels == body.body) & (result.susceptibility > 0))
        index, filled = np.unravel_index(own, mesh.shape_cells, "F"), result.susceptibility[own]
        points = [along[i] for along, i in zip(centres, index, strict=True)]
        centroid = np.array([[body.easting, body.northing, body.elevation, 1]])
        cells.append(np.column_stack([*points, filled / filled.sum()]) if len(own) else centroid)
    return Record(
        inputs=inputs,
        bodies=result.bodies,
        cells=cells,
        cell_size=float(mesh.h[0].min()),
        height=float(np.median(result.locations[:, 2])),
        explained=result.explained,
        warnings=result.warnings,
    )


def is_whole(path: Path) -> bool:
    """Return whether a tile's page runs to its end, or its arrays match their checksums."""
    try:
        if path.suffix == ".html":
            return path.read_bytes().rstrip().endswith(b"</html>")
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist() and archive.testzip() is None
    except (PermissionError, MemoryError):
        raise
    except Exception:  # zipfile and zlib raise a dozen kinds between them
        return False


def load_record(path: Path) -> Record:
    """Read what `Record.save` wrote."""
    header, arrays = read_archive(path, "tile", FORMAT_VERSION)
    parts = header["record"] | {"bodies": pd.DataFrame(header["record"]["bodies"])}
    return Record(**parts, cells=[arrays[f"body{number}"] for number in range(len(arrays))])
