"""Every header field that moves, turns or scales a grid, against the truth and against GDAL."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.warp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyproj import CRS

import grid_files
from grid_files import NODES, SOUTH, VALUES, WEST, as_text
from simpeg_magmodulus import MagModulusWarning, read_survey, read_topography

seeded = settings(max_examples=20, derandomize=True, database=None, deadline=None)
unwarned = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
steps = st.tuples(st.sampled_from([2.5, 50, 80]), st.sampled_from([4, 50]))
turns = st.sampled_from([0, 0, 30, -17.5, 200])
FIELD = (23000, -35, -20)
KNOWN = ~np.isnan(VALUES)
COLUMN, ROW = np.meshgrid(np.arange(5), np.arange(4))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("headers") / "grid"


def read(path, **options):
    return read_survey(path, FIELD, sensor_height=80, **options)


def nodes(data):
    points = np.column_stack([data.survey.receiver_locations[:, :2], data.dobs])
    return points[np.argsort(data.dobs)]


def assert_placed(data, places):
    """Compare with `VALUES` at some complex `places`."""
    expected = np.column_stack([places.real[KNOWN], places.imag[KNOWN], VALUES[KNOWN]])
    assert_allclose(nodes(data), expected, rtol=0, atol=1e-5)


def assert_as_gdal(data, path):
    with rasterio.open(path) as file:
        values = file.read(1, masked=True) * file.scales[0] + file.offsets[0]
        rows, columns = np.nonzero(~np.ma.getmaskarray(values))
        points = np.column_stack([*file.xy(rows, columns), values.compressed()])
    assert_allclose(nodes(data), points[np.argsort(points[:, 2])], rtol=0, atol=1e-5)


def base_90(row):
    def letters(number):
        return "".join(chr(37 + int(number) // 90**place % 90) for place in (2, 1, 0))

    # The missing value and the last are written as runs of one.
    run = f'"""{letters(1)}'
    cells = [f"{run}!!!" if np.isnan(value) else letters(value) for value in row]
    return "".join(cells[:-1]) + run * (len(cells[-1]) == 3) + cells[-1] + "\n"


# How the rows from the south are stored, by #SENSE.
STORED = {1: VALUES, -1: VALUES.T, 2: VALUES[::-1].T, -2: VALUES[::-1], 3: VALUES[::-1, ::-1]}
STORED |= {-3: VALUES[::-1, ::-1].T, 4: VALUES[:, ::-1].T, -4: VALUES[:, ::-1]}


@unwarned
@settings(seeded, max_examples=60)
@given(st.sampled_from(list(STORED)), steps, turns, st.booleans(), st.booleans(), st.booleans())
def test_gxf(path, sense, step, turn, feet, scaled, packed):
    stored, unit = STORED[sense], 0.3048 if feet else 1
    along, across = step if stored.shape == VALUES.shape else step[::-1]
    keys = {"POINTS": stored.shape[1], "ROWS": len(stored), "SENSE": sense, "ROTATION": turn}
    keys |= {"PTSEPARATION": along, "RWSEPARATION": across, "XORIGIN": WEST, "YORIGIN": SOUTH}
    keys |= {"UNIT_LENGTH": f"{'ft' if feet else 'm'},{unit}", "DUMMY": -77}
    if scaled or packed:
        stored, keys["TRANSFORM"] = (stored + 20) / 0.01, '0.01,-20,"nT"'
    body = as_text(np.nan_to_num(stored, nan=-77))
    if packed:
        body, keys["GTYPE"] = "".join(map(base_90, stored.round())), 3
    header = "".join(f"#{key}\n{value}\n" for key, value in keys.items())
    path.write_text(f"{header}#GRID\n{body}")
    data = read(path)
    offsets = (step[0] * COLUMN + 1j * step[1] * ROW) * np.exp(1j * np.radians(turn))
    assert_placed(data, unit * (WEST + 1j * SOUTH + offsets))
    if sense == 1 and not (turn or feet) and (packed or not scaled):
        assert_as_gdal(data, path)


def edited(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


ELLIPSOID = "6378137,0.0818191908426215,0"


@pytest.mark.parametrize(
    "projection",
    [
        f'"WGS 84 / UTM zone 23S"\n"WGS 84",{ELLIPSOID}\n'
        '"Transverse Mercator",0,-45,0.9996,500000,10000000',
        f'"*Mine"\n"WGS 84",{ELLIPSOID}\n"Transverse Mercator",0,-44.5,\\\n1,400000,10000000',
        f'"*a"\n"*b",{ELLIPSOID}\n"Lambert Conic Conformal (2SP)",-22,-26,-24,-46,4e5,7.3e6',
    ],
    ids=["named", "on a named datum", "defined"],
)
def test_a_gxf_projection_is_gdals(path, projection):
    extra = f"#UNIT_LENGTH\nm,1\n#MAP_PROJECTION\n{projection}\n#GRID"
    data = read(edited(grid_files.gxf(path), "#GRID", extra))
    assert_allclose(nodes(data), NODES)
    with rasterio.open(path) as file:
        theirs = CRS(file.crs.to_wkt())
    ours, theirs = (
        rasterio.warp.transform(c, "EPSG:4326", [WEST], [SOUTH]) for c in (data.crs, theirs)
    )
    assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def test_a_gxf_in_feet_is_converted_once_whatever_the_system(path):
    edited(grid_files.gxf(path), "#GRID", f"#UNIT_LENGTH\nftUS,{1200 / 3937}\n#GRID")
    edited(path, str(SOUTH), "200000")
    with pytest.warns(MagModulusWarning, match="not the Earth's"):
        assert_allclose(nodes(read(path, crs=2263)), nodes(read(path)))
    assert nodes(read(path))[0, 0] == pytest.approx(WEST * 1200 / 3937)


TYPES = {"IEEE4ByteReal": "f4", "IEEE8ByteReal": "f8", "Signed16BitInteger": "i2"}
TYPES |= {"Signed8BitInteger": "i1", "Signed32BitInteger": "i4"}


@unwarned
@seeded
@given(
    st.sampled_from(list(TYPES)),
    st.sampled_from("<>"),
    st.sampled_from([0, 512]),
    st.sampled_from([0j, 0.5 + 0.5j, 3 + 2j]),
    steps,
    turns,
    st.booleans(),
)
def test_er_mapper(path, cell_type, order, offset, cell, step, turn, feet):
    stored = np.nan_to_num(VALUES / 1.25, nan=-77)[::-1].astype(order + TYPES[cell_type])
    path.with_name("values.bil").write_bytes(bytes(offset) + stored.tobytes())
    header = grid_files.er_mapper(path.with_name("other"))
    angle = f"{int(turn)}:{abs(turn) % 1 * 60:g}:0.0"
    for old, new in {
        "MSBFirst": f"{'LM'[order == '>']}SBFirst\nHeaderOffset = {offset}",
        "DataType": 'DataFile = "values.bil"\nDataType',
        '"SUTM23"': f'"LOCAL"\nRotation = {angle}\nUnits = "{"FEET" if feet else "METERS"}"',
        "IEEE4ByteReal": f"{cell_type}\nRegistrationCellX = {cell.real}",
        "NrOfBands": f"RegistrationCellY = {cell.imag}\nNrOfBands",
        "Xdimension = 50\nYdimension = 50": f"Xdimension = {step[0]}\nYdimension = {step[1]}",
    }.items():
        edited(header, old, new)
    data = read(header)
    if not (turn or feet):
        assert_as_gdal(data, header)
    offsets = step[0] * (COLUMN + 0.5 - cell.real) + 1j * step[1] * (ROW - 3.5 + cell.imag)
    places = 412_000 + 7_345_200j + offsets * np.exp(1j * np.radians(turn))
    data.dobs = 1.25 * data.dobs
    assert_placed(data, places * (0.3048 if feet else 1))
    path.with_name("values.bil").write_bytes((bytes(offset) + stored.tobytes())[:-1])
    with pytest.raises(ValueError, match="cut short"):
        read(header)


UTM = {key: value for key, value in CRS(32723).to_cf().items() if not isinstance(value, str)}
FORMATS = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"


def write_cf(
    path, form="NETCDF4", x_first=False, flips=(1, 1), km=False, packed=False, grows=False
):
    unit, dimensions = 1000 if km else 1, ("a", "b") if x_first else ("b", "a")
    stored = np.nan_to_num((VALUES - 5) / 0.25 if packed else VALUES, nan=-77)
    stored = stored[:: flips[1], :: flips[0]]
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.Conventions = "CF-1.8"
        origin = {key: UTM[key] / unit for key in ("false_easting", "false_northing")}
        mapping = UTM | origin | {"grid_mapping_name": "transverse_mercator"}
        file.createVariable("utm", "i4").setncatts(mapping)
        for name, axis, at, flip in zip(
            "ab", "xy", (grid_files.X[0], grid_files.Y[:, 0]), flips, strict=True
        ):
            file.createDimension(name, None if grows and name == dimensions[0] else len(at))
            coordinate = file.createVariable(name, "f8", name)
            coordinate[:] = at[::flip] / unit
            coordinate.standard_name = f"projection_{axis}_coordinate"
            coordinate.units = "km" if km else "m"
        variable = file.createVariable("tmi", "i2" if packed else "f4", dimensions)
        variable[:] = stored.T if x_first else stored
        variable.setncatts({"grid_mapping": "utm", "missing_value": variable.dtype.type(-77)})
        if packed:
            variable.setncatts({"scale_factor": 0.25, "add_offset": 5.0})
    return path


@seeded
@given(
    st.sampled_from(FORMATS),
    st.booleans(),
    st.tuples(*2 * [st.sampled_from([1, -1])]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.integers(3, 60),
)
def test_cf_netcdf(path, form, x_first, flips, km, packed, grows, lost):
    path = write_cf(path.with_suffix(".nc"), form, x_first, flips, km, packed, grows)
    data = read(path)
    assert_allclose(nodes(data), NODES, rtol=0, atol=1e-5)
    assert data.crs == "EPSG:32723"
    if not (x_first or km or form == "NETCDF3_64BIT_DATA"):
        assert_as_gdal(data, path)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def with_attributes(path, name, **attributes):
    with netCDF4.Dataset(write_cf(path), "a") as file:
        file[name].setncatts(attributes)
    return path


def test_a_geotiffs_unit_may_be_in_its_metadata_and_a_place_in_its_title(tmp_path):
    path = grid_files.geotiff(tmp_path / "a", 1000 * VALUES, descriptions=["Tilt Cove TMI"])
    with rasterio.open(path, "r+") as file:
        file.update_tags(UNITS="pT")
    assert_allclose(nodes(read(path, kind="tmi")), NODES)
    with pytest.raises(ValueError, match="give kind tmi"):
        read(path)


def test_cf_attributes_of_the_values(path):
    def values(**attributes):
        return nodes(read(with_attributes(path, "tmi", **attributes)))[:, 2]

    true = NODES[:, 2]
    assert_allclose(values(units="1e-9 T"), true)
    assert_allclose(values(units="0.1 nT"), true / 10)
    assert_allclose(values(scale_factor="2"), 2 * true)
    assert_allclose(values(valid_range=[-5.1, 10.1]), true[(true > -5.1) & (true < 10.1)])
    assert_allclose(values(missing_value=[-77, 2.5000000001]), true[true != 2.5])
    depths = read_topography(with_attributes(path, "tmi", positive="down", units="ft"))
    assert_allclose(depths[:, 2], -0.3048 * true)


def test_a_gxf_title_may_state_the_unit(path):
    edited(grid_files.gxf(path), "#GRID", '#TITLE\n"Mt Isa TMI (pT)"\n#GRID')
    assert_allclose(nodes(read(path)), NODES / [1, 1, 1000])


@pytest.mark.parametrize("names", [("xc", "yc"), ("a", "b")])
def test_a_netcdf_grid_with_few_attributes(path, names):
    with netCDF4.Dataset(path, "w") as root:
        file = root.createGroup("survey")
        for name, at in zip(names, (grid_files.X[0], grid_files.Y[:, 0]), strict=True):
            file.createDimension(name, len(at))
            file.createVariable(name, "f8", name)[:] = at
        file.createVariable("flag", "i1", names)[:] = 0
        file.createVariable("tmi", "f4", names)[:] = 1000 * VALUES.T
        file["tmi"].setncatts({"Units": "pT", "ancillary_variables": "flag"})
    if "xc" in names:
        assert_allclose(nodes(read(path)), NODES)
    else:
        with pytest.warns(MagModulusWarning, match="'a' and 'b' run"):
            assert_allclose(nodes(read(path)), NODES[:, [1, 0, 2]])


def test_cf_coordinates_at_every_node_turn_a_grid(path):
    places = WEST + 1j * SOUTH + 50 * (COLUMN + 1j * ROW) * np.exp(0.4j)
    with netCDF4.Dataset(grid_files.netcdf(path, coordinates="easting northing"), "a") as file:
        for name, part in ("easting", places.real), ("northing", places.imag):
            file.createVariable(name, "f8", ("y", "x"))[:] = part
    assert_placed(read(path), places)
    with netCDF4.Dataset(path, "a") as file:
        file["easting"][:] = places.real + 9 * COLUMN**2
    with pytest.raises(ValueError, match="coordinates of 'tmi' are not evenly spaced"):
        read(path)


@pytest.mark.parametrize(
    ("name", "attribute", "value"),
    [
        ("a", "units", "furlong"),
        ("a", "standard_name", "grid_longitude"),
        ("b", "axis", "Z"),
        ("tmi", "scale_factor", "ten"),
        ("tmi", "units", "mGal"),
        ("tmi", "units", "nT*100"),
        ("utm", "grid_mapping_name", "rotated_latitude_longitude"),
        ("utm", "grid_mapping_name", "mine"),
        ("utm", "GeoTransform", "412000 40 30 7345200 30 -40"),
    ],
)
def test_a_cf_attribute_that_cannot_be_honoured_is_named(path, name, attribute, value):
    with pytest.raises(ValueError, match=attribute.removesuffix("s")):
        read(with_attributes(path, name, **{attribute: value}))


@pytest.mark.parametrize(
    ("write", "old", "new", "named"),
    [
        (grid_files.gxf, "#GRID", "#SENSE\n5\n#GRID", "#SENSE"),
        (grid_files.gxf, "#GRID", "#TRANSFORM\n0.1\n#GRID", "#TRANSFORM"),
        (grid_files.gxf, "#GRID", "#UNIT_LENGTH\nchain\n#GRID", "#UNIT_LENGTH"),
        (grid_files.gxf, "#GRID", "#ROTATION\n12,5\n#GRID", "#ROTATION"),
        (grid_files.gxf, "#GRID", "#GTYPE\n7\n#GRID", "#GTYPE"),
        (grid_files.er_mapper, "IEEE4ByteReal", "IEEE4ByteComplex", "CellType"),
        (grid_files.er_mapper, "IEEE4ByteReal", "Signed16BitInteger", "CellType"),
        (grid_files.er_mapper, "MSBFirst", "Middle", "ByteOrder"),
        (grid_files.er_mapper, "Xdimension = 50\n", "", "Xdimension"),
        (grid_files.er_mapper, "NrOfBands", "CellScale = 0.01\nNrOfBands", "CellScale"),
        (grid_files.er_mapper, "NrOfBands", "Interleave = BSQ\nNrOfBands", "Interleave"),
        (grid_files.er_mapper, "Eastings", "MetersX", "MetersX"),
        (grid_files.er_mapper, "= EN", '= EN\nUnits = "CHAINS"', "Units"),
        (grid_files.er_mapper, "= EN", "= EN\nRotation = east", "Rotation"),
    ],
    ids=lambda value: "",
)
def test_a_field_that_cannot_be_honoured_is_named(tmp_path, write, old, new, named):
    with pytest.raises(ValueError, match=named):
        read(edited(write(tmp_path / "a"), old, new))
