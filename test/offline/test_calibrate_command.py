import math
import re

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.files.parameter_files import read_sources
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.calibrate import fit, text, validation
from mcl_localizer.offline.calibrate.steps import Outcome, StepCollector, Steps
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, office
from mcl_localizer.offline.simulator.odometry import DifferentialNoise, Drift, MatrixNoise
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.findings import Finding
from support.simulated import OFFICE_MAP, office_drive, slalom
from support.trial import drawn_grid, office_grid, parameters, short_drive

MATRIX = np.array([[4, 0, 1], [1, 0, 0.5], [2, 0, 6]]) * 1e-3
LASER = Laser(rate=2.5, beams=180, offset=0.0)  # At 0.8 m/s, each scan ends a step.


def tour():
    route = Route(office.START)
    for sign in (1, -1):
        route.visit([*office.TOUR, (1.6, 3.2), (2.0, 2.2)], speed=0.8).move(8, turn=sign * math.pi / 4)
    return route


def drive_with(error, route=None, laser=LASER):
    return office_drive(route or tour(), sensors=[laser], odometry_error=error, odometry_rate=5)


def calibrated(drive, grid=None, **settings):
    replay = Replay(given := parameters(**settings), grid or office_grid(), drive.route.start)
    collector = StepCollector()
    for event in replay.run(drive.records()):
        if isinstance(event, Finding):
            collector.add_finding(event)
        else:
            collector.add(event, replay.pipeline.maps.laser)
    return fit.calibrate(collector.steps(), given)


def assert_within_half(found, true):
    assert np.abs(np.log(np.divide(found, true))).max() < math.log(1.5), np.divide(found, true)


@pytest.fixture
def calibrate(tmp_path, capfd):
    """Run the command, and return the parameters that its output loads as, and what it printed."""

    def calibrate(drive, *words):
        bag, start = write_bag(tmp_path / "bag", drive.records()), map(str, drive.route.start)
        assert main(["calibrate", str(bag), "--map", str(OFFICE_MAP), "--initial-pose", *start, *words]) == 0
        printed = capfd.readouterr()
        (tmp_path / "noise.yaml").write_text(printed.out)
        settings = read_sources([tmp_path / "noise.yaml"])
        loaded, notes = read_settings(settings)
        assert notes == [] and "robot_model_type" in settings
        return loaded, printed

    return calibrate


def test_the_matrix_is_recovered_and_loads(calibrate):
    loaded, printed = calibrate(drive_with(MatrixNoise(MATRIX.ravel())))
    main_terms = MATRIX >= 2e-3
    assert loaded.robot_model_type == "matrix" and "too s" not in printed.out
    assert_within_half(np.reshape(loaded.alpha_matrix, (3, 3))[main_terms], MATRIX[main_terms])


def test_the_alphas_are_recovered_for_the_model_that_is_named(calibrate):
    alphas = (0.05, 0.02, 0.03, 0.01)
    loaded, _ = calibrate(drive_with(DifferentialNoise(alphas, span=2)), "-p", "robot_model_type:=differential")
    assert loaded.robot_model_type == "differential"
    assert_within_half([loaded.alpha1, loaded.alpha2, loaded.alpha3], alphas[:3])


def test_noise_given_far_too_low_does_not_hide_the_true_noise():
    found = calibrated(drive_with(MatrixNoise(MATRIX.ravel())), alpha_matrix=[2e-4] * 9)
    assert_within_half(found.matrix[[0, 2, 2], [0, 0, 2]], MATRIX[[0, 2, 2], [0, 0, 2]])


def test_scan_matching_noise_is_not_attributed_to_the_odometry():
    rng, count, sigma, alpha = np.random.default_rng(0), 3000, 0.01, 4e-4
    true = np.tile([0.25, 0.0, 0.0], (count, 1))
    jitter = np.diff(rng.normal(0, sigma, (count + 1, 3)), axis=0)  # Twice the variance of the odometry noise.
    claimed = np.full((count, 3), (1.5 * sigma) ** 2)
    odometry = true + rng.normal(0, math.sqrt(alpha * 0.25), (count, 3))
    found = fit.calibrate(Steps(odometry, true + jitter, claimed, claimed, np.ones(count, bool)), parameters())
    assert_within_half(found.matrix[:, 0], alpha)
    assert not found.drifts["distance"].significant


def test_scale_heading_drift_and_a_misplaced_laser_are_reported():
    found = calibrated(drive_with(Drift(0.04)), laser_mount=[0.05, 0.06, 0.3, 0, 0, 0])  # Truly at 0.15, 0.
    figures = dict(re.findall(r"# (.*): ([-+][\d.]+) \+- \d", text.fragment(found, "matrix")))
    assert float(figures["Distance scale"]) == pytest.approx(4, abs=0.7)
    assert float(figures["Turn scale"]) == pytest.approx(4, abs=1.5)
    assert float(figures["Heading drift"]) == pytest.approx(math.degrees(0.01), abs=0.35)
    assert float(figures["Laser's x offset"]) == pytest.approx(10, abs=2)
    assert float(figures["Laser's y offset"]) == pytest.approx(-6, abs=2)


def test_errors_correlated_over_many_steps_are_covered():
    rng, true = np.random.default_rng(0), np.tile([0.25, 0.0, 0.0], (3000, 1))
    floors = np.repeat(rng.normal(0, 0.02, (100, 3)), 30, axis=0)  # A new scale error every 7.5 m.
    odometry, sharp = true + 0.25 * floors, np.full(true.shape, 1e-6)
    found = fit.calibrate(Steps(odometry, true, sharp, sharp, np.ones(3000, bool)), parameters())
    assert_within_half(found.matrix[0, 0], 0.02**2 * 4)  # Over 4 m; a single step shows a sixteenth of that.


def test_no_noise_is_lowered_after_a_loss():
    route = Route(office.START).visit(office.SOUTH_LOOP, speed=0.8).carry((13.4, 3.6, -1.57)).visit(office.TOUR[5:9])
    found = calibrated(drive_with(Drift(0.01), route))
    assert (
        found.tracking_failures
        and (found.matrix.ravel() >= parameters().alpha_matrix).all()
        and (found.alphas >= 0.2).all()
    )


def exact_steps(variances, count=200, **more):
    path, claimed = np.tile([0.25, 0.0, 0.1], (count, 1)), np.tile(variances, (count, 1))
    odometry = path + np.random.default_rng(0).normal(0, 0.01, path.shape)
    return Steps(odometry, path, claimed, claimed, np.ones(count, bool), **more)


def test_a_rough_map_is_not_reported_as_a_corridor_and_a_coarse_one_is_usable():
    rough = fit.calibrate(exact_steps([0.003, 0.003, 1e-5]), parameters())
    said = text.fragment(rough, "matrix")
    assert "forward or sideways noise" in said and "corridor" not in said and "forward variance; not fitted" in said
    assert not fit.calibrate(exact_steps([0.003, 0.003, 1e-5], cell=0.1), parameters()).unobservable_axes


@pytest.mark.parametrize("needed", [0.0, 0.001, math.inf])
def test_values_that_replay_worse_are_not_recommended(needed):
    fitted, good = fit.calibrate(exact_steps([1e-6] * 3), parameters()), Outcome(1.0, 0.9, 0)
    assert fitted.matrix.max() < 0.05  # This drive is one circle, which cannot tell turning from driving.
    validated = validation.validate(
        fitted, parameters(), good, lambda tried: Outcome(1.0, 0.9, int(tried.matrix.min() < needed))
    )
    assert validated.after == good and ("went worse" in text.verdict(validated)[0]) == bool(needed)
    assert (validated.calibration.matrix.ravel() >= parameters().alpha_matrix).all() == bool(needed)


def test_a_jump_is_accepted_if_the_fit_improves_decisively():
    fitted = fit.calibrate(exact_steps([1e-6] * 3), parameters())
    assert (
        validation.validate(fitted, parameters(), Outcome(0.9, 0.5, 0), lambda _: Outcome(0.9, 0.6, 1)).calibration
        is fitted
    )


def test_a_robot_that_strafes_gets_the_sideways_terms():
    route, true = Route((2.5, 2.2, 0.0)), np.diag([1e-3, 6e-3, 2e-3])
    for _ in range(10):
        route.move(3.2, forward=0.8).move(2, turn=math.pi / 4).move(3.2, left=0.8).move(2, turn=-math.pi / 4)
    found = calibrated(drive_with(MatrixNoise(true.ravel()), route))
    assert found.omni
    assert_within_half(found.matrix[1, 1], true[1, 1])


def test_forward_noise_is_unobservable_in_a_bare_corridor():
    world = World(box(0, 0, 60, 2), [])
    route = Route((15.0, 1.0, 0.0)).move(30, forward=0.8)
    drive = Drive(world, route, [LASER], MatrixNoise(MATRIX.ravel()), odometry_rate=5)
    found = calibrated(drive, drawn_grid(world))
    assert found.unobservable_axes == [fit.FORWARD] and "corridor" in " ".join(text.caveats(found))
    assert found.matrix[0, 0] == parameters().alpha_matrix[0] and found.measured[fit.TURN, fit.FORWARD]


def test_a_late_stamp_is_given_as_a_parameter_and_not_taken_for_noise(calibrate):
    laser = Laser(beams=180, rate=5, sweep=0.2, stamp_delay=0.2)
    drive = office_drive(slalom(laps=2), sensors=[laser], odometry_rate=20)
    learnt, printed = calibrate(drive)
    assert learnt.laser_timing == pytest.approx((-0.2, 0), abs=0.021) and "at the end of their sweep" in printed.err
    assert "too short" not in printed.out
    given, _ = calibrate(drive, "-p", f"laser_timing:={list(learnt.laser_timing)}")
    assert learnt.alpha_matrix == given.alpha_matrix and learnt.alpha_matrix[8] < 1e-3


def test_a_bag_without_odometry_is_refused(tmp_path, capfd):
    records = [record for record in short_drive()[1][:200] if record.topic in ("/scan", "/tf_static")]
    assert main(["calibrate", str(write_bag(tmp_path / "bag", records)), "--map", str(OFFICE_MAP)]) == 2
    printed = capfd.readouterr()
    assert "fits the noise of wheel odometry" in printed.err and not printed.out


def test_a_short_drive_says_so_and_changes_nothing(calibrate):
    loaded, printed = calibrate(drive_with(Drift(), Route(office.START).move(4, forward=0.5)))
    assert "too short" in printed.out and "too short" in printed.err
    assert loaded.alpha_matrix == parameters().alpha_matrix


def test_a_straight_drive_says_so_and_keeps_the_turning_terms(calibrate):
    loaded, printed = calibrate(drive_with(Drift(), Route((1.0, 6.8, 0.0)).move(20, forward=0.8)))
    assert "too straight" in printed.out and "too straight" in printed.err
    assert loaded.alpha_matrix[2::3] == parameters().alpha_matrix[2::3]
    assert loaded.alpha_matrix[0] < parameters().alpha_matrix[0] / 3
