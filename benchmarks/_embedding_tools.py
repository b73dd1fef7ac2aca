"""One query, posed to `embed`, to OMLT on the same HiGHS, and to PySCIPOpt-ML on SCIP.

Each tool gets a fitted scikit-learn classifier with features in [0, 1], one thread and the same
relative gap, and returns its point and whether it proved the optimum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx.helper
import pyomo.environ as pyo
import pyscipopt
from omlt import OmltBlock
from omlt.gbt import GBTBigMFormulation, GradientBoostedTreeModel
from omlt.neuralnet import NetworkDefinition, ReluBigMFormulation
from omlt.neuralnet.layer import DenseLayer, InputLayer
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.solvers.highs import Highs
from pyscipopt_ml import add_predictor_constr

from orchestrator.embedding import embed
from orchestrator.solver import solve

GAP = 1e-4  # the default of HiGHS


@dataclass(frozen=True)
class Query:
    """Among the points of class 1, the nearest to ``start`` or the cheapest at ``prices``."""

    start: np.ndarray | None = None
    prices: np.ndarray | None = None

    def cost(self, point: np.ndarray) -> float:
        return float(self.prices @ point if self.start is None else abs(point - self.start).sum())


Found = tuple[np.ndarray | None, bool]


def with_embed(model: Any, query: Query, limit_s: float, formulation: str | None = None) -> Found:
    m = _pyomo_model(model, query)
    m.learned = embed(model, m.x, label=1, formulation=formulation)
    result = solve(m, time_limit=limit_s, gap=GAP)
    return _point(m) if result.solved else None, result.status == "optimal"


def omlt_model(model: Any, query: Query) -> Any:
    m, n = _pyomo_model(model, query), model.n_features_in_
    bounds = dict.fromkeys(range(n), (0.0, 1.0))
    m.learned = OmltBlock()
    if hasattr(model, "coefs_"):
        m.learned.build_formulation(ReluBigMFormulation(_omlt_network(model, bounds)))
    else:
        trees = GradientBoostedTreeModel(_onnx_trees(model), scaled_input_bounds=bounds)
        m.learned.build_formulation(GBTBigMFormulation(trees))
    m.tied = pyo.Constraint(range(n), rule=lambda m, j: m.learned.inputs[j] == m.x[j])
    m.accepted = pyo.Constraint(expr=m.learned.outputs[0] >= 0)
    return m


def with_omlt(model: Any, query: Query, limit_s: float) -> Found:
    m = omlt_model(model, query)
    result = Highs().solve(
        m,
        threads=1,
        time_limit=limit_s,
        rel_gap=GAP,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if result.solution_status not in (SolutionStatus.optimal, SolutionStatus.feasible):
        return None, False
    result.solution_loader.load_solution()
    return _point(m), result.solution_status == SolutionStatus.optimal


def with_scip(model: Any, query: Query, limit_s: float) -> Found:
    scip = pyscipopt.Model()
    scip.hideOutput()
    x = [scip.addVar(lb=0, ub=1) for _ in range(model.n_features_in_)]
    if query.start is None:
        scip.setObjective(pyscipopt.quicksum(p * v for p, v in zip(query.prices, x, strict=True)))
    else:
        moves = [scip.addVar(lb=0) for _ in x]
        for move, v, at in zip(moves, x, query.start.tolist(), strict=True):
            scip.addCons(move >= v - at)
            scip.addCons(move >= at - v)
        scip.setObjective(pyscipopt.quicksum(moves))
    learned = add_predictor_constr(scip, model, np.array([x], dtype=object))
    scip.addCons(learned.output[0, -1] == 1)
    scip.setParams({"limits/time": limit_s, "limits/gap": GAP, "timing/clocktype": 1})
    scip.optimize()
    point = np.array([scip.getVal(v) for v in x]) if scip.getNSols() else None
    return point, scip.getStatus() in ("optimal", "gaplimit")


def _pyomo_model(model: Any, query: Query) -> Any:
    m, features = pyo.ConcreteModel(), range(model.n_features_in_)
    m.x = pyo.Var(features, bounds=(0, 1))
    if (start := query.start) is None:
        m.cost = pyo.Objective(expr=sum(float(query.prices[j]) * m.x[j] for j in features))
    else:
        m.move = pyo.Var(features, bounds=(0, None))
        m.up = pyo.Constraint(features, rule=lambda m, j: m.move[j] >= m.x[j] - float(start[j]))
        m.down = pyo.Constraint(features, rule=lambda m, j: m.move[j] >= float(start[j]) - m.x[j])
        m.cost = pyo.Objective(expr=sum(m.move.values()))
    return m


def _point(m: Any) -> np.ndarray:
    return np.array([variable.value for variable in m.x.values()])


def _omlt_network(model: Any, bounds: dict[int, tuple[float, float]]) -> Any:
    network, previous = NetworkDefinition(scaled_input_bounds=bounds), InputLayer([len(bounds)])
    network.add_layer(previous)
    for weights, biases in zip(model.coefs_, model.intercepts_, strict=True):
        activation = "linear" if weights is model.coefs_[-1] else "relu"
        layer = DenseLayer([len(weights)], [len(biases)], weights, biases, activation=activation)
        network.add_layer(layer)
        network.add_edge(previous, layer)
        previous = layer
    return network


def _onnx_trees(model: Any) -> Any:
    """OMLT reads ensembles as ONNX regressors: here the logit, or the vote above one half."""
    trees = [member.tree_ for member in np.ravel(model.estimators_)]
    if hasattr(model, "learning_rate"):
        values = [model.learning_rate * tree.value[:, 0, 0] for tree in trees]
        base = float(np.log(model.init_.class_prior_[1] / model.init_.class_prior_[0]))
    else:
        values, base = [tree.value[:, 0, 1] / len(trees) for tree in trees], -0.5

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(tree, name) for tree in trees])

    leaf = joined("children_left") < 0
    tree_ids = np.repeat(np.arange(len(trees)), [tree.node_count for tree in trees])
    node_ids = np.concatenate([np.arange(tree.node_count) for tree in trees])
    node = onnx.helper.make_node(
        "TreeEnsembleRegressor",
        ["x"],
        ["y"],
        domain="ai.onnx.ml",
        base_values=[base],
        nodes_treeids=tree_ids.tolist(),
        nodes_nodeids=node_ids.tolist(),
        nodes_featureids=np.maximum(joined("feature"), 0).tolist(),
        nodes_values=joined("threshold").tolist(),
        nodes_modes=np.where(leaf, "LEAF", "BRANCH_LEQ").tolist(),
        nodes_truenodeids=np.maximum(joined("children_left"), 0).tolist(),
        nodes_falsenodeids=np.maximum(joined("children_right"), 0).tolist(),
        target_treeids=tree_ids[leaf].tolist(),
        target_nodeids=node_ids[leaf].tolist(),
        target_weights=np.concatenate(values)[leaf].tolist(),
    )
    x, y = (
        onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [None, width])
        for name, width in (("x", model.n_features_in_), ("y", 1))
    )
    return onnx.helper.make_model(onnx.helper.make_graph([node], "trees", [x], [y]))
