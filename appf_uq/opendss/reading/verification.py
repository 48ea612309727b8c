"""Checks that a feeder's equations have OpenDSS's base case as their solution."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from appf_uq.grid.devices import Inverter
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.inverters import output_at
from appf_uq.grid.topology import incidence
from appf_uq.opendss.errors import ElementError, RoundOffError

TOLERANCE_PU = 1e-6
_INVERTER_TOLERANCE = 1e-3
"""Of its kVA. OpenDSS snaps to a curve's points, and stops InvControl short of its target."""
_ALL_VARS = 0.999


def verify(feeder: Feeder, drawn_kva: NDArray[np.complex128]) -> None:
    """``drawn_kva`` is what OpenDSS has each device draw; it serves to name the one at fault."""
    if not feeder.foreign:
        _verify_inverters(feeder)
    with np.errstate(all="ignore"):
        error_pu = voltage_errors_pu(feeder, feeder.base_case_v)
    if error_pu.max() <= TOLERANCE_PU:
        return
    worst = int(np.argmax(np.nan_to_num(error_pu, nan=np.inf)))
    gap = f"Node {feeder.nodes[worst]} would be off by {error_pu[worst]:.1e} pu"
    modelled = np.zeros(len(drawn_kva), complex)
    np.add.at(modelled, feeder.devices.port_device, port_powers_kva(feeder, feeder.base_case_v))
    misfit = abs(modelled - drawn_kva) / (abs(drawn_kva) + 1e-3)
    if len(misfit) and not misfit.max() < 1e-6:
        k = int(np.argmax(np.nan_to_num(misfit, nan=np.inf)))
        raise RoundOffError(
            feeder.devices.names[k],
            f"draws {drawn_kva[k]:.6g} kVA in OpenDSS, but {modelled[k]:.6g} kVA by the laws known "
            f"here. {gap}. Give it a plainer model, or disable it.",
        )
    elements = feeder.elements
    touching = elements.conductor_element[elements.conductor_node == worst]
    raise RoundOffError(
        elements.names[touching[0]] if len(touching) else f"node {feeder.nodes[worst]}",
        f"is where OpenDSS's base case cannot be reproduced. {gap}. Look there for a section with "
        "no path to ground, or for an impedance near zero.",
    )


def port_powers_kva(feeder: Feeder, voltage_v: NDArray[np.complex128]) -> NDArray[np.complex128]:
    devices = feeder.devices
    v_pu = abs(incidence(devices.port_nodes, len(feeder.nodes)) @ voltage_v) / devices.port_base_v
    nominal = _nominal_kva(feeder)
    law_index = devices.law_index[devices.port_device]
    power = np.zeros(len(v_pu), complex)
    for index in np.unique(law_index):
        ports = law_index == index
        p, q = devices.laws[index].multipliers(v_pu[ports])
        power[ports] = nominal[ports].real * p + 1j * nominal[ports].imag * q
    return power


def voltage_errors_pu(feeder: Feeder, voltage_v: NDArray[np.complex128]) -> NDArray[np.float64]:
    """How far one step of the feeder's own iteration moves each node from ``voltage_v``."""
    elements, devices, count = feeder.elements, feeder.devices, len(feeder.nodes)
    conductors = incidence(elements.conductor_node[:, None], count)
    ports = incidence(devices.port_nodes, count)
    across = ports @ voltage_v
    port_a = (1000 * port_powers_kva(feeder, voltage_v) / np.where(across, across, 1)).conj()
    mismatch = conductors.T @ (elements.primitive_s @ (conductors @ voltage_v)) + ports.T @ port_a
    for source in feeder.sources:
        mismatch -= incidence(source.nodes[:, None], count).T @ source.current_a

    # The loads' admittances, and a trace of one on idle ports, tie down nodes that only they touch.
    port_s = 1000 * _nominal_kva(feeder).conj() / devices.port_base_v**2
    port_s = np.where(port_s.real > 0, port_s, np.maximum(abs(port_s), 1e-9))
    matrix = conductors.T @ elements.primitive_s @ conductors
    matrix = matrix + ports.T @ sparse.diags_array(port_s) @ ports
    live = np.flatnonzero(feeder.live)
    error_v = abs(voltage_v)
    try:
        error_v[live] = abs(splu(sparse.csc_array(matrix[live][:, live])).solve(mismatch[live]))
    except RuntimeError:
        raise RoundOffError(
            "",
            "Its admittance matrix is singular: some section has no path to ground. "
            "Give its transformers a ppm_Antifloat above 0.",
        ) from None
    return error_v / feeder.base_v


def _verify_inverters(feeder: Feeder) -> None:
    devices = feeder.devices
    for k, inverter in enumerate(devices.equipment):
        if isinstance(inverter, Inverter) and devices.port_start[k] < devices.port_start[k + 1]:
            actual = -complex(devices.kw[k], devices.kvar[k])
            verify_inverter(devices.names[k], inverter, feeder.base_case_v, actual)


def verify_inverter(
    name: str, inverter: Inverter, voltage_v: NDArray[np.complex128], kva: complex, where: str = ""
) -> None:
    modelled = complex(*output_at(inverter, voltage_v))
    error_kva = abs(modelled - kva)
    if abs(kva.imag) > _ALL_VARS * inverter.kva:
        # The watts are a root of what the vars leave, which magnifies any error in those.
        error_kva = max(abs(modelled.imag - kva.imag), abs(abs(modelled) - abs(kva)))
    if not error_kva <= _INVERTER_TOLERANCE * inverter.kva:
        raise ElementError(
            name,
            f"gives {kva:.6g} kVA in OpenDSS{where}, but {modelled:.6g} kVA by the inverter rules "
            "known here. Give it plainer settings, or disable it.",
        )


def _nominal_kva(feeder: Feeder) -> NDArray[np.complex128]:
    devices = feeder.devices
    shares = (devices.kw + 1j * devices.kvar) / np.maximum(np.diff(devices.port_start), 1)
    return np.asarray(shares[devices.port_device], np.complex128)
