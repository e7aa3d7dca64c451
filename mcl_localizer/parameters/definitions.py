"""Every parameter, defined once. Declarations, checks and the reference page derive from these classes."""

from __future__ import annotations

from dataclasses import dataclass

from mcl_localizer.core.base.settings import (
    CeilingSettings,
    FilterSettings,
    LandmarkSettings,
    LaserSettings,
    Settings,
    SonarSettings,
    Spec,
    setting,
)
from mcl_localizer.core.maps.grid import MAX_COORDINATE
from mcl_localizer.errors import LocalizerError
from mcl_localizer.parameters.mounts import MOUNT_RANGE, parse_mounts

_ALPHA_RANGE = (0, 1e3)  # Chosen: far above any real odometry noise.
_COORDINATE_RANGE_M = (-MAX_COORDINATE, MAX_COORDINATE)


@dataclass(frozen=True, kw_only=True)
class _Inputs(Settings):
    """Frames and topics"""

    global_frame_id: str = setting("map", "The map's frame.")
    odom_frame_id: str = setting("odom", "The odometry's frame.")
    base_frame_id: str = setting("base_footprint", "The robot's frame.")
    scan_topic: str = setting(
        "scan", "Laser scans. Several lasers may share it, each with its own frame. Empty is none."
    )
    scan_topics: tuple[str, ...] = setting((), "Several scan topics, in place of scan_topic.")
    cloud_topic: str = setting(
        "", "A PointCloud2 or Livox CustomMsg from a 3D lidar or depth camera, in place of scan_topic."
    )
    odom_topic: str = setting(
        "odom", "Odometry messages. With odom_source laser, the node publishes there, unless it is empty."
    )
    odom_source: str = setting(
        "auto",
        "Where odometry comes from. auto takes TF if it is there, or else the topic. laser is for a robot that has "
        "none: the node then publishes odom to base too.",
        choices=("auto", "tf", "topic", "laser"),
    )
    map_topic: str = setting("map", "The occupancy grid.")
    map_file: str = setting("", "A map YAML for the node to load itself, so that it needs no map server.")
    first_map_only: bool = setting(False, "Ignore every map after the first.")
    ignore_mask_file: str = setting(
        "", "A map YAML, as for Nav2's filters. Laser beams that end in its occupied cells are ignored."
    )
    ignore_mask_topic: str = setting("", "That mask as an OccupancyGrid. Each message replaces the last, and the file.")
    tf_broadcast: bool = setting(True, "Send map to odom.")
    transform_tolerance: float = setting(
        1.0, "Seconds by which map to odom is post-dated, and that a scan waits for TF (at least 0.2).", (0, 3600)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("global_frame_id", "odom_frame_id", "base_frame_id"):
            object.__setattr__(self, name, getattr(self, name).strip().lstrip("/"))
            if not getattr(self, name):
                raise LocalizerError(f"parameter {name} is empty; give the name of a frame")
        if self.global_frame_id in (self.odom_frame_id, self.base_frame_id):
            raise LocalizerError(
                f"parameter global_frame_id is {self.global_frame_id!r}; "
                "it must differ from odom_frame_id and base_frame_id"
            )


@dataclass(frozen=True, kw_only=True)
class _Start(Settings):
    """Start and recovery"""

    set_initial_pose: bool = setting(
        False, "Start from initial_pose, which may also be a list: [x, y, yaw] or [x, y, z, yaw]."
    )
    initial_pose_x: float = setting(0.0, "The start's x, in metres.", _COORDINATE_RANGE_M, name="initial_pose.x")
    initial_pose_y: float = setting(0.0, "The start's y, in metres.", _COORDINATE_RANGE_M, name="initial_pose.y")
    initial_pose_z: float = setting(0.0, "Unused, as in AMCL.", _COORDINATE_RANGE_M, name="initial_pose.z")
    initial_pose_yaw: float = setting(0.0, "The start's heading, in radians.", (-1e3, 1e3), name="initial_pose.yaw")
    always_reset_initial_pose: bool = setting(
        False, "Forget the last pose at cleanup, and apply set_initial_pose at every activation."
    )
    start_without_pose: bool = setting(
        True, "With no initial pose, search the map. If false, wait for one, as AMCL does."
    )
    initial_pose_mode: str = setting(
        "search",
        "What a pose from RViz means. search: look near it, at every heading. trust: take it as given, as AMCL does. "
        "global: search the whole map.",
        choices=("search", "trust", "global"),
    )
    tracking_tolerance: float = setting(
        0.5, "The confidence is the probability that the pose is within so many metres of the truth.", (0.05, 1000)
    )
    recovery_enabled: bool = setting(
        True, "Move the pose once a competing hypothesis is nearly certain. If false, only report that hypothesis."
    )
    initialize_at_saved_pose: bool = setting(False, "Start from the saved pose. set_initial_pose wins.")
    save_pose_rate: float = setting(0.5, "How often the node saves the pose, in Hz. 0 or less is never.", (-1e3, 1e3))
    saved_pose_filepath: str = setting(
        "", "The file of the saved pose. If empty, a file for each namespace under ROS_HOME."
    )
    freespace_downsampling: bool = setting(False, "Unused: drawing from free space takes no memory here.")


@dataclass(frozen=True, kw_only=True)
class _Motion(Settings):
    """Motion"""

    robot_model_type: str = setting(
        "matrix",
        "The odometry's noise model. Nav2's plugin names work too. If you set any of alpha1 to alpha5, but neither "
        "this nor alpha_matrix, it becomes differential.",
        choices=("matrix", "differential", "omni"),
    )
    alpha_matrix: tuple[float, ...] = setting(
        (0.005, 0.001, 0.001, 0.001, 0.005, 0.001, 0.003, 0.003, 0.005),
        "Variance of (forward, left, turn), by rows, for each metre forward, metre left and radian turned.",
        _ALPHA_RANGE,
        lengths=(9,),
    )
    alpha1: float = setting(0.2, "Variance of rotation per squared rotation.", _ALPHA_RANGE)
    alpha2: float = setting(0.2, "Variance of rotation per squared translation.", _ALPHA_RANGE)
    alpha3: float = setting(0.2, "Variance of translation per squared translation.", _ALPHA_RANGE)
    alpha4: float = setting(0.2, "Variance of translation per squared rotation.", _ALPHA_RANGE)
    alpha5: float = setting(0.2, "Omni: variance across the direction of travel per squared translation.", _ALPHA_RANGE)
    scan_odometry: bool = setting(
        True,
        "Follow the scan track, by matching each scan to the ones before it. If false, the filter alone gives the "
        "pose, and that matching only shows whether the robot was kidnapped or its odometry jumped.",
    )
    learn_odometry: bool = setting(
        True,
        "Learn the wheel odometry's scale and heading drift, and rescale the alphas' standard deviations by 0.1 to 4 "
        "times. If false, the odometry and the alphas are taken as they are.",
    )
    update_min_d: float = setting(0.25, "Metres of travel that cause a filter update.", (0, 1e3))
    update_min_a: float = setting(0.2, "Radians of turning that cause a filter update.", (0, 1e3))


@dataclass(frozen=True, kw_only=True)
class _Laser(Settings):
    """Laser"""

    laser_model_type: str = setting(
        "likelihood_field",
        "How particles are weighed. likelihood_field_prob is likelihood_field with beam skipping allowed.",
        choices=("likelihood_field", "likelihood_field_prob", "beam", "classic"),
    )
    laser_min_range: float = setting(-1.0, "If positive, shorter readings are dropped.", (-1e6, 1e6))
    laser_max_range: float = setting(100.0, "If positive, longer readings count as no echo.", (-1e6, 1e6))
    laser_mount: tuple[float, ...] = setting(
        (),
        "The one laser's place on the robot, in place of TF: x, y, z, roll, pitch, yaw.",
        MOUNT_RANGE,
        lengths=(0, 6),
    )
    laser_mounts: tuple[str, ...] = setting(
        (), 'For several lasers, one text each: "FRAME x y z roll pitch yaw". It wins over laser_mount and TF.'
    )
    deskew: bool = setting(True, "Take the robot's motion during a sweep out of the scan.")
    laser_timing: tuple[float, ...] = setting(
        (),
        "Seconds after a scan's or cloud's stamp at which its first and last beam were measured. Learnt if empty.",
        (-2, 2),
        lengths=(0, 2),
    )
    level_by_odometry: bool = setting(
        True, "Level scans and clouds by the odometry's roll and pitch. Turn it off if those are wrong."
    )
    cloud_min_height: float = setting(0.2, "A cloud's points are used from this height above the base.", (-1e3, 1e3))
    cloud_max_height: float = setting(1.5, "A cloud's points are used up to this height above the base.", (-1e3, 1e3))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cloud_min_height >= self.cloud_max_height:
            raise LocalizerError(
                f"parameter cloud_min_height is {self.cloud_min_height}; "
                f"it must be below cloud_max_height ({self.cloud_max_height})"
            )
        if self.laser_min_range >= self.laser_max_range > 0:
            raise LocalizerError(
                f"parameter laser_min_range is {self.laser_min_range}; "
                f"it must be below laser_max_range ({self.laser_max_range})"
            )


@dataclass(frozen=True, kw_only=True)
class _Sensors(Settings):
    """Other sensors"""

    sonar_topics: tuple[str, ...] = setting((), "Topics of sensor_msgs/Range. Several rangers may share one.")
    landmarks_file: str = setting("", "A YAML list of tags and reflectors in the map frame.")
    landmarks_topic: str = setting("landmarks", "Sightings of reflectors, as a PoseArray. Tags come on /tf.")
    reflector_min_intensity: float = setting(
        0.0,
        "A LaserScan's beams from this intensity on are of the reflectors in landmarks_file. 0 is off.",
        (0, 1e9),
    )
    ceiling_file: str = setting("", "A map YAML whose image is the ceiling's brightness.")
    ceiling_topic: str = setting("ceiling", "Images from a camera that looks straight up.")
    illuminance_topic: str = setting("illuminance", "Readings of a light sensor that looks straight up.")


@dataclass(frozen=True, kw_only=True)
class _Recorder(Settings):
    """Flight recorder"""

    recording_seconds: float = setting(
        30.0, "Seconds of input from before an incident that the node saves. 0 turns the recorder off.", (0, 3600)
    )
    recording_folder: str = setting(
        "", "Where recordings are saved. If empty, a folder for each namespace under ROS_HOME."
    )


@dataclass(frozen=True, kw_only=True)
class _Process(Settings):
    """Process"""

    random_seed: int = setting(-1, "Seeds the one random generator. If negative, the system does.", (-(2**63), 2**63))
    autostart_node: bool = setting(False, "The node configures and activates itself.")
    bond_heartbeat_period: float = setting(
        0.1, "Seconds between heartbeats to Nav2's lifecycle manager. 0 or less is no bond.", (-1e3, 1e3)
    )


@dataclass(frozen=True, kw_only=True)
class Parameters(
    _Inputs,
    _Start,
    _Motion,
    _Laser,
    LaserSettings,
    _Sensors,
    SonarSettings,
    LandmarkSettings,
    CeilingSettings,
    FilterSettings,
    _Recorder,
    _Process,
):
    """All of them, checked. A dot in a ROS name is an underscore here."""

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_mounts(self.laser_mounts)

    def mount_of(self, frame: str) -> tuple[float, ...]:
        """Return the x, y, z, roll, pitch and yaw that are given for a laser's frame, or nothing if TF gives them."""
        return parse_mounts(self.laser_mounts).get(frame, self.laser_mount)


GROUPS = tuple(base for base in Parameters.__bases__ if issubclass(base, Settings))
SPECS: dict[str, Spec] = {spec.name: spec for group in GROUPS for spec in group.specs().values()}
