"""Hypothesis strategies for poses and damaged files."""

import re

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from spf_localization import InputError

ODD_WORDS = [
    *(b"", b"0", b"-1", b"1", b"2", b"255", b"65536", b"4294967296", b"9" * 25, b"0.5"),
    *(b"nan", b"inf", b"1e308", b"-1e308", b"1e-320", b"x", b"list", b"double", b"U"),
    *(b'"', b"#", b",", b";", b"\0", b"\r", b"\xff", "\u00b2".encode()),
]


def vectors(shape, limit):
    """Arrays of floats within the limit of zero."""
    return arrays(float, shape, elements=st.floats(-limit, limit), fill=st.nothing())


@st.composite
def rotation_vectors(draw, max_angle_rad=np.pi):
    """Of any size, with many near no turn and near the largest, where formulas change."""
    axis = draw(vectors(3, 1).filter(lambda vector: np.linalg.norm(vector) > 0.1))
    small = st.floats(-9, -1).map(lambda exponent: 10**exponent)
    angle = draw(st.floats(0, max_angle_rad) | small | small.map(lambda a: max_angle_rad - a))
    return angle * axis / np.linalg.norm(axis)


@st.composite
def poses(draw):
    """Built with scipy, not with the code under test."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(draw(rotation_vectors())).as_matrix()
    pose[:3, 3] = draw(vectors(3, 1000))
    return pose


@st.composite
def damaged(draw, data):
    """The bytes after one to three cuts, overwrites, swapped words, or lost or doubled lines."""
    for _ in range(draw(st.integers(1, 3))):
        kind = draw(st.sampled_from(["word", "number", "line", "bytes", "cut"]))
        pattern = {"word": rb"[^\s,]+", "number": rb"[\d.]+", "line": rb".*\n"}.get(kind, rb"(?s).")
        spans = [match.span() for match in re.finditer(pattern, data)]
        start, end = draw(st.sampled_from(spans or [(0, 0)]))
        if kind == "cut":
            data = data[:start]
        elif kind == "bytes":
            noise = draw(st.binary(min_size=1, max_size=4))
            data = data[:start] + noise + data[start + len(noise) :]
        else:
            choices = [b"", data[start:end] * 2] if kind == "line" else ODD_WORDS
            data = data[:start] + draw(st.sampled_from(choices)) + data[end:]
    return data


def with_each_word_swapped(data, words=50):
    """Every odd word in each of the first places. Random damage would miss most of these."""
    for match in list(re.finditer(rb"[^\s,]+", data))[:words]:
        for word in ODD_WORDS:
            yield data[: match.start()] + word + data[match.end() :]


def read_or_refuse(read, path):
    """What `read(path)` returns, or None if it refuses the file in one line that names it."""
    try:
        return read(path)
    except InputError as error:
        assert "\n" not in str(error)
        assert path.name in str(error)
        return None
