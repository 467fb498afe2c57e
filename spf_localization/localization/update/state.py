"""What one particle holds: a pose, a twist in the base frame, and the odometry's scale."""

import numpy as np

from spf_localization import geometry

# Columns of a state row. The pose is a flattened `T_local_base`.
POSE, TWIST, VELOCITY, SCALE = slice(0, 16), slice(16, 22), slice(16, 19), 22
# A tangent vector is the pose's six, the twist's six, and the scale.
DIMENSION = 13


def poses_of(states: np.ndarray) -> np.ndarray:
    """`T_local_base` of one state or of many."""
    return states[..., POSE].reshape(*states.shape[:-1], 4, 4)


def states_at(T_local_base: np.ndarray, twist: np.ndarray | float = 0.0) -> np.ndarray:
    """One state or many, at the given poses."""
    states = np.ones((*T_local_base.shape[:-2], SCALE + 1))
    states[..., POSE] = T_local_base.reshape(*T_local_base.shape[:-2], 16)
    states[..., TWIST] = twist
    return states


class StateSpace:
    """SE(3) times R^7, as a `stein.Space`."""

    dimension = DIMENSION

    def retract(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """See `Space`."""
        moved = np.empty((len(steps), SCALE + 1))
        moved[:, POSE] = geometry.retract(poses_of(states), steps[:, :6]).reshape(-1, 16)
        moved[:, 16:] = states[:, 16:] + steps[:, 6:]
        return moved

    def local(self, origin: np.ndarray, states: np.ndarray) -> np.ndarray:
        """See `Space`."""
        steps = np.empty((len(states), DIMENSION))
        steps[:, :6] = geometry.local(poses_of(origin), poses_of(states))
        steps[:, 6:] = states[:, 16:] - origin[16:]
        return steps


SPACE = StateSpace()
