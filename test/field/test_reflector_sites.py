"""Drives on which a laser's intensities show reflectors."""

import functools

import numpy as np
import pytest

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box
from support.trial import Trial, drawn_grid, edited
from support.worlds import BARE_CORRIDOR, LISTED_STRIPS, STRIPS, corridor_drive, with_intensities, with_things

GRID = drawn_grid(BARE_CORRIDOR)


@functools.cache
def records_with_a_vest_and_a_glint():
    """Someone walks along the wall, passing the strips, and the wall shines where the laser meets it squarely."""

    def vest(seconds):
        return 27 - 0.3 * seconds

    def bright_at(seconds, pose):
        return np.array([*STRIPS, (vest(seconds), 2.1), (pose[0] + 0.15, 0.0)])

    drive = corridor_drive()
    records = with_things(drive, lambda seconds, pose: [box(vest(seconds), 2.05, vest(seconds) + 0.3, 2.3)])
    return tuple(with_intensities(drive, records, bright_at))


def trial_with_list(start="true", **settings):
    trial = Trial(corridor_drive(), start, GRID, **settings)
    trial.pipeline.set_feature_maps(FeatureMaps(LISTED_STRIPS))
    return trial


def test_reflectors_pin_the_pose_along_a_bare_corridor_and_only_with_the_threshold():
    records = records_with_a_vest_and_a_glint()
    trial = trial_with_list(reflector_min_intensity=130.0).play(records)
    trial.assert_tracks()
    assert np.median(trial.errors()[0]) < 0.03 and set(trial.states()) == {"tracking"}
    plain = trial_with_list().play(records)
    assert plain.errors()[0][-1] > 0.3 and not any(len(result.observation.reflectors) for result in plain.results)


def test_a_search_finds_the_place_in_a_bare_corridor_by_its_reflectors():
    trial = trial_with_list(None, reflector_min_intensity=130.0).play(records_with_a_vest_and_a_glint())
    errors = trial.errors()[0]
    assert errors[-20:].max() < 0.1
    assert all(error < 0.1 for error, result in zip(errors, trial.posed(), strict=True) if result.state == "tracking")


@pytest.mark.parametrize("tilt", [(0.0, 0.0), (np.pi, 0.0), (0.0, 0.02)], ids=["level", "upside down", "tilted"])
def test_sightings_are_deskewed_and_levelled_with_their_scan(tilt):
    room, places = World(box(0, 0, 6, 4)), np.array([(1.0, 0.0), (6.0, 3.0), (2.0, 4.0)])
    laser = Laser(mount=(0.2, 0.1, 0.5, *tilt, 0.0), sweep=0.09, beams=720, noise=0.0)
    drive = Drive(
        room, Route((3.0, 2.0, 0.0)).move(1, 0.5, turn=1.5), sensors=[laser], odometry_error=lambda exact, _: exact
    )
    records = with_intensities(drive, drive.records(), lambda seconds, pose: places)
    trial = Trial(drive, grid=drawn_grid(room), reflector_min_intensity=130.0).play(records)
    seen = np.vstack(
        [se2.transform(drive.truth([it.stamp])[0], it.observation.reflectors) for it in trial.results[1:-1]]
    )
    assert len(seen) >= 3 * (len(trial.results) - 3)
    assert np.linalg.norm(seen[:, np.newaxis] - places, axis=2).min(axis=1).max() < 0.05  # A sweep turns them by 0.4 m.


@pytest.mark.parametrize(
    ("values", "said"), [([], "empty"), ([1.0], "empty"), ([np.nan] * 360, "empty"), ([47] * 360, "all 47")]
)
def test_useless_intensities_are_reported_and_do_no_harm(values, said):
    records = edited(
        records_with_a_vest_and_a_glint()[:60], "/scan", lambda scan, _: setattr(scan, "intensities", values)
    )
    trial = trial_with_list(reflector_min_intensity=30.0).play(records)
    trial.pipeline.examiner.report_new_findings()
    assert [finding.level for finding in trial.said("intensities", said)] == ["warning"]
    assert trial.errors()[0].max() < 0.2
