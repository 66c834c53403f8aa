"""What a script written for SimPEG's own magnetic simulation passes to ours."""

from typing import Any

#: SimPEG's engines, for which ours choose their own.
ENGINES = ("choclo", "geoana")
_HARMLESS = ("numba_parallel", "n_processes")
_ADVICE = {
    "M": "Give one direction as magnetization=(inclination, declination), or a vector in each "
    "cell with model_type='vector'.",
    "ind_active": "Write active_cells instead.",
    "store_sensitivities": "No matrix is stored. To keep factors on disk, write engine='svd' and "
    "svd_file='factors.npz'.",
}


def check_stock_option(name: str, value: Any, is_modulus: bool) -> bool:
    """Return whether this is an option of SimPEG's that changes nothing here; refuse any other."""
    if name == "is_amplitude_data" and bool(value) != is_modulus:
        other = "Simulation3DModulus" if value else "Simulation3DComponents"
        raise ValueError(f"For is_amplitude_data={value}, write {other} instead.")
    harmless = {"store_sensitivities": ("ram", "forward_only", None)}
    if name in _ADVICE and not (name in harmless and value in harmless[name]):
        shown = f"{name}={value!r}" if isinstance(value, str) else name
        raise ValueError(f"{shown} is an option of SimPEG's own simulation. {_ADVICE[name]}")
    return name in (*_HARMLESS, *harmless, "is_amplitude_data")
