"""Describes the public interface of whichever spf_localization is imported, as lists of facts.

A fact is one line of text. A later version is compatible if it still has every fact of a release.
Run this file on a release's folder to have it record itself: see README.md.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import json
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from launch_source import LaunchFile
from ros_process import PATIENCE_S, Process, ros_arguments

import spf_localization
import spf_localization.stein
from spf_localization.cli.main import main

CHECKOUT = Path(spf_localization.__file__).resolve().parents[1]
RELEASES = sorted(Path(__file__).resolve().parent.glob("v*"))
NODE_NAME = "spf_localization"


def library():
    """Exports, public members, and each parameter's keyword, position and default."""
    for module in (spf_localization, spf_localization.stein):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__} exports {name}"
            if inspect.isclass(value):
                yield from _class_facts(name, value)
            elif callable(value):
                yield from _signature_facts(name, value)


def _class_facts(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} is {member.value!r}" for member in kind)
        return
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-1])
        return
    if not getattr(kind, "_is_protocol", False):
        yield from _signature_facts(name, kind)
    members = set(dir(_instance(name) or kind)) | set(getattr(kind, "__annotations__", ()))
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    for member in sorted(members):
        if not member.startswith("_"):
            yield f"{name} has {member}"
            method = getattr(kind, member, None)
            if inspect.isfunction(method) or inspect.ismethod(method):
                yield from _signature_facts(f"{name}.{member}", method)


def _instance(name):
    """An instance of a class that sets attributes in `__init__`, or None."""
    stein = spf_localization.stein
    if name in ("PointMap", "Localizer"):
        points = np.random.default_rng(0).uniform(0, [5, 5, 0.01], (3000, 3))
        point_map = spf_localization.PointMap.from_points(points)
        return point_map if name == "PointMap" else spf_localization.Localizer(point_map)
    if name == "SteinFilter":
        return stein.SteinFilter(stein.VectorSpace(1), [0], [[1]])
    return stein.VectorSpace(1) if name == "VectorSpace" else None


def _signature_facts(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(parameters):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name}() takes {p.kind.description} arguments"
            continue
        if p.kind is not p.POSITIONAL_ONLY:
            yield f"{name}() takes {p.name} by keyword"
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name}() takes {p.name} at position {position}"
        if p.default is p.empty:
            yield f"{name}() requires {p.name}"
        elif callable(p.default):
            yield f"{name}() defaults {p.name} to a function"
        else:
            yield f"{name}() defaults {p.name} to {p.default!r}"


def commands():
    """The executables, and each command and flag of `spfloc`."""
    for script in re.findall(r'"(\w+) = \{NAME\}', (CHECKOUT / "setup.py").read_text()):
        yield f"{script} is installed"
    top = _parser([])
    yield from _flag_facts("spfloc", top)
    for name in _subcommands(top):
        yield from _command_facts(f"spfloc {name}", _subcommands(_parser([name]))[name])


def _parser(words):
    """The parser that `spfloc` builds for these words."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse_args:
        with contextlib.suppress(SystemExit):
            main(words)
        return parse_args.call_args.args[0]


def _subcommands(parser):
    found = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return next((action.choices for action in found), {})


def _command_facts(name, parser):
    yield f"{name} is a command"
    yield from _flag_facts(name, parser)
    for word, child in _subcommands(parser).items():
        yield from _command_facts(f"{name} {word}", child)


def _flag_facts(name, parser):
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            continue
        for flag in action.option_strings or [f"argument {positionals.index(action)}"]:
            yield f"{name} takes {flag} with {1 if action.nargs is None else action.nargs} values"
            yield from (f"{name} allows {flag} {choice}" for choice in action.choices or ())
            # Python versions disagree on whether a positional with nargs="*" is required.
            if action.required and action.nargs != "*":
                yield f"{name} requires {flag}"


def parameters():
    """Each parameter with its default."""
    for name, default in spf_localization.Config().as_parameters().items():
        yield f"{name} defaults to {default!r}"


def launch_arguments():
    """The arguments of each launch file, with those of the files that it includes."""
    for path in sorted(CHECKOUT.glob("launch/*.launch.py")):
        for argument in LaunchFile(path.name.split(".")[0], CHECKOUT).arguments():
            yield f"{path.name} takes {argument}"


def run_folder(folder):
    """The columns of scans.csv and the keys of summary.json."""
    for column in (folder / "scans.csv").read_text().splitlines()[0].split(","):
        yield f"scans.csv has {column}"
    for key in dotted_keys(json.loads((folder / "summary.json").read_text())):
        yield f"summary.json has {key}"


def dotted_keys(values):
    """The keys of nested dictionaries, as `outer.inner`."""
    for key, value in values.items():
        yield key
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in dotted_keys(value))


def _entry_point(name, *words):
    script = f"from spf_localization.ros.main import {name} as run; raise SystemExit(run())"
    return Process(sys.executable, "-c", script, *words, cwd=CHECKOUT)


@contextlib.contextmanager
def running_node(parameter_file, **parameters):
    """A peer of a node that was started on this file, once the node waits for scans."""
    from ros_peer import Peer

    words = ["--ros-args", "--params-file", parameter_file, *ros_arguments("/release", parameters)]
    with Peer("/release") as peer, _entry_point("node", *words) as peer.process:
        peer.report(PATIENCE_S, waiting_for=lambda text: "point clouds" in text)
        yield peer


def node(peer):
    """The topics, services and diagnostics that DDS has discovered so far."""
    where = (NODE_NAME, peer.namespace)
    graph = peer.node
    for verb, found in (
        ("publishes", graph.get_publisher_names_and_types_by_node(*where)),
        ("subscribes to", graph.get_subscriber_names_and_types_by_node(*where)),
        ("serves", graph.get_service_names_and_types_by_node(*where)),
    ):
        for name, kinds in found:
            # rclpy's own, which differ between ROS distributions.
            if not kinds[0].startswith(("rcl_interfaces/", "type_description_interfaces/")):
                yield f"spf_node {verb} {name.removeprefix(peer.namespace + '/')} as {kinds[0]}"
    for key in peer.reports[-1].keys() - {"level", "s"}:
        yield f"spf_node reports {key}"


def player():
    """The flags of `spf_player`."""
    with _entry_point("player", "--help") as process:
        assert process.status() == 0, process.output
        return [f"spf_player takes {flag}" for flag in re.findall(r"\[(--[\w-]+)", process.output)]


def broken(stored, section, facts):
    """The release's facts that no longer hold, and arguments that old callers now lack."""
    recorded = set(json.loads((stored / "interface.json").read_text())[section])
    facts = set(facts)
    problems = {f"gone: {fact}" for fact in recorded - facts if " requires " not in fact}
    for fact in facts - recorded:
        owner, requires, _ = fact.partition(" requires ")
        if requires and _is_recorded(owner, recorded):
            problems.add(f"new: {fact}")
    return sorted(problems)


def _is_recorded(owner, recorded):
    """Whether the release had this function, method or command."""
    name = owner.removesuffix("()")
    forms = (f" exports {name}", f" {name.replace('.', ' has ')}", f" {name} is a command")
    return any(f" {fact}".endswith(forms) for fact in recorded)


def yard_drive(peer):
    """The drive on which a release stored its last pose."""
    from ros_peer import Drive

    from spf_localization.simulation.demo_walk import demo_run

    return Drive(peer, demo_run(3))


def _store_last_pose(stored):
    """Have the node track, and leave its pose in `last_pose.json`."""
    path = stored / "last_pose.json"
    path.unlink(missing_ok=True)
    with running_node(stored / "parameters.yaml", last_pose_path=path) as peer:
        drive = yard_drive(peer)
        drive.send_mount()
        drive.until_tracking(0)
        peer.wait_for(path.exists)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with running_node(folder / "parameters.yaml") as node_peer:
        node_peer.pause(5)
        sections = {"node": list(node(node_peer))}
    sections["run_folder"] = run_folder(folder / "run")
    for describe in (library, commands, parameters, launch_arguments, player):
        sections[describe.__name__] = describe()
    record = {name: sorted(set(facts)) for name, facts in sections.items()}
    (folder / "interface.json").write_text(json.dumps(record, indent=1) + "\n")
    if hasattr(spf_localization.Config, "last_pose_path"):
        _store_last_pose(folder)
