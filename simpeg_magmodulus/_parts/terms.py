"""One term of a SimPEG misfit, as the surveys of a level-set fit."""

from typing import Any

import numpy as np
from discretize import TensorMesh
from simpeg.data_misfit import L2DataMisfit
from simpeg.maps import IdentityMap, InjectActiveCells
from simpeg.meta import MetaSimulation
from simpeg.potential_fields import gravity

from .._basics.checks import check_deviations, check_observed
from .._fitting.dataset import Dataset
from .._fitting.forward import Forward
from .._fitting.gravity import GravityForward
from .._fitting.subset import SubsetForward
from .foreign import ForeignForward
from .maps import LevelSetMap
from .simulation import BaseSimulation3D
from .survey import gravity_layout, is_vertical_gravity
from .wiring import Chain, Wiring, applied, chains, maps_of


def chains_of(term: Any) -> list[Chain]:
    """Return the level sets in a term's simulation, refusing a term that cannot be fitted."""
    if not isinstance(term, L2DataMisfit):
        raise TypeError(f"StochasticLevelSet needs L2DataMisfit terms, got {type(term).__name__}.")
    maps = maps_of(term.simulation)
    if not (found := [chain for mapping in maps for chain in chains(mapping)]):
        raise TypeError(
            "StochasticLevelSet needs a LevelSetMap in each simulation's map, but "
            f"{type(term.simulation).__name__} has {[type(m).__name__ for m in maps] or 'no map'}."
        )
    if (count := term.simulation.survey.nD) != term.data.nD:
        raise ValueError(f"There are {term.data.nD} data, but the simulation gives {count}.")
    if getattr(term, "_W", None) is None:
        check_observed(term.data.dobs, modulus=False)
        check_deviations(term.data.standard_deviation)
    return found


def datasets_of(term: Any, wiring: Wiring) -> list[tuple[Dataset, LevelSetMap]]:
    """Return a term's surveys and their maps: several if it is a MetaSimulation over stations.

    This package's simulations and SimPEG's vertical gravity go to the fit's own engines, which
    touch only the cells in and near the bodies. Any other simulation is called as it is.
    """
    simulations = [term.simulation]
    if type(meta := term.simulation) is MetaSimulation and all(
        type(mapping) is IdentityMap for mapping in meta.mappings
    ):
        simulations = meta.simulations
    parts = [_own(simulation, wiring) for simulation in simulations]
    own = [part for part in parts if part is not None]
    if len(own) < len(parts) or len({forward.layout.kind for forward, *_ in own}) > 1:
        maps = list({id(chain.map): chain.map for chain in chains_of(term)}.values())
        own = [(ForeignForward(term.simulation, maps, wiring), maps[0], None)]
    smooth = any(getattr(term.data, name, False) for name in ("converted", "gridded"))
    found, first = [], 0
    for forward, own_map, host in own:
        observed = term.data.dobs[first : (first := first + len(forward.layout.rows))]
        dataset = Dataset(forward, check_observed(observed, forward.layout.is_modulus), 0, smooth)
        dataset.host = host
        found.append((dataset, own_map))
    return found


def _own(simulation: Any, wiring: Wiring) -> tuple[Forward, LevelSetMap, np.ndarray | None] | None:
    """Return a simulation's forward model, map and host's field, if the fit has engines for it."""
    magnetic = isinstance(simulation, BaseSimulation3D)
    heavy = type(simulation) is gravity.Simulation3DIntegral
    if not (magnetic or (heavy and is_vertical_gravity(simulation.survey))):
        return None
    found = list(chains(simulation.chiMap if magnetic else simulation.rhoMap))
    if len(found) != 1 or (places := _places(simulation, found[0])) is None:
        return None
    (outer, own_map, _), n = found[0], len(places)
    host = applied(outer, np.full(n, own_map.background))
    if heavy:
        layout, field = gravity_layout(simulation.survey), None
        if host.any():
            empty = wiring.model(np.full(n, -own_map.width - 1))
            field = np.outer(simulation.dpred(empty), [0, 0, 1])
        return GravityForward(layout, own_map.grid, own_map.susceptibility), own_map, field
    whole, cells = simulation.forward, np.flatnonzero(host)
    if simulation.demagnetization and (len(cells) or own_map.susceptibility < 0):
        return None
    field = whole.engine.forward(cells, host[cells], moments=whole.moment) if len(cells) else None
    return whole if len(host) == n else SubsetForward(whole, places, own_map.grid), own_map, field


def _places(simulation: Any, chain: Chain) -> np.ndarray | None:
    """Return the level set's cells among a simulation's, if the outer maps only put them there."""
    mesh, active, own = simulation.mesh, simulation.active_cells, chain.map.active_cells
    if not isinstance(mesh, TensorMesh) or not (
        mesh is chain.map.mesh or mesh.equals(chain.map.mesh)
    ):
        return None
    if any(type(link) is not InjectActiveCells for link in chain.outer) or not active[own].all():
        return None
    places, numbers = np.flatnonzero(own[active]), np.arange(chain.map.nP, dtype=float)
    values = applied(chain.outer, numbers)
    return (
        places if len(values) == active.sum() and np.array_equal(values[places], numbers) else None
    )
