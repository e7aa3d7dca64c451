"""A simulated drive through the pipeline and the flight recorder, as the node would pass it."""

import threading

from rosbags.typesys import Stores, get_typestore

from mcl_localizer.files.features import load_feature_maps
from mcl_localizer.files.maps import load_map
from mcl_localizer.offline.bags import records as types
from mcl_localizer.offline.simulator import messages
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.pipeline import Pipeline
from mcl_localizer.recording import channels
from mcl_localizer.recording.recorder import Recorder
from support.simulated import OFFICE_MAP

STORE = get_typestore(Stores.ROS2_HUMBLE)
_FIXED = {channel.topic: channel for channel in (channels.TF, channels.STATIC_TF, channels.ODOMETRY)}
_PARAMETERS = {types.SCAN: "scan_topic", types.POSES: "landmarks_topic", types.ILLUMINANCE: "illuminance_topic"}


def serialized(record):
    return bytes(STORE.serialize_cdr(record.message, record.type))


def wait_for_writing():
    for thread in threading.enumerate():
        if thread.name == "recorder":
            thread.join()


def record_drive(drive, folder, has_map=True, request_at=None, **settings):
    """Return the results and findings. The recorder's own are among those, and it runs on the drive's time."""
    parameters, _ = read_settings({"recording_folder": str(folder), "random_seed": 5, **settings})
    results, findings, now = [], [], 0
    recorder = Recorder(parameters, "", findings.append, lambda: now / 1e9)
    pipeline = Pipeline(parameters, lambda finding: (findings.append(finding), recorder.note_finding(finding)))
    pipeline.set_feature_maps(feature_maps := load_feature_maps(parameters))
    recorder.set_feature_maps(feature_maps)
    if has_map:
        pipeline.set_map(load_map(OFFICE_MAP))
    pipeline.start_at(drive.truth([drive.start_stamp])[0])
    for record in drive.records():
        now, topic, kind, message = record
        recorder.set_map(pipeline.maps.newest, now)
        recorder.add(_FIXED.get(topic) or channels.sensor(topic, kind, _PARAMETERS[kind]), serialized(record), now)
        if kind == types.TRANSFORMS:
            pipeline.add_transforms(message, static=types.is_static(topic))
        elif kind == types.ODOMETRY:
            pipeline.add_odometry(message)
        else:
            pipeline.add_observation(topic, message, now)
        for result in pipeline.process(now):
            results.append(result)
            recorder.note_result(result, now)
            _publish(recorder, result, now)
        recorder.note_lock(not results or results[-1].state != "tracking", now)
        if request_at is not None and now >= drive.stamp(request_at):
            recorder.request(now)
            request_at = None
        recorder.tick(now)
    recorder.close(60)
    return results, findings


def _publish(recorder, result, now):
    if result.map_to_odom is None:
        return
    link = messages.transform(result.stamp + messages.SECOND, "map", "odom", (0,) * 6)
    translation, rotation = link.transform.translation, link.transform.rotation
    (translation.x, translation.y, translation.z), (rotation.x, rotation.y, rotation.z, rotation.w) = result.map_to_odom
    recorder.add(channels.TF, serialized(messages.tf(now, [link])), now)
    if result.update_ms is not None:
        recorder.add(channels.POSE, serialized(messages.initial_pose(result.stamp, result.pose)), now)
