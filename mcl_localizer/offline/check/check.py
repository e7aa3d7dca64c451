"""Diagnoses a bag: replays it as far as its faults allow, and gathers the pipeline's findings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.offline.bags.bag import Bag
from mcl_localizer.offline.bags.records import LASERS, ODOMETRY, SCAN, TRANSFORMS, Record, is_static
from mcl_localizer.offline.check.cures import Proof
from mcl_localizer.offline.check.diagnosis import SUPERSEDED, Diagnosis
from mcl_localizer.offline.check.lock import InputWatch
from mcl_localizer.offline.check.run import Run
from mcl_localizer.offline.check.verdict import outcome_findings, went_well
from mcl_localizer.offline.map_changes.changes import MapChangeDetector
from mcl_localizer.offline.plan.mounts import mount_advice
from mcl_localizer.offline.plan.odometry import MissingFrames, TfFault
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.replay.setup import Reader, Setup
from mcl_localizer.parameters import Parameters, read_settings
from mcl_localizer.pipeline.base.findings import BEYOND_TUNING, Finding
from mcl_localizer.pipeline.diagnostics import timing
from mcl_localizer.pipeline.diagnostics.causes import is_explained
from mcl_localizer.pipeline.diagnostics.examiner import Examiner
from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram
from mcl_localizer.pipeline.tf.pending import PendingObservation

_FRAME_SETTINGS = ("odom_frame_id", "base_frame_id", "odom_source")
_CENTRED_LASER = {"laser_mount": [0.0] * 6}
# Events that the findings on the plan and on the outcome sum up.
_SUMMARIZED_CODES = frozenset({"found", "ambiguous", "jump", "odometry_source"})
_ADVICE = {
    "laser_blind": " If it is neither, the map has something there that has gone, or that the laser cannot see.",
    "in_doubt": " See with `replay --report` what was in view there.",
    "lost": " Unless the robot was carried, see with `replay --report` where the map differs from the place.",
}


def plan_despite_faults(
    make_plan: Callable[[Mapping[str, object]], Plan], settings: Mapping[str, object], log: FindingLog
) -> Plan | None:
    """Plan a replay. Where frames are missing or misnamed, report that and retry with assumed ones."""
    unnamed = {name: value for name, value in settings.items() if name not in _FRAME_SETTINGS}
    attempts = (
        (settings, ""),
        ({**settings, **_CENTRED_LASER}, "the laser upright at the robot's centre"),
        (unnamed, "the bag's own frames"),
        ({**unnamed, **_CENTRED_LASER}, "the bag's own frames, and the laser upright at the robot's centre"),
    )
    for attempt, assumption in attempts:
        try:
            plan = make_plan(attempt)
        except MissingFrames as error:
            if not assumption:
                log.add(Finding("frames", f"Frames are missing, so there can be no pose: {error.reason}", "error"))
            continue
        if assumption:
            log.add(Finding("frames_assumed", f"The rest was examined with {assumption}.", "info"))
        return plan
    return None


def with_clock_monitoring(records: Iterable[Record], examiner: Examiner) -> Iterator[Record]:
    """Yield the records, and give the diagnostics each stamp with its arrival time, as the node would."""
    odom = examiner.parameters.odom_frame_id
    for record in records:
        if record.type in LASERS:
            if stamp := stamp_of(record.message):  # A stamp of 0 is unset.
                examiner.clocks.add(record.topic, stamp, record.time)
        elif record.type == ODOMETRY:
            examiner.clocks.add(timing.ODOMETRY, stamp_of(record.message), record.time)
        elif record.type == TRANSFORMS and not is_static(record.topic):
            for item in record.message.transforms:
                if frame_name(item.header.frame_id) == odom:
                    examiner.clocks.add(timing.ODOMETRY, stamp_of(item), record.time)
        yield record


def _with_intensities_counted(records: Iterable[Record], by_topic: dict[str, IntensityHistogram]) -> Iterator[Record]:
    for record in records:
        if record.type == SCAN:
            by_topic[record.topic].add(record.message)
        yield record


def with_applicable_advice(plan: Plan, finding: Finding) -> Finding:
    """Return the finding, with other advice if it recommends calibrate, which refuses a bag without a laser."""
    if finding.code != "odometry_noise" or finding == BEYOND_TUNING or any(t.type in LASERS for t in plan.sensors):
        return finding
    advice = "Raise alpha_matrix, or alpha1 to alpha5 if you set those."
    return finding._replace(message=f"The odometry is worse than its noise parameters claim. {advice}")


def examine_scans(bag: Bag, parameters: Parameters) -> list[Finding]:
    """Examine the scans of a bag that has no odometry to place them with."""
    examiner = Examiner(parameters, lambda finding: None)
    for record in bag.read([topic for topic in bag.topics if topic.type in LASERS]):
        source = record.topic, frame_name(record.message.header.frame_id)
        examiner.add_scan(PendingObservation(source, stamp_of(record.message), record.message, since=record.time))
    return examiner.findings()


def examine(plan: Plan, setup: Setup, read: Reader, log: FindingLog) -> tuple[Outcome, list[Proof]]:
    """Replay the plan's records, and log what is wrong. Return how the drive went, and the cures that were proved."""
    run, change_detector = Run(setup), MapChangeDetector()
    replay, pipeline = run.replay, run.pipeline
    inputs = InputWatch(pipeline.safety, replay.clock)
    intensities: dict[str, IntensityHistogram] = defaultdict(IntensityHistogram)
    for link in sorted(plan.frames.second_parents):  # The plan keeps these from the pipeline.
        pipeline.examiner.tree.add_link(plan.seen.samples[link], False, plan.parameters.global_frame_id)

    def fault(finding: Finding) -> Finding | None:
        if finding.code in _SUMMARIZED_CODES:
            return None
        return with_applicable_advice(plan, finding._replace(message=finding.message + _ADVICE.get(finding.code, "")))

    with read("replaying") as records:
        watched = inputs.follow(with_clock_monitoring(records, pipeline.examiner), plan.end)
        watched = _with_intensities_counted(watched, intensities)
        for result in log.follow(replay, watched, fault):
            run.add(result)
            change_detector.add(result, pipeline.maps.grid)
    log.extend(inputs.findings())
    log.discard({"intensities"})  # The pipeline's are of a few scans.
    threshold = setup.parameters.reflector_min_intensity
    log.extend(filter(None, (histogram.finding(threshold, topic) for topic, histogram in intensities.items())))
    log.extend(outcome_findings(run))
    log.extend(_unplaced_lasers(pipeline.examiner))
    log.demote("empty_scan")  # Open floor gives those. Other findings cover a laser that stays blind.
    if went_well(replay.outcome()):
        log.demote("odometry_noise")
        log.demote("in_doubt")
    proofs = _diagnose(run, read, log) if run.lasers or pipeline.maps.laser else []
    if not is_explained("map_changes", log.problems()) and (changes := change_detector.changes(pipeline.maps.laser)):
        log.extend(changes.findings())
    return replay.outcome(), proofs


def _unplaced_lasers(examiner: Examiner) -> Iterator[Finding]:
    """Without TF, the first laser is taken for the robot's base, and no other can be placed on it."""
    frames = {frame for _, frame in examiner.lasers}
    unplaced = frames - {frame for (_, frame), laser in examiner.lasers.items() if laser.mount.transform is not None}
    if unplaced and unplaced != frames and examiner.parameters.odom_source == "laser":
        facts = f"Frames are missing, so the scans of {', '.join(map(repr, sorted(unplaced)))} are dropped."
        yield Finding("frames", f"{facts} {mount_advice(frames)}.", "error")


def _diagnose(run: Run, read: Reader, log: FindingLog) -> list[Proof]:
    """Replace the pipeline's findings about geometry and parameters by those that further replays bear out."""
    examiner = run.pipeline.examiner
    for suggestion in examiner.suggestions():
        log.withdraw(suggestion.finding)
    if run.lasers:
        log.discard(SUPERSEDED)
    diagnosis = Diagnosis(run, read, log.problems())
    log.extend(diagnosis.findings())
    return diagnosis.proofs


def allow_for_sim_time(settings: Mapping[str, object], log: FindingLog) -> None:
    """A recorder usually runs on the wall clock, which says nothing about a node that has use_sim_time."""
    if str(settings.get("use_sim_time")).lower() == "true" and "clock_source" in log.problems():
        log.discard({"clock_source"})
        log.add(Finding("clock_source", "The stamps are in simulated time, which the node is set to use.", "info"))


def node_settings(plan: Plan, settings: Mapping[str, object]) -> list[Finding]:
    """Replay finds topics and frames by itself. Say which of them the node must be told."""
    given, _ = read_settings(settings)
    chosen = {
        name: getattr(plan.parameters, name)
        for name in (*_FRAME_SETTINGS, "global_frame_id", "odom_topic", "cloud_topic")
    }
    # The node switches to TF by itself, and the plan has already reported scan odometry.
    if plan.tf_fault is TfFault.STARTS_LATE or plan.frames.uses_scan_odometry:
        del chosen["odom_source"]
    if not given.scan_topics and plan.sensors[0].type == SCAN:
        chosen["scan_topic"] = plan.sensors[0].name
    needed = [
        f"{name}: {value}" for name, value in chosen.items() if value.strip("/") != getattr(given, name).strip("/")
    ]
    findings = []
    if needed:
        findings.append(Finding("node_settings", f"On this robot, give the node {', '.join(needed)}.", "info"))
    link = f"{plan.frames.odom} -> {plan.frames.base}"
    if plan.tf_fault is TfFault.STATIC:
        message = f"The transform {link} is static, so to the node and to Nav2 the robot never moves. "
        findings.append(Finding("static_odometry_tf", message + "Stop its publisher, and send the odometry on /tf."))
    elif (
        plan.frames.odometry_topics
        and not plan.frames.on_tf
        and given.odom_source != "topic"
        and plan.tf_fault is not TfFault.STARTS_LATE
    ):
        message = (
            f"The bag has no odometry transform {link}. The localizer uses the topic, but Nav2 needs it on /tf. Unless "
            "/tf was just not recorded, publish it, or set odom_source to topic if that is meant."
        )
        findings.append(Finding("no_odometry_tf", message))
    return findings
