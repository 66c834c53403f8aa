"""The part of mixed data from which the mesh and the start are made."""

import numpy as np
from simpeg import Data
from simpeg.potential_fields import magnetics

from ..._fitting.layout import COMPONENTS, GRADIENTS, Layout
from ..._parts.data import as_survey_data, replaced
from ..._parts.receivers import ModulusReceiver
from ..._parts.survey import layout_of, make_survey

# The components that tell most about the others come first: a field before its gradients, and a
# vertical derivative before a horizontal one, which is blind to bodies that strike along it.
_PREFERRED = ("modulus", "tmi", "bz", "by", "bx", "tmi_z", "bzz", "byz", "bxz", *GRADIENTS)
_SHARE = 0.25  # a component with fewer stations than this share of the most is passed over


def guide_of(data: Data) -> Data:
    """Return data that have one modulus a station: one component, or bx, by and bz, above ground.

    That is the data themselves, unless they hold other components or stations down a hole.
    """
    layout = layout_of(data.survey)
    above = ~layout.spread(layout.downhole)
    if not above.any() and (layout.is_modulus or layout.has_triplets):
        return data
    if not above.any():
        raise ValueError(
            "All the stations are down holes. Add surface data, or measure bx, by and bz: one "
            "component down a hole cannot tell on which side a body lies."
        )
    if above.all() and (len(layout.names) == 1 or layout.has_triplets):
        return data
    counts = np.bincount(layout.codes[above], minlength=len(COMPONENTS))
    name = next(n for n in _PREFERRED if counts[COMPONENTS.index(n)] >= _SHARE * counts.max())
    return _part(data, layout, name, above & (layout.codes == COMPONENTS.index(name)))


def _part(data: Data, layout: Layout, name: str, kept: np.ndarray) -> Data:
    whole, stations = as_survey_data(data), layout.stations[layout.rows[kept]]
    receiver = ModulusReceiver(stations) if layout.is_modulus else magnetics.Point(stations, name)
    return replaced(
        whole,
        survey=make_survey([receiver], layout.field),
        dobs=whole.dobs[kept],
        standard_deviation=whole.standard_deviation[kept],
        lines=None if whole.lines is None else whole.lines[kept],
        file_lines=None if whole.file_lines is None else whole.file_lines[kept],
    )
