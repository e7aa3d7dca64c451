"""Looped bags, clocks that step, and transforms that come late or never."""

import pytest

from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Route, office
from mcl_localizer.offline.simulator.messages import SECOND, header
from support.simulated import office_drive
from support.trial import Trial, edited, merged, short_drive, without


def shift(message, seconds):
    message.header = header(stamp_of(message) + round(seconds * SECOND), message.header.frame_id)


@pytest.mark.parametrize("closed", [True, False], ids=["ends where it began", "ends elsewhere"])
def test_a_looped_bag_tracks_each_lap_with_static_tf_sent_once(closed):
    drive = office_drive(Route(office.START).move(12.566, forward=0.3, turn=0.5)) if closed else short_drive()[0]
    records = list(drive.records())
    trial = Trial(drive)
    for lap in range(3):
        trial.play(without(records, "/tf_static") if lap else records)
        trial.assert_tracks(since=0.0 if closed else 2.0)
        trial.results.clear()
        trial.pipeline.reset_time()


def test_small_backward_steps_of_the_clock_reset_nothing():
    drive = office_drive()

    def stepped(stamp):
        seconds = (stamp - drive.start_stamp) / SECOND
        return -1e-4 * (seconds // 5) - 0.05 * (seconds > 12)

    def restamp(message, _):
        for stamped in getattr(message, "transforms", [message]):
            shift(stamped, stepped(stamp_of(stamped)))

    records = [
        record._replace(time=record.time + round(stepped(record.time) * SECOND))
        for record in edited(drive.records(), "/scan /tf /odom", restamp)
    ]
    trial = Trial(drive).play(records)
    trial.assert_tracks()
    assert len(trial.posed()) >= sum(record.topic == "/scan" for record in records) - 5
    assert set(trial.states(since=1.0)) == {"tracking"}


def test_scans_a_year_behind_tf_get_a_message_that_names_the_gap():
    drive, records = short_drive()
    trial = Trial(drive).play(edited(records, "/scan", lambda scan, _: shift(scan, -365 * 86400)))
    assert not any(result.update_ms is not None or result.map_to_odom for result in trial.results)
    assert any(trial.said(gap) for gap in ("365", "31536", "3.15", "year"))
    assert len(trial.complaints()) <= 6


def test_a_misspelt_odometry_frame_is_named():
    drive, records = short_drive()
    trial = Trial(drive, odom_frame_id="odmo").play(without(records, "/odom"))
    assert not any(result.map_to_odom for result in trial.results)
    assert trial.said("odmo")


def test_a_misspelt_odometry_frame_is_named_also_when_the_topic_flows():
    drive, records = short_drive()
    assert Trial(drive, odom_frame_id="odmo").play(records).said("odmo")


def test_late_tf_is_awaited():
    drive, records = short_drive()
    late = merged(r._replace(time=r.time + 300_000_000) if r.topic == "/tf" else r for r in without(records, "/odom"))
    trial = Trial(drive).play(late)
    trial.assert_tracks(metres=0.03, share=1.0)
    assert len(trial.results) == sum(record.topic == "/scan" for record in records)


def test_one_scan_from_the_future_blocks_nothing():
    drive, records = short_drive()
    trial = Trial(drive)
    for record in edited(records, "/scan", lambda scan, number: shift(scan, 3600 * (number == 20))):
        trial.feed([record])
        if record.time > drive.stamp(0.5):
            assert record.time - trial.posed(until=60)[-1].stamp < 0.35 * SECOND
    trial.assert_tracks(until=60, share=1.0)


def test_one_transform_from_the_future_blocks_nothing():
    drive, records = short_drive()
    records = edited(without(records, "/odom"), "/tf", lambda tf, n: shift(tf.transforms[0], 3600 * (n == 100)))
    Trial(drive).play(records).assert_tracks(share=0.8)
