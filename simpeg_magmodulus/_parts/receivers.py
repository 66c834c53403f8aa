"""The receiver of modulus data."""

from typing import Any

from numpy.typing import ArrayLike
from simpeg.potential_fields import magnetics


class ModulusReceiver(magnetics.Point):
    """Stations that measure the modulus (amplitude) of the anomalous field, in nT.

    The modulus is the length of the anomalous vector, not a magnetometer's reading of the whole
    field. There is one datum a station. It goes with `Simulation3DModulus`; SimPEG's own
    simulation refuses it, and takes bx, by and bz receivers instead.

    Parameters
    ----------
    locations : (n, 3) array_like
        Easting, northing and elevation of the stations, in metres.
    **kwargs
        Passed to ``simpeg.survey.BaseRx``.

    Examples
    --------
    >>> mm.ModulusReceiver(stations).nD
    400
    """

    def __init__(self, locations: ArrayLike, **kwargs: Any) -> None:
        super().__init__(locations, **kwargs)
        # SimPEG's own simulation writes a row for each component, unchecked, into `nD` rows. It
        # refuses a component that it does not know.
        self.components = ["modulus"]

    @property
    def nD(self) -> int:
        """Number of data, which is the number of stations."""
        return self.locations.shape[0]
