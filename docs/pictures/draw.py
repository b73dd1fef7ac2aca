"""Redraws the manual's pictures. Those of the tutorial are its own output.

python docs/pictures/draw.py method
python docs/pictures/draw.py envelopes limits.csv    # as docs/envelopes.md writes it
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import orchestrator
from orchestrator.plots import BLUE, GREEN, GREY, INK, RED, new_figure

HERE = Path(__file__).parent


def loading(x, y):
    return ((x + 0.3 * y) / 9) ** 2 + ((y + 0.1 * x) / 8) ** 2


def simulate(x, y, log):
    with Path(log).open("a") as calls:
        print(x, y, file=calls)
    return loading(x, y)


def method():
    with tempfile.TemporaryDirectory() as home:
        task = {
            "kind": "custom",
            "simulator": {"function": f"{__file__}:simulate"},
            "scenarios": {"log": [f"{home}/calls.txt"]},
            "accept": "loading <= 1",
            "decisions": {"x": [0, 10], "y": [0, 10]},
            "instances": {"price": {"low": 0.7, "high": 2.5, "simulated": False}},
            "maximise": "x + price * y",
        }
        study = {"name": "picture", "task": task, "budget": {"simulations": 60}}
        summary = orchestrator.run(study, overrides={"engine.kind": "inline"}, home=home)
        calls = np.loadtxt(f"{home}/calls.txt")[: summary.simulations.learning]
        policy = orchestrator.load_policy(summary.output)
        made = policy.decide(pd.DataFrame({"price": np.linspace(0.7, 2.5, 7)}))

    figure, (left, right) = new_figure(1, 2, height_in=4.2, sharey=True)
    x, y = np.meshgrid(*2 * [np.linspace(0, 10, 300)])
    for axes in (left, right):
        axes.contourf(x, y, loading(x, y), [0, 1], colors=[BLUE], alpha=0.12)
        axes.text(0.4, 0.4, "accepted by the simulator", color=BLUE)
        axes.set(xlabel="decision 1", xlim=(0, 10), ylim=(0, 10))
    accepted = loading(*calls.T) <= 1
    left.scatter(*calls[accepted].T, s=18, color=BLUE, label="accepted")
    left.scatter(*calls[~accepted].T, s=18, color=RED, marker="x", label="rejected")
    left.set(ylabel="decision 2", title=f"{len(calls)} simulations")
    limits = policy.constraint
    scaled = limits.inputs.scaled(pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))
    for planes in (piece.planes for piece in limits.tightened()):
        for slopes, offset in zip(planes.slopes, planes.offsets, strict=True):
            heights = (scaled @ slopes + offset).reshape(x.shape)
            right.contour(x, y, heights, [0], colors=[GREY], linewidths=0.4)
    right.plot([], color=GREY, linewidth=0.6, label="the policy's planes")
    right.scatter(made["x"], made["y"], color=INK, zorder=3, label="decisions at seven prices")
    right.set(title="The policy")
    for axes in (left, right):
        axes.legend(loc="upper right")
    figure.savefig(HERE / "method.png", dpi=110)


def envelopes(path):
    table = pd.read_csv(path)
    limits = table.filter(regex=r"^export_kw\[")
    figure, (above, below) = new_figure(2, height_in=4.6, sharex=True, height_ratios=[1, 2.6])
    hours = np.arange(len(table) + 1) / 2
    above.stairs(limits.sum(axis=1), hours, baseline=None, color=GREEN, linewidth=2)
    above.set(ylabel="all homes, kW")
    cells = below.pcolormesh(hours, np.arange(limits.shape[1] + 1) + 0.5, limits.T, vmin=0)
    below.set(xlabel="hour", ylabel="home", xticks=range(0, 25, 3), yticks=[1, 6, 12, 18, 24])
    figure.colorbar(cells, ax=below, label="export limit, kW", pad=0.01)
    figure.savefig(HERE / "envelopes.png", dpi=110)


if __name__ == "__main__":
    {"method": method, "envelopes": envelopes}[sys.argv[1]](*sys.argv[2:])
