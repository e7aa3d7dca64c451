"""The confidence, the state, and when the pose may jump."""

import pytest

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.posterior.search_scheduler import SearchNeed
from mcl_localizer.core.posterior.state_machine import Phase, StateMachine
from mcl_localizer.core.posterior.summary import Competitor, PosteriorSummary
from support.stubs import about, place, pose, variances


def summary(probability=1.0, debiased=None, on_map=None, better_at=None, outweighed=False, starting=False):
    better = None if better_at is None else Competitor(2, pose(better_at), better_at)
    return PosteriorSummary(
        3, probability, debiased or probability, on_map or probability, better, outweighed, starting
    )


OUTWEIGHED = summary(0.001, on_map=1.0, better_at=9.0, outweighed=True)


class Machine(StateMachine):
    def __init__(self, phase=Phase.ACCEPTED, tracking=False, **attributes):
        self.findings = []
        super().__init__(self.findings.append)
        self.restart(phase)
        if tracking:
            self.judge().findings.clear()
        vars(self).update(attributes)

    def judge(self, posterior=None, covariance=(), wrong_track=0.0, verified=1.0, complete=True, searching=False):
        estimate = Estimate(pose(), variances(*covariance))
        self.update(posterior or summary(), estimate, wrong_track, verified, 0.75, complete, searching)
        return self

    @property
    def codes(self):
        return [finding.code for finding in self.findings]


def test_before_a_start_there_is_no_confidence():
    machine = Machine(Phase.GLOBAL)
    assert (machine.state, machine.confidence, machine.pose_in_use) == ("unlocalized", 0, False)


@pytest.mark.parametrize(
    ("inputs", "confidence"),
    [
        ({"posterior": summary(0.8, debiased=0.1), "verified": 0.9, "wrong_track": 0.25}, 0.6),
        ({"posterior": summary(0.8), "verified": 0.4}, 0.4),
        ({"covariance": (0.125,), "wrong_track": 0.25}, 0.632121),  # 1 - exp(-0.5² / (2 × 0.125))
        ({"covariance": (0.125, 0.25)}, 0.431542),  # The same, times 0.682689 for one deviation in heading.
    ],
)
def test_the_confidence_is_that_of_the_place_times_that_of_the_accuracy(inputs, confidence):
    assert Machine().judge(**inputs).confidence == about(confidence)


@pytest.mark.parametrize(
    ("debiased", "complete", "accepted"), [(0.991, True, True), (0.989, True, False), (0.991, False, False)]
)
def test_a_guess_is_accepted_at_99_to_1_once_a_search_has_found_no_equal(debiased, complete, accepted):
    machine = Machine(Phase.GLOBAL).judge(summary(0.999, debiased), complete=complete)
    assert machine.pose_in_use == accepted and machine.state == ("tracking" if accepted else "ambiguous")
    assert machine.confidence == debiased and machine.codes == ["found" if accepted else "ambiguous"]


@pytest.mark.parametrize(
    ("tracking", "inputs", "state", "codes"),
    [
        (False, {"posterior": summary(0.93), "wrong_track": 0.07}, "tracking", ["found"]),
        (False, {"posterior": summary(0.91)}, "ambiguous", []),
        (False, {"searching": True}, "ambiguous", []),
        (True, {"posterior": summary(0.86), "searching": True}, "tracking", []),
        (True, {"posterior": summary(0.84)}, "ambiguous", ["in_doubt"]),
        (True, {"wrong_track": 0.16}, "ambiguous", ["in_doubt"]),
        (True, {"posterior": summary(0.31)}, "ambiguous", ["in_doubt"]),
        (True, {"posterior": summary(0.29), "wrong_track": 0.29}, "lost", ["lost"]),
        (True, {"posterior": summary(0.29), "wrong_track": 0.31}, "ambiguous", ["in_doubt"]),
        (True, {"posterior": summary(0.29, on_map=0.9)}, "ambiguous", ["in_doubt"]),
        (True, {"posterior": OUTWEIGHED}, "lost", ["lost"]),
    ],
)
def test_tracking_begins_at_92_and_ends_at_85_and_lost_begins_at_30_percent(tracking, inputs, state, codes):
    machine = Machine(tracking=tracking).judge(**inputs)
    assert (machine.state, machine.codes, machine.error_bound_m) == (state, codes, None)


@pytest.mark.parametrize(("inputs", "cause"), [({"verified": 0.5}, "fit is 0.75"), ({"wrong_track": 0.5}, "disagree")])
def test_the_finding_names_the_weaker_term(inputs, cause):
    assert cause in Machine(tracking=True).judge(**inputs).findings[0].message


def test_the_error_bound_is_stated_while_only_the_tolerance_prevents_tracking():
    machine = Machine().judge(covariance=(0.16,))
    assert machine.error_bound_m == about(0.8) and "off by 0.8 m" in machine.findings[0].message
    assert machine.judge(covariance=(0.16,), verified=0.9).error_bound_m is None
    assert machine.judge(covariance=(0.16,), wrong_track=0.1).error_bound_m is None
    wide = Machine(tolerance_m=1.0).judge(covariance=(0.16,))
    assert wide.state == "tracking" and wide.confidence == about(0.956063)  # 1 - exp(-1 / 0.32)


@pytest.mark.parametrize(
    ("machine", "posterior", "verified", "need"),
    [
        ({}, summary(0.51), 0.51, SearchNeed.NONE),
        ({}, summary(0.49), 1.0, SearchNeed.FIND),
        ({}, summary(), 0.49, SearchNeed.FIND),
        ({}, OUTWEIGHED, 1.0, SearchNeed.CONFIRM),
        ({"recovery_enabled": False}, OUTWEIGHED, 1.0, SearchNeed.FIND),
        ({"phase": Phase.GLOBAL}, OUTWEIGHED, 1.0, SearchNeed.FIND),
        ({"phase": Phase.GLOBAL}, summary(0.98), 1.0, SearchNeed.FIND),
        ({"phase": Phase.GLOBAL}, summary(0.995), 1.0, SearchNeed.CONFIRM),
    ],
)
def test_a_search_confirms_a_place_before_it_is_accepted_or_jumped_to(machine, posterior, verified, need):
    assert Machine(**machine).search_need(posterior, verified) is need


@pytest.mark.parametrize(
    ("machine", "posterior", "complete", "row", "phase"),
    [
        ({}, summary(), True, None, Phase.ACCEPTED),
        ({"tracking": True}, summary(better_at=0.4), False, 2, Phase.ACCEPTED),  # Corrections.
        ({"tracking": True}, summary(better_at=0.6), True, None, Phase.ACCEPTED),
        ({}, summary(better_at=0.9), False, 2, Phase.ACCEPTED),
        ({}, summary(better_at=1.1), True, None, Phase.ACCEPTED),
        ({"recovery_enabled": False}, summary(better_at=0.4), True, None, Phase.ACCEPTED),
        ({"recovery_enabled": False}, summary(better_at=0.4, starting=True), True, 2, Phase.ACCEPTED),
        ({"phase": Phase.GLOBAL}, summary(better_at=9.0), False, 2, Phase.GLOBAL),  # Searches.
        ({"phase": Phase.SEARCH_REQUESTED}, summary(better_at=9.0), False, None, Phase.SEARCH_REQUESTED),
        ({"phase": Phase.SEARCH_REQUESTED}, summary(better_at=9.0), True, 2, Phase.TENTATIVE),
        ({"tracking": True}, OUTWEIGHED, True, None, Phase.ACCEPTED),  # Jumps.
        ({}, OUTWEIGHED, False, None, Phase.ACCEPTED),
        ({}, OUTWEIGHED, True, 2, Phase.TENTATIVE),
        ({"phase": Phase.TENTATIVE, "recovery_enabled": False}, OUTWEIGHED, True, 2, Phase.TENTATIVE),
    ],
)
def test_when_the_pose_moves_to_a_better_place(machine, posterior, complete, row, phase):
    machine = Machine(**machine)
    assert machine.select_hypothesis(posterior, complete, place()) == row and machine.phase is phase


def test_without_a_pose_the_heaviest_place_is_taken():
    machine = Machine(Phase.GLOBAL)
    assert machine.select_hypothesis(summary(), False, None) == 0
    assert machine.select_hypothesis(summary()._replace(hypotheses=0), False, None) is None


def test_without_recovery_a_better_place_is_only_reported():
    machine = Machine(recovery_enabled=False)
    assert machine.select_hypothesis(OUTWEIGHED, True, place()) is None and machine.codes == ["better_place"]
