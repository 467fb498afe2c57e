"""`spfloc map grid`, read back as Nav2's map server reads it."""

import numpy as np
import pytest
import yaml

from spf_localization.simulation.demo_walk import demo_map_path, demo_run


def occupancy_at(yaml_path, xy_m):
    described = yaml.safe_load(yaml_path.read_text())
    _, size, _, data = (yaml_path.parent / described["image"]).read_bytes().split(b"\n", 3)
    width, height = map(int, size.split())
    darkness = 1 - np.frombuffer(data, np.uint8).reshape(height, width) / 255
    columns, rows = ((xy_m - described["origin"][:2]) / described["resolution"]).astype(int).T
    values = darkness[height - 1 - rows, columns]
    limits = [values > described["occupied_thresh"], values < described["free_thresh"]]
    return np.select(limits, ["occupied", "free"], "unknown")


def test_the_walk_is_free_and_the_buildings_are_not(spfloc, refusal, tmp_path):
    output = tmp_path / "new" / "yard: #1.yaml"
    spfloc("map", "grid", demo_map_path(), "--output", output)
    run = demo_run()
    assert set(occupancy_at(output, run.T_map_base(run.stamps_s)[:, :2, 3])) == {"free"}
    building = max(run.site.solids, key=lambda solid: solid[4] * solid[5] * (solid[0] == 0))
    to_the_middle = np.linspace(building[1:3], run.T_map_base(run.stamps_s[0])[:2, 3], 500)
    crossed = list(dict.fromkeys(occupancy_at(output, to_the_middle)))
    assert crossed == ["unknown", "occupied", "free"]

    assert "--overwrite" in refusal("map", "grid", demo_map_path(), "--output", output)
    spfloc("map", "grid", demo_map_path(), "--output", output, "--overwrite", "--band", 40, 50)
    assert "occupied" not in occupancy_at(output, to_the_middle)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--output", "a.pgm"], "end its name in .yaml"),
        (["--output", "a.yaml", "--band", 2, 1], "0 < LOW < HIGH"),
        (["--output", "a.yaml", "--height", "nan"], "grid_height_m"),
    ],
)
def test_unusable_flags_are_refused_before_the_map_is_read(refusal, words, cause):
    assert cause in refusal("map", "grid", demo_map_path(), *words)
