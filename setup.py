"""Metadata for both pip and colcon."""

import sys
from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "spf_localization"
MANIFEST = ElementTree.parse("package.xml")
# The lower bounds are Ubuntu 22.04's, so that pip leaves a robot's own packages alone.
REQUIREMENTS = [
    "numpy>=1.21",
    "scipy>=1.8",
    "numba>=0.55",
    "llvmlite>=0.38",
    "pyyaml>=5.4",
    "tqdm>=4.57",
    "matplotlib>=3.5",
    "rosbags>=0.10",
    "mcap>=1.1",
    "lz4>=3.1",
    "zstandard>=0.17",
    "laspy[lazrs]>=2.5",
    "pyproj>=3.3",
]
# colcon installs no requirements, but its scripts would have pkg_resources insist on all of them
# when Humble's numba is imported, even on those that the node never uses. pip runs neither command.
UNDER_COLCON = not {"install", "develop"}.isdisjoint(sys.argv)

setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    license=MANIFEST.findtext("license"),
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"], f"{NAME}.evaluation": ["page/*"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*.*")),
        (f"share/{NAME}/maps", glob("maps/*.*")),
    ],
    install_requires=[] if UNDER_COLCON else REQUIREMENTS,
    extras_require={
        "open3d": ["open3d>=0.18"],
        "test": ["pytest>=7", "pytest-xdist>=3", "hypothesis>=6", "evo", "pypcd4", "small-gicp"],
    },
    entry_points={
        "console_scripts": [
            f"spfloc = {NAME}.cli.main:main",
            f"spf_node = {NAME}.ros.main:node",
            f"spf_player = {NAME}.ros.main:player",
        ]
    },
    zip_safe=False,
)
