"""Finds a recording's cloud, odometry, IMU, GNSS and TF topics by their message types."""

import logging
from collections.abc import Iterable
from pathlib import PurePosixPath

from spf_localization.errors import InputError
from spf_localization.io.files import printable
from spf_localization.io.recordings.containers.messages import (
    CLOUD,
    FIX,
    IMU,
    LIVOX,
    ODOMETRY,
    TRANSFORMS,
)
from spf_localization.io.recordings.recording import Recording, Topic
from spf_localization.io.settings.presets import PRESETS

_log = logging.getLogger(__name__)
_MAX_LISTED = 12


def points_topics(recording: Recording, wanted: str = "") -> list[str]:
    """The topics of clouds: those wanted, separated by commas, else the only one."""
    names = [name.strip() for name in wanted.split(",") if name.strip()] or [""]
    return list(dict.fromkeys(points_topic(recording, name) for name in names))


def points_topic(recording: Recording, wanted: str = "") -> str:
    """The topic of clouds: the wanted one, else the only one."""
    if recording.is_scan_folder:
        return next(iter(recording.topics))
    flag = "--points-topic, which may be repeated"
    if topic := _choose(recording, (CLOUD, LIVOX), wanted, "cloud", flag):
        return topic
    kinds = " ".join(topic.kind for topic in recording.topics.values()).lower()
    remedy = "record a 3D LiDAR's PointCloud2 topic"
    if "packet" in kinds or "velodynescan" in kinds:
        remedy = (
            "these are raw packets, so play them through the LiDAR's driver and record its "
            "PointCloud2 topic, which --points-topic can then name"
        )
    raise InputError(
        f"{recording.name} has no PointCloud2 topic, only {_listed(recording.topics.values())}: "
        f"{remedy}"
    )


def odometry_topic(recording: Recording, wanted: str = "") -> str | None:
    """The topic of nav_msgs/Odometry: the wanted one, else the only one. None for /tf or none."""
    named = _named(recording, wanted)
    if named and named.kind == TRANSFORMS:
        return None
    topic = _choose(recording, (ODOMETRY,), wanted, "odometry", "--odom-topic, or --no-odometry")
    if wanted and not topic:
        raise InputError(
            f"{recording.name} has no odometry topic {wanted}, only "
            f"{_listed(recording.topics.values())}: leave out --odom-topic"
        )
    return topic


def imu_topic(recording: Recording, points: str, wanted: str = "") -> str | None:
    """The IMU topic: the wanted one, else the only one, else the only one beside the clouds."""
    candidates = [topic for topic in recording.topics.values() if topic.kind == IMU]
    if wanted:
        # A preset names the topic of the full data set, which an excerpt may lack.
        is_preset = any(wanted == values["imu_topic"] for values in PRESETS.values())
        if is_preset and _named(recording, wanted) not in candidates:
            return None
        return _wanted(recording, candidates, wanted, "IMU")
    spaces = set(PurePosixPath(_absolute(points)).parents)
    shared = [len(spaces & set(PurePosixPath(_absolute(t.name)).parents)) for t in candidates]
    nearest = [t for t, count in zip(candidates, shared, strict=True) if count == max(shared)]
    return nearest[0].name if len(nearest) == 1 else _only(recording, candidates, "IMU")


def gnss_topic(recording: Recording, wanted: str = "") -> str | None:
    """The topic of fixes: the wanted one, else the only one. `map_fix` is this program's own."""
    candidates = [topic for topic in recording.topics.values() if topic.kind == FIX]
    if wanted:
        return _wanted(recording, candidates, wanted, "GNSS")
    received = [topic for topic in candidates if PurePosixPath(topic.name).name != "map_fix"]
    return _only(recording, received, "GNSS")


def transform_topics(recording: Recording, points: str) -> dict[str, bool]:
    """The TF topics of the robot that publishes `points`, and whether each is static."""
    found = {}
    for topic in recording.topics.values():
        namespace, _, name = _absolute(topic.name).rpartition("/")
        if topic.kind == TRANSFORMS and name in ("tf", "tf_static"):
            found[topic.name] = (f"{namespace}/", name == "tf_static")
    own = {space for space, _ in found.values() if _absolute(points).startswith(space)}
    return {name: static for name, (space, static) in found.items() if space in own or not own}


def _absolute(name: str) -> str:
    return "/" + name.lstrip("/")


def _named(recording: Recording, name: str) -> Topic | None:
    alike = (
        topic for topic in recording.topics.values() if _absolute(topic.name) == _absolute(name)
    )
    return recording.topics.get(name) or next(alike, None)


def _wanted(recording: Recording, candidates: list[Topic], wanted: str, sensor: str) -> str:
    """The topic that an optional sensor's flag names."""
    if (named := _named(recording, wanted)) and named in candidates:
        return named.name
    raise InputError(
        f"{recording.name} has no {sensor} topic {wanted}, only "
        f"{_listed(candidates or recording.topics.values())}: "
        f"correct or leave out --{sensor.lower()}-topic"
    )


def _only(recording: Recording, candidates: list[Topic], sensor: str) -> str | None:
    """An optional sensor's only topic. Of several, none is used."""
    if len(candidates) > 1:
        _log.warning(
            "%s has several %s topics, %s, and none is used: choose with --%s-topic",
            recording.name,
            sensor,
            _listed(candidates),
            sensor.lower(),
        )
    return candidates[0].name if len(candidates) == 1 else None


def _choose(
    recording: Recording, kinds: tuple[str, ...], wanted: str, what: str, flag: str
) -> str | None:
    candidates = [topic for topic in recording.topics.values() if topic.kind in kinds]
    if not candidates:
        return None
    if not wanted and len(candidates) == 1:
        return candidates[0].name
    named = _named(recording, wanted)
    if named and named in candidates:
        return named.name
    problem = f"no {what} topic {wanted}, only" if wanted else f"several {what} topics,"
    raise InputError(f"{recording.name} has {problem} {_listed(candidates)}: choose with {flag}")


def _listed(topics: Iterable[Topic]) -> str:
    ordered = sorted(topics, key=lambda topic: topic.name)
    texts = [
        f"{printable(topic.name, 100)} ({topic.count:,} x {printable(topic.kind.split('/')[-1])})"
        for topic in ordered[:_MAX_LISTED]
    ]
    more = len(ordered) - _MAX_LISTED
    return ", ".join(texts) + (f" and {more} more" if more > 0 else "")
