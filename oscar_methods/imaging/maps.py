"""The maps of a scan. A line of pixels is drawn as a strip, and a volume as its slices, one below the other."""

from collections.abc import Sequence

import numpy as np

from oscar_lib._extras import needs
from oscar_lib.sprt import SPRT

with needs("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage
    from matplotlib.ticker import MaxNLocator


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def draw_map(ax: Axes, values: np.ndarray, colours: str, norm: Normalize | None = None) -> AxesImage:
    """One value a pixel; masked ones are grey."""
    rows = _rows(values)
    image = ax.imshow(rows, plt.get_cmap(colours).with_extremes(bad="0.7"), norm)
    ax.set_aspect("equal" if values.ndim > 1 and max(rows.shape) <= 4 * min(rows.shape) else "auto")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if values.ndim == 1:
        ax.set(xlabel="pixel", yticks=[])
    else:
        ax.set(xlabel="column", ylabel="row" if values.ndim == 2 else "row, slice after slice")
        for edge in range(values.shape[-2], rows.shape[0], values.shape[-2]):
            ax.axhline(edge - 0.5, color="black", linewidth=0.8)
    return image


def draw_evidence_map(ax: Axes, llr: np.ndarray, found: np.ndarray, test: SPRT) -> AxesImage:
    """Blue against a spin and red for one, up to the thresholds of `test`. A dot marks each spin `found`."""
    image = draw_map(ax, llr, "RdBu_r", TwoSlopeNorm(0.0, test.log_b, test.log_a))
    row, column = np.nonzero(_rows(found))
    ax.plot(column, row, "o", color="white", markeredgecolor="black", markeredgewidth=0.4, markersize=3)
    return image


def draw_dwell_map(ax: Axes, n: np.ndarray) -> AxesImage:
    visited = n[n > 0] if n.any() else np.ones(1)
    scale = LogNorm(visited.min(), max(visited.max(), 10 * visited.min()))
    return draw_map(ax, np.ma.masked_equal(n, 0), "viridis", scale)


def draw_maps(llr: np.ndarray, n: np.ndarray, found: np.ndarray, test: SPRT, axes: Sequence[Axes] | None) -> Figure:
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")[1]
    if np.shape(np.asarray(axes, dtype=object)) != (2,):
        raise ValueError("axes must be two, for the evidence and for the dwell")
    left, right = axes
    evidence = draw_evidence_map(left, np.ma.masked_where(n == 0, llr), found, test)
    left.figure.colorbar(evidence, label="log-likelihood ratio").ax.set_yscale("linear")
    right.figure.colorbar(draw_dwell_map(right, n), label="samples")
    left.set_title("Evidence; dots are spins found")
    right.set_title("Dwell")
    figure = left.figure.figure  # the whole figure, even from within a subfigure
    assert isinstance(figure, Figure)
    return figure
