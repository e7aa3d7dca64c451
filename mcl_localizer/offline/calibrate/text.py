"""A calibration as a parameter file, with its statistics in comments."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator

from mcl_localizer.offline.calibrate.fit import FORWARD, MIN_DISTANCE_M, MIN_ROTATION_RAD, MIN_STEPS, Calibration
from mcl_localizer.offline.calibrate.validation import Validation
from mcl_localizer.pipeline.adapters.timing import Timing

_AXES = ("forward", "sideways", "turning")
_CAUSES = ("per metre forward", "per metre left", "per radian")
_NEGLIGIBLE_DRIFT = 0.004  # Chosen: per metre or radian. A smaller drift gets no advice.
# The label, the factor to the printed unit, that unit, and the advice.
_DRIFTS = {
    "distance": ("Distance scale", 100.0, "%", "odometry overstates distance if positive; check the wheel radius"),
    "turn": ("Turn scale", 100.0, "%", "odometry overstates turns if positive; check the wheel separation"),
    "heading": ("Heading drift", math.degrees(1), "deg/m", "odometry veers left if positive; check for unequal wheels"),
    "crab": ("Sideways drift", 100.0, "cm/m", "1.7 cm/m is what a laser turned by 1 deg gives; check its mount"),
    "mount_x": ("Laser's x offset", -100.0, "cm", "add it to the x of the laser's mount"),
    "mount_y": ("Laser's y offset", 100.0, "cm", "add it to the y of the laser's mount"),
}


def caveats(calibration: Calibration) -> Iterator[str]:
    """Yield a sentence for each thing that the drive left unobservable."""
    if calibration.too_short:
        yield (
            f"The drive is too short to tell: {calibration.metres:.1f} m were tracked, in {calibration.steps} steps. "
            f"At least {MIN_DISTANCE_M:g} m and {MIN_STEPS} steps are needed, and 100 m are better. "
            "Nothing was fitted: the values are those given."
        )
        return
    if calibration.too_straight:
        yield (
            f"The drive is too straight to tell what turning costs: it turned {math.degrees(calibration.radians):.0f} "
            f"deg, where {math.degrees(MIN_ROTATION_RAD):.0f} are needed. The matrix's last column, alpha1 and "
            "alpha4 are those given. Record a drive with turns both ways."
        )
    if calibration.tracking_failures:
        yield (
            f"The pose was lost or had to jump {calibration.tracking_failures} time(s), so the worst errors went "
            "unmeasured. No value is therefore lower than its default."
        )
    if calibration.unobservable_axes == [FORWARD]:
        yield (
            "The scans say too little about forward motion, as along a bare corridor, so that row of the matrix is not "
            "fitted. Record a drive among corners and furniture."
        )
    elif calibration.unobservable_axes:
        axes = " or ".join(_AXES[axis] for axis in calibration.unobservable_axes)
        yield (
            f"The scans fix the pose too roughly to show {axes} "
            "noise, so that is not fitted. It takes a sharp map of the place as it is, and walls in the laser's range."
        )


def verdict(validation: Validation) -> list[str]:
    """Return sentences that compare the replay with the recommended values to that with the given ones."""
    if validation.after is validation.before and not validation.fallback:
        return []
    worse = f"The drive went worse with the values as fitted, so {validation.fallback}."
    fallback = [worse] if validation.fallback else []
    return [*fallback, f"Replayed with these values: {validation.after}. With those given: {validation.before}."]


def fragment(calibration: Calibration, model: str, timing: Timing | None = None, remarks: Iterable[str] = ()) -> str:
    """Return YAML that selects `model`. The other kind of model follows as a comment, since it would have no effect."""
    comments = [
        f"From {calibration.metres:.1f} m and {math.degrees(calibration.radians):.0f} deg of tracked driving, in "
        f"{calibration.steps} steps, of which {calibration.outliers} look more like faults than noise.",
        *caveats(calibration),
        *remarks,
    ]
    lines = [f"# {line}" for comment in comments for line in textwrap.wrap(comment, 116)]
    for name, (label, scale, unit, meaning) in _DRIFTS.items():
        if drift := calibration.drifts.get(name):
            advice = meaning if drift.significant and abs(drift.value) > _NEGLIGIBLE_DRIFT else "not significant"
            lines.append(f"# {label}: {scale * drift.value:+.2f} +- {abs(scale) * drift.error:.2f} {unit} ({advice})")
    matrix = ["robot_model_type: matrix", "alpha_matrix: [  # per metre forward, metre left and radian turned"]
    for axis, name in enumerate(_AXES):
        values = ", ".join(_number(value) for value in calibration.matrix[axis])
        matrix.append(f"  {values}{',' if axis < 2 else ']'}  # {name} variance; {_errors(calibration, axis)}")
    kind = "omni" if calibration.omni else "differential"
    alphas = [f"robot_model_type: {kind}"]
    alphas += [f"alpha{number}: {_number(value)}" for number, value in enumerate(calibration.alphas, 1)]
    if not calibration.omni:
        alphas[-1] = f"# {alphas[-1]}  # for omni only"
    chosen, other = (matrix, alphas) if model == "matrix" else (alphas, matrix)
    body = [*chosen, "# Or, in place of the above:", *(line if line[0] == "#" else f"# {line}" for line in other)]
    if timing is not None:
        body.insert(0, f"laser_timing: {timing}  # seconds from a scan's stamp to its first and its last beam")
    return "\n".join([*lines, "/**:", "  ros__parameters:", *(f"    {line}" for line in body)]) + "\n"


def _errors(calibration: Calibration, axis: int) -> str:
    terms = zip(_CAUSES, calibration.errors[axis], calibration.measured[axis], strict=True)
    errors = [f"{_number(error, 1)} {cause}" for cause, error, measured in terms if measured]
    return f"standard error {', '.join(errors)}" if errors else "not fitted"


def _number(value: float, digits: int = 3) -> str:
    """With a decimal point and no exponent, so that every YAML reader takes it for a float."""
    decimals = max(1, digits - 1 - math.floor(math.log10(value))) if value > 0 else 1
    return f"{value:.{decimals}f}"
