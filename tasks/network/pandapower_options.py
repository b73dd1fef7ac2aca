"""The power-flow options that ``set_user_pf_options`` saves with a pandapower net."""

import logging
from collections.abc import Mapping
from typing import Any

from orchestrator.errors import InputError

_SWITCH = (False, True)
# The values that are honoured, for each option that can change the answer.
_HONOURED: dict[str, tuple[object, ...]] = {
    "calculate_voltage_angles": _SWITCH,
    "consider_line_temperature": _SWITCH,
    "enforce_q_lims": _SWITCH,
    "neglect_open_switch_branches": _SWITCH,
    "voltage_depend_loads": _SWITCH,
    "trafo_model": ("t", "pi"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "ac": (True,),
    "mode": ("pf",),
    **dict.fromkeys(("distributed_slack", "enforce_p_lims", "run_control", "tdpf"), (False,)),
    **dict.fromkeys(("delta", "delta_q"), (0,)),
}
# These steer pandapower's solver or its reports, or concern only what is refused anyway.
_NO_EFFECT = {
    "algorithm", "check_connectivity", "copy_constraints_to_ppc", "init", "init_results",
    "init_va_degree", "init_vm_pu", "lightsim2grid", "max_iteration", "numba", "only_v_results",
    "permc_spec", "recycle", "switch_rx_ratio", "tdpf_delay_s", "tdpf_update_r_theta",
    "tolerance_mva", "trafo_loading", "use_umfpack", "v_debug",
}  # fmt: skip


def model_options(saved: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Those that shape the model. One that cannot be honoured is refused."""
    options = {key: value for key, value in saved.items() if key in _HONOURED}
    if options.get("calculate_voltage_angles") == "auto":  # runpp takes a saved one as true
        options["calculate_voltage_angles"] = True
    refused = [f"{key}={value!r}" for key, value in options.items() if value not in _HONOURED[key]]
    if refused:
        raise InputError(
            f"{name} has saved power-flow options that are not modelled: {', '.join(refused)}. "
            "Remove them from net.user_pf_options"
        )
    if unknown := sorted(saved.keys() - _HONOURED.keys() - _NO_EFFECT):
        logging.getLogger(__name__).warning(
            "%s: unknown saved power-flow options are ignored: %s", name, ", ".join(unknown)
        )
    return options
