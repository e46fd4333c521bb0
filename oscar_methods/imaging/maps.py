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

_MOST_ELONGATED = 4  # an image with one side more than this many times the other is stretched to fill its axes


def draw_map(ax: Axes, values: np.ndarray, colours: str, norm: Normalize | None = None) -> AxesImage:
    """Draw one value for each pixel of an image.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    values
        An array of the image's shape, with any number of axes. Masked values are drawn grey.
    colours
        The name of a matplotlib colour map.
    norm
        How values map to colours. By default linearly, from the least to the greatest.

    Returns
    -------
    AxesImage
        The picture, from which a colour bar can be made.

    Examples
    --------
    The two slices of this volume are drawn one below the other:

    >>> picture = draw_map(Figure().subplots(), np.zeros((2, 3, 4)), "Greys")
    >>> picture.get_size()
    (6, 4)
    """
    rows = _as_rows(values)
    image = ax.imshow(rows, plt.get_cmap(colours).with_extremes(bad="0.7"), norm)
    square_pixels = values.ndim > 1 and max(rows.shape) <= _MOST_ELONGATED * min(rows.shape)
    ax.set_aspect("equal" if square_pixels else "auto")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if values.ndim == 1:
        ax.set(xlabel="pixel", yticks=[])
    else:
        ax.set(xlabel="column", ylabel="row" if values.ndim == 2 else "row, slice after slice")
        rows_in_a_slice = values.shape[-2]
        for edge in range(rows_in_a_slice, rows.shape[0], rows_in_a_slice):
            ax.axhline(edge - 0.5, color="black", linewidth=0.8)
    return image


def draw_evidence_map(ax: Axes, llr: np.ndarray, found: np.ndarray, test: SPRT) -> AxesImage:
    """Draw each pixel's evidence, blue against a spin and red for one.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    llr
        Each pixel's log-likelihood ratio, such as ``scan.llr``.
    found
        True for each pixel that gets a dot, such as ``scan.decisions == "H1"``.
    test
        The colours run from its lower threshold to its upper one.

    Returns
    -------
    AxesImage
        The picture, from which a colour bar can be made.

    Examples
    --------
    >>> from oscar_lib import Energy
    >>> llr = np.array([[-4.0, 0.5], [4.0, -1.0]])
    >>> picture = draw_evidence_map(Figure().subplots(), llr, llr > 3.9, SPRT(Energy(0.1)))
    >>> print("{:.2f} to {:.2f}".format(*picture.get_clim()))
    -3.89 to 3.89
    """
    image = draw_map(ax, llr, "RdBu_r", TwoSlopeNorm(0.0, test.log_b, test.log_a))
    row, column = np.nonzero(_as_rows(found))
    ax.plot(column, row, "o", color="white", markeredgecolor="black", markeredgewidth=0.4, markersize=3)
    return image


def draw_dwell_map(ax: Axes, n: np.ndarray) -> AxesImage:
    """Draw the time spent at each pixel, on a logarithmic scale that spans a factor of ten or more.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    n
        The samples or the time at each pixel, such as ``scan.n``. A pixel without any is drawn grey.

    Returns
    -------
    AxesImage
        The picture, from which a colour bar can be made.

    Examples
    --------
    >>> picture = draw_dwell_map(Figure().subplots(), np.array([[0, 40], [90, 2500]]))
    >>> print("{:.0f} to {:.0f}".format(*picture.get_clim()))
    40 to 2500
    """
    visited = n[n > 0] if n.any() else np.ones(1)
    scale = LogNorm(visited.min(), max(visited.max(), 10 * visited.min()))
    return draw_map(ax, np.ma.masked_equal(n, 0), "viridis", scale)


def draw_maps(
    llr: np.ndarray,
    n: np.ndarray,
    found: np.ndarray,
    test: SPRT,
    axes: Sequence[Axes] | None,
    rate: float | None = None,
) -> Figure:
    """Draw the evidence map and the dwell map side by side, with their colour bars. `Scan.plot` calls this.

    Parameters
    ----------
    llr, found, test
        As for `draw_evidence_map`.
    n
        As for `draw_dwell_map`.
    axes
        Two matplotlib axes, or None for a new figure.
    rate
        Samples a second. With it, the dwell is in hours.

    Returns
    -------
    Figure
        The figure that holds the maps.
    """
    if axes is None:
        _, axes = plt.subplots(1, 2, figsize=(8.5, 3.6), layout="constrained")
    if np.shape(np.asarray(axes, dtype=object)) != (2,):
        raise ValueError("axes must be two, for the evidence and for the dwell")
    left, right = axes
    evidence = draw_evidence_map(left, np.ma.masked_where(n == 0, llr), found, test)
    left.figure.colorbar(evidence, label="log-likelihood ratio").ax.set_yscale("linear")
    dwell, unit = (n / rate / 3600, "hours") if rate else (n, "samples")
    right.figure.colorbar(draw_dwell_map(right, dwell), label=unit)
    left.set_title("Evidence; dots are spins found")
    right.set_title("Dwell")
    figure = left.figure.figure  # the whole figure, even from within a subfigure
    assert isinstance(figure, Figure)
    return figure


def _as_rows(values: np.ndarray) -> np.ndarray:
    """The image with two axes: its last one, and all the others run together."""
    return values.reshape(-1, values.shape[-1])
