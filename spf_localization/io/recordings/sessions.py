"""Tells separate recordings from the files into which one was split."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from spf_localization.io.recordings.containers.messages import CLOUD, LIVOX
from spf_localization.io.recordings.containers.ros1 import MAGIC
from spf_localization.io.recordings.containers.scans import SCAN_SUFFIXES
from spf_localization.io.recordings.recording import Recording

# A recorder takes far less than this to begin its next file.
_MAX_GAP_NS = 10 * 10**9


class _Opened(NamedTuple):
    path: Path
    recording: Recording
    cloud_topics: set[str]
    # The log time of its first cloud, or without any of its first message.
    start_ns: int

    def reaches(self, log_ns: int, topics: set[str] | None = None) -> bool:
        """Whether one of the topics, by default any, has a message from this time on."""
        messages = self.recording.messages(
            self.recording.topics if topics is None else topics, log_ns
        )
        return any(message.log_ns >= log_ns for message in messages)


def separate_recordings(paths: Sequence[Path]) -> list[list[Path]]:
    """The paths by recording, earliest first.

    One recording's bags follow each other at once, or hold other topics of the same time.
    """
    paths = list({path.resolve(): path for path in paths}.values())
    if len(paths) == 1 or any(path.suffix.lower() in SCAN_SUFFIXES for path in paths):
        return [paths]
    with ExitStack() as stack:
        # A file that a crash left empty is refused alone, but not among others.
        full = [path for path in paths if not path.is_file() or path.stat().st_size > len(MAGIC)]
        opened = [_opened(path, stack.enter_context(Recording(path))) for path in full]
        groups: list[list[_Opened]] = []
        for bag in sorted((o for o in opened if o.cloud_topics), key=lambda o: o.start_ns):
            if group := next((group for group in groups if _continues(bag, group)), None):
                group.append(bag)
            else:
                groups.append([bag])
        if len(groups) < 2:
            return [paths]
        for bag in (o for o in opened if not o.cloud_topics):
            # Static transforms may have been recorded once, at any time.
            for group in [group for group in groups if _overlaps(bag, group)] or groups:
                group.append(bag)
    return [[bag.path for bag in group] for group in groups]


def _opened(path: Path, recording: Recording) -> _Opened:
    clouds = {topic.name for topic in recording.topics.values() if topic.kind in (CLOUD, LIVOX)}
    first = next(recording.messages(clouds or recording.topics), None)
    return _Opened(path, recording, clouds, first.log_ns if first else 0)


def _continues(bag: _Opened, group: list[_Opened]) -> bool:
    repeats = any(o.reaches(bag.start_ns, o.cloud_topics & bag.cloud_topics) for o in group)
    return not repeats and any(o.reaches(bag.start_ns - _MAX_GAP_NS) for o in group)


def _overlaps(bag: _Opened, group: list[_Opened]) -> bool:
    return bag.reaches(group[0].start_ns) and any(o.reaches(bag.start_ns) for o in group)
