"""Every public call gives a finite result or a LocalizerError, and a refusal changes nothing."""

import copy
import dataclasses
import inspect
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import mcl_localizer
from mcl_localizer import (
    BeamModel,
    ClassicField,
    DifferentialMotion,
    DistanceMap,
    Estimate,
    FilterSettings,
    Grid,
    LaserSettings,
    LikelihoodField,
    Localizer,
    LocalizerError,
    MatrixMotion,
    MotionModel,
    OmniMotion,
    ParticleFilter,
    Scan,
    SensorModel,
    between,
    compose,
    load_map,
)
from mcl_localizer.parameters import SPECS

NAN, INF = math.nan, math.inf
CELLS = np.pad(np.zeros((30, 40), int), 1, constant_values=100)
GRID, POSE, STEP, SPREAD = Grid(CELLS, 0.05), (1.0, 0.8, 0.0), (0.1, 0.0, 0.0), np.eye(3) / 100
ANGLES = -3.0 + 0.15 * np.arange(40)
WALLS = 1 / np.maximum(np.abs(np.cos(ANGLES)) / 1.025, np.abs(np.sin(ANGLES)) / 0.775)  # From the room's centre.
RANGES = {"ranges": WALLS, "angle_min": -3.0, "angle_increment": 0.15, "min_range": 0.1, "max_range": 5.0}
SCAN, LASER, MOTION = Scan.from_ranges(**RANGES), LikelihoodField(GRID), MatrixMotion(SPREAD)
FEW_PARTICLES = FilterSettings(min_particles=20, max_particles=50, spread_particles=50)
RNG = np.random.default_rng(0)


class Returns(MotionModel, SensorModel):
    """A user's model that draws a random number, overwrites its input, and returns a preset result."""

    def __init__(self, value):
        self.value = value

    def sample(self, poses, step, rng):
        poses += rng.random()
        return self.value

    def log_likelihood(self, poses, observation):
        poses += 1
        return self.value


def started():
    belief = ParticleFilter(np.random.default_rng(0), FEW_PARTICLES)
    belief.start([Estimate(POSE, SPREAD)])
    return belief


def used(scan):
    localizer = Localizer(GRID, random_seed=0)
    return [localizer.update(n, None, scan) for n in range(2)], BeamModel(GRID).log_likelihood([POSE], scan)


def moved(motion):
    return motion.covariance(STEP), started().update(motion, STEP, LASER, SCAN)


def is_finite(result):
    if isinstance(result, list | tuple):
        return all(map(is_finite, result))
    return result is None or isinstance(result, str) or np.isfinite(result).all()


EDGES = st.sampled_from([0, 1, -1, 0.5, 1e-300, 1e5, -1e9, 1e9, 1e12, 1e39, 1e308, NAN, INF, -INF])
NUMBERS = EDGES | st.floats(-3, 3) | st.floats() | st.integers()
SHAPES = st.sampled_from(
    [(), (0,), (2,), (3,), (9,), (0, 3), (1, 3), (2, 3), (3, 3), (9, 2), (1, 3, 3), (50,), (50, 3)]
)
JUNK = st.one_of(
    NUMBERS,
    st.sampled_from(
        [None, True, "", "x", "1", b"1", 1j, 10**400, {}, {1: 2}, {1}, object(), Grid, GRID, SCAN, FEW_PARTICLES]
    ),
    st.lists(NUMBERS | st.none() | st.lists(NUMBERS, max_size=3), max_size=4),
    st.tuples(NUMBERS, NUMBERS, NUMBERS),
    st.tuples(EDGES, EDGES, EDGES).map(np.diag),
    arrays.arrays(float, SHAPES, elements=EDGES | st.floats(-3, 3)),
    arrays.arrays(st.sampled_from([bool, np.int8, np.uint64, np.float32, complex, "U1"]), SHAPES),
)


def with_junk(data, arguments):
    """Replace one argument, or one number within it."""
    name = data.draw(st.sampled_from(list(arguments)))
    if np.ndim(arguments[name]) and np.size(arguments[name]) and data.draw(st.booleans()):
        value = np.array(arguments[name], dtype=float)
        value.flat[data.draw(st.integers(0, value.size - 1))] = data.draw(EDGES)
        return arguments | {name: value}
    return arguments | {name: data.draw(JUNK)}


CALLS = {
    "compose": (compose, {"pose": POSE, "step": [STEP] * 3}),
    "between": (between, {"start": [POSE] * 2, "end": POSE}),
    "Grid": (
        lambda **given: DistanceMap(Grid(**given)).metres(),
        {"cells": CELLS, "resolution": 0.05, "origin": POSE},
    ),
    "to_cells": (GRID.to_cells, {"points": [(1, 1)]}),
    "to_world": (GRID.to_world, {"cells": [(1, 1)]}),
    "state_at": (GRID.state_at, {"points": [(1, 1)]}),
    "sample_free": (lambda rng: GRID.sample_free(3, rng), {"rng": None}),
    "load_map": (load_map, {"path": None}),
    "DistanceMap": (lambda **given: DistanceMap(**given).metres(), {"grid": GRID, "max_distance": 1, "hollow": False}),
    "Scan": (
        lambda **given: used(Scan(**given)),
        {"points": SCAN.points, "origin": (0, 0), "max_range": 5, "misses": []},
    ),
    "from_ranges": (lambda **given: used(Scan.from_ranges(**given)), RANGES | {"mount": STEP, "sweep": STEP}),
    "MatrixMotion": (lambda alpha_matrix: moved(MatrixMotion(alpha_matrix)), {"alpha_matrix": SPREAD}),
    "DifferentialMotion": (lambda **given: moved(DifferentialMotion(**given)), {f"alpha{n}": 0.2 for n in range(1, 5)}),
    "OmniMotion": (lambda **given: moved(OmniMotion(**given)), {f"alpha{n}": 0.2 for n in range(1, 6)}),
    "sample": (DifferentialMotion(1, 1, 1, 1).sample, {"poses": [POSE], "step": STEP, "rng": RNG}),
    "covariance": (MOTION.covariance, {"step": STEP}),
    "a user's covariance": (Returns(np.zeros((200, 3))).covariance, {"step": STEP}),
    "laser model": (
        lambda **given: ClassicField(**given).log_likelihood([POSE], SCAN),
        {"grid": GRID, "settings": None},
    ),
    **{
        model.__name__: (model(GRID).log_likelihood, {"poses": [POSE], "observation": SCAN})
        for model in (LikelihoodField, ClassicField, BeamModel)
    },
    "align": (LASER.align, {"poses": [POSE], "covariances": [SPREAD], "observation": SCAN}),
    "search": (LASER.search, {"observation": SCAN, "near": (1, 1, 1)}),
    "ParticleFilter": (
        lambda **given: ParticleFilter(**given).cloud(),
        {"rng": RNG, "settings": FEW_PARTICLES, "grid": GRID},
    ),
    "FilterSettings": (lambda **given: FilterSettings(**given).pf_err, {"pf_err": 1, "resampler": "roulette"}),
    "LaserSettings": (lambda **given: LaserSettings(**given).z_hit, {"z_hit": 1, "do_beamskip": True}),
}


ROW_BY_ROW = ("compose", "between", "to_cells", "to_world", "sample")  # A NaN row stays a NaN row.


def has_gap(arguments):
    tables = [np.asarray(value, float) for value in arguments.values() if np.ndim(value) > 1]
    return not all((np.abs(table) < 1e150).all() for table in tables)


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=40)
@given(data=st.data())
def test_junk_is_refused_or_harmless(name, data):
    call, arguments = CALLS[name]
    junk = with_junk(data, arguments)
    try:
        result = call(**junk)
    except LocalizerError as error:
        assert len(str(error)) < 400
    else:
        assert is_finite(result) or (name in ROW_BY_ROW and has_gap(junk))


@settings(max_examples=150)
@given(name=st.sampled_from([*SPECS, "initial_pose"]), value=JUNK)
def test_a_junk_parameter_is_refused_by_name_or_harmless(name, value):
    try:
        localizer = Localizer(GRID, **{"random_seed": 0, name: value})
    except LocalizerError as error:
        assert name in str(error)
    else:
        assert is_finite([localizer.update(n, (n / 3, 0, 0), SCAN) for n in range(2)])


FILTER_CALLS = [
    (lambda belief, **given: belief.start([Estimate(**given)]), {"pose": POSE, "covariance": SPREAD, "share": 1}),
    (ParticleFilter.start, {"places": None}),
    (ParticleFilter.spread, {"grid": GRID, "likely": ()}),
    (lambda belief, grid: setattr(belief, "grid", grid), {"grid": None}),
    (ParticleFilter.update, {"motion": MOTION, "step": STEP, "sensor": LASER, "observation": SCAN}),
    (lambda belief, value: belief.update(Returns(value), STEP, LASER, SCAN), {"value": [POSE] * 50}),
    (lambda belief, value: belief.update(MOTION, STEP, Returns(value), None), {"value": [0] * 50}),
]


@settings(max_examples=300)
@given(data=st.data(), spread=st.booleans())
def test_the_filter_survives_junk_and_is_unchanged_after_a_refusal(data, spread):
    (call, arguments), belief = data.draw(st.sampled_from(FILTER_CALLS)), started()
    if spread:
        belief.spread(GRID)
    untouched = copy.deepcopy(belief)
    try:
        result = call(belief, **with_junk(data, arguments))
    except LocalizerError:
        for each in (belief, untouched):
            each.update(MOTION, STEP, LASER, SCAN)
        np.testing.assert_equal(belief.cloud(), untouched.cloud())
    else:
        assert is_finite([result, belief.update(MOTION, STEP, LASER, SCAN), belief.cloud()])


LOCALIZER_CALLS = [
    (Localizer.start, {"pose": POSE, "covariance": SPREAD}),
    (Localizer.set_map, {"grid": None}),
    (Localizer.set_mask, {"grid": None}),
    (Localizer.update, {"seconds": 1, "odometry": STEP, "scan": SCAN}),
]


@settings(max_examples=100)
@given(data=st.data())
def test_the_localizer_survives_junk_and_is_unchanged_after_a_refusal(data):
    call, arguments = data.draw(st.sampled_from(LOCALIZER_CALLS))
    localizer, untouched = both = [Localizer(GRID, random_seed=0) for _ in range(2)]
    for each in both:
        each.update(0, (0, 0, 0), SCAN)
    try:
        result = call(localizer, **with_junk(data, arguments))
    except LocalizerError:
        np.testing.assert_equal(*([each.update(2, (0.3, 0, 0), SCAN), each.cloud()] for each in both))
    else:
        assert is_finite([result, *(localizer.update(n, (n / 3, 0, 0), SCAN) for n in (2, 3)), localizer.cloud()])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ParticleFilter(0), "rng is 0; give a numpy Generator"),
        (lambda: ParticleFilter(RNG, GRID), "settings is .*; give FilterSettings"),
        (lambda: ParticleFilter(RNG).update(MOTION, STEP, LASER, SCAN), r"call start\(\) or spread\(\) first"),
        (lambda: started().update(MOTION, (NAN, 0, 0), LASER, SCAN), r"step is \(nan, 0, 0\); give three finite"),
        (lambda: started().update(MatrixMotion, STEP, LASER, SCAN), "motion is the class MatrixMotion"),
        (lambda: started().update(MOTION, STEP, LASER, [1.0, 2.0]), "give a Scan"),
        (lambda: started().update(MOTION, STEP, Returns([0.0]), None), "one number for each of the 50 poses"),
        (lambda: started().start(Estimate(POSE, SPREAD)), "give a list of Estimates"),
        (lambda: started().start([]), "at least one Estimate"),
        (lambda: started().start([Estimate(POSE, [[1, 2, 0], [2, 1, 0], [0, 0, 1]])]), "negative variance of -1"),
        (lambda: started().start([Estimate(POSE, [[1, -0.5, 0], [0.5, 1, 0], [0, 0, 1]])]), "not symmetric"),
        (lambda: started().start([Estimate(POSE, np.diag([-0.1, 0.1, 1e99]))]), "negative variance of -0.1"),
        (lambda: started().start([Estimate(POSE, np.diag([1e99, 1, 1]))]), r"covariance\[0, 0\] is 1e\+99"),
        (lambda: ParticleFilter(RNG, FilterSettings(recovery_alpha_fast=0.1), Grid([[100]], 1)), "no free cell"),
        (lambda: started().spread(Grid([[100]], 1)), "no free cell"),
        (lambda: LASER.log_likelihood(POSE, SCAN), r"one pose as \[pose\]"),
        (lambda: LASER.align([POSE, POSE], [SPREAD], SCAN), r"shape \(2, 3, 3\)"),
        (lambda: compose([POSE] * 2, [STEP] * 3), "as many of each"),
        (lambda: Scan([1, 2]), r"an \(n, 2\) array"),
        (lambda: Scan.from_ranges(np.linspace(1, 5, 360), 0, 0), "angle_increment is 0"),
        (lambda: LASER.search(SCAN, observation=SCAN), "give only scan"),
        (lambda: Localizer(Grid(CELLS / 100, 0.05)), "from 0 to 1.*multiply them by 100"),
        (lambda: LikelihoodField(Grid(CELLS > 0, 0.05)), "from 0 to 1"),
        (lambda: Localizer(Grid(np.where(CELLS, 0, 254), 0.05)), "an image's shades.*load_map"),
        (lambda: BeamModel(Grid(np.where(CELLS, 0, 255).astype(np.uint8), 0.05)), "an image's shades"),
        (lambda: Scan.from_ranges([1], 0, 0.1, 5, 0.1), "the shorter first"),
        (lambda: Scan.from_ranges([1], 0, 0.1, mount=(1, 2)), r"mount is .*\(x, y, yaw\)"),
        (lambda: GRID.sample_free(-1, RNG), "count is -1"),
        (lambda: GRID.sample_free(2.5, RNG), "whole number"),
        (lambda: FilterSettings(max_particle=9), "did you mean max_particles"),
        (lambda: LaserSettings(colour=1), "has no parameter colour"),
        (lambda: Localizer("map.yaml"), "load_map"),
        (lambda: Localizer(Grid([[0]], 1)), "no occupied cell"),
        (lambda: Localizer(GRID, randomseed=1), "did you mean random_seed"),
        (lambda: Localizer(GRID, max_particles=0), "max_particles is 0; it must be"),
        (lambda: Localizer(GRID, landmarks_file="tags.yaml"), "only laser scans"),
        (lambda: Localizer(GRID).start((100, 0, 0)), "far off the map"),
        (lambda: Localizer(GRID).update(1.7e18, None, SCAN), "not in milliseconds or nanoseconds"),
    ],
)
def test_a_refusal_names_cause_and_cure(call, message):
    with pytest.raises(LocalizerError, match=message):
        call()


def test_plain_values_and_models_without_a_base_class_are_accepted():
    steps, belief = [], ParticleFilter(np.random.RandomState(0), FEW_PARTICLES)
    motion = SimpleNamespace(sample=lambda poses, step, rng: steps.append(step) or compose(poses, step).tolist())
    sensor = SimpleNamespace(log_likelihood=lambda poses, seen: [0] * len(poses))
    belief.start((Estimate([1, 2, 0], [[0] * 3] * 3),))
    estimate = belief.update(motion, (1, 0, 0), sensor, None)
    assert isinstance(estimate, Estimate) and estimate.pose == pytest.approx((2, 2, 0)) and steps == [(1, 0, 0)]
    assert Grid([[0, 100, NAN, 256]], 1).state_at([(x, 0, 0) for x in (0, 1, 2, 3, NAN)]).tolist() == [
        0,
        100,
        -1,
        -1,
        -1,
    ]
    assert len(Scan.from_ranges((1, None, NAN, INF, -INF, 0), 0, 1, max_range=INF).points) == 1
    assert pickle.loads(pickle.dumps(dataclasses.replace(FEW_PARTICLES, pf_err=1))) == dataclasses.replace(
        FEW_PARTICLES, pf_err=1
    )


def test_a_subclass_of_a_built_in_model_uses_its_overrides():
    class Still(MatrixMotion):
        def sample(self, poses, step, rng):
            return super().sample(poses, (0, 0, 0), rng)

    class Indifferent(LikelihoodField):
        def log_likelihood(self, poses, observation):
            return 0 * super().log_likelihood(poses, SCAN)

    belief = started()
    belief.update(Still(SPREAD), (5, 0, 0), Indifferent(GRID), None)
    for after, before in zip(belief.cloud(), started().cloud(), strict=True):
        assert after == pytest.approx(before)


def test_dir_lists_the_public_names_and_each_has_help_of_its_own():
    assert [name for name in dir(mcl_localizer) if not name.startswith("__")] == sorted(mcl_localizer.__all__)
    for name in mcl_localizer.__all__:
        thing = getattr(mcl_localizer, name)
        assert len(thing.__doc__) > 80, name
        own = [getattr(thing, member) for member in vars(thing) if not member.startswith("_")]
        assert all(member.__doc__ for member in own if inspect.isroutine(member)), name
