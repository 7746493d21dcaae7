"""Chooses each channel's taps and integer weights from the covariance of recent steps.

A row of features is the frames of one window and the present one, oldest first, so the step that
lies a distance before channel c is feature `window + c - distance`. Taps are picked one by one, each
the one that removes most of what the others left (orthogonal least squares), for all channels at once.
"""

import numpy as np
from numpy.typing import NDArray

from host_tools.codecs.table import MAX_SHIFT, MAX_TAPS, Table

Floats = NDArray[np.float64]

# Keeps weights small where channels are copies of each other.
_RIDGE = 1e-7
_MAX_WEIGHT = 32767
# The node multiplies taps in fours, and its CPU budget allows for this many fours per channel on average.
_MEAN_FOURS = 3


def fit(covariance: Floats, channels: int, floor: float, tap_price: float, bit_price: float) -> Table:
    """The table that takes the fewest bits per frame, when each tap and each bit of it has a price.

    `floor` is the residual variance below which prediction saves little.
    """
    features, triangle, projections, variances = _choose_taps(covariance, channels, floor)
    costs = 0.5 * np.log2(variances) + tap_price * np.arange(MAX_TAPS + 1)
    counts = _affordable_counts(costs)
    every = np.arange(channels)
    used = np.arange(MAX_TAPS) < counts[:, None]
    # A further fraction bit quarters the variance that rounding adds.
    rounding = (np.diagonal(triangle, axis1=1, axis2=2) ** 2 * used).sum(axis=1) / 12
    shifts = np.arange(MAX_SHIFT + 1)
    losses = 0.5 * np.log2(variances[every, counts, None] + rounding[:, None] / 4.0**shifts)
    table = Table.empty(channels)
    table.shifts[:] = (losses + bit_price * counts[:, None] * shifts).argmin(axis=1)
    # Each weight is rounded before the earlier ones are solved, so that they make up for its error.
    scale = 2.0**table.shifts
    targets = projections * scale[:, None]
    for tap in reversed(range(MAX_TAPS)):
        weights = (
            np.rint(targets[:, tap] / triangle[:, tap, tap]).clip(-_MAX_WEIGHT, _MAX_WEIGHT) * used[:, tap]
        )
        targets -= triangle[:, :, tap] * weights[:, None]
        table.weights[:, tap] = weights
        table.distances[:, tap] = len(covariance) - channels + every - features[:, tap]
    return table


def bits_per_frame(table: Table, covariance: Floats, floor: float) -> float:
    """What the residuals would take, but for a constant that is the same for every table."""
    channels = len(table.shifts)
    present = len(covariance) - channels + np.arange(channels)[:, None]
    features = np.hstack([present, present - table.distances])
    weights = np.hstack([np.ones((channels, 1)), -table.weights / 2.0 ** table.shifts[:, None]])
    blocks = covariance[features[:, :, None], features[:, None, :]]
    variances = np.einsum("ci,cij,cj->c", weights, blocks, weights)
    return float(0.5 * np.log2(np.maximum(variances, 0) + floor).sum())


def _affordable_counts(costs: Floats) -> NDArray[np.int64]:
    """How many taps each channel gets, given its cost with 0, 1, 2... of them."""
    fours = np.maximum(1, (np.arange(MAX_TAPS + 1) + 3) // 4)
    price = 0.005
    while fours[counts := (costs + price * fours).argmin(axis=1)].mean() > _MEAN_FOURS:
        price *= 1.1
    return counts


def _choose_taps(
    covariance: Floats, channels: int, floor: float
) -> tuple[NDArray[np.int64], Floats, Floats, Floats]:
    """By channel: the features in the order chosen, the triangular factor of their covariance, the
    channel's projections on them, and the variance left after 0, 1, 2... of them."""
    size = len(covariance)
    window = size - channels
    every = np.arange(channels)
    powers = np.diagonal(covariance)
    ridge = _RIDGE * powers + 1e-3 * floor
    distances = window + every[:, None] - np.arange(size)
    allowed = (distances >= 1) & (distances <= window)
    correlations = covariance[window:].copy()
    unexplained = np.tile(powers + ridge, (channels, 1))
    basis = np.zeros((channels, MAX_TAPS, size))
    features = np.zeros((channels, MAX_TAPS), np.int64)
    projections = np.zeros((channels, MAX_TAPS))
    for tap in range(MAX_TAPS):
        np.maximum(unexplained, ridge, out=unexplained)
        best = features[:, tap] = np.where(allowed, correlations**2 / unexplained, -1).argmax(axis=1)
        allowed[every, best] = False
        norms = np.sqrt(unexplained[every, best])
        direction = covariance[best] - (basis[every, :tap, best][:, None, :] @ basis[:, :tap])[:, 0]
        direction /= norms[:, None]
        direction[every, best] = norms
        projections[:, tap] = correlations[every, best] / norms
        correlations -= projections[:, tap, None] * direction
        unexplained -= direction**2
        basis[:, tap] = direction
    triangle = np.triu(np.take_along_axis(basis, features[:, None, :], axis=2))
    explained = np.hstack([np.zeros((channels, 1)), np.cumsum(projections**2, axis=1)])
    return features, triangle, projections, np.maximum(powers[window:, None] - explained, 0) + floor
