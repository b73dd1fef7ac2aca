"""PyTorch is no dependency of any kind, so these run where it is installed, as in `.ci/run`."""

import warnings

import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.surrogates import read
from tests.embedding.harness import assert_exact_and_optimal, nearest_query
from tests.embedding.models import grid, solve_unchecked

torch = pytest.importorskip("torch")
nn = torch.nn
LOW, HIGH = np.zeros(2), np.ones(2)


class Forward:
    def __init__(self, model, classes):
        self.model, self.classes = model, classes

    def predict(self, x):
        out = self.model(torch.tensor(x, dtype=torch.float32)).detach().numpy()
        if out.shape[1] > 1:
            return out.argmax(axis=1)
        return (out[:, 0] > 0.5).astype(int) if self.classes else out[:, 0]


def network(outputs, *ending):
    """Its last layer is centred on the square, so that every class has a part of it."""
    torch.manual_seed(0)
    inner = nn.Sequential(nn.Linear(5, 3, bias=False), nn.LeakyReLU(0.1), nn.Dropout())
    model = nn.Sequential(nn.Linear(2, 5), nn.BatchNorm1d(5, momentum=1.0), nn.ReLU(), inner)
    model.append(nn.Linear(3, outputs))
    x = torch.tensor(grid(LOW, HIGH, 9), dtype=torch.float32)
    model(x)
    model[-1].bias.data -= model.eval()(x).mean(dim=0).detach()
    return model.extend(ending).eval()


@pytest.mark.parametrize("through_onnx", [False, True])
@pytest.mark.parametrize(
    ("classes", "last"),
    [
        (0, [1]),
        (2, [1, nn.Sigmoid()]),
        (2, [2]),
        (3, [3, nn.Softmax(1)]),
        (3, [3, nn.LogSoftmax(1)]),
    ],
)
def test_the_optimum_satisfies_forward_and_no_grid_point_beats_it(
    classes, last, through_onnx, tmp_path
):
    embedded = model = network(*last)
    if through_onnx:
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(
                model, torch.zeros(1, 2), embedded := tmp_path / "m.onnx", dynamo=False
            )
    m, best_on_grid = nearest_query(Forward(model, classes), classes, LOW, HIGH, embedded=embedded)
    solve_unchecked(m)
    assert_exact_and_optimal(m, Forward(model, classes), classes, best_on_grid)


class Doubled(nn.Sequential):
    def forward(self, x):
        return 2 * super().forward(x)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)), "layer Tanh"),
        (nn.Sequential(nn.Linear(2, 3), nn.Sigmoid(), nn.Linear(3, 1)), "layer Sigmoid"),
        (nn.Sequential(nn.Linear(2, 1), nn.Dropout()), r"call model\.eval"),
        (nn.Sequential(nn.Linear(2, 3), nn.Linear(4, 1)), "follow 3 values"),
        (Doubled(nn.Linear(2, 1)), "its forward does not follow"),
    ],
)
def test_a_network_without_an_exact_form_is_refused(model, cause):
    with pytest.raises(InputError, match=cause):
        read(model)


def test_any_other_module_is_sent_through_onnx():
    with pytest.raises(TypeError, match="export it to ONNX"):
        read(nn.Bilinear(2, 2, 1))
