"""Reads a launch file without running it: `launch` is not on PyPI. This file needs no ROS."""

import ast
import re

from ros_process import ROOT


class LaunchFile:
    def __init__(self, name, root=ROOT):
        self._root = root
        self.text = (root / f"launch/{name}.launch.py").read_text()
        self._nodes = list(ast.walk(ast.parse(self.text)))
        self.files = re.findall(r'SHARE / "(.*?)"', self.text)

    def calls(self, name):
        found = [n for n in self._nodes if getattr(getattr(n, "func", None), "id", "") == name]
        return [dict(enumerate(c.args)) | {k.arg: k.value for k in c.keywords} for c in found]

    def assigned(self, name):
        assignments = (n for n in self._nodes if isinstance(n, ast.Assign))
        return next((n.value for n in assignments if ast.unparse(n.targets[0]) == name), None)

    def arguments(self):
        """Its own, and those of the files that it includes."""
        direct = (call[0] for call in self.calls("DeclareLaunchArgument"))
        names = {node.value for node in direct if isinstance(node, ast.Constant)}
        names |= set(first_of_each(self.assigned("arguments")))
        for included in re.findall(r"launch/(\w+)\.launch\.py", " ".join(self.files)):
            names |= LaunchFile(included, self._root).arguments()
        return names

    def remapped(self, executable):
        (call,) = (c for c in self.calls("Node") if c["executable"].value == executable)
        return first_of_each(call["remappings"])


def first_of_each(rows):
    return [row.elts[0].value for row in rows.elts] if rows else []
