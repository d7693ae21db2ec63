"""The power-flow options that `pandapower.set_user_pf_options` saves in a network file."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, ValidationError

from flexmarket.base import Settings
from flexmarket.errors import InputError

#: The options that only choose how the equations are solved, or that concern elements which are
#: refused or warned of anyway.
_HARMLESS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration"),
    *("tolerance_mva", "numba", "lightsim2grid", "use_umfpack", "permc_spec", "recycle"),
    *("v_debug", "only_v_results", "check_connectivity", "copy_constraints_to_ppc", "delta"),
    *("delta_q", "trafo3w_losses", "run_control", "tdpf_delay_s", "tdpf_update_r_theta"),
}
#: The options of which only this value is modelled.
_FIXED = {
    "ac": True,
    "mode": "pf",
    "trafo_loading": "current",
    "distributed_slack": False,
    "tdpf": False,
}


class FlowOptions(Settings):
    """The options that are followed, with the names and defaults of `pandapower.runpp`."""

    calculate_voltage_angles: bool = True
    consider_line_temperature: bool = False
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    neglect_open_switch_branches: bool = False
    switch_rx_ratio: float = Field(2.0, ge=0)
    trafo_model: Literal["t", "pi"] = "t"
    voltage_depend_loads: bool = True


def unwrapped(value: object) -> Any:
    """Return the content of a value that pandapower saves with its class, such as numpy's."""
    return value.get("_object", value) if isinstance(value, dict) else value


def read_options(net: Mapping[str, Any], warnings: list[str]) -> FlowOptions:
    """Read a network's saved options, and add to `warnings` each one that is not followed."""
    saved = unwrapped(net.get("user_pf_options")) or {}
    if not isinstance(saved, dict):
        raise InputError("user_pf_options is not as pandapower saves it")
    followed = {}
    for key, wrapped in saved.items():
        value = unwrapped(wrapped)
        if value is None or key in _HARMLESS or _FIXED.get(key) == value:
            continue
        try:
            FlowOptions.model_validate({key: value})
            followed[key] = value
        except ValidationError:
            warnings.append(
                f"its saved option {key} = {value!r} is not followed, so pandapower's results "
                "may differ"
            )
    return FlowOptions.model_validate(followed)
