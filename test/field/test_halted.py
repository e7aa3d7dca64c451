"""A robot that the lock has halted must return to `tracking` without moving, unless its pose is ambiguous."""

import math

import numpy as np
import pytest

from mcl_localizer.offline.simulator import Drive, Laser, Route, disc, office
from support.trial import Trial, drawn_grid
from support.worlds import twin_rooms, with_things


def surrounded(drive, since, until, radius, seed):
    angles = np.arange(14) * math.tau / 14 + np.random.default_rng(seed).normal(0, 0.05, 14)
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles)])

    def people(seconds, pose):
        return [disc(*place, 0.22) for place in pose[:2] + ring] if since <= seconds < until else []

    return with_things(drive, people)


@pytest.mark.parametrize(("seed", "start"), list(enumerate([office.START, (9.0, 6.6, 0.0)])))
def test_when_a_crowd_leaves_it_is_tracking_within_2_s(seed, start):
    drive = Drive(office.world(), Route(start).move(3, 0.5).park(8), [Laser(rate=5.0)], odometry_rate=10)
    trial = Trial(drive).play(surrounded(drive, 2.5, 7.5, 0.9, seed))
    assert "tracking" not in trial.states(6, 7.5)
    assert set(trial.states(9.5)) == {"tracking"} and trial.errors(9.5)[0].max() < 0.1


def test_it_is_not_tracking_after_a_kidnapping_to_an_identical_room_in_the_crowd():
    route = Route((2.0, 2.0, 0.0)).move(3, 0.5).park(2)
    route.carry(route.end + (8, 0.5, 0.6)).park(7)
    drive = Drive(twin_rooms(), route, [Laser(rate=5.0)], odometry_rate=10)
    records = surrounded(drive, 2.5, 7.5, 0.9, 0)
    assert "tracking" not in Trial(drive, grid=drawn_grid(twin_rooms())).play(records).states(6)
