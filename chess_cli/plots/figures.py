"""The figures. They are built without pyplot, so they need no screen."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chess_cli.plain_text import printable

PANEL_INCHES = (6.2, 5.2)
DOTS_AN_INCH = 150
# Elements this far below the largest share the palest colour: they are at the level of rounding.
SMALLEST_SHOWN = 1e-12
# The eye follows this many curves in one panel, and a page holds this many such panels.
CURVES_A_PANEL, MOST_PANELS = 6, 5
LINE_STYLES = ("-", "--", "-.")
# A range of this many widths of the broadening leaves each peak several pixels.
WIDTHS_SHOWN = 240
# A path of fewer k-points shows each as a dot, so that a straight line is not taken for a band.
FEW_POINTS = 20
# Fat bands have a panel for each projection. A page holds this many, in rows of three.
MOST_FAT_PANELS, FAT_PANELS_A_ROW = 12, 3
# The diameter of the dot of the largest weight, in points.
FATTEST = 9
GAMMA_NAMES = ("g", "gm", "gamma")


def matrix_figure(grid: np.ndarray, n: int, title: str) -> Figure:
    """A heat map of a matrix's magnitudes."""
    figure, (axes,) = _panels(1)
    _heat_map(axes, grid, n, title)
    return figure


def kernel_figure(grid: np.ndarray, n: int, spectrum: Any, mu: Any, unit: str) -> Figure:
    """The density kernel's heat map, beside the occupation drawn over the density of states."""
    figure, (left, right) = _panels(2)
    _heat_map(left, grid, n, "Density kernel")
    energies, density, occupation = spectrum
    filled = density * occupation
    right.plot(energies, density, color="0.25", linewidth=1, label="density of states")
    right.fill_between(energies, filled, color="C0", alpha=0.45, linewidth=0, label="occupied")
    for number, level in enumerate(np.atleast_1d(mu)):
        right.axvline(level, color="0.4", linestyle=":", label=None if number else "mu")
    right.set(xlabel=f"Energy ({unit})", ylabel=f"Density of states (electrons per {unit})")
    right.set_xlim(energies[0], energies[-1])
    right.set_ylim(bottom=0)
    twin = right.twinx()
    twin.plot(energies, occupation, color="C3", linewidth=1.2)
    twin.set_ylim(min(0, occupation.min()), 1.05 * max(1, occupation.max()))
    twin.set_ylabel("Occupation", color="C3")
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def dos_figure(result: Any, unit: str, whole: bool) -> Figure:
    """The density of states with its projections. Spin down is drawn below the axis.

    Unless the `whole` range is wanted, it is centred on the Fermi level, if that is known. Many
    projections are spread over panels below the total, each with a legend and a scale of its own.
    """
    report, ends = result.report, (result.energies[0], result.energies[-1])
    low, high = ends if whole or report["mu"] is None else _about_fermi_level(report, *ends)
    first, last = result.energies.searchsorted([low, high])
    shown = slice(max(first - 1, 0), last + 1)
    energies, signs = result.energies[shown], np.array([1, -1][: np.ndim(result.density)])

    def signed(curve: np.ndarray) -> np.ndarray:
        """[energy, spin]"""
        return np.atleast_2d(curve)[:, shown].T * signs

    parts = {label: signed(part) for label, part in result.projected.items()}
    groups = _by_panel(parts)
    figure = Figure((8, 3.2 + 1.4 * len(groups)), dpi=DOTS_AN_INCH, layout="constrained")
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for axes, labels in zip(panels, groups, strict=True):
        marks, keys = _mark_fermi_level(axes, report, unit, low, high), []
        if axes is panels[0]:
            for total in signed(result.density).T:
                axes.fill_between(energies, total, color="0.9", linewidth=0)
                (line,) = axes.plot(energies, total, color="0.2", linewidth=1)
            keys += [("total", line), *marks.items()]
        for number, label in enumerate(labels):
            # Atoms that are alike have the same curve, and dashes let the lower one show through.
            style = f"C{number}{LINE_STYLES[number % len(LINE_STYLES)]}"
            lines = axes.plot(energies, parts[label], style, linewidth=1.1)
            keys.append((label.replace("$", r"\$"), lines[0]))
        if len(signs) == 1:
            axes.set_ylim(bottom=min([0, *(parts[label].min() for label in labels)]))
        if len(keys) > 1:
            names, handles = zip(*keys, strict=True)
            place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            axes.legend(handles, names, **place, frameon=False, fontsize="small", borderpad=0)
    panels[-1].set(xlabel=f"Energy ({unit})", xlim=(low, high))
    figure.supylabel(f"Density of states (electrons per {unit})", fontsize="medium")
    notes = ["Spin up above the axis, spin down below."] if len(signs) == 2 else []
    if (drawn := sum(map(len, groups))) < len(parts):
        notes.append(f"The {drawn} largest of {len(parts):,} projections; the table has all.")
    if max(low - ends[0], ends[1] - high) > report["width"]:
        notes.append(f"The table runs from {ends[0]:.4g} to {ends[1]:.4g} {unit}.")
    panels[0].set_title("\n".join(notes), loc="left", fontsize="small")
    return figure


def _about_fermi_level(report: Mapping[str, Any], low: float, high: float) -> tuple[float, float]:
    """A range with mu in its middle, in which single peaks and both band edges can be seen."""
    mu, edges = report["mu"], [report[key] for key in ("homo", "lumo") if report[key] is not None]
    half = max([WIDTHS_SHOWN / 2 * report["width"], *(3 * abs(edge - mu) for edge in edges)])
    half = min(half, max(mu - low, high - mu))
    return mu - half, mu + half


def _mark_fermi_level(
    axes: Axes, report: Mapping[str, Any], unit: str, low: float, high: float
) -> dict[str, Any]:
    """Draw the Fermi level and shade the gap, where they are in range. Returns them by label."""
    marks: dict[str, Any] = {}
    if report["mu"] is not None and low <= report["mu"] <= high:
        marks["Fermi level"] = axes.axvline(report["mu"], color="0.2", linestyle=":", linewidth=1.2)
    if report["gap"] and not report["metallic"] and report["homo"] < high and report["lumo"] > low:
        shade = axes.axvspan(report["homo"], report["lumo"], color="#fdf0c4", linewidth=0, zorder=0)
        marks[f"gap, {report['gap']:.3g} {unit}"] = shade
    return marks


def _by_panel(parts: Mapping[str, np.ndarray]) -> list[list[str]]:
    """The labels of each panel's projections. The first panel is that of the total."""
    if len(parts) <= CURVES_A_PANEL:
        return [list(parts)]
    by_size = sorted(parts, key=lambda label: -np.abs(parts[label]).sum())
    largest = set(by_size[: CURVES_A_PANEL * MOST_PANELS])
    labels = [label for label in parts if label in largest]
    size = math.ceil(len(labels) / math.ceil(len(labels) / CURVES_A_PANEL))
    return [[], *(labels[first : first + size] for first in range(0, len(labels), size))]


def bands_figure(result: Any, unit: str) -> Figure:
    """Bands along a path, with its labelled points and the Fermi level."""
    title = f"Bands {result.indices.min()} to {result.indices.max()}"
    if result.weights:
        return _fat_bands_figure(result, unit, title)
    figure, (axes,) = _panels(1)
    figure.set_size_inches(7, 5)
    _draw_bands(axes, result, is_faint=False)
    axes.set_ylabel(f"Energy ({unit})")
    axes.set_title(title, loc="left")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=3, frameon=False)
    return figure


def _fat_bands_figure(result: Any, unit: str, title: str) -> Figure:
    """A panel for each projection, with dots as wide as its weights. All have the same scale."""
    weights = {label: np.nan_to_num(each).clip(0) for label, each in result.weights.items()}
    largest = sorted(weights, key=lambda label: -weights[label].sum())[:MOST_FAT_PANELS]
    labels = [label for label in weights if label in largest]
    rows = math.ceil(len(labels) / FAT_PANELS_A_ROW)
    columns = math.ceil(len(labels) / rows)
    inches = max(7, 1 + 3.6 * columns), 1.8 + 3.2 * rows
    figure = Figure(inches, dpi=DOTS_AN_INCH, layout="constrained")
    # The key is a round number, and weights that are only rounding errors are not magnified.
    key = float(f"{np.clip(max(weights[label].max() for label in labels), 1e-4, 1):.1g}")
    x = np.broadcast_to(result.distances[:, None], result.eigenvalues.shape)
    dots: dict[str, Any] = {"linewidths": 0, "alpha": 0.55}
    for number, label in enumerate(labels):
        axes = figure.add_subplot(rows, columns, number + 1)
        _draw_bands(axes, result, is_faint=True)
        colours: Any = f"C{number}"
        if result.spins is not None:
            colours = np.tile(np.where(result.spins == 1, "C0", "C3"), len(x))
        areas = (FATTEST * weights[label].ravel() / key) ** 2
        axes.scatter(x, result.eigenvalues, areas, colours, zorder=1.9, **dots)
        axes.set_title(printable(label), parse_math=False)
        axes.tick_params(labelleft=number % columns == 0)
    for weight in (key, key / 2):
        axes.scatter(
            [], [], (FATTEST * weight / key) ** 2, "0.3", label=f"weight {weight:g}", **dots
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    if len(labels) < len(weights):
        title += f". The {len(labels)} largest of {len(weights):,} projections; the table has all."
    figure.suptitle(title, x=0.01, horizontalalignment="left")
    figure.supylabel(f"Energy ({unit})", fontsize="medium")
    return figure


def _draw_bands(axes: Axes, result: Any, is_faint: bool) -> None:
    """Faint lines only guide the eye between the dots of fat bands."""
    distances, spins = result.distances, result.spins
    # A line is broken where the distance stands still, since the path may jump there.
    breaks = np.flatnonzero(np.diff(distances) == 0) + 1
    x, energies = (np.insert(a, breaks, np.nan, axis=0) for a in (distances, result.eigenvalues))
    marker = "." if len(distances) < FEW_POINTS or len(breaks) > len(distances) / 3 else ""
    for spin, label in [(0, None)] if spins is None else [(1, "spin up"), (2, "spin down")]:
        columns = energies if spins is None else energies[:, spins == spin]
        style = "C3--" if spin == 2 else "C0-"
        look: dict[str, Any] = (
            {"linewidth": 0.5} if is_faint else {"linewidth": 1, "marker": marker}
        )
        for line in axes.plot(x, columns, "k-" if is_faint and not spin else style, **look)[:1]:
            line.set_label(label)
    for number, mu in enumerate(mu for mu in np.atleast_1d(result.mu) if mu is not None):
        axes.axhline(mu, color="0.2", linestyle=":", label=None if number else "Fermi level")
    ticks: dict[float, dict[str, None]] = {}
    for distance, label in zip(distances, result.labels, strict=True):
        if label:
            ticks.setdefault(distance, {})[_symbol(label)] = None
    if ticks:
        axes.set_xticks(
            list(ticks), ["|".join(names) for names in ticks.values()], parse_math=False
        )
        axes.grid(axis="x", color="0.8")
    else:
        axes.set_xlabel("Distance along the path")
    axes.margins(x=0)


def _symbol(label: str) -> str:
    return "\N{GREEK CAPITAL LETTER GAMMA}" if label.strip("$\\").lower() in GAMMA_NAMES else label


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    width, height = PANEL_INCHES
    figure = Figure((width * count, height), dpi=DOTS_AN_INCH, layout="constrained")
    return figure, [figure.add_subplot(1, count, number + 1) for number in range(count)]


def _heat_map(axes: Axes, grid: np.ndarray, n: int, title: str) -> None:
    largest = grid.max() or 1.0
    smallest = max(grid[grid > 0].min(initial=largest / 10), largest * SMALLEST_SHOWN)
    image = axes.imshow(
        np.ma.masked_equal(grid, 0),
        norm=LogNorm(smallest, largest),
        cmap=colormaps["viridis_r"].with_extremes(bad="white"),
        extent=(0.5, n + 0.5, n + 0.5, 0.5),
        interpolation="nearest",
    )
    label = "Magnitude" if len(grid) == n else "Largest magnitude in each pixel"
    axes.figure.colorbar(image, ax=axes, label=label, shrink=0.85)
    axes.set_title(title.encode(errors="replace").decode(), parse_math=False)
    axes.set(xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
