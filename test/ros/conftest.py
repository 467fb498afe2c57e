import pytest
from ros_process import require_ros, start

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.maps.map_file import write_map
from spf_localization.simulation import routes, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run


class _NeedsRos(pytest.Module):
    def collect(self):
        require_ros()
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return _NeedsRos.from_parent(parent, path=module_path)


@pytest.fixture(scope="session")
def shared_node():
    """One node process, in a namespace, for every test that needs no process of its own."""
    from ros_peer import Peer

    with Peer("/robot") as peer, start("node", "/robot", autostart=False) as peer.process:
        peer.report(state="searching")
        yield peer
        assert peer.process.interrupt() == 0
        assert "Traceback" not in peer.process.output, peer.process.output


@pytest.fixture
def peer(shared_node):
    """The shared node, unconfigured. `peer.activate()` starts it."""
    yield shared_node
    shared_node.clean_up()


@pytest.fixture(scope="session")
def yard_run():
    """A wheeled robot in the shipped map, with a turned mount and drifting odometry."""
    site = sites.yard()
    mount = pose_from_xyz_rpy([0.3, -0.1, 0.9, 0, 0.05, 0.6])
    route = routes.wheeled(site, sites.YARD_PATH_M)
    return Run(site, route, 30, Lidar(32, 256), T_base_sensor=mount, odometry_error=0.02)


@pytest.fixture
def map_file(tmp_path):
    def write(points):
        write_map(tmp_path / "map.ply", points)
        return tmp_path / "map.ply"

    return write
