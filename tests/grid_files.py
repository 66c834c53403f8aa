"""One small grid in every format, written by hand from each format's layout or by its library."""

import struct
import zlib

import netCDF4
import numpy as np
import rasterio
from rasterio.transform import Affine

WEST, SOUTH, STEP = 412_025.0, 7_345_025.0, 50.0  # the south-west node
# Rows run from the south. No two values are alike, and one is missing.
VALUES = 1.25 * np.arange(-8.0, 12).reshape(4, 5)
VALUES[1, 3] = np.nan
X, Y = np.meshgrid(WEST + STEP * np.arange(5), SOUTH + STEP * np.arange(4))
NODES = np.column_stack([X.ravel(), Y.ravel(), VALUES.ravel()])[~np.isnan(VALUES.ravel())]


def filled(dummy):
    return np.nan_to_num(VALUES, nan=dummy)


def as_text(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def geotiff(path, values=VALUES, crs=32723, corner=(412_000, 7_345_200), step=STEP, **options):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))[:, ::-1]
    attributes = {
        key: options.pop(key) for key in ("units", "scales", "descriptions") if key in options
    }
    options = {"dtype": "float32", "nodata": -77.0} | options
    count, height, width = bands.shape
    transform = Affine(step, 0, corner[0], 0, -step, corner[1])
    system = f"EPSG:{crs}" if isinstance(crs, int) else crs
    with rasterio.open(
        path, "w", "GTiff", width, height, count, system, transform, **options
    ) as file:
        file.write(np.nan_to_num(bands, nan=options["nodata"] or 0).astype(options["dtype"]))
        for key, value in attributes.items():
            setattr(file, key, value)
    return path


def esri(path, registration="xllcorner 412000\nyllcorner 7345000"):
    header = f"ncols 5\nnrows 4\n{registration}\ncellsize 50\nNODATA_value -77\n"
    path.write_text(header + as_text(filled(-77)[::-1]))
    return path


def surfer_text(path):
    header = "DSAA\n5 4\n412025 412225\n7345025 7345175\n-10 13.75\n"
    path.write_text(header + as_text(filled(1.70141e38)))
    return path


def surfer_6(path):
    header = struct.pack("<4s2h6d", b"DSBB", 5, 4, WEST, 412_225, SOUTH, 7_345_175, -10, 13.75)
    path.write_bytes(header + filled(1.70141e38).astype("<f4").tobytes())
    return path


def surfer_7(path):
    grid = struct.pack("<2i8d", 4, 5, WEST, SOUTH, STEP, STEP, -10, 13.75, 0, 1.70141e38)
    header = struct.pack("<4s2i4si", b"DSRB", 4, 1, b"GRID", 72) + grid
    path.write_bytes(header + struct.pack("<4si", b"DATA", 160) + filled(1.70141e38).tobytes())
    return path


def er_mapper(path):
    path.write_bytes(filled(-77)[::-1].astype(">f4").tobytes())
    path.with_suffix(".ers").write_text(
        'DatasetHeader Begin\nVersion = "6.0"\nDataSetType = ERStorage\nDataType = Raster\n'
        'ByteOrder = MSBFirst\nCoordinateSpace Begin\nDatum = "WGS84"\nProjection = "SUTM23"\n'
        "CoordinateType = EN\nCoordinateSpace End\nRasterInfo Begin\nCellType = IEEE4ByteReal\n"
        "NullCellValue = -77\nCellInfo Begin\nXdimension = 50\nYdimension = 50\nCellInfo End\n"
        "NrOfLines = 4\nNrOfCellsPerLine = 5\nRegistrationCoord Begin\nEastings = 412000\n"
        "Northings = 7345200\nRegistrationCoord End\nNrOfBands = 1\nRasterInfo End\n"
        "DatasetHeader End\n"
    )
    return path.with_suffix(".ers")


def gxf(path):
    keys = {"POINTS": 5, "ROWS": 4, "PTSEPARATION": 50, "RWSEPARATION": 50, "DUMMY": -77}
    keys |= {"XORIGIN": WEST, "YORIGIN": SOUTH}
    header = "".join(f"#{key}\n{value}\n" for key, value in keys.items())
    path.write_text(f"{header}#GRID\n{as_text(filled(-77))}")
    return path


def geosoft(path, dtype="<f4", sense=1, per_block=0, rotation=0.0, factor=1.0, base=0.0):
    kind = np.dtype(dtype)
    stored = np.nan_to_num((VALUES - base) * factor, nan=-1e32 if kind.kind == "f" else -32767)
    vectors = (stored if sense == 1 else stored.T).astype(dtype)
    size, sign = kind.itemsize + 1024 * bool(per_block), "uif".index(kind.kind)
    numbers = *vectors.shape[::-1], sense, STEP, STEP, WEST, SOUTH, rotation, base, factor
    body = vectors.tobytes()
    if per_block:
        starts = range(0, len(vectors), per_block)
        blocks = [bytes(16) + zlib.compress(vectors[k : k + per_block].tobytes()) for k in starts]
        sizes = [len(block) for block in blocks]
        offsets = 528 + 12 * len(blocks) + np.cumsum([0, *sizes[:-1]])
        index = f"<4I{len(blocks)}q{len(blocks)}i"
        body = struct.pack(index, 0xF8E7D8C7, 2, len(blocks), per_block, *offsets, *sizes)
        body += b"".join(blocks)
    path.write_bytes(struct.pack("<5i7d", size, sign, *numbers).ljust(512, b"\0") + body)
    return path


def netcdf(path, order="yx", format="NETCDF4", names=("tmi",), axes=None, **attributes):
    axes = axes or {"x": X[0], "y": Y[:, 0]}
    dimensions = list(axes)[:: -1 if order == "yx" else 1]
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, steps in axes.items():
            file.createDimension(name, len(steps))
            file.createVariable(name, "f8", name)[:] = steps
        for name in names:
            variable = file.createVariable(name, "f4", dimensions, fill_value=-77)
            variable[:] = filled(-77) if order == "yx" else filled(-77).T
            variable.setncatts(attributes)
    return path


WRITERS = {
    "GeoTIFF": geotiff,
    "scaled GeoTIFF": lambda path: geotiff(path, 4 * VALUES, dtype="int16", scales=[0.25]),
    "ESRI by corner": esri,
    "ESRI by centre": lambda path: esri(path, "XLLCENTER 412025\nYLLCENTER 7345025"),
    "Surfer ASCII": surfer_text,
    "Surfer 6": surfer_6,
    "Surfer 7": surfer_7,
    "ER Mapper header": er_mapper,
    "ER Mapper values": lambda path: er_mapper(path).with_suffix(""),
    "GXF": gxf,
    "Geosoft": geosoft,
    "Geosoft by columns": lambda path: geosoft(path, "<f8", sense=-1),
    "Geosoft compressed": lambda path: geosoft(path, "<i2", per_block=3, factor=4.0, base=100.0),
    "netCDF 4": netcdf,
    "netCDF 3, x first": lambda path: netcdf(path, "xy", "NETCDF3_CLASSIC"),
}
