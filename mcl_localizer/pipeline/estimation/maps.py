"""Holds the map in use and the sensor models, while the next ones are prepared."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, cast

from mcl_localizer.core.base.background import submit
from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.graded import GRADED, thresholded
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.null import NullSensorModel
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import conversions
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding, Report
from mcl_localizer.pipeline.diagnostics.maps import examine_map
from mcl_localizer.pipeline.estimation import models
from mcl_localizer.pipeline.estimation.masks import MaskKeeper, is_same_mask
from mcl_localizer.pipeline.estimation.models import Models


class MapKeeper:
    def __init__(self, report: Report, executor: Executor | None, on_new_map: Callable[[], None]) -> None:
        """`on_new_map` is called as a map is accepted, before it has been prepared."""
        self.grid: Grid | None = None
        self.area: Grid | None = None  # Where the robot may be: the map or, with none, what the feature maps cover.
        self.trusted: Grid | None = None  # The area, with what the mask in use covers made free.
        self.models: Models = {}
        self.refusal = ""  # Why the last map was not taken. The robot may have left the one in use.
        self._report, self._executor, self._on_new_map = report, executor, on_new_map
        self._feature_maps = FeatureMaps()
        self._masks = MaskKeeper(report)
        self._of_map: Models = {}
        self._of_feature_maps: Models = {}
        self._feature_area: Grid | None = None
        self._next: tuple[Grid, Future[Models]] | None = None

    @property
    def laser(self) -> LaserModel | None:
        return cast("LaserModel | None", self.models.get("laser"))

    @property
    def newest(self) -> Grid | None:
        return self.grid if self._next is None else self._next[0]

    @property
    def newest_mask(self) -> Grid | None:
        return self._masks.grid

    @property
    def is_changing(self) -> bool:
        """Whether another map is being prepared, and not merely other models of this one."""
        return self.newest is not self.grid

    @property
    def awaited(self) -> str:
        """What must come before the map can be relied on, if anything."""
        if self.refusal:
            return f"a usable map, or a pose on the old one, since the last was refused: {self.refusal}"
        return "the map to be prepared" if self.is_changing else "a map" if self.area is None else ""

    def note_refusal(self, reason: str, parameters: Parameters) -> None:
        """Count the map as missing, unless the refused one would have replaced none."""
        if self.newest is not None and not parameters.first_map_only:
            self.refusal = reason.rstrip(".")

    def read(self, message: Any, parameters: Parameters) -> None:
        """Offer a nav_msgs/OccupancyGrid. What is wrong with it is reported."""
        frame, wanted = conversions.frame_name(message.header.frame_id), parameters.global_frame_id
        try:
            self.offer(grid := conversions.grid_of(message), parameters)
        except LocalizerError as error:
            self._report(Finding("map", f"Refused a map: {error}.", "error"))
            self.note_refusal(str(error), parameters)
            return
        examine_map(grid, self._report)
        if abs(grid.origin[2]) > 1e-6:
            note = (
                f"The map's origin has a yaw of {grid.origin[2]:g}. It is honoured here; Nav2's costmaps may ignore it."
            )
            self._report(Finding("map_origin_yaw", note, "info"))
        if frame != wanted:
            note = f"The map is in frame {frame!r}, but global_frame_id is {wanted!r}. Make them agree."
            self._report(Finding("map_frame", note))

    def offer(self, grid: Grid, parameters: Parameters) -> None:
        """Begin to prepare a map. An unusable one raises, and changes nothing."""
        given, grid = grid, thresholded(grid)
        if self.newest is not None and grid.same_as(self.newest):
            self.refusal = ""
            return
        if self.newest is not None and parameters.first_map_only:
            self._report(Finding("map", "Ignored a new map, since first_map_only is true.", "info"))
            return
        if problem := grid.problem():
            raise LocalizerError(problem)
        self.refusal = ""
        height, width = grid.cells.shape
        self._report(Finding("map", f"Using a map of {width} x {height} cells at {grid.resolution:g} m.", "info"))
        if grid is not given:
            self._report(GRADED)
        self._masks.fit_to(grid)
        self._prepare(grid, parameters)
        self._on_new_map()

    def read_mask(self, message: Any, parameters: Parameters) -> None:
        """Offer a nav_msgs/OccupancyGrid as the mask. What is wrong with it is reported."""
        frame, wanted = conversions.frame_name(message.header.frame_id), parameters.global_frame_id
        try:
            if frame not in ("", wanted):
                raise LocalizerError(f"it is in frame {frame!r}, but global_frame_id is {wanted!r}; make them agree")
            grid = conversions.grid_of(message)
        except LocalizerError as error:
            self._masks.report_refusal(error)
        else:
            self._offer_mask(grid, parameters)

    def _offer_mask(self, grid: Grid | None, parameters: Parameters) -> None:
        """Begin to prepare the map with this mask, or with none. An unusable one is reported, and the last stays."""
        if self._masks.offer_or_report(grid, self.newest) and self.newest is not None:
            self._prepare(self.newest, parameters)

    def set_feature_maps(self, feature_maps: FeatureMaps, parameters: Parameters) -> None:
        old = self._feature_maps
        self._feature_maps, self._of_feature_maps = feature_maps, models.feature_models(feature_maps, parameters)
        self._feature_area = None
        if feature_maps.ceiling is not None:
            self._feature_area = feature_maps.ceiling.area()
        elif feature_maps.landmarks is not None:
            self._feature_area = feature_maps.landmarks.area(parameters.landmark_max_range)
        self._merge_models()
        if not is_same_mask(feature_maps.mask, old.mask):
            self._offer_mask(feature_maps.mask, parameters)
        if parameters.reflector_min_intensity and feature_maps.landmarks is not old.landmarks and self.newest:
            self._prepare(self.newest, parameters)

    def set_parameters(self, old: Parameters, new: Parameters) -> None:
        """Build again the models that a change of parameters concerns."""
        if self.newest is not None and models.map_recipe(old) != models.map_recipe(new):
            self._prepare(self.newest, new)
        if models.feature_recipe(old) != models.feature_recipe(new):
            self.set_feature_maps(self._feature_maps, new)
        if old.ignore_mask_topic and not new.ignore_mask_topic:
            self._offer_mask(self._feature_maps.mask, new)

    def _prepare(self, grid: Grid, parameters: Parameters) -> None:
        if self._next is not None:
            self._next[1].cancel()
        build = partial(models.map_models, grid, parameters, self._masks.accepted, self._feature_maps.landmarks)
        self._next = grid, submit(self._executor, build)

    def collect(self) -> Grid | None:
        """Put finished models into use. Return the area, if that is a new one."""
        if self._next is not None and self._next[1].done():
            (grid, future), self._next = self._next, None
            try:
                self._of_map, self.grid = future.result(), grid
            except MemoryError:
                message = "Out of memory while preparing the map. Crop it, or use larger cells."
                self._report(Finding("map", message, "error"))
                self.refusal = "there was no memory for it" if self.grid is not None else ""
            self._merge_models()
        old, self.area = self.area, self.grid or self._feature_area
        self.trusted = self.area if (laser := self.laser) is None else laser.grid
        return None if old is self.area else self.area

    def _merge_models(self) -> None:
        self.models = {**self._of_map, **self._of_feature_maps, "null": NullSensorModel()}
