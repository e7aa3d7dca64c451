"""A small transform buffer with tf2's rules. Replay has no tf2, and its Python listener costs more than the filter."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field

from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform

WINDOW = 10 * 10**9
_MOST_FRAMES = 10_000
_MOST_SAMPLES = 50_000  # For a link whose clock has stopped advancing.
_RESTART_AFTER = 3  # Samples in a row that are too old. Then it is the history that is wrong, and tf2 would be stuck.


class Unavailable(Exception):
    """A look-up failed. `gap` is how many nanoseconds its stamp lies after (or before) the data.

    It is 0 if the frames are not joined at all.
    """

    def __init__(self, message: str, gap: int = 0) -> None:
        super().__init__(message)
        self.gap = gap


@dataclass
class _Link:
    """One child frame's history of (parent, transform)."""

    static: bool
    stamps: list[int] = field(default_factory=list)
    samples: list[tuple[str, Transform]] = field(default_factory=list)
    refused: int = 0


class TransformBuffer:
    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def add(self, parent: str, child: str, stamp: int, transform: Transform, static: bool = False) -> None:
        if not parent or not child or parent == child:
            raise LocalizerError(f"a transform from {parent!r} to {child!r} needs two different frames")
        link = self._links.get(child)
        if link is None or static or link.static or stamp <= link.stamps[-1]:
            self._insert(link, child, stamp, (parent, transform), static)
            return
        stamps, samples, link.refused = link.stamps, link.samples, 0
        stamps.append(stamp)
        samples.append((parent, transform))
        while stamps[0] < stamp - WINDOW or len(stamps) > _MOST_SAMPLES:
            del stamps[0], samples[0]

    def _insert(self, link: _Link | None, child: str, stamp: int, sample: tuple[str, Transform], static: bool) -> None:
        """Take a sample that does not simply follow the last."""
        if link is None and len(self._links) >= _MOST_FRAMES:
            raise LocalizerError(f"there are more than {_MOST_FRAMES} frames")
        if link is not None and not link.static and stamp < link.stamps[-1] - WINDOW:
            link.refused += 1
            if link.refused < _RESTART_AFTER and not static:
                return
        if link is None or static or link.static or link.refused >= _RESTART_AFTER:
            link = self._links[child] = _Link(static)
        stamps, samples, link.refused = link.stamps, link.samples, 0
        at = bisect_left(stamps, stamp)
        end = at + (at < len(stamps) and stamps[at] == stamp)
        stamps[at:end], samples[at:end] = (stamp,), (sample,)
        del stamps[:-_MOST_SAMPLES], samples[:-_MOST_SAMPLES]

    def clear_dynamic(self) -> None:
        self._links = {child: link for child, link in self._links.items() if link.static}

    def newest_stamp(self, child: str) -> int:
        """Return the newest time that all links above a frame have, or 0."""
        links = [self._links[frame] for frame in self._ancestry(child, None)[:-1]]
        return min((link.stamps[-1] for link in links if not link.static), default=0)

    def stamps_between(self, child: str, first: int, last: int) -> list[int]:
        """Return the stamps of the moving link nearest above a frame, from `first` to `last`."""
        links = (self._links[frame] for frame in self._ancestry(child, None)[:-1])
        stamps = next((link.stamps for link in links if not link.static), [])
        return stamps[bisect_left(stamps, first) : bisect_left(stamps, last + 1)]

    def is_static(self, first: str, second: str) -> bool:
        """Say whether only static links lie between two frames."""
        between = set(self._ancestry(first, None)[:-1]) ^ set(self._ancestry(second, None)[:-1])
        return all(self._links[frame].static for frame in between)

    def rides_with(self, frame: str, base: str, world: str) -> bool:
        """Say whether a frame is carried along with `base`, and does not stay behind with `world`."""
        own, above = self._ancestry(frame, None), self._ancestry(base, None)
        around = self._ancestry(world, None)
        if own[-1] != around[-1] or not all(self._links[it].static for it in {*own} - {*above, *around}):
            return True  # The latter has an odometry of its own, as base_link may have beside base_footprint.
        links = [(child, self._links[child]) for child in above[: above.index(world) if world in above else -1]]
        sent = [child for child, link in links if not link.static]
        # Fixed links may be repeated on /tf too. So it is the highest link that moves which carries the robot.
        moving = [child for child, link in links if link.samples[0] != link.samples[-1]]
        return (moving or sent or [base, *(child for child, _ in links)])[-1] in own

    def frames(self) -> list[str]:
        return sorted({*self._links, *(link.samples[-1][0] for link in self._links.values())})

    def lookup(self, target: str, source: str, stamp: int | None, hold: bool = False) -> Transform:
        """Return the pose of `source` in `target`, at a stamp or else the newest one that all links have.

        Nothing is extrapolated. With `hold`, a link that is not moving serves outside its history too, since
        many robots repeat a fixed mount on /tf.
        """
        link = self._links.get(source)
        if link and stamp is not None and link.samples[0][0] == target == link.samples[-1][0]:  # The usual case.
            return self._sample(source, stamp, hold)
        up, down = self._ancestry(source, stamp), self._ancestry(target, stamp)
        if up[-1] != down[-1]:
            known = ", ".join(self.frames()[:20]) or "none"
            raise Unavailable(f"no transform joins {target!r} and {source!r} (frames so far: {known})")
        while up and down and up[-1] == down[-1]:
            del up[-1], down[-1]
        if stamp is None:
            stamp = min((self._links[f].stamps[-1] for f in up + down if not self._links[f].static), default=0)
        return rigid.compose(rigid.invert(self._chain(down, stamp, hold)), self._chain(up, stamp, hold))

    def _ancestry(self, frame: str, stamp: int | None) -> list[str]:
        frames = [frame]
        while link := self._links.get(frames[-1]):
            at = -1 if stamp is None or link.static else max(bisect_left(link.stamps, stamp + 1) - 1, 0)
            if link.samples[at][0] in frames:  # A loop.
                break
            frames.append(link.samples[at][0])
        return frames

    def _chain(self, frames: list[str], stamp: int, hold: bool) -> Transform:
        transform = rigid.IDENTITY
        for frame in frames:
            transform = rigid.compose(self._sample(frame, stamp, hold), transform)
        return transform

    def _sample(self, child: str, stamp: int, hold: bool) -> Transform:
        link = self._links[child]
        stamps, samples = link.stamps, link.samples
        if link.static:
            return samples[0][1]
        at = bisect_left(stamps, stamp)
        if at < len(stamps) and stamps[at] == stamp:
            return samples[at][1]
        if 0 < at < len(stamps):
            (parent, before), (next_parent, after) = samples[at - 1], samples[at]
            share = (stamp - stamps[at - 1]) / (stamps[at] - stamps[at - 1])
            return rigid.interpolate(before, after, share) if parent == next_parent else before
        if hold and samples[0] == samples[-1]:
            return samples[0][1]
        side, edge = ("before the oldest", stamps[0]) if at == 0 else ("after the newest", stamps[-1])
        raise Unavailable(
            f"its stamp is {_duration(abs(stamp - edge))} {side} transform from {samples[-1][0]!r} to {child!r}",
            stamp - edge,
        )


def _duration(nanoseconds: int) -> str:
    seconds = nanoseconds / 1e9
    return f"{seconds:.3f} s" + (f" ({seconds / 86400:.1f} days)" if seconds > 86400 else "")
