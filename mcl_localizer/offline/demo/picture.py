"""The demo's picture: paths and clouds on the map, and the error over time."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcl_localizer.core.maps.grid import FREE, OCCUPIED
from mcl_localizer.core.numerics.se2 import Array, transform

if TYPE_CHECKING:
    from mcl_localizer.offline.demo.run import DemoRun

_TRUTH_COLOUR = "#9be3b8"
_ESTIMATE_COLOUR = "#1257c4"
_ODOMETRY_COLOUR = "#e08a00"
_CLOUD_COLOUR = "#b0269c"
_SCAN_COLOUR = "#e5484d"
_TEXT_COLOUR = "#28303d"
_STATE_COLOURS = {"unlocalized": "#8b93a1", "ambiguous": "#e08a00", "lost": "#e5484d", "tracking": _ESTIMATE_COLOUR}
_CLOSE_UP_M = 0.5  # Chosen: on each side of the cloud's centre.


def render(run: DemoRun) -> bytes:
    """Return the picture as a PNG file's content."""
    figure = Figure(figsize=(10, 9.6), dpi=110)
    plan = figure.add_axes((0.075, 0.245, 0.9, 0.703))
    _draw_plan(plan, run)
    _draw_close_up(plan.inset_axes((0.805, 0.785, 0.19, 0.205)), run)
    _draw_errors(figure.add_axes((0.075, 0.055, 0.9, 0.145)), run)
    figure.legend(*plan.get_legend_handles_labels(), loc="upper center", ncol=5, frameon=False, markerscale=3)
    for axes in figure.axes:
        axes.tick_params(labelsize=9, colors=_TEXT_COLOUR)
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()


def _path(poses: Array) -> Array:
    """Return x and y, with a gap at each jump."""
    jumps = np.flatnonzero(np.hypot(*np.diff(poses[:, :2], axis=0).T) > 1.0) + 1
    return np.insert(poses[:, :2], jumps, np.nan, axis=0).T


def _label(axes: Axes, text: str, pose: Array, offset: tuple[float, float]) -> None:
    axes.plot(pose[0], pose[1], "o", color=_TEXT_COLOUR, markerfacecolor="white", markeredgewidth=1.5)
    card = {"boxstyle": "round,pad=0.3", "facecolor": _TEXT_COLOUR, "edgecolor": "none"}
    axes.annotate(text, (pose[0], pose[1]), offset, textcoords="offset points", ha="center", color="white", bbox=card)


def _draw_plan(axes: Axes, run: DemoRun) -> None:
    cells = run.grid.cells
    left, bottom, _ = run.grid.origin
    height, width = np.array(cells.shape) * run.grid.resolution
    shades = np.array([(222, 226, 232), (255, 255, 255), (40, 48, 61)], dtype=np.uint8)
    image = shades[(cells == FREE) + 2 * (cells == OCCUPIED)]
    axes.imshow(image, origin="lower", extent=(left, left + width, bottom, bottom + height))
    axes.autoscale(False)
    if (ceiling := run.feature_maps.ceiling) is not None:
        x, y, _ = ceiling.origin
        tall, wide = np.array(ceiling.levels.shape) * ceiling.resolution
        axes.imshow(ceiling.levels, "YlOrBr", origin="lower", extent=(x, x + wide, y, y + tall), alpha=0.35)
    if run.feature_maps.landmarks is not None:
        axes.plot(*run.feature_maps.landmarks.places.T, "s", color=_SCAN_COLOUR, markersize=6, markerfacecolor="white")
    axes.plot(*_path(run.truth), color=_TRUTH_COLOUR, linewidth=7, solid_capstyle="round", label="truth")
    axes.plot(*_path(run.odometry), color=_ODOMETRY_COLOUR, linewidth=1.6, linestyle="--", label="odometry alone")
    axes.plot(*_path(run.poses), color=_ESTIMATE_COLOUR, linewidth=1.6, label="estimate")
    axes.plot(*np.concatenate(run.clouds)[:, :2].T, ".", color=_CLOUD_COLOUR, markersize=1.5, label="particle clouds")
    if len(run.last_points):
        axes.plot(
            *transform(run.poses[-1], run.last_points).T, ".", color=_SCAN_COLOUR, markersize=3, label="last seen"
        )
    before, after = run.truth[run.kidnap_row - 1], run.truth[run.kidnap_row]
    arrow = {
        "arrowstyle": "-|>",
        "color": "#8b93a1",
        "linestyle": ":",
        "connectionstyle": "arc3,rad=0.12",
        "shrinkB": 6,
    }
    axes.annotate("", (after[0], after[1]), (before[0], before[1]), arrowprops=arrow)
    _label(axes, "1  cold start", run.truth[0], (0, 16))
    _label(axes, "2  picked up", before, (-8, -22))
    _label(axes, "3  put down", after, (0, -22))
    axes.set_ylabel("metres")


def _draw_close_up(axes: Axes, run: DemoRun) -> None:
    cloud = run.clouds[-1]
    x, y = cloud[:, :2].mean(axis=0)
    axes.plot(*_path(run.truth), color=_TRUTH_COLOUR, linewidth=7, solid_capstyle="round")
    axes.plot(cloud[:, 0], cloud[:, 1], ".", color=_CLOUD_COLOUR, markersize=2, alpha=0.6)
    axes.plot(*_path(run.poses), color=_ESTIMATE_COLOUR, linewidth=1.6)
    axes.plot(run.poses[-1, 0], run.poses[-1, 1], "o", color=_ESTIMATE_COLOUR)
    axes.set(
        xlim=(x - _CLOSE_UP_M, x + _CLOSE_UP_M), ylim=(y - _CLOSE_UP_M, y + _CLOSE_UP_M), xticks=[], yticks=[], aspect=1
    )
    axes.text(0.04, 0.96, f"last cloud, {2 * _CLOSE_UP_M:g} m across", transform=axes.transAxes, va="top", fontsize=8)


def _draw_errors(axes: Axes, run: DemoRun) -> None:
    errors = np.maximum(np.hypot(*(run.poses - run.truth)[:, :2].T), 1e-3)
    drift = np.maximum(np.hypot(*(run.odometry - run.truth)[:, :2].T), 1e-3)
    axes.semilogy(run.seconds, drift, color=_ODOMETRY_COLOUR, linewidth=1.4, linestyle="--")
    axes.semilogy(run.seconds, errors, color=_ESTIMATE_COLOUR, linewidth=0.6, alpha=0.5)
    for state, colour in _STATE_COLOURS.items():
        chosen = run.states == state
        if chosen.any():
            size = 2 if state == "tracking" else 8
            axes.plot(run.seconds[chosen], errors[chosen], ".", color=colour, markersize=size, label=state)
    axes.set(xlim=(0, run.seconds[-1]), ylim=(7e-4, 60), xlabel="seconds", ylabel="position error")
    axes.set_yticks([0.001, 0.01, 0.1, 1, 10], ["1 mm", "1 cm", "10 cm", "1 m", "10 m"])
    axes.minorticks_off()
    axes.grid(axis="y", color="#e8ebef")
    axes.legend(loc="upper left", ncol=4, frameon=False, fontsize=9, borderpad=0)
