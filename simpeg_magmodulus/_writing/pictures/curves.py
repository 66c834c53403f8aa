"""Misfit against epoch, and against susceptibility."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ..._results.result import Ensemble, Result
from .axes import BODY, DATA_NAMES, INSIDE, OUTSIDE, axes_or_new

STAGE_COLOURS = {"modulus": OUTSIDE, "tmi": BODY, "components": INSIDE}


def plot_convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the misfit at each epoch, with one curve for each stage and method.

    The misfit is the mean squared residual in standard deviations: 1 at the stated noise.

    Parameters
    ----------
    result : Result
        The inversion. For an ensemble, pass its ``reference``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> mm.plot_convergence(result).figure.savefig("convergence.png")
    """
    if not isinstance(result, Result):
        raise TypeError(
            "plot_convergence takes a Result. For an ensemble, pass ensemble.reference."
        )
    ax = axes_or_new(ax)
    history = result.history
    for stage, method in history[["stage", "method"]].drop_duplicates().to_numpy():
        newton, name = (
            method == "newton",
            " and ".join(map(DATA_NAMES.__getitem__, stage.split("+"))),
        )
        ax.plot(
            history["epoch"],
            history["misfit"].where((history["stage"] == stage) & (history["method"] == method)),
            marker="o" if newton else ".",
            markersize=4,
            markerfacecolor="white" if newton else None,
            color=STAGE_COLOURS.get(stage, BODY),
            label=f"{name.capitalize()}, {'Newton' if newton else method} steps",
        )
    ax.set_xlabel("Epoch")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    _finish(ax, "Convergence")
    return ax


def plot_misfit(ensemble: Ensemble, *, ax: Axes | None = None) -> Axes:
    """Plot each member's misfit against its susceptibility (SI), marking those ruled out.

    Parameters
    ----------
    ensemble : Ensemble
        The ensemble. Members that failed are marked along the top.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> ensemble = mm.invert_ensemble(data, [0.01, 0.1], mesh=mesh, progress=False)
    >>> mm.plot_misfit(ensemble).figure.savefig("misfit.png")
    """
    if not isinstance(ensemble, Ensemble):
        raise TypeError("plot_misfit takes an Ensemble. For one result, use plot_convergence.")
    ax = axes_or_new(ax)
    members, status = ensemble.members, member_status(ensemble)
    for name, marker, colour in (("accepted", "o", OUTSIDE), ("ruled out", "x", "#c1272d")):
        rows = members[status == name]
        if len(rows):
            label = name.capitalize()
            ax.plot(rows["susceptibility"], rows["misfit"], marker, color=colour, label=label)
    failed = members["susceptibility"][status == "failed"]
    if len(failed):
        top, along = np.full(len(failed), 0.97), ax.get_xaxis_transform()
        ax.plot(failed, top, "v", color="0.4", transform=along, label="Failed")
    ax.set(xscale="log", xlabel="Assumed susceptibility (SI)")
    tried = np.unique(members["susceptibility"])
    ticks = tried[:: -(-len(tried) // 8)]
    ax.set_xticks(ticks, [f"{value:.3g}" for value in ticks])
    ax.set_xticks([], minor=True)
    _finish(ax, "Misfit against susceptibility")
    return ax


def member_status(ensemble: Ensemble) -> np.ndarray:
    """Return "accepted", "ruled out" or "failed" for each member."""
    members = ensemble.members
    failed, ruled_out = members["misfit"].isna(), members["ruled_out"].astype(bool)
    return np.select([failed, ruled_out], ["failed", "ruled out"], "accepted")


def _finish(ax: Axes, title: str) -> None:
    """Add the logarithmic misfit axis, the noise level, the title and the legend."""
    ax.axhline(1, color="0.4", linestyle=":", label="Stated noise")
    ax.set(yscale="log", ylabel="Misfit (mean squared residual / σ²)")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.8), max(high * 1.2, 2.2))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.3)
    ax.set_title(title, fontsize="medium")
    ax.legend(fontsize="small")
