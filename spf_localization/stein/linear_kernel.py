"""The linear kernel's step, which moves a mode's mean and spread.

With few particles the radial kernel settles too narrow, and a filter compounds that at every step.
The linear kernel's fixed point has a Gaussian target's mean and covariance exactly.
"""

import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import product
from spf_localization.stein.modes import centred, mean_outer, principal_axes

# Whitened variances below this are directions that too few particles leave unspanned.
_MIN_SPANNED_VARIANCE = 1e-10


@compiled
def match_moments(
    steps: np.ndarray, offsets: np.ndarray, gradient: np.ndarray, root: np.ndarray, rows: np.ndarray
) -> None:
    """Swap the affine part of the radial `steps` of one mode's `rows` for the linear kernel's.

    It works in the cloud's whitened principal axes, with a particle in each column.
    """
    cloud, _ = centred(offsets, rows)
    variances, to_axes, axes = principal_axes(mean_outer(cloud, cloud), root)
    size, count = cloud.shape
    gradient, mean_gradient = centred(gradient, rows)
    radial, mean_radial = centred(steps, rows)
    gradient = product(axes, gradient)
    radial = product(to_axes, radial)
    # Uncorrelated rows of unit variance: fitting anything to them is one product.
    basis = product(to_axes, cloud)
    sigmas = np.empty(size)
    for i in range(size):
        spanned = variances[i] > _MIN_SPANNED_VARIANCE * max(variances[-1], 1.0)
        sigmas[i] = math.sqrt(variances[i]) if spanned else 0.0
        scale = 1 / sigmas[i] if spanned else 0.0
        for n in range(count):
            basis[i, n] *= scale
    slopes = mean_outer(gradient, basis)
    affine_gradient = product(slopes, basis)
    affine_radial = product(mean_outer(radial, basis), basis)
    shaping = np.empty((size, count))
    moved = np.empty((size, count))
    explained = 0.0
    total = 0.0
    added = 0.0
    for i, sigma in enumerate(sigmas):
        for n in range(count):
            shaping[i, n] = radial[i, n] - affine_radial[i, n]
            # These gains bring any spread to a Gaussian target's in one step.
            linear = (basis[i, n] - sigma * affine_gradient[i, n]) / (1 + sigma)
            moved[i, n] = sigma * basis[i, n] + linear + shaping[i, n]
            explained += affine_gradient[i, n] ** 2
            total += gradient[i, n] ** 2
            added += shaping[i, n] ** 2 / count
    # On a curved ridge the gradient is far from affine, and the radial kernel is the better guide.
    share = min(max((explained / total - 0.5) / 0.3, 0.0), 1.0) if explained > 0 else 1.0
    # What remains of the radial step adds variance of its own: take that out again.
    excess = product(mean_outer(shaping, shaping), moved)
    for i, sigma in enumerate(sigmas):
        shift = 0.0
        for j in range(size):
            shift += axes[i, j] * mean_gradient[j] + to_axes[i, j] * mean_radial[j]
        for n in range(count):
            step = moved[i, n] - excess[i, n] / (2 + added) - sigma * basis[i, n]
            change = share * (step - radial[i, n] - shift)
            for j in range(size):
                steps[rows[n], j] += change * axes[i, j]
