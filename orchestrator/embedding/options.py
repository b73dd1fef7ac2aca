"""The solver options that were fastest on models made mostly of one embedded surrogate."""

from orchestrator.embedding.formulations import Promise
from orchestrator.solver.highs import OWN_SEARCH
from orchestrator.surrogates import Network, Trees

_NETWORK = {"mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False}
_ENSEMBLE = {
    **_NETWORK,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,  # no strong branching
    "mip_detect_symmetry": False,
    "presolve_rule_off": 1 << 15,  # no probing
}
# Sub-MIPs cost a small ensemble more than the whole search. A large one needs them, to have a good
# solution when time runs out.
_SMALL_ENSEMBLE = {**_ENSEMBLE, "mip_heuristic_run_rins": False, "mip_heuristic_run_rens": False}
_FEW_BINARIES = 1000
_FEW_NEURONS = 5  # not worth loading the compiled search for


def solver_options(promise: Promise, binaries: int) -> dict[str, bool | int]:
    surrogate = promise.surrogate
    if isinstance(surrogate, Network):
        return {**_NETWORK, OWN_SEARCH: True} if binaries > _FEW_NEURONS else dict(_NETWORK)
    if not isinstance(surrogate, Trees) or surrogate.single:
        return {}
    small = promise.formulation != "shared" and binaries <= _FEW_BINARIES
    return dict(_SMALL_ENSEMBLE if small else _ENSEMBLE)
