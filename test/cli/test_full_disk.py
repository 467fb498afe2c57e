"""Commands whose writes really fail, under a limit on the size of files."""

import resource

import numpy as np
import pytest

from spf_localization.cli.main import main
from spf_localization.io.maps.map_file import write_map


@pytest.fixture
def with_room_for(capsys):
    """Runs a command that must fail if no file can pass a size, and returns its lines of stderr."""

    def run(size_bytes, *words):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
        try:
            status = main([str(word) for word in words])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert status == 2
        return capsys.readouterr().err.splitlines()

    return run


def test_a_grids_two_files_stay_a_pair(spfloc, with_room_for, tmp_path):
    write_map(tmp_path / "map.pcd", np.mgrid[0:2:0.1, 0:2:0.1, 0:1].reshape(3, -1).T)
    # The long name makes the YAML file, which is written last, the larger of the two.
    output = tmp_path / "grid" / f"{'g' * 230}.yaml"
    words = ("map", "grid", tmp_path / "map.pcd", "--output", output, "--overwrite")
    spfloc(*words)
    before = {path: path.read_bytes() for path in output.parent.iterdir()}
    notice, error = with_room_for(300, *words, "--voxel", 0.3)
    assert "not cached" in notice
    assert error.startswith(f"spfloc: error: {output}: ") and "free some space" in error
    assert {path: path.read_bytes() for path in output.parent.iterdir()} == before
