"""The geoh5 workspace that Geoscience ANALYST opens.

It is written with h5py, to the format's open specification, because geoh5py for Python 3.11 needs
NumPy 1. Every entity is an HDF5 group named by a UUID, with a link to its type, and is linked to
from its parent.
"""

import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from discretize import TensorMesh

from .._basics.archive import PathLike, atomic
from .._basics.extras import import_extra
from .._results.drilling import ODDS, named_ends
from .surfaces import Surface, on_grid

_TYPES = {
    "Workspace": "{dd99b610-be92-48c0-873c-5b5946ea2840}",
    "Points": "{202c5db1-a56d-4004-9cad-baafd8899406}",
    "Curve": "{6a057fdc-b355-11e3-95be-fd84a7ffcb88}",
    "Surface": "{f26feba3-aded-494b-b9e9-b2bbcbe298e1}",
    "Block model": "{b020a277-90e2-4cd7-84d6-612ee3f25051}",
}
_POINT = np.dtype([("x", "<f8"), ("y", "<f8"), ("z", "<f8")])
_NO_DATA = 1.17549435e-38
_YES, _NO = np.int8(1), np.int8(0)


def write_geoh5(
    path: PathLike,
    mesh: TensorMesh,
    models: Mapping[str, np.ndarray],
    surfaces: Mapping[int, Surface],
    data: pd.DataFrame,
    holes: pd.DataFrame,
) -> None:
    """Write a block model, a surface for each body, points for each component, and holes."""
    h5py = import_extra("h5py", "Writing geoh5")
    with atomic(path) as temporary, h5py.File(temporary, "w") as file:
        workspace = _Workspace(file.create_group("GEOSCIENCE"))
        blocks = workspace.add_object("Block model", "model")
        blocks.attrs.update(Origin=np.array(tuple(mesh.origin), _POINT), Rotation=0.0, Visible=_NO)
        for axis, widths in zip("UVZ", mesh.h, strict=True):
            blocks[f"{axis} cell delimiters"] = np.append(0.0, np.cumsum(widths))
        for name, values in models.items():  # upward fastest, then east, then north
            workspace.add_data(
                blocks, name, on_grid(mesh, values).transpose(1, 0, 2).ravel(), "Cell"
            )
        for body, surface in surfaces.items():
            triangles = workspace.add_object("Surface", f"body_{body}", surface.vertices)
            triangles["Cells"] = surface.faces.astype("<i4")
        for k, (name, ends) in enumerate(named_ends(holes)):
            curve = workspace.add_object("Curve", name, np.array(ends))
            curve["Cells"] = np.array([[0, 1]], "<i4")
            for odds in ODDS:
                workspace.add_data(curve, odds, holes[odds].to_numpy(float)[[k]], "Cell")
        axes = ["easting", "northing", "elevation"]
        for component, rows in data.groupby("component", sort=False):
            points = workspace.add_object("Points", f"data_{component}", rows[axes].to_numpy())
            for name in rows.columns.drop([*axes, "component"]):
                workspace.add_data(points, name, rows[name].to_numpy(), "Vertex")


class _Workspace:
    def __init__(self, project: Any) -> None:
        self.project = project
        project.attrs.update({"Version": 2.1, "Distance unit": "meter", "GA Version": "1"})
        project.attrs["Contributors"] = ["simpeg_magmodulus"]
        for name in "Data", "Groups", "Objects":
            project.create_group(name)
            project.create_group(f"Types/{name.removesuffix('s')} types")
        self.root = project["Root"] = self._entity("Groups", "Workspace", "Workspace")
        self.root.attrs.update({"Allow delete": _NO, "Allow move": _NO, "Allow rename": _NO})
        self.root["Type"].attrs.update({"Allow delete contents": _YES, "Allow move contents": _YES})
        for name in "Data", "Groups", "Objects":
            self.root.create_group(name)

    def add_object(self, kind: str, name: str, vertices: np.ndarray | None = None) -> Any:
        entity = self._entity("Objects", kind, name)
        entity.attrs["Last focus"] = "None"
        entity.create_group("Data")
        if vertices is not None:
            entity["Vertices"] = np.ascontiguousarray(vertices, "<f8").view(_POINT).ravel()
        self.root["Objects"][entity.attrs["ID"]] = entity
        return entity

    def add_data(self, parent: Any, name: str, values: np.ndarray, association: str) -> None:
        floating = values.dtype.kind == "f"
        entity = self._entity("Data", name, name)
        first = np.int8(len(parent["Data"]) == 0)
        entity.attrs.update(Association=association, Modifiable=_YES, Visible=first)
        entity["Type"].attrs.update(
            {
                "Primitive type": "Float" if floating else "Integer",
                "Mapping": "linear",
                "Hidden": _NO,
                "Transparent no data": _YES,
            }
        )
        stored = np.where(np.isnan(values), _NO_DATA, values) if floating else values.astype("<i4")
        entity.create_dataset("Data", data=stored, compression="gzip", compression_opts=1)
        parent["Data"][entity.attrs["ID"]] = entity

    def _entity(self, family: str, kind: str, name: str) -> Any:
        own, of_type = f"{{{uuid.uuid4()}}}", _TYPES.get(kind) or f"{{{uuid.uuid4()}}}"
        entity = self.project[family].create_group(own)
        flags = "Allow delete", "Allow move", "Allow rename", "Public", "Visible"
        entity.attrs.update(dict.fromkeys(flags, _YES), ID=own, Name=name)
        entity["Type"] = self.project.require_group(
            f"Types/{family.removesuffix('s')} types/{of_type}"
        )
        entity["Type"].attrs.update(ID=of_type, Name=kind, Description=kind)
        return entity
