"""Opening whichever kind of result a file holds."""

from .._basics.archive import OtherKindError, PathLike
from .posterior import Posterior, load_posterior
from .result import Ensemble, Result, load_bodies


def load_result(path: PathLike) -> Result | Ensemble | Posterior:
    """Read what `Result.save`, `Ensemble.save` or `Posterior.save` wrote.

    Parameters
    ----------
    path : str or os.PathLike
        The file.

    Returns
    -------
    Result, Ensemble or Posterior
        Whichever was saved.

    Examples
    --------
    >>> result.save("result.npz")
    >>> mm.load_result("result.npz").bodies.equals(result.bodies)
    True
    """
    try:
        return load_bodies(path)
    except OtherKindError as error:
        if error.found != "simpeg_magmodulus.posterior":
            raise
    return load_posterior(path)
