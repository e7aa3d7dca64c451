"""Where Nav2 finds the robot: a planar tf2 buffer, which looks up the newest stamp that both links have."""

from bisect import bisect_left

from mcl_localizer.core.numerics.se2 import compose, wrap


def interpolated(poses, stamp):
    """Return the pose at a stamp, given a dict of poses by stamp. tf2 never extrapolates."""
    stamps = sorted(poses)
    index = bisect_left(stamps, stamp)
    if stamp in poses or not 0 < index < len(stamps):
        return poses.get(stamp)
    before, after = stamps[index - 1 : index + 1]
    change = poses[after] - poses[before]
    change[2] = wrap(change[2])
    return poses[before] + change * (stamp - before) / (after - before)


def pose_in_tf(corrections, odometry):
    """Return map -> base from map -> odom and odom -> base, or None if the look-up fails."""
    if not corrections or not odometry:
        return None
    stamp = min(max(corrections), max(odometry))
    correction, base = interpolated(corrections, stamp), interpolated(odometry, stamp)
    return None if correction is None or base is None else compose(correction, base)
