"""The files for other programs, read back by those programs' own libraries."""

import json
import logging
import sys
from pathlib import Path

import ezdxf
import h5py
import numpy as np
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

from made_results import CORNER, ball, drill, make_ensemble, make_result
from simpeg_magmodulus import MagModulusWarning, load_result, write_outputs
from simpeg_magmodulus._writing import export
from simpeg_magmodulus._writing.geojson import write_geojson
from simpeg_magmodulus._writing.surfaces import Surface, body_surfaces

NAME = '=Fe "ore" Å'


@pytest.fixture(scope="module", autouse=True)
def no_report():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(export, "write_report", lambda result, path, **_: path.touch())
        yield


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    result = make_result(cell=(25.0, 70 / 3, 20.0), padding=2, components=("bx", "bz"))
    result.bodies = result.bodies.assign(rock=NAME, dip=[np.nan, 45.0])
    ensemble, folder = make_ensemble(drill(result, 170, 150)), tmp_path_factory.mktemp("run")
    write_outputs(ensemble, folder)
    return ensemble.reference, folder


def test_vtk_reads_the_models_in_their_cells(run):
    result, folder = run
    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(folder / "model.vtr"))
    reader.Update()
    grid = reader.GetOutput()
    models = {"susceptibility": result.susceptibility, "body": result.body_labels}
    for name, values in (models | {"active": result.active_cells}).items():
        assert_array_equal(vtk_to_numpy(grid.GetCellData().GetArray(name)), values)
    assert_array_equal(vtk_to_numpy(grid.GetCellData().GetArray("drill_hole")) < 0, result.outside)
    for cell in 0, 31, 5000, result.mesh.n_cells - 1:
        centre = np.reshape(grid.GetCell(cell).GetBounds(), (3, 2)).mean(axis=1)
        assert_allclose(centre, result.mesh.cell_centers[cell], rtol=0, atol=1e-6)


def test_geoh5_links_every_entity_to_its_parent_and_its_type(run):
    with h5py.File(run[1] / "model.geoh5") as file:
        project = file["GEOSCIENCE"]
        assert dict(project["Root/Objects"]) == dict(project["Objects"])
        children = {key for parent in project["Objects"].values() for key in parent["Data"]}
        assert children == set(project["Data"])
        for family, types in ("Objects", "Object types"), ("Data", "Data types"):
            for key, entity in project[family].items():
                assert entity.attrs["ID"] == key
                assert entity["Type"] == project["Types"][types][entity["Type"].attrs["ID"]]


@pytest.mark.filterwarnings("ignore")
def test_geoh5py_reads_the_model_the_bodies_and_the_data(run):
    geoh5py = pytest.importorskip("geoh5py", reason="install it with --no-deps, as .ci/run does")
    result, folder = run
    with geoh5py.Workspace(folder / "model.geoh5", mode="r") as workspace:
        found = {entity.name: entity for entity in workspace.objects}
        assert set(found) == {"model", "body_1", "body_2", "data_bx", "data_bz"}
        distance, cells = KDTree(result.mesh.cell_centers).query(found["model"].centroids)
        assert distance.max() < 1e-6
        for name, values in ("susceptibility", result.susceptibility), ("body", result.body_labels):
            assert_array_equal(found["model"].get_data(name)[0].values, values[cells])
        volume = Surface(found["body_2"].vertices, found["body_2"].cells).volume
        assert volume == pytest.approx(4 / 3 * np.pi * 70**3, rel=0.05)
        assert_array_equal(found["data_bz"].vertices, result.locations[1::2])
        assert_array_equal(found["data_bz"].get_data("observed")[0].values, result.observed[1::2])


# GDAL does not close the ring of an upright triangle whose ends differ only in elevation.
@pytest.mark.filterwarnings("ignore:Non closed ring")
def test_ezdxf_and_gdal_read_closed_bodies(run):
    result, folder = run
    drawing = ezdxf.readfile(folder / "bodies.dxf")
    assert not drawing.audit().has_errors
    for body, volume in zip(result.bodies["body"], result.bodies["volume"], strict=True):
        faces = drawing.modelspace().query(f'3DFACE[layer=="body_{body}"]')
        corners = np.array([[face[k].xyz for k in range(3)] for face in faces]) - CORNER
        assert np.linalg.det(corners).sum() / 6 == pytest.approx(volume, rel=0.01)
    assert pyogrio.read_info(folder / "bodies.dxf", force_feature_count=True)["features"] == len(
        drawing.modelspace()
    )


def outlines(path):
    about, _, shapes, columns = pyogrio.raw.read(path)
    return about["crs"], shapely.from_wkb(shapes), dict(zip(about["fields"], columns, strict=True))


def test_gdal_reads_the_outlines_in_degrees(run):
    crs, shapes, columns = outlines(run[1] / "bodies.geojson")
    assert (crs, list(columns["rock"]), np.isnan(columns["dip"][0])) == (
        "EPSG:4326",
        2 * [NAME],
        True,
    )
    to_metres = Transformer.from_crs(4326, 32754, always_xy=True).transform
    block, sphere = shapely.transform(shapes, to_metres, interleaved=False)
    assert (block.area, sphere.area) == pytest.approx((150 * 170, np.pi * 70**2), rel=0.08)
    assert_allclose(sphere.centroid.coords[0], np.add(CORNER[:2], (440, 330)), rtol=0, atol=1)
    assert all(shape.is_valid and shape.geoms[0].exterior.is_ccw for shape in shapes)


def test_an_outline_keeps_its_hole_and_local_metres_do_not_pass_for_degrees(tmp_path):
    outer, bore = ball((300, 250, -170), 150), np.array([300, 250])
    ring = make_result(
        [lambda p: np.minimum(outer(p), np.linalg.norm(p[:, :2] - bore, axis=1) - 60)]
    )
    write_geojson(tmp_path / "a.geojson", body_surfaces(ring), ring.bodies, None)
    crs, (shape,), _ = outlines(tmp_path / "a.geojson")
    assert "Survey coordinates" in crs
    (hole,) = shape.geoms[0].interiors
    assert shapely.Polygon(hole).area == pytest.approx(np.pi * 60**2, rel=0.15)


def test_no_bodies_give_empty_files(tmp_path):
    write_outputs(make_result([]), tmp_path)
    assert json.loads((tmp_path / "bodies.geojson").read_text())["features"] == []
    assert len(ezdxf.readfile(tmp_path / "bodies.dxf").modelspace()) == 0


def test_without_the_extra_the_rest_is_written(tmp_path, monkeypatch, caplog):
    for library in "h5py", "ezdxf.addons", "shapely":
        monkeypatch.setitem(sys.modules, library, None)
    with caplog.at_level(logging.WARNING):
        assert write_outputs(make_result(), tmp_path).exists()
    (message,) = caplog.messages
    assert "model.geoh5, bodies.dxf, bodies.geojson" in message
    assert "[formats]" in message


def test_files_held_open_lose_no_result(tmp_path, monkeypatch):
    write_outputs(make_ensemble(make_result([])), tmp_path)
    held = {tmp_path / name for name in ("result.npz", "bodies.csv", "spread.csv")}

    def as_on_windows(change):
        def refuse(path, *targets, **options):
            if held & {path, *targets}:
                raise PermissionError(13, "The file is being used by another process")
            return change(path, *targets, **options)

        return refuse

    for name in "replace", "unlink":
        monkeypatch.setattr(Path, name, as_on_windows(getattr(Path, name)))
    with pytest.warns(MagModulusWarning, match="open in another program") as caught:
        write_outputs(make_result(), tmp_path, overwrite=True)
    assert [warning.category for warning in caught].count(MagModulusWarning) == 3
    assert len(load_result(tmp_path / "result-2.npz").bodies) == 2
    assert len((tmp_path / "bodies-2.csv").read_text().splitlines()) == 3
    assert "body_2" in (tmp_path / "bodies.obj").read_text()
