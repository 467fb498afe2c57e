"""The prepared map: surfels, ground anchors, nearest-point grids and the place index."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.mapping.georeference import Georeference
from spf_localization.mapping.grid import NearestGrid, look_up
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.paging import Pager
from spf_localization.mapping.places import PlaceIndex
from spf_localization.mapping.preparation import COARSE_CELL_M, REACH_M, prepare
from spf_localization.mapping.surfaces import POSITION
from spf_localization.mapping.up import Z_UP, up_named

_ROWS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class PointMap:
    """Voxel centroids with their surfaces, stored in float32 about `origin_m`.

    The `local` frame of this package is the map frame shifted to that origin.
    """

    origin_m: np.ndarray
    surfels: np.ndarray
    stands: np.ndarray
    fine: NearestGrid
    coarse: NearestGrid
    # For each coarse cell: 255 on the map, half that a metre from it. The global search sums these.
    closeness: np.ndarray
    # The signed axis that points up, as a unit vector. A surfel's normal may have either sign.
    up: np.ndarray = field(default_factory=Z_UP.copy)
    # Only a large map has an index, and only one from the cache a pager.
    index: PlaceIndex | None = None
    pager: Pager | None = None
    # The one that it was loaded with.
    georeference: Georeference | None = None

    @classmethod
    def from_points(
        cls, points: np.ndarray | Iterable[np.ndarray], voxel_m: float = 0.2, up: str = "auto"
    ) -> "PointMap":
        """Prepare a map in memory from an (N, 3) array in metres, or from a stream of them.

        `up` names the axis that points up, such as "+z" or "-y".
        """
        chunks = [points] if isinstance(points, np.ndarray) else points
        named = groupby(prepare(chunks, voxel_m, up_named(up)), itemgetter(0))
        return cls.from_arrays(
            {name: np.concatenate([rows for _, rows in pieces]) for name, pieces in named}
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], pager: Pager | None = None) -> "PointMap":
        """The map of the arrays that `prepare` names."""
        voxel_m = float(arrays["voxel_m"][0])
        return cls(
            origin_m=arrays["origin_m"].copy(),
            surfels=arrays["surfels"],
            stands=arrays["stands"],
            fine=NearestGrid(arrays["fine_table"].T, arrays["fine_cells"], voxel_m),
            coarse=NearestGrid(arrays["coarse_table"].T, arrays["coarse_cells"], COARSE_CELL_M),
            closeness=arrays["closeness"],
            up=arrays["up"].copy(),
            index=PlaceIndex(arrays["places"], arrays["pictures"]) if "places" in arrays else None,
            pager=pager,
        )

    def __len__(self) -> int:
        return len(self.surfels)

    @property
    def voxel_m(self) -> float:
        """The voxel size."""
        return self.fine.cell_m

    def nearest(self, queries_local: np.ndarray, exact: bool = False) -> np.ndarray:
        """The row in `surfels` for each of the (3, N) float32 queries; -1 when out of reach."""
        if not exact:
            return look_up(self.fine, self.coarse, queries_local)
        _, ids = self._tree.query(queries_local.T, distance_upper_bound=REACH_M)
        return np.where(ids < len(self), ids, -1).astype(np.int32)

    def prefetch(self, position_local_m: np.ndarray) -> None:
        """Say where the robot is, so that the map round it is in memory. Returns at once."""
        if self.pager:
            self.pager.follow(position_local_m)

    def trim(self) -> None:
        """Give back far parts of the map. Call it between the steps of work that reads widely."""
        if self.pager:
            self.pager.trim()

    def overview(self, max_points: int) -> np.ndarray:
        """At most `max_points` evenly spread points in the map frame, for display."""
        sample = self.surfels[:: 1 + len(self) // (20 * max_points), POSITION]
        points = np.empty((0, 3), np.float32)
        cell_m = self.voxel_m
        for part in np.array_split(sample, 1 + len(self) // _ROWS_AT_ONCE):
            part = np.ascontiguousarray(part)
            self.trim()
            if cell_m > self.voxel_m:
                part = part[one_per_cell(part, cell_m)]
            points = np.concatenate([points, part])
            while len(points) > max_points:
                cell_m *= 1.25
                kept = one_per_cell(points, cell_m)
                points = points[kept if cell_m < 1e6 else kept[:max_points]]
        return points + self.origin_m

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.surfels[:, POSITION])
