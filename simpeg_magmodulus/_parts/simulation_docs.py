"""The docstrings of the two simulations, which share their parameters."""

_PARAMETERS = """
    Parameters
    ----------
    mesh : discretize.TensorMesh or discretize.TreeMesh
        A 3D mesh in metres: x east, y north, z up.
    survey : simpeg.potential_fields.magnetics.Survey, optional
        {survey}
    chi : (n_active,) array_like, optional
        SI susceptibility of the active cells, if there is no `chiMap`.
    chiMap : simpeg.maps.IdentityMap, optional
        Any map from the model to the susceptibility of the active cells.
    active_cells : (n_cells,) array_like of bool, optional
        The cells that may be magnetic. By default those of a `LevelSetMap`, else all.
    magnetization : tuple of float, optional
        Inclination (positive down) and declination of the magnetization, in degrees. By default
        the inducing field's. Its strength stays susceptibility times that field.
    engine : {{"auto", "svd", "direct", "fft"}}, optional
        How the kernel is applied. ``"auto"`` picks by estimated time and memory.
    svd_tolerance : float, optional
        Relative error at which each layer's SVD is cut.
    svd_threshold : float, optional
        Cut at this absolute singular value instead. It refers to the point-dipole kernel in km⁻³,
        without cell volume or field strength. The paper (1e-5) cuts each component's matrix apart;
        here a layer's three components are stacked and cut together. What is dropped from any one
        component still has no singular value above the threshold, and the shared rank is at least
        the paper's rank for each.
    svd_file : str or os.PathLike, optional
        Where the SVD factors are kept: read if the file exists, else written. A file made for
        other geometry is refused.
    demagnetization : bool, optional
        Solve for the magnetization in the inducing field plus that of all the cells, which matters
        above about 0.1 SI. Only the mesh's uniform core may then be magnetic. The partly filled
        cells of a `LevelSetMap` hold a smooth surface; with any other map each cell is uniform.
    total_field : {{"projected", "exact"}}, optional
        Whether tmi is the anomalous field b projected on the inducing field B₀, as in SimPEG, or
        the change in length that a magnetometer measures. The latter is larger by about the square
        of b's part across B₀, over 2 B₀. It also applies to tmi's gradients.
    model_type : {{"scalar", "vector"}}, optional
        With ``"vector"``, as in SimPEG, `chi` holds an effective susceptibility along x for every
        active cell, then along y, then along z.
    sensitivity_dtype : {{numpy.float32, numpy.float64}}, optional
        The precision of the sums. Double precision is for tests of derivatives, such as
        ``misfit.test()``. It uses the direct engine, is slower, and makes no field more accurate.
    **kwargs
        Passed to ``simpeg.simulation.BaseSimulation``. Options of SimPEG's magnetic simulation are
        accepted where they change nothing, such as ``store_sensitivities="ram"``; its engines
        mean ``"auto"``. The others are refused, with what to write instead.
    """

_MODULUS_SURVEY = """A survey of `ModulusReceiver`, or of bx, by and bz. The latter is replaced by a
        copy with one datum a station: give ``simulation.survey`` to ``simpeg.Data``."""
MODULUS = f"""The modulus of the anomalous magnetic field, in nT.
{_PARAMETERS.format(survey=_MODULUS_SURVEY)}
    Notes
    -----
    A datum is d = ‖b‖, where b sums the field of each cell (Eqs. 1 to 3 of the manual). Its
    derivative is that of b along b / d, and is taken as zero where b is.

    References
    ----------
    Li, W., Wang, K. and Fan, T. (2021). A stochastic gradient descent approach with
    partitioned-truncated singular value decomposition for large-scale inverse problems of magnetic
    modulus data.

    Examples
    --------
    >>> source = magnetics.UniformBackgroundField([mm.ModulusReceiver([(0, 0, 75)])], 50_000, 90, 0)
    >>> simulation = mm.Simulation3DModulus(mesh, magnetics.Survey(source), chi=0.1 * true)
    >>> dipole = 2 * 0.1 * 50_000 * mesh.cell_volumes[true].sum() / (4 * np.pi * 200**3)
    >>> round(float(simulation.dpred()[0] / dipole), 1)
    1.0
    """

_COMPONENTS_SURVEY = """A survey of stock ``Point`` receivers of tmi, bx, by and bz, and of their
        gradients tmi_x, tmi_y, tmi_z and bxx to bzz. Stations may be down a hole, in
        cells that are not magnetic."""
COMPONENTS = f"""The total field, components (nT) and gradients (nT/m).
{_PARAMETERS.format(survey=_COMPONENTS_SURVEY)}
    Notes
    -----
    With demagnetization, the cells' magnetization M solves (1/χ − T) M = H₀, where T M is the field
    of all the cells in each. The exact total field is ‖B₀ + b‖ − ‖B₀‖.

    Examples
    --------
    A ball of 3 SI demagnetizes itself to about 1 / (1 + χ/3) of its field:

    >>> weakened, plain = (
    ...     mm.Simulation3DComponents(mesh, data.survey, chi=3.0 * true, demagnetization=on).dpred()
    ...     for on in (True, False)
    ... )
    >>> round(float(weakened.max() / plain.max()), 1)
    0.5
    """
