"""From data to bodies in one call."""

import warnings
from collections.abc import Sequence

import numpy as np
from discretize import TensorMesh, TreeMesh
from numpy.typing import ArrayLike
from simpeg import Data

from ..._basics.archive import PathLike
from ..._basics.checks import check_choice, check_count
from ..._basics.compiling import announcing_compilation
from ..._basics.errors import MagModulusWarning
from ..._fitting.rocks import Rock
from ..._parts.maps import LevelSetMap
from ..._results.result import Result
from ..inputs.material import Material, check_against_survey, check_material, strongest
from ..inputs.problem import Problem, prepare
from .checkpoint import Checkpoint
from .solve import solve
from .start import STYLES, given_start


def invert(
    data: Data | Sequence[Data],
    susceptibility: float | Rock | Sequence[Rock],
    *,
    mesh: TensorMesh | TreeMesh | None = None,
    active_cells: ArrayLike | None = None,
    topography: ArrayLike | None = None,
    magnetization: tuple[float, float] | str | None = None,
    fit: str = "measured",
    starting_model: ArrayLike | str | None = None,
    engine: str = "auto",
    svd_file: PathLike | None = None,
    inside: ArrayLike | None = None,
    outside: ArrayLike | None = None,
    simplify: bool = True,
    demagnetization: bool = False,
    total_field: str | None = None,
    background: str = "auto",
    random_seed: int | None = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
) -> Result:
    """Find the shapes of bodies of known susceptibility that explain magnetic data.

    Parameters
    ----------
    data : simpeg.Data or list of simpeg.Data
        Modulus data, or any mix of total-field and component anomalies (nT) and their gradients
        (nT/m), above ground or down holes. If all their standard deviations are zero, as SimPEG
        leaves them by default, they are chosen from the data. A list holds several magnetic
        surveys, and may hold gravity: gz in mGal, positive up as in SimPEG. Each survey has its
        own background, and is weighed by its own residual.
    susceptibility : float, Rock or list of Rock
        The bodies' SI susceptibility; with remanence, their magnetization over the field's. Or
        several rocks, each with its own, and with marks near its bodies. Gravity needs rocks,
        each with a density.
    mesh : discretize.TensorMesh or discretize.TreeMesh, optional
        A 3D mesh in metres. Bodies stay in its uniform core. By default one is designed. A
        TreeMesh is replaced by a uniform mesh of its finest cell; see `Result.on_mesh`.
    active_cells : (n_cells,) array_like of bool, optional
        The cells of `mesh` that bodies may occupy. By default those below ground.
    topography : (n, 3) array_like, optional
        Points on the ground, in metres. By default those that `read_survey` found; failing that,
        the ground is the top of `mesh`, or one cell below the stations.
    magnetization : tuple of float or {"estimate", "per_body"}, optional
        Inclination (positive down) and declination in degrees, from the same north as the field's.
        By default induced. ``"estimate"`` finds one direction for all bodies and ``"per_body"``
        one for each; neither works on modulus data. A rock's own direction overrides this.
    fit : {"measured", "modulus"}, optional
        Total-field and component data start on their modulus. They finish on the measured values
        with a regional plane, or stay on the modulus.
    starting_model : array_like or {"data", "shallow", "deep"}, optional
        One value a cell, or an active cell: a level set (positive inside), a mask, or a model of
        susceptibility, which is condensed into bodies. By default it comes from the data.
        ``"shallow"`` and ``"deep"`` take it from a voxel inversion of the modulus with that bias.
    engine : {"auto", "svd", "direct", "fft"}, optional
        How the kernel is applied.
    svd_file : str or os.PathLike, optional
        Use the SVD engine, and keep its factors in this file: read if it exists, else written.
        They serve any susceptibility, for the same stations, cells and direction.
    inside, outside : array_like, optional
        What is known to be inside and outside a body, such as drill holes: (n, 3) points or
        (n, 2, 3) ends of intervals in metres, or an (n_cells,) mask.
    simplify : bool, optional
        Finish with `SimplifyBodies`. If False, every body keeps its free form.
    demagnetization : bool, optional
        Let the bodies' own field weaken and turn their magnetization. It matters above 0.1 SI.
    total_field : {"projected", "exact"}, optional
        Whether tmi is the anomaly projected on the inducing field, or the change in the field's
        length. By default exact for data from `read_survey`, else projected, as in SimPEG.
    background : {"auto", "plane"}, optional
        ``"auto"`` sets bad stations aside, learns from the data what is not a body (host rock,
        cover, a curved regional, a level for each line), and keeps only the bodies that stand out
        from it. ``"plane"`` allows for a regional plane and nothing else.
    random_seed : int, optional
        One seed gives one result. None takes a new one, which the result's settings record.
    progress : bool, optional
        Show the fit and the time left on standard error.
    checkpoint : str or os.PathLike, optional
        A file in which the run's state is kept up to date.
    resume : bool, optional
        Go on from `checkpoint`, if it exists, to the result of an unbroken run.

    Returns
    -------
    Result
        The bodies, the fit, and what to distrust.

    Warns
    -----
    MagModulusWarning
        For each of the result's ``warnings``.

    Notes
    -----
    The stochastic epochs are Algorithm 1 of Li, Wang and Fan (2021). The manual's page on the
    method gives its equations, and the steps that come before and after it.

    References
    ----------
    Li, W., Wang, K. and Fan, T. (2021). A stochastic gradient descent approach with
    partitioned-truncated singular value decomposition for large-scale inverse problems of magnetic
    modulus data.

    Examples
    --------
    >>> mesh = TensorMesh([[(25, 16)], [(25, 16)], [(25, 10)]], origin="CCN")
    >>> true = mm.synthetic.voxelize(mesh, [mm.synthetic.ellipsoid((0, 0, -125), 75)])
    >>> stations = np.random.default_rng(0).uniform((-300, -300, 40), (300, 300, 40), (400, 3))
    >>> data = mm.synthetic.make_data(mesh, 0.1 * true, stations, (50_000, 60, 0), kind="tmi")
    >>> result = mm.invert(data, 0.1, mesh=mesh, progress=False)
    >>> len(result.bodies), round(result.bodies["elevation"][0] / 5) * 5
    (1, -125)
    """
    material = check_material(susceptibility)
    seed = check_seed(random_seed, checkpoint, resume)
    keeper = None if checkpoint is None else Checkpoint(checkpoint, resume)
    problem = prepare(
        data,
        None if keeper is None else keeper.earlier,
        mesh=mesh,
        active_cells=active_cells,
        topography=topography,
        magnetization=magnetization,
        fit=fit,
        engine=engine,
        svd_file=svd_file,
        inside=inside,
        outside=outside,
        simplify=simplify,
        demagnetization=demagnetization,
        total_field=total_field,
        background=background,
    )
    if mesh is None and not isinstance(starting_model, str | None):
        raise ValueError("starting_model needs the mesh that it refers to.")
    check_against_survey(problem, [material])
    start = check_start(problem, material, starting_model)
    if keeper is not None:
        keeper.attach(problem, material, seed, start)
    with announcing_compilation(progress):
        result = solve(problem, material, seed, start, progress, keeper)
    for message in result.warnings:
        warnings.warn(message, MagModulusWarning, stacklevel=2)
    return result


def check_seed(random_seed: int | None, checkpoint: PathLike | None, resume: bool) -> int:
    """Return the seed of a run, which must be given if the run is to be resumed."""
    if resume and checkpoint is None:
        raise ValueError("resume needs the checkpoint to resume from.")
    if random_seed is None and checkpoint is not None:
        raise ValueError("A run with a checkpoint needs a random_seed, so that it can be repeated.")
    if random_seed is None:
        random_seed = int(np.random.default_rng().integers(2**31))
    return check_count("random_seed", random_seed, 0)


def check_start(
    problem: Problem, material: Material, model: ArrayLike | str | None
) -> np.ndarray | str:
    """Return a level set on the problem's active cells, or the name of a kind of start."""
    if model is None or isinstance(model, str):
        return check_choice("starting_model", "data" if model is None else model, tuple(STYLES))
    values = np.asarray(model)
    if problem.resampling is not None:
        values = problem.resampling.model(values)
    if values.shape == (problem.given.sum(),):
        values = values[problem.active[problem.given]]
    return given_start(LevelSetMap(problem.mesh, strongest(material), problem.active), values)
