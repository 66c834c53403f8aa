"""A simulation's options for its engine, and the engine that they make."""

from dataclasses import dataclass
from pathlib import Path

from .._basics.archive import PathLike
from .._basics.checks import check_choice, check_positive
from .._numerics.sensitivity.choice import ENGINES, check_engine, choose_engine
from .._numerics.sensitivity.double import DoubleEngine
from .._numerics.sensitivity.engine import Engine
from .._numerics.sensitivity.geometry import Geometry
from .._numerics.sensitivity.svd import SVDEngine


@dataclass(frozen=True)
class EngineOptions:
    """The arguments of a simulation that choose its engine, checked together."""

    name: str
    svd_tolerance: float
    svd_threshold: float | None
    svd_file: PathLike | None
    precision: str = "float32"

    def __post_init__(self) -> None:
        check_engine(self.name)
        if check_positive("svd_tolerance", self.svd_tolerance) >= 1:
            raise ValueError(
                f"svd_tolerance is relative and must be below 1, got {self.svd_tolerance}."
            )
        if self.svd_threshold is not None:
            check_positive("svd_threshold", self.svd_threshold)
        if self.svd_file is not None and self.name != "svd":
            raise ValueError(f"svd_file needs engine='svd', not {self.name!r}.")
        if self.svd_file is not None and not Path(self.svd_file).parent.is_dir():
            raise FileNotFoundError(f"The folder of svd_file {self.svd_file} does not exist.")
        check_choice("sensitivity_dtype", self.precision, ("float32", "float64"))
        if self.precision == "float64" and self.name not in ("auto", "direct"):
            raise ValueError(
                f"sensitivity_dtype=float64 needs engine='direct' or 'auto'. The {self.name!r} "
                "engine works in single precision."
            )

    def build(self, geometry: Geometry, filled: float, turning: bool) -> Engine:
        """Make the engine, or refuse as `choose_engine` does, whose arguments these are."""
        if self.precision == "float64":
            choose_engine("direct", geometry, 1.0)
            return DoubleEngine(geometry)
        path, threshold = self.svd_file, self.svd_threshold
        cuts = float(self.svd_tolerance), None if threshold is None else float(threshold)
        if path is not None and Path(path).exists():
            return SVDEngine.load(path, geometry, *cuts)
        if (name := choose_engine(self.name, geometry, filled, turning)) != "svd":
            return ENGINES[name](geometry)
        factors = SVDEngine(geometry, *cuts)
        if path is not None:
            factors.save(path)
        return factors
