"""Reads a PyTorch ``Sequential`` through its attributes, without importing PyTorch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.surrogates.layers import Layers
from orchestrator.surrogates.network import Network

_ENDINGS = {"Sigmoid": "sigmoid", "Softmax": "softmax", "LogSoftmax": "softmax"}
_PROBES = 32


def read_torch(model: Any) -> Network:
    """One output is a regressor's. Several, or a last sigmoid, make the classes 0, 1, …"""
    if _kind(model) not in ("Sequential", "Linear"):
        raise TypeError(
            f"cannot embed a {type(model).__name__}, whose forward may do anything: give a "
            "torch.nn.Sequential, or export it to ONNX"
        )
    try:
        steps = list(_steps(model))
        first = next((step for step in steps if _kind(step) == "Linear"), None)
        if first is None:
            raise InputError("it has no Linear layer")
        ending = _ENDINGS.get(_kind(steps[-1]))
        layers = Layers(first.in_features)
        for step in steps[:-1] if ending else steps:
            _add(step, layers)
        network = layers.network(ending)
        _compare(model, first.weight, network, _kind(steps[-1]))
    except InputError as error:
        raise InputError(f"cannot embed this {type(model).__name__}: {error}") from None
    return network


def _kind(module: Any) -> str:
    """The name of the PyTorch class that it is, or derives from."""
    return next(k.__name__ for k in type(module).__mro__ if k.__module__.startswith("torch.nn.mod"))


def _steps(module: Any) -> Iterator[Any]:
    if _kind(module) == "Sequential":
        for part in module:
            yield from _steps(part)
    else:
        yield module


def _add(step: Any, layers: Layers) -> None:
    kind = _kind(step)
    if kind in ("Dropout", "BatchNorm1d") and step.training:
        raise InputError(f"its {kind} is in training mode; call model.eval() first")
    if kind == "Linear":
        layers.linear(_array(step.weight).T, _array(step.bias))
    elif kind in ("ReLU", "LeakyReLU"):
        layers.relu(getattr(step, "negative_slope", 0.0))
    elif kind == "BatchNorm1d" and step.track_running_stats:
        mean, variance = _array(step.running_mean), _array(step.running_var) + step.eps
        layers.normalise(mean, variance, _array(step.weight, 1.0), _array(step.bias))
    elif kind not in ("Dropout", "Identity", "Flatten"):
        raise InputError(
            f"the layer {type(step).__name__} has no exact form here. Linear, ReLU, LeakyReLU, "
            "BatchNorm1d and Dropout have one, and so has a last Sigmoid or Softmax"
        )


def _array(tensor: Any, absent: float = 0.0) -> np.ndarray:
    return np.array(absent if tensor is None else tensor.detach().tolist(), dtype=float)


def _compare(model: Any, like: Any, network: Network, last: str) -> None:
    """A few predictions expose a hook, or a subclass with its own ``forward``."""
    x = like.new_tensor(
        np.random.default_rng(0).normal(size=(_PROBES, network.n_features)).tolist()
    )
    scores, theirs = network.scores(_array(x)), _array(model(x))
    rounding = (1e-4 if like.element_size() >= 4 else 5e-2) * np.abs(scores).max() + 1e-6
    if last in _ENDINGS:
        scores = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
        scores = scores if last == "LogSoftmax" else np.exp(scores[:, int(last == "Sigmoid") :])
    if theirs.size != scores.size or np.abs(theirs.ravel() - scores.ravel()).max() > rounding:
        raise InputError("its forward does not follow from its layers in the usual way")
