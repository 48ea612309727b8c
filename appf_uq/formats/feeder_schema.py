"""A feeder as JSON values and plain arrays.

Its script alone would not do: read again, added DER would settle the controls differently and
change the order of the inputs.
"""

from dataclasses import replace
from typing import Any

from appf_uq.base.codec import Codec
from appf_uq.base.storage import Schema
from appf_uq.grid import controls, devices, elements, laws
from appf_uq.grid.adding import der
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import with_shapes

_DER = "kw bus customer name connection power_factor"
SCHEMAS: dict[str, Schema[Any]] = {
    "SetPoint": Schema(controls.SetPoint, "voltage_v band_v line_drop_v line_drop_magnitude_v"),
    "Reversal": Schema(
        controls.Reversal,
        "set_point threshold_kw delay_s mode reversed_in_base_case neutral_delay_s",
    ),
    "Regulator": Schema(
        controls.Regulator,
        "name element tapped_conductors scaled_admittance_s base_position base_ratio ratio_step "
        "min_ratio max_ratio max_steps_per_action direction winding_voltages winding_conductors "
        "remote_voltages phase_choice terminal_conductors winding_base_v pt_ratio remote_pt_ratio "
        "ct_primary_a set_point limit_v delay_s inverse_time reversal",
    ),
    "SwitchedCapacitor": Schema(
        controls.SwitchedCapacitor,
        "name capacitor element admittance_s base_position bank_kvar quantity on_setting "
        "off_setting voltages voltage_choice conductors current_choice terminal_conductors "
        "pt_ratio ct_ratio override_v override_voltages close_delay_s open_delay_s dead_time_s "
        "counts_as_closed",
    ),
    "Curve": Schema(devices.Curve, "x y"),
    "PV": Schema(der.PV, _DER + " kva irradiance cut_in volt_var volt_watt priority"),
    "Wind": Schema(der.Wind, _DER + " power_curve speed_m_s"),
    "Battery": Schema(
        der.Battery, _DER, optional="kwh shave_above_kw shave_at charge_below_kw self_consumption"
    ),
    "EVCharger": Schema(der.EVCharger, _DER),
    "VoltageLaw": Schema(laws.VoltageLaw, "edges_pu p_weights q_weights exponents cutoff_pu"),
    "VoltageResponse": Schema(
        devices.VoltageResponse,
        "sensed_nodes sensed_base_v volt_var var_base volt_watt watt_base "
        "sensed_choice sensed_against sensed_scales",
    ),
    "PowerResponse": Schema(devices.PowerResponse, "sets curve var_base"),
    "Inverter": Schema(
        devices.Inverter,
        "kva pmpp_kw dc_kw max_kw stop_below_kw max_kvar max_absorbed_kvar power_factor kvar "
        "efficiency vars_need_sun no_vars_below_kw full_vars_from_kw priority response "
        "own_priority power_response stores",
        optional="daylight_kw",
    ),
    "VoltageHold": Schema(devices.VoltageHold, "target_pu min_kvar max_kvar"),
    "WindTurbine": Schema(devices.WindTurbine, "rated_kw power_curve"),
    "Devices": Schema(
        devices.Devices,
        "names kw kvar law_index laws equipment port_start port_nodes port_base_v",
        optional="ratings_kw",
    ),
    "Elements": Schema(
        elements.Elements,
        "names conductor_start conductor_node conductor_terminal conductor_rating_a rated lossy "
        "primitive_s length_km over_nameplate",
        optional="shunt_s",
    ),
    "Source": Schema(elements.Source, "name nodes current_a element voltage_pu"),
    "Feeder": Schema(
        Feeder,
        "name nodes base_v base_case_v live elements sources devices regulators capacitors "
        "max_control_iterations notes script path commands coordinates der findings",
        renamed={"script": "snapshot_script"},
        optional="held_controls phases_per_node voltage_limits_pu head foreign",
    ),
}
_CODEC = Codec(SCHEMAS)


def encode(feeder: Feeder) -> Any:
    if feeder.shape_texts:
        script = with_shapes(feeder.snapshot_script, feeder.shape_texts)
        feeder = replace(feeder, snapshot_script=script, shape_texts=())
    return _CODEC.encode(feeder)


def decode(stored: Any) -> Feeder:
    """Its script comes from a file, so it is screened before OpenDSS runs it."""
    return replace(_CODEC.decode(stored), is_screened=False)
