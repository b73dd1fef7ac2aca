"""ONNX models against ONNX Runtime, which also stands in for `predict` in the common harness."""

import os
from functools import cache
from importlib import import_module

import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import TensorProto, helper, numpy_helper
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Perceptron, RidgeClassifier
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC
from sklearn.tree import DecisionTreeClassifier

from orchestrator import InputError, solve
from orchestrator.surrogates import read
from tests.embedding.harness import assert_exact_and_optimal, nearest_query
from tests.embedding.models import fitted, grid, solve_unchecked

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read when the runtime is imported
onnxruntime, to_onnx = import_module("onnxruntime"), import_module("skl2onnx").to_onnx

TREES = [(name, k) for name in ("tree", "forest", "boosting") for k in (0, 2, 3)]
TREES += [("extra_trees", 2), ("scaled_forest", 2)]
OTHERS = [("mlp", 2), ("mlp", 3), ("logistic", 2), ("logistic", 3), ("ridge", 0)]


class Runtime:
    def __init__(self, model):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        self.session = onnxruntime.InferenceSession(model.SerializeToString(), options)

    def predict(self, x):
        (given,), first = self.session.get_inputs(), self.session.get_outputs()[0]
        (found,) = self.session.run([first.name], {given.name: np.asarray(x, dtype=np.float32)})
        return np.squeeze(found, 1) if found.shape[1:] == (1,) else found


@cache
def converted(name, classes, span):
    estimator, low, high = fitted(name, classes, span)
    return to_onnx(estimator, low[None].astype(np.float32)), low, high


def chain(*steps, **constants):
    """Each step is an operator, its further inputs and its attributes."""
    nodes = [
        helper.make_node(kind, [f"v{k}", *more], [f"v{k + 1}"], **attributes)
        for k, (kind, more, attributes) in enumerate(steps)
    ]
    graph = helper.make_graph(
        nodes,
        "chain",
        [helper.make_tensor_value_info("v0", TensorProto.FLOAT, [None, 2])],
        [helper.make_tensor_value_info(f"v{len(steps)}", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(np.float32(value), name) for name, value in constants.items()],
    )
    sets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 3)]
    return helper.make_model(graph, opset_imports=sets, ir_version=9)


@pytest.mark.parametrize(("name", "classes"), TREES + OTHERS)
def test_the_optimum_satisfies_the_runtime_and_no_grid_point_beats_it(name, classes, tmp_path):
    model, low, high = converted(name, classes, "large")
    onnx.save(model, path := tmp_path / "model.onnx")
    m, best_on_grid = nearest_query(Runtime(model), classes, low, high, embedded=str(path))
    solve_unchecked(m)
    assert_exact_and_optimal(m, Runtime(model), classes, best_on_grid)


@pytest.mark.parametrize(("name", "classes"), TREES)
def test_thresholds_hold_to_the_last_bit(name, classes):
    model, low, high = converted(name, classes, "mixed")
    trees, rng = read(model), np.random.default_rng(0)
    splits = np.flatnonzero(trees.feature >= 0).repeat(20)
    for direction in (-np.inf, None, np.inf):
        x, cuts = rng.uniform(low, high, (len(splits), 2)), trees.threshold[splits]
        x[np.arange(len(x)), trees.feature[splits]] = np.nextafter(cuts, direction or cuts)
        assert trees.predict(x) == pytest.approx(Runtime(model).predict(x), abs=1e-5)


def test_a_forest_keeps_its_votes_and_a_tree_its_labels():
    estimator, low, high = fitted("forest", 2, "large")
    x = grid(low, high, 9)
    forest = read(converted("forest", 2, "large")[0])
    assert forest.average and forest.scores(x) == pytest.approx(
        estimator.predict_proba(x), abs=1e-6
    )
    tree = DecisionTreeClassifier().fit([[0.0], [1.0]], ["no", "yes"])
    tree = read(to_onnx(tree, np.float32([[0]])))
    assert tree.single and tree.predict([[0.2], [0.7]]).tolist() == ["no", "yes"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_scaled_regression_network_gives_the_runtimes_values():
    x = np.random.default_rng(0).normal(5, 2, (50, 2))
    network = make_pipeline(StandardScaler(), MLPRegressor(hidden_layer_sizes=(4, 3), max_iter=5))
    model = to_onnx(network.fit(x, x[:, 0]), np.float32(x))
    assert read(model).predict(x) == pytest.approx(Runtime(model).predict(x), abs=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [LinearSVC(), SVC(kernel="linear"), LogisticRegression(), RidgeClassifier(), Perceptron()],
)
def test_a_linear_classifier_of_two_classes_keeps_its_labels_and_its_logit(estimator):
    x = np.random.default_rng(0).random((80, 3), np.float32)
    model = to_onnx(estimator.fit(x, np.where(x @ [1, 2, -1] > 1, "on", "off")), x[:1])
    assert read(model).predict(x).tolist() == Runtime(model).predict(x).tolist()
    logits = np.diff(read(model).scores(x)).ravel()
    assert logits == pytest.approx(estimator.decision_function(x), abs=1e-4)


def test_a_support_vector_machine_is_read_only_if_it_is_linear():
    x = np.random.default_rng(0).random((40, 2), np.float32)
    model = to_onnx(SVR(kernel="linear").fit(x, x @ [1, 2]), x[:1])
    assert read(model).predict(x) == pytest.approx(Runtime(model).predict(x), abs=1e-5)
    with pytest.raises(InputError, match="the kernel RBF"):
        read(to_onnx(SVR().fit(x, x[:, 0]), x[:1]))
    with pytest.raises(InputError, match="nor one of two classes"):
        read(to_onnx(SVC(kernel="linear").fit(x, np.arange(40) % 3), x[:1]))


@pytest.mark.parametrize("last", [LogisticRegression(), DecisionTreeClassifier(max_depth=4)])
def test_a_model_of_a_table_takes_its_columns_by_name(last):
    rows = pd.DataFrame(np.random.default_rng(0).random((80, 3), np.float32), columns=list("abc"))
    columns = make_column_transformer((StandardScaler(), ["c", "a"]), remainder="passthrough")
    model = to_onnx(make_pipeline(columns, last).fit(rows, rows @ [1, 2, -1] > 1), rows[:1])
    (labels,) = Runtime(model).session.run(["output_label"], {n: rows[[n]].values for n in rows})
    assert read(model).predict(rows[["b", "c", "a"]]).tolist() == labels.tolist()


def test_a_traced_view_with_its_computed_shape_only_flattens():
    node, rng = helper.make_node, np.random.default_rng(0)
    model = chain(
        ("Reshape", ["shape"], {}),
        ("PRelu", ["leak"], {}),
        ("MatMul", ["w"], {}),
        ("Clip", ["low", "high"], {}),
        ("Neg", [], {}),
        ("Gather", ["one"], {"axis": 1}),
        leak=[0.1, 0.3],
        w=rng.normal(size=(2, 2)),
        low=-0.2,
        high=0.5,
    )
    numbers = {"zero": 0, "one": 1, "axes": [0], "rest": [-1]}
    traced = [
        *(
            node("Constant", [], [k], value=numpy_helper.from_array(np.array(v)))
            for k, v in numbers.items()
        ),
        node("Shape", ["v0"], ["sizes"]),
        node("Gather", ["sizes", "zero"], ["rows"]),
        node("Unsqueeze", ["rows", "axes"], ["first"]),
        node("Concat", ["first", "rest"], ["shape"], axis=0),
    ]
    for place, proto in enumerate(traced):
        model.graph.node.insert(place, proto)
    x = rng.normal(size=(60, 2))
    assert read(model).predict(x) == pytest.approx(Runtime(model).predict(x), abs=1e-6)


def test_the_operators_that_other_exporters_write_are_exact():
    rng = np.random.default_rng(3)
    model = chain(
        ("Sub", ["mean"], {}),
        ("Div", ["spread"], {}),
        ("Gemm", ["w", "b"], {"transB": 1, "alpha": 2.0, "beta": 0.5}),
        ("BatchNormalization", ["gain", "b", "b", "gain"], {}),
        ("LeakyRelu", [], {"alpha": 0.2}),
        ("MatMul", ["last"], {}),
        mean=[0.5, 0.4],
        spread=[0.3, 0.2],
        w=rng.normal(size=(3, 2)),
        b=rng.normal(size=3),
        gain=[0.5, 1, 2],
        last=rng.normal(size=(3, 1)) / 5,
    )
    m, best_on_grid = nearest_query(Runtime(model), 0, np.zeros(2), np.ones(2), embedded=model)
    assert solve(m).status == "optimal"
    assert_exact_and_optimal(m, Runtime(model), 0, best_on_grid)


@pytest.mark.parametrize("rule", ["LEQ", "LT", "GT", "GTE"])
def test_each_rule_of_a_split_sends_the_threshold_its_own_way(rule):
    stump = {
        "domain": "ai.onnx.ml",
        "n_targets": 1,
        "nodes_treeids": [0, 0, 0],
        "nodes_nodeids": [0, 2, 1],
        "nodes_featureids": [1, 0, 0],
        "nodes_modes": [f"BRANCH_{rule}", "LEAF", "LEAF"],
        "nodes_values": [0.5, 0.0, 0.0],
        "nodes_truenodeids": [1, 0, 0],
        "nodes_falsenodeids": [2, 0, 0],
        "target_treeids": [0, 0],
        "target_nodeids": [1, 2],
        "target_ids": [0, 0],
        "target_weights": [3.0, 7.0],
    }
    model, x = chain(("TreeEnsembleRegressor", [], stump)), [[0, 0.4], [0, 0.5], [0, 0.6]]
    assert read(model).predict(x).tolist() == Runtime(model).predict(x).tolist()


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([("Tanh", [], {})], "Tanh node has no exact form"),
        ([("Sigmoid", [], {}), ("MatMul", ["w"], {})], "MatMul node follows a sigmoid"),
        ([("Relu", [], {}), ("Add", ["v0"], {})], "Add node does not just follow"),
        ([("Sigmoid", [], {})], "several labels"),
        ([("Softmax", [], {"axis": 0})], "does not follow from each row alone"),
        ([("ArgMax", [], {})], "runs over the rows"),
        (
            [("MatMul", ["w"], {}), ("Sigmoid", [], {}), ("Cast", [], {"to": 7})],
            "Cast node follows",
        ),
    ],
)
def test_a_graph_without_an_exact_form_is_refused_by_its_node(steps, cause):
    with pytest.raises(InputError, match=cause):
        read(chain(*steps, w=np.ones((2, 1))))


def test_a_second_head_is_not_dropped():
    model = chain(("MatMul", ["w"], {}), w=np.ones((2, 1)))
    model.graph.node.append(helper.make_node("Neg", ["v0"], ["other"]))
    model.graph.output.append(helper.make_empty_tensor_value_info("other"))
    with pytest.raises(InputError, match="a further output, other"):
        read(model)


def test_a_missing_or_damaged_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.onnx: No such file"):
        read(tmp_path / "absent.onnx")
    (tmp_path / "text.onnx").write_text("not a model")
    with pytest.raises(InputError, match=r"text\.onnx: it is not a whole ONNX file"):
        read(tmp_path / "text.onnx")
