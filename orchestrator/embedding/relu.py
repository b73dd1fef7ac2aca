"""ReLU networks in big-M form.

As in Venzke et al., "Neural Networks for Encoding Dynamic Security-Constrained Optimal Power Flow
to Mixed-Integer Linear Programs".

A neuron whose input a lies in [l, u], with l < 0 < u, has an output y and a binary b:

    y >= a,    y <= a - l · (1 - b),    y <= u · b,    y >= 0

A neuron with u <= 0 is dropped, and one with l >= 0 is linear and joins the next layer's weights.
The bounds come from interval arithmetic, or from the LP relaxation of the layers before. The
variable is y / u, so that every column runs from 0 to 1.
"""

import numpy as np
from scipy import sparse

from orchestrator.embedding.domain import Domain
from orchestrator.embedding.encoding import Encoding, Score
from orchestrator.solver.bounding import lowest_values
from orchestrator.surrogates import Network

_SLACK = 1e-7  # added to a bound from an LP, as a share of the interval bound's width


def relu(
    encoding: Encoding, network: Network, domain: Domain, contrast: np.ndarray, tighten: bool
) -> list[Score]:
    """The network's scores times ``contrast``. ``tighten`` takes the bounds from LPs."""
    weights = [*network.weights[:-1], network.weights[-1] @ contrast]
    biases = [*network.biases[:-1], network.biases[-1] @ contrast]
    _drop_unused(weights, biases)

    # Each layer's values are `slope @ columns + level`.
    columns, slope, level = encoding.z, np.diag(domain.span), domain.low
    floor, ceiling = domain.low, domain.high
    relaxation: list[tuple[np.ndarray, float]] = []  # rows `weights @ columns <= limit`
    for layer, (matrix, bias) in enumerate(zip(weights, biases, strict=True)):
        slope, level = matrix.T @ slope, level @ matrix + bias
        rising, falling = np.maximum(matrix, 0), np.minimum(matrix, 0)
        low = np.maximum(
            level + np.minimum(slope, 0).sum(1), floor @ rising + ceiling @ falling + bias
        )
        high = np.minimum(
            level + np.maximum(slope, 0).sum(1), ceiling @ rising + floor @ falling + bias
        )
        last = layer == len(weights) - 1
        if tighten and relaxation:
            open_ = np.flatnonzero(last | ((low < 0) & (high > 0)))
            least, most = _extremes(relaxation, slope[open_])
            slack = _SLACK * (high - low)[open_]
            low[open_] = np.maximum(low[open_], level[open_] + least - slack)
            high[open_] = np.minimum(high[open_], level[open_] + most + slack)
        if last:
            break

        unstable = np.flatnonzero((low < 0) & (high > 0))
        outputs = encoding.variables("neuron", len(unstable))
        active = encoding.variables("on", len(unstable), binary=True)
        slope = np.pad(slope, ((0, 0), (0, len(unstable))))
        for place, (neuron, y, b) in enumerate(zip(unstable, outputs, active, strict=True)):
            width = high[neuron] - low[neuron]  # rows are divided by it
            a, c = slope[neuron] / width, level[neuron] / width
            up, down = high[neuron] / width, -low[neuron] / width
            inputs = a[: len(columns)]
            encoding.row([*columns, y], [*-inputs, up], low=c)
            encoding.row([*columns, y, b], [*-inputs, up, down], high=c + down)
            encoding.row([y, b], [1, -1], high=0)
            own = np.eye(1, len(a), len(columns) + place)[0]
            relaxation += [(a - up * own, -c), (own - a, c + down)]
            slope[neuron], level[neuron] = high[neuron] * own, 0.0
        slope[high <= 0], level[high <= 0] = 0.0, 0.0
        columns = np.concatenate([columns, outputs])
        floor, ceiling = np.maximum(low, 0), np.maximum(high, 0)
    return [Score(columns, *parts) for parts in zip(slope, level, low, high, strict=True)]


def _drop_unused(weights: list[np.ndarray], biases: list[np.ndarray]) -> None:
    """Remove the neurons that pruning has cut off from the output."""
    for layer in reversed(range(len(weights) - 1)):
        used = weights[layer + 1].any(axis=1)
        weights[layer], biases[layer] = weights[layer][:, used], biases[layer][used]
        weights[layer + 1] = weights[layer + 1][used]


def _extremes(
    relaxation: list[tuple[np.ndarray, float]], slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each ``slope @ columns`` over the relaxation."""
    width = slopes.shape[1]
    matrix = sparse.csr_array([np.pad(row, (0, width - len(row))) for row, _ in relaxation])
    limits = np.array([limit for _, limit in relaxation])
    values = lowest_values(np.concatenate([slopes, -slopes]), matrix, limits)
    return values[: len(slopes)], -values[len(slopes) :]
