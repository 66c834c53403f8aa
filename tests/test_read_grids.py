"""Grids, as data and as topography."""

import gzip
import sys
import zipfile

import netCDF4
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from scipy.interpolate import RectBivariateSpline

import grid_files
from grid_files import NODES, SOUTH, VALUES, WEST, WRITERS, geosoft, geotiff, netcdf
from simpeg_magmodulus import MagModulusWarning, read_survey, read_topography

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

FIELD = (23000, -35, -20)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "block7"


def read(path, field=FIELD, **options):
    return read_survey(path, field, **{"sensor_height": 80} | options)


def nodes(data):
    return in_order(np.column_stack([data.survey.receiver_locations[:, :2], data.dobs]))


def in_order(points):
    return points[np.argsort(points[:, 2])]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_nodes(path, name):
    path = WRITERS[name](path)
    data = read(path)
    assert_array_equal(nodes(data), NODES)
    assert (data.survey.receiver_locations[:, 2] == 80).all()
    assert (data.gridded, data.measured, data.file_lines, data.lines) == (True, True, None, None)
    assert data.crs == ("EPSG:32723" if name.startswith(("GeoTIFF", "scaled", "ER ")) else None)
    assert_array_equal(in_order(read_topography(path)), NODES)
    inside = (NODES[:, 0] >= 412_175) & (NODES[:, 1] >= 7_345_175)
    window = (412_175, 413_000, 7_345_170, 7_346_000)
    assert_array_equal(nodes(read(path, kind="tmi", window=window)), NODES[inside])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_grid_is_refused(path, name):
    named = WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="block7"):
        read(named)


@pytest.mark.parametrize("name", ["ESRI by corner", "Surfer ASCII"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_text_grid_as_an_editor_saves_it(path, name, encoding):
    path.write_bytes(WRITERS[name](path).read_text().replace("\n", " \r\n").encode(encoding))
    path.with_suffix(".prj").write_text(CRS(32723).to_wkt("WKT1_ESRI"))
    data = read(path)
    assert_array_equal(nodes(data), NODES)
    assert data.crs == "EPSG:32723"


def test_a_geotiff_registered_at_points_has_the_same_nodes(path):
    with rasterio.open(geotiff(path), "r+") as file:
        file.update_tags(AREA_OR_POINT="Point")
    assert_array_equal(nodes(read(path)), NODES)


def test_a_rotated_grid_turns_anticlockwise_about_its_first_node(path):
    turned = nodes(read(geosoft(path, rotation=90.0)))
    assert_allclose(turned[:, 0] - WEST, SOUTH - NODES[:, 1], atol=1e-6)
    assert_allclose(turned[:, 1] - SOUTH, NODES[:, 0] - WEST, atol=1e-6)


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".xml", b'<geosoft><projection type="PROJECTED" name="x" wellknown_epsg="32723"/>'),
        (".xml", b'<geosoft><projection type="PROJECTED" name="WGS 84 / UTM zone 23S"/>'),
        (".gi", b"\xd0\xcf\0\0WGS 84 / UTM zone 23S\0\0"),
    ],
)
def test_a_geosoft_grid_has_its_system_beside_it(path, suffix, content):
    path.with_suffix(suffix).write_bytes(content)
    assert read(geosoft(path)).crs == "EPSG:32723"


def test_packed_grids_keep_their_companions(path, tmp_path):
    (tmp_path / "a.asc.gz").write_bytes(gzip.compress(grid_files.esri(path).read_bytes()))
    assert_array_equal(nodes(read(tmp_path / "a.asc.gz")), NODES)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, "grids/a.asc")
        archive.writestr("grids/a.prj", CRS(32723).to_wkt("WKT1_ESRI"))
    assert read(tmp_path / "a.zip").crs == "EPSG:32723"


def test_a_grid_in_degrees_goes_to_utm_whichever_way_its_longitudes_run(path):
    latitude = -24 + 0.001 * np.arange(4)
    for turn in 0, 360:
        longitude = turn - 45.86 + 0.001 * np.arange(5)
        netcdf(path, axes={"lon": longitude, "lat": latitude})
        plan = Transformer.from_crs(4326, 32723, always_xy=True).transform(longitude[0], -24)
        assert_allclose(nodes(read(path))[0], [*plan, -10])
        for window in (
            (-45.8605, -45.8595, -24.1, -23.9995),
            np.add(np.repeat(plan, 2), [-9, 9, -9, 9]),
        ):
            assert_allclose(nodes(read(path, window=window)), [[*plan, -10]])


def test_a_grid_in_web_mercator_is_reprojected(path):
    corner = Transformer.from_crs(32723, 3857).transform(412_000, 7_345_200)
    data = read(geotiff(path, crs=3857, corner=corner, step=50 / np.cos(np.radians(24))))
    assert data.crs == "EPSG:32723"
    assert_allclose(nodes(data), NODES, atol=3)


def test_a_terrain_model_in_degrees_drapes_the_stations(path, tmp_path):
    to_degrees = Transformer.from_crs(32723, 4326, always_xy=True)
    latitude = -24.2 + 0.002 * (np.arange(200) + 0.5)
    ground = np.repeat(1000 * (latitude[:, None] + 25), 200, axis=1)
    ground[100, 90] = -32768  # a void that the file does not declare
    terrain = geotiff(tmp_path / "dem.tif", ground, 4326, (-46.05, -23.8), 0.002, nodata=None)
    data = read(geotiff(path), topography=terrain)
    x, y, z = data.survey.receiver_locations.T
    assert_allclose(z, 80 + 1000 * (to_degrees.transform(x, y)[1] + 25), atol=0.01)
    assert data.topography[:, 2].min() > 900
    assert len(data.topography) < 400


@pytest.mark.parametrize("options", [{"units": ["US survey foot"]}, {"crs": "EPSG:26915+6360"}])
def test_a_terrain_model_in_feet(path, options):
    points = in_order(read_topography(geotiff(path, **options)))
    assert_allclose(points, NODES * [1, 1, 1200 / 3937])


def test_units_and_names_decide_what_a_grid_is(path, tmp_path):
    assert_allclose(nodes(read(netcdf(path, units="uT")))[:, 2], 1000 * NODES[:, 2])
    data = read(geotiff(path, descriptions=["P1029_TMI_1VD"]))
    assert data.survey.source_field.receiver_list[0].components == ["tmi_z"]
    assert_array_equal(np.sort(-data.dobs), NODES[:, 2])
    for name, message in ("mag_rtp", "reduced to the pole"), ("mag_AS", "analytic signal"):
        with pytest.raises(ValueError, match=message):
            read(geotiff(path, descriptions=[name]))
    with pytest.raises(ValueError, match=r"reduced to the pole.*give kind"):
        read(geotiff(tmp_path / "mag_rtp.tif"))
    assert read(tmp_path / "mag_rtp.tif", (23000, 90, 0)).nD == len(NODES)
    assert read(tmp_path / "mag_rtp.tif", kind="tmi").nD == len(NODES)


@pytest.mark.parametrize("name", ["Mt_Isa_TMI", "Pt Hedland", "TMI_MG", "UT_TMI", "Gauss_Krueger"])
def test_a_place_is_not_a_unit(tmp_path, path, name):
    assert_array_equal(nodes(read(geotiff(tmp_path / f"{name}.tif"))), NODES)
    assert_array_equal(nodes(read(geotiff(path, descriptions=[name]))), NODES)


@pytest.mark.parametrize("name", ["VG_TMI", "P9_1VD", "Tilt_Cove", "amplitude", "Bz", "mag_grad"])
def test_a_files_name_casts_doubt_but_sets_no_kind_or_sign(tmp_path, name):
    path = geotiff(tmp_path / f"{name}.tif")
    with pytest.warns(MagModulusWarning, match="Only the file's name"):
        guessed = read(path)
    for data in guessed, read(path, kind="tmi"):
        assert data.survey.source_field.receiver_list[0].components == ["tmi"]
        assert_array_equal(nodes(data), NODES)


@pytest.mark.parametrize("dummy", [-99999.9, -9999.99, -999.9, 999999.9, -99999999, -1e30])
def test_an_undeclared_dummy_that_single_precision_rounded(path, dummy):
    assert_array_equal(nodes(read(geotiff(path, grid_files.filled(dummy), nodata=None))), NODES)


@pytest.mark.parametrize(("dtype", "top"), [("uint8", 90), ("float32", 255)])
def test_shades_of_grey_are_doubted(path, dtype, top):
    shades = np.linspace(0, top, 20).round().reshape(4, 5)
    with pytest.warns(MagModulusWarning, match="looks like a picture"):
        read(geotiff(path, shades, dtype=dtype, nodata=None), kind="tmi")


def test_side_cars_are_passed_over_in_an_archive_and_found_beside_a_packed_grid(path, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(geotiff(path), "a.tif")
        for name in "a.tif.ovr", "a.qml", "README", "about.txt", "view.png", "Thumbs.db":
            archive.writestr(name, "")
    assert_array_equal(nodes(read(tmp_path / "a.zip")), NODES)
    with (
        pytest.warns(rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path, "w", "GTiff", 5, 4, 1, dtype="float32") as file,
    ):
        file.write(VALUES[::-1], 1)
    (tmp_path / "b.tif.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "b.tfw").write_text("50\n0\n0\n-50\n412025\n7345175\n")
    assert_array_equal(nodes(read(tmp_path / "b.tif.gz")), NODES)


def test_one_of_several_layers_is_chosen(path, tmp_path):
    bands = geotiff(tmp_path / "a.tif", [VALUES + 1, VALUES], descriptions=["dem", "tmi"])
    for file in bands, netcdf(path, names=("dem", "tmi")):
        with pytest.raises(ValueError, match=r"2 grids \(1: 'dem', 2: 'tmi'\)"):
            read(file)
        for layer in "TMI", 2:
            assert_array_equal(nodes(read(file, columns={"data": layer})), NODES)


def edited(path, old, new):
    path.write_text(path.read_text().replace(old, new))
    return path


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (geotiff, {"sensor_height": None}, "Give sensor_height"),
        (geotiff, {"columns": {"easting": 1}}, "no columns"),
        (geotiff, {"window": (0, 1000, 0, 1000)}, "none of the area wanted"),
        (lambda p: geotiff(p, np.ones((3, 4, 5)), dtype="uint8", nodata=0), {}, "colours"),
        (lambda p: geotiff(p, VALUES * np.nan), {}, "No node has a value"),
        (lambda p: geotiff(p, crs=None, corner=(-45, -24), step=0.01), {}, "look like degrees"),
        (lambda p: edited(grid_files.esri(p), "2.5", "void"), {}, "not part of a number"),
        (lambda p: edited(grid_files.esri(p), "nrows 4", "nrows 3"), {}, "promises 15 values"),
        (lambda p: netcdf(p, names=()), {}, "holds no grid"),
    ],
    ids=lambda value: "",
)
def test_bad_grids_are_explained(path, write, options, message):
    with pytest.raises(ValueError, match=message):
        read(write(path), **options)


@pytest.mark.parametrize(("write", "library"), [(geotiff, "rasterio"), (netcdf, "netCDF4")])
def test_a_missing_library_names_the_extra(path, monkeypatch, write, library):
    write(path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"block7: .*{library}.*\[formats\]"):
        read(path)


def test_a_finer_grid_of_the_same_measurements_weighs_no_more(path):
    measured = np.arange(-1000, 1001, 100.0)
    x, y = np.meshgrid(measured, measured)
    anomaly = 1e9 * (2 * 200**2 - x**2 - y**2) / (x**2 + y**2 + 200**2) ** 2.5
    spline = RectBivariateSpline(measured, measured, anomaly)
    weights = []
    for step in 100, 50, 25, 10:
        steps = np.arange(-1000, 1001, step)
        data = read(geotiff(path, spline(steps, steps), step=step, nodata=-1e9))
        weights.append(np.sum((data.dobs / data.standard_deviation) ** 2))
    assert max(weights) < 2 * min(weights)  # as independent nodes, a hundred times


def test_a_grid_of_independent_values_keeps_their_weight(path):
    data = read(geotiff(path, np.random.default_rng(0).normal(size=(40, 40))))
    assert "every 1.0 of these" in " ".join(data.notes)


class TestPublicGrids:
    def test_geosoft(self, real_data):
        data = read(real_data / "grids/TMI.GRD")
        assert (data.nD, data.dobs.min(), data.dobs.max()) == pytest.approx(
            (45_396, -550.03, 1705.05), abs=0.005
        )
        assert_allclose(data.survey.receiver_locations.min(axis=0), [860_310.718, 6_167_984.23, 80])

    def test_surfer(self, real_data):
        points = read_topography(real_data / "grids/elevation_surfer.GRD")
        assert len(points) == 20_199
        assert_allclose(in_order(points)[-1], [337_625, 6_163_375, 339.35], rtol=0, atol=0.005)

    def test_geosoft_as_harmonica_reads_it(self, real_data):
        with netCDF4.Dataset(real_data / "grids/om_expected.nc") as file:
            expected = file["__xarray_dataarray_variable__"][:].compressed()
        plain, compressed, rotated = (
            read(real_data / "grids" / name, sensor_height=1)
            for name in ("om_expected.nc", "om_compress.grd", "om_rotate.grd")
        )
        for data in plain, compressed, rotated:
            assert_allclose(data.dobs, expected, atol=1e-5)
        plan, turned = (
            d.survey.receiver_locations[:, :2] @ (1, 1j) - (1 - 24j) for d in (plain, rotated)
        )
        assert_array_equal(compressed.survey.receiver_locations, plain.survey.receiver_locations)
        assert_allclose(turned, plan * np.exp(-1j * np.pi / 6), atol=1e-9)

    def test_netcdf(self, real_data):
        data = read(real_data / "grids/ga_tmi.nc", None, date=1980)
        assert (data.nD, data.dobs.min(), data.dobs.max()) == pytest.approx(
            (11_025, -308.21, 3412.06), abs=0.005
        )
        assert data.crs == "EPSG:32755"
        with pytest.warns(MagModulusWarning, match="sign of its inclination"):
            read(real_data / "grids/ga_tmi.nc", (58_500, 66, 12))
