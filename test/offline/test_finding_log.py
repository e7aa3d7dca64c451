"""The findings that are printed for a run, given what the pipeline reported in it."""

from types import SimpleNamespace

import pytest

from mcl_localizer.offline.bags.records import POSES, SCAN
from mcl_localizer.offline.check.check import with_applicable_advice
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.pipeline.base.findings import Finding, suited
from mcl_localizer.pipeline.diagnostics.examiner import Examiner
from support.trial import parameters

NOISY = Finding("odometry_noise", "Run calibrate.")


def logged(*findings):
    """The entries for a run that reports one finding a second."""
    events = [
        event
        for n, finding in enumerate(findings)
        for event in (SimpleNamespace(observation=None, stamp=n * 10**9), finding)
    ]
    given, log = parameters(), FindingLog()
    pipeline = SimpleNamespace(parameters=given, examiner=Examiner(given, print))
    assert len(list(log.follow(SimpleNamespace(run=iter, pipeline=pipeline), events))) == len(findings)
    return log.entries()


def said(*findings):
    return [str(entry) for entry in logged(*findings)]


def test_findings_are_deduplicated_counted_and_sorted_by_severity():
    jumps = [Finding("jump", f"Jumped {metres} m.") for metres in range(30)]
    lines = said(Finding("found", "Found.", "info"), *jumps, Finding("map", "Refused a map.", "error"))
    assert lines == ["Refused a map. (At 31.0 s.)", "Jumped 0 m. (At 1.0 s; the first of 30.)", "Found. (At 0.0 s.)"]


def test_a_symptom_is_dropped_if_its_cause_is_reported():
    assert said(NOISY, Finding("stamp_zero", "Stamped 0.")) == ["Stamped 0. (At 1.0 s.)"]
    assert said(NOISY, Finding("lost", "Lost."), Finding("mount_wrong", "Turn it.")) == ["Turn it. (At 2.0 s.)"]


@pytest.mark.parametrize("kind", [SCAN, POSES])
def test_calibrate_is_advised_only_where_it_can_run(kind):
    plan = SimpleNamespace(sensors=[SimpleNamespace(type=kind)])
    assert ("calibrate" in with_applicable_advice(plan, NOISY).message) == (kind == SCAN)


def test_in_doubt_is_reported_unless_a_loss_follows():
    doubt, found = Finding("in_doubt", "In doubt."), Finding("found", "Found.", "info")
    lines = said(doubt, Finding("lost", "Lost."), found, doubt, found, doubt)
    assert lines[:2] == ["Lost. (At 1.0 s.)", "In doubt. (At 3.0 s, and later again.)"]


@pytest.mark.parametrize(
    ("seconds", "passes", "level"), [(1, True, "info"), (9, True, "warning"), (1, False, "warning")]
)
def test_in_doubt_is_a_warning_only_if_it_lasts(seconds, passes, level):
    idle, found = Finding("map", "A map.", "info"), Finding("found", "Found.", "info")
    entries = logged(*[idle] * 30, Finding("in_doubt", "In doubt."), *[idle] * (seconds - 1), *[found] * passes)
    assert [entry.finding.level for entry in entries if entry.finding.code == "in_doubt"] == [level]


def test_noise_that_a_lasers_timing_may_explain_is_only_a_note():
    entries = logged(NOISY, Finding("scan_timing", "Stamped late.", "info"))
    assert [entry.finding.level for entry in entries] == ["info", "info"]
    assert "with laser_timing set" in str(entries[1]) and "calibrate" not in str(entries[1])


def test_a_note_is_superseded_by_a_more_detailed_one():
    notes = Finding("map_stale", "Stale here.", "info"), Finding("map_changes", "Half of it changed.", "info")
    assert said(*notes) == ["Half of it changed. (At 1.0 s.)"] and said(notes[0]) == ["Stale here. (At 0.0 s.)"]


@pytest.mark.parametrize(
    ("settings", "recommended"),
    [({}, True), ({"alpha1": 0.2}, True), ({"alpha1": 0.013}, False), ({"alpha_matrix": [0.001] * 9}, False)],
)
def test_calibrate_is_not_recommended_for_values_that_may_be_its_own(settings, recommended):
    assert ("calibrate" in suited(NOISY, parameters(**settings)).message) == recommended
