"""The Stein particle filter, for any differentiable model."""

from spf_localization.stein.filter import SteinFilter
from spf_localization.stein.model import Evaluation, Mode, Options
from spf_localization.stein.spaces import PoseSpace, Space, VectorSpace

__all__ = ["Evaluation", "Mode", "Options", "PoseSpace", "Space", "SteinFilter", "VectorSpace"]
