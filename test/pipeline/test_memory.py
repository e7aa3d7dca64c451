"""What is dropped is freed at once, with the garbage collector off."""

import gc
import weakref
from collections import deque

import pytest

from mcl_localizer.offline.simulator import Lidar, Route, office
from support.simulated import office_drive
from support.trial import Trial, merged, short_drive, without


@pytest.fixture(autouse=True)
def collector_off():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("missing", ["", "/tf_static"], ids=["used", "dropped"])
def test_clouds_that_wait_for_their_transforms_are_freed(missing):
    drive = office_drive(Route(office.START).park(4), sensors=[Lidar(columns=60)])
    trial, clouds, waited = Trial(drive), [], 0
    records = deque(merged(r._replace(time=r.time - 10**8 * (r.topic == "/points")) for r in drive.records()))
    while records:
        if (record := records.popleft()).topic == missing:
            continue
        trial.feed([record])
        if record.topic == "/points":
            clouds.append(weakref.ref(record.message.data))
            waited += trial.pipeline.pending > 0
    assert waited == len(clouds) >= 39
    assert not any(cloud() is not None for cloud in clouds[:20])


@pytest.mark.parametrize("settings", [{}, {"start": None}, {"odom_source": "laser"}], ids=str)
def test_a_pipeline_and_its_map_are_freed(settings):
    drive, records = short_drive()
    for _ in range(2):  # While numba loads a kernel, it leaves cycles that hold the caller's frame.
        trial = Trial(drive, **settings).feed(without(records, "/odom")[:100])
        parts = [weakref.ref(part) for part in (trial.pipeline, trial.pipeline.maps.laser, trial.pipeline.maps.grid)]
        del trial
    assert [part() for part in parts] == [None] * 3
