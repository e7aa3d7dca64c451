"""Motion models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from mcl_localizer.core.motion import base, differential, matrix, omni
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.library import checks


class MotionModel(base.MotionModel):
    """The base class of motion models. Implement `sample`, and pass an instance to `ParticleFilter.update`.

    A step is (forward, left, turn), in metres and radians, in the robot's frame where the step begins.
    """

    @abstractmethod
    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        """Return the (n, 3) poses, each moved by the step plus noise of its own from the numpy Generator."""

    def covariance(self, step: PoseLike) -> Array:
        """Return the 3 x 3 covariance of the step's noise. This default measures it from samples."""
        return super().covariance(checks.step(step))


class _BuiltIn(MotionModel):
    def __init__(self, model: base.MotionModel) -> None:
        self._model = model

    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        """Return the (n, 3) poses, each moved by the step (forward, left, turn) plus noise from the numpy Generator."""
        poses, step, rng = checks.pose_rows(poses), checks.step(step), checks.generator(rng)
        is_nan_row = np.isnan(poses).any(axis=1, keepdims=True)
        moved = self._sampler().sample(checks.poses(np.where(is_nan_row, 0.0, poses)), step, rng)
        return np.where(is_nan_row, np.nan, moved)

    def _sampler(self) -> base.MotionModel:
        return self._model

    def covariance(self, step: PoseLike) -> Array:
        """Return the 3 x 3 covariance of the noise of a step (forward, left, turn), in metres and radians."""
        return self._model.covariance(checks.step(step))


class _CustomCovarianceMotion(base.GaussianMotion):
    def __init__(self, covariance: Callable[[PoseLike], Array]) -> None:
        self._covariance = covariance

    def _root(self, step: PoseLike) -> Array:
        covariance = checks.covariances("the result of motion.covariance", self._covariance(step))
        variances, axes = np.linalg.eigh(covariance[:2, :2])
        root = np.diag(np.sqrt(covariance.diagonal().clip(0)))
        root[:2, :2] = (axes * np.sqrt(variances.clip(0))) @ axes.T
        return root


class MatrixMotion(_BuiltIn):
    """The node's default model. Its variance is linear in distance, so the update rate does not change the spread.

    alpha_matrix: 3 x 3, or nine numbers by rows. Times the step's absolute (forward, left, turn), in metres and
        radians, it gives their three variances. `np.diag([0.02, 0.02, 0.02])` suits most robots.
    """

    def __init__(self, alpha_matrix: PoseLike) -> None:
        expected = "9 finite numbers, none negative"
        if (alphas := checks.floats("alpha_matrix", alpha_matrix, expected)).size != 9:
            raise checks.refusal("alpha_matrix", alphas, expected)
        super().__init__(matrix.MatrixMotion(checks.bounded("alpha_matrix", alphas)))

    def _sampler(self) -> base.MotionModel:
        """A subclass that gives a covariance of its own is sampled from that."""
        return self._model if type(self).covariance is _BuiltIn.covariance else _CustomCovarianceMotion(self.covariance)


class DifferentialMotion(_BuiltIn):
    """AMCL's model for differential drives: a step turns r1, travels t and turns r2, in radians and metres.

    The variance of each turn is alpha1 r² + alpha2 t², and that of the travel alpha3 t² + alpha4 (r1² + r2²).
    AMCL's default is 0.2 for each.
    """

    def __init__(self, alpha1: float, alpha2: float, alpha3: float, alpha4: float) -> None:
        super().__init__(differential.DifferentialMotion(*_alphas(alpha1, alpha2, alpha3, alpha4)))


class OmniMotion(_BuiltIn):
    """AMCL's model for robots that can move sideways. For a step of t metres that turns r radians, the variance is:

    along the travel alpha3 t² + alpha4 r², across it alpha5 t² + alpha4 r², and of the turn alpha1 r² + alpha2 t².
    AMCL's default is 0.2 for each.
    """

    def __init__(self, alpha1: float, alpha2: float, alpha3: float, alpha4: float, alpha5: float) -> None:
        super().__init__(omni.OmniMotion(*_alphas(alpha1, alpha2, alpha3, alpha4, alpha5)))


def unchecked_motion(motion: object) -> base.MotionModel | None:
    """Return the core's model behind a built-in one. A subclass has none, since it may sample differently."""
    exact = type(motion) in (MatrixMotion, DifferentialMotion, OmniMotion)
    return motion._model if exact else None  # type: ignore[attr-defined]


def _alphas(*values: float) -> list[float]:
    return [checks.number(f"alpha{n}", value, "a finite number, not negative", 0) for n, value in enumerate(values, 1)]
