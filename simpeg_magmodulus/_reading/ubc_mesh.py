"""UBC-GIF tensor meshes and the susceptibility models on them.

discretize reads these formats too, but only from clean files on disk, and it does not compare the
cell widths with the stated counts, so it takes a mesh cut short for a smaller one.
"""

import math
import re

import numpy as np
from discretize import TensorMesh

from .._basics import limits
from .._basics.limits import check_limit
from .notes import Notes, counted, quoted
from .numerals import parse_cells
from .source import FilePath, naming
from .text import numbered_lines, read_text
from .ubc_lines import leading_lines, to_float, words_of


def read_mesh(path: FilePath) -> TensorMesh:
    """Read a UBC-GIF 3D tensor mesh.

    Parameters
    ----------
    path : str or os.PathLike
        The file: the numbers of cells east, north and down, the top south-west corner, and the
        cell widths, in metres, in which ``10*25`` stands for ten cells of 25 m.

    Returns
    -------
    discretize.TensorMesh
        The mesh, with x east, y north and z up.

    Raises
    ------
    ValueError
        If the file is damaged, or is not a 3D tensor mesh.

    Examples
    --------
    >>> mesh.write_UBC("mesh.msh")
    >>> mm.read_mesh("mesh.msh").shape_cells
    (16, 16, 10)
    """
    with naming(path):
        text = read_text(path, Notes())
        header = leading_lines(text, 2)
        if [len(line.values) for line in header] != [3, 3] or not all(
            count.is_integer() and count >= 1 for count in header[0].values
        ):
            raise ValueError(
                "A UBC 3D tensor mesh starts with a line of three cell counts and a line with the "
                "top south-west corner, and this file does not. Check that it is the mesh file."
            )
        if not np.isfinite(header[1].values).all():
            raise ValueError(f"The corner on line {header[1].number} is out of range. Correct it.")
        counts = [int(count) for count in header[0].values]
        check_limit(
            math.prod(counts), limits.CELLS, "cells", "Use larger cells, or a smaller area."
        )
        repeats, widths = _read_widths(text, after=header[1].number)
        ends = np.cumsum(counts)
        if sum(repeats) != ends[-1]:
            raise ValueError(
                f"Line {header[0].number} promises {' + '.join(map(str, counts))} cell widths but "
                f"the file has {sum(repeats)}. It may be cut short, or be an octree mesh, which "
                "is not supported."
            )
    east, north, down = np.split(np.repeat(widths, repeats), ends[:2])
    west, south, top = header[1].values
    return TensorMesh([east, north, down[::-1]], origin=(west, south, top - down.sum()))


def _read_widths(text: str, after: int) -> tuple[list[int], list[float]]:
    repeats, widths = [], []
    has_points = "." in text
    for number, line in numbered_lines(text):
        if number <= after:
            continue
        line = re.sub(r" ?\* ?", "*", " ".join(line.split()))
        if not has_points:  # a lone run such as 40*12,5 has a decimal comma
            line = re.sub(r"^(\s*\d+\*\d+),(\d+\s*)$", r"\1.\2", line)
        for word in words_of(line):
            repeat, star, size = word.rpartition("*")
            width = to_float(size)
            if width is None or not 0 < width < np.inf or (star and not repeat.isdecimal()):
                raise ValueError(
                    f"{quoted(word)} on line {number} is not a cell width. Write a positive "
                    "number, or a run of cells such as 10*25."
                )
            repeats.append(int(repeat) if star else 1)
            widths.append(width)
    return repeats, widths


def read_model(path: FilePath, mesh: TensorMesh) -> np.ndarray:
    """Read a UBC-GIF susceptibility model.

    Parameters
    ----------
    path : str or os.PathLike
        The file: one value a cell, running down, then east, then north.
    mesh : discretize.TensorMesh
        The 3D mesh that the model was written on.

    Returns
    -------
    (mesh.n_cells,) numpy.ndarray
        Susceptibility (SI) in the mesh's order. No-data values become 0: those are dummies and
        anything at or below -1, such as the -100 that marks air.

    Raises
    ------
    ValueError
        If the file is damaged, or has another number of values than the mesh has cells.

    Examples
    --------
    >>> mesh.write_model_UBC("model.sus", 0.1 * true)
    >>> float(mm.read_model("model.sus", mesh).max())
    0.1
    """
    if not isinstance(mesh, TensorMesh) or mesh.dim != 3:
        raise ValueError("mesh must be the 3D TensorMesh that the model was written on.")
    notes = Notes()
    east, north, down = mesh.shape_cells
    with naming(path):
        values = _read_values(re.sub("!.*", "", read_text(path, notes, limits.CELLS)), notes)
        if values.size != mesh.n_cells:
            raise ValueError(
                f"The model has {counted(values.size, 'value')} but the mesh has {east} x {north} "
                f"x {down} = {mesh.n_cells:,} cells. The file may be cut short, or belong to "
                "another mesh."
            )
    no_data = ~((values > -1) & (values < 99_999))
    if no_data.any():
        notes.add(f"The model has no data in {counted(no_data.sum(), 'cell')}, now set to 0.")
    values = np.where(no_data, 0.0, values)
    return values.reshape(north, east, down)[:, :, ::-1].transpose(2, 0, 1).ravel()


def _read_values(text: str, notes: Notes) -> np.ndarray:
    try:
        return np.array(text.split(), dtype=float)
    except ValueError:
        pass
    words, lines = [], []
    for number, line in numbered_lines(text):
        if not line.lstrip().startswith("# "):
            found = [word.strip(',"') for word in line.replace(";", " ").split()]
            words += found
            lines += [number] * len(found)
    if not words:
        return np.empty(0)
    return parse_cells(np.array(words, dtype=object)[:, None], np.array(lines), ["1"], notes)[:, 0]
