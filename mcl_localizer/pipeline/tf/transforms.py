"""A small transform buffer with tf2's rules. Replay has no tf2, and its Python listener costs more than the filter."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field

from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform

_HISTORY_NS = 10 * 10**9  # tf2's default cache time.
_MAX_FRAMES = 10_000  # Chosen: bounds memory.
_MAX_SAMPLES = 50_000  # Chosen: bounds memory for a link whose stamps have stopped advancing.
# Chosen: after this many consecutive samples older than the history, the clock has jumped back. tf2 would stay stuck.
_RESTART_AFTER_SAMPLES = 3


class TransformUnavailable(Exception):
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
    received: int = 0  # The stamp of the sample that came last.
    refused: int = 0  # Consecutive samples that were older than the history.
    before_leap: _Link | None = None  # The history, while its only successor is one sample far ahead of it.


class TransformBuffer:
    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def add(self, parent: str, child: str, stamp: int, transform: Transform, static: bool = False) -> None:
        if not parent or not child or parent == child:
            raise LocalizerError(f"a transform from {parent!r} to {child!r} needs two different frames")
        link = self._links.get(child)
        if link is not None and (old := link.before_leap) is not None:
            link.before_leap = None
            if abs(stamp - old.stamps[-1]) < _HISTORY_NS:  # That sample's stamp was stray.
                link = self._links[child] = old
        if link is not None and not (static or link.static) and stamp > link.stamps[-1] + _HISTORY_NS:
            self._links[child] = _Link(False, [stamp], [(parent, transform)], stamp, before_leap=link)
            return
        if link is None or static or link.static or stamp <= link.stamps[-1]:
            self._insert(link, child, stamp, (parent, transform), static)
            self._links[child].received = stamp
            return
        link.received = stamp
        stamps = link.stamps
        samples = link.samples
        link.refused = 0
        stamps.append(stamp)
        samples.append((parent, transform))
        while stamps[0] < stamp - _HISTORY_NS or len(stamps) > _MAX_SAMPLES:
            del stamps[0], samples[0]

    def _insert(self, link: _Link | None, child: str, stamp: int, sample: tuple[str, Transform], static: bool) -> None:
        """Insert a sample that is static, out of order, or the first of its link."""
        if link is None and len(self._links) >= _MAX_FRAMES:
            raise LocalizerError(f"there are more than {_MAX_FRAMES} frames")
        if link is not None and not link.static and stamp < link.stamps[-1] - _HISTORY_NS:
            link.refused += 1
            if link.refused < _RESTART_AFTER_SAMPLES and not static:
                return
        if link is None or static or link.static or link.refused >= _RESTART_AFTER_SAMPLES:
            link = self._links[child] = _Link(static)
        stamps = link.stamps
        samples = link.samples
        link.refused = 0
        index = bisect_left(stamps, stamp)
        end = index + (index < len(stamps) and stamps[index] == stamp)
        stamps[index:end], samples[index:end] = (stamp,), (sample,)
        del stamps[:-_MAX_SAMPLES], samples[:-_MAX_SAMPLES]

    def clear_dynamic(self) -> None:
        self._links = {child: link for child, link in self._links.items() if link.static}

    def newest_stamp(self, child: str) -> int:
        """Return the latest stamp common to all dynamic links from a frame to its root, or 0."""
        links = [self._links[frame] for frame in self._ancestry(child, None)[:-1]]
        return min((link.stamps[-1] for link in links if not link.static), default=0)

    def received_stamp(self, first: str, second: str) -> int | None:
        """Return the oldest of the stamps that came last on the dynamic links between two frames, if there are any."""
        if (link := self._links.get(second)) and link.samples[-1][0] == first:  # The usual case.
            return None if link.static else link.received
        up, down = self._ancestry(first, None), self._ancestry(second, None)
        if up[-1] != down[-1]:
            return None
        links = (self._links[frame] for frame in set(up) ^ set(down))
        return min((link.received for link in links if not link.static), default=None)

    def stamps_between(self, child: str, first: int, last: int) -> list[int]:
        """Return the stamps, from `first` to `last`, of the first dynamic link from a frame towards its root."""
        links = (self._links[frame] for frame in self._ancestry(child, None)[:-1])
        stamps = next((link.stamps for link in links if not link.static), [])
        return stamps[bisect_left(stamps, first) : bisect_left(stamps, last + 1)]

    def is_static(self, first: str, second: str) -> bool:
        """Return whether only static links lie between two frames."""
        if (link := self._links.get(second)) and link.samples[-1][0] == first:  # The usual case.
            return link.static
        between = set(self._ancestry(first, None)[:-1]) ^ set(self._ancestry(second, None)[:-1])
        return all(self._links[frame].static for frame in between)

    def moves_with(self, frame: str, base: str, world: str) -> bool:
        """Return whether a frame moves with `base`, as opposed to being fixed in `world`."""
        frame_chain = self._ancestry(frame, None)
        base_chain = self._ancestry(base, None)
        world_chain = self._ancestry(world, None)
        if frame_chain[-1] != world_chain[-1] or not all(
            self._links[it].static for it in {*frame_chain} - {*base_chain, *world_chain}
        ):
            return True  # It is unconnected, or has its own odometry link, as base_link may beside base_footprint.
        links = [
            (child, self._links[child])
            for child in base_chain[: base_chain.index(world) if world in base_chain else -1]
        ]
        dynamic = [child for child, link in links if not link.static]
        # Fixed links may be repeated on /tf too, so the odometry is the changing link nearest to the root.
        moving = [child for child, link in links if link.samples[0] != link.samples[-1]]
        return (moving or dynamic or [base, *(child for child, _ in links)])[-1] in frame_chain

    def frames(self) -> list[str]:
        return sorted({*self._links, *(link.samples[-1][0] for link in self._links.values())})

    def lookup(self, target: str, source: str, stamp: int | None, hold: bool = False) -> Transform:
        """Return the pose of `source` in `target`, at a stamp or else the newest one that all links have.

        Nothing is extrapolated. With `hold`, a link that is not moving serves outside its history too, since
        many robots repeat a fixed mount on /tf.
        """
        if source == target:
            return rigid.IDENTITY
        link = self._links.get(source)
        if link and stamp is not None and link.samples[0][0] == target == link.samples[-1][0]:  # The usual case.
            return self._sample(source, stamp, hold)
        up, down = self._ancestry(source, stamp), self._ancestry(target, stamp)
        if up[-1] != down[-1]:
            known = ", ".join(self.frames()[:20]) or "none"
            raise TransformUnavailable(f"no transform joins {target!r} and {source!r} (frames so far: {known})")
        while up and down and up[-1] == down[-1]:
            del up[-1], down[-1]
        if stamp is None:
            stamp = min((self._links[f].stamps[-1] for f in up + down if not self._links[f].static), default=0)
        return rigid.compose(rigid.invert(self._chain(down, stamp, hold)), self._chain(up, stamp, hold))

    def _ancestry(self, frame: str, stamp: int | None) -> list[str]:
        frames = [frame]
        while link := self._links.get(frames[-1]):
            index = -1 if stamp is None or link.static else max(bisect_left(link.stamps, stamp + 1) - 1, 0)
            if link.samples[index][0] in frames:  # A loop.
                break
            frames.append(link.samples[index][0])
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
        index = bisect_left(stamps, stamp)
        if index < len(stamps) and stamps[index] == stamp:
            return samples[index][1]
        if 0 < index < len(stamps):
            parent, before = samples[index - 1]
            next_parent, after = samples[index]
            fraction = (stamp - stamps[index - 1]) / (stamps[index] - stamps[index - 1])
            return rigid.interpolate(before, after, fraction) if parent == next_parent else before
        if hold and samples[0] == samples[-1]:
            return samples[0][1]
        side, edge = ("before the oldest", stamps[0]) if index == 0 else ("after the newest", stamps[-1])
        raise TransformUnavailable(
            f"its stamp is {duration_text(abs(stamp - edge))} {side} transform from {samples[-1][0]!r} to {child!r}",
            stamp - edge,
        )


def duration_text(nanoseconds: int) -> str:
    seconds = nanoseconds / 1e9
    return f"{seconds:.3f} s" + (f" ({seconds / 86400:.1f} days)" if seconds > 86400 else "")
