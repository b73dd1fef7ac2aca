"""Tenth-order machines: Milano's sixth-order model with an IEEE type 1 exciter.

With the terminal voltage V∠θ, gd = (x″d/x′d)(T″d/T′d)(xd − x′d) and gq likewise:

    vd = V sin(δ − θ) = e″d − ra id + x″q iq        p = vd id + vq iq
    vq = V cos(δ − θ) = e″q − ra iq − x″d id        q = vq id − vd iq

        dδ/dt   = 2πf (ω − 1)
    2H  dω/dt   = pm − p − ra (id² + iq²) − D (ω − 1)
    T′d de′q/dt = vf − e′q − (xd − x′d − gd) id
    T′q de′d/dt = −e′d + (xq − x′q − gq) iq
    T″d de″q/dt = e′q − e″q − (x′d − x″d + gd) id
    T″q de″d/dt = e′d − e″d + (x′q − x″q + gq) iq
    Tr  dvm/dt  = V − vm
    Ta  dvr/dt  = Ka (vref − vm − rf − vf Kf/Tf) − vr
    Tf  drf/dt  = −(rf + vf Kf/Tf)
    Te  dvf/dt  = vr − (Ke + Ae exp(Be |vf|)) vf
"""

import numpy as np

from ..settings import MachineSettings

STATES = 10


def linearise(
    machine: MachineSettings, frequency_hz: float, voltage: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """The 12 × 12 Jacobian at each steady state, from complex per-unit voltages and outputs.

    Its rows are the ten rates above, then p and q. Its columns are the states, then θ and ln V.
    """
    m = machine
    (xd, xd1, xd2), (td1, td2), (xq, xq1, xq2), (tq1, tq2) = m.xd, m.td_s, m.xq, m.tq_s
    gd, gq = xd2 / xd1 * td2 / td1 * (xd - xd1), xq2 / xq1 * tq2 / tq1 * (xq - xq1)

    current = (power / voltage).conj()
    to_rotor = 1j * np.exp(-1j * np.angle(voltage + (m.ra + 1j * xq) * current))
    v, i = (voltage * to_rotor)[:, None], (current * to_rotor)[:, None]
    vd, vq, id_, iq = v.real, v.imag, i.real, i.imag
    field = np.abs(vq + m.ra * iq + xd * id_)
    saturation_slope = m.ke + m.ae * np.exp(m.be * field) * (1 + m.be * field)

    # From here on a name is a differential: a row of derivatives by the twelve variables.
    delta, omega, eq1, ed1, eq2, ed2, vm, vr, rf, vf, theta, log_v = np.eye(STATES + 2)
    dvd, dvq = vd * log_v + vq * (delta - theta), vq * log_v - vd * (delta - theta)
    determinant = m.ra**2 + xd2 * xq2
    did = (m.ra * (ed2 - dvd) + xq2 * (eq2 - dvq)) / determinant
    diq = (m.ra * (eq2 - dvq) - xd2 * (ed2 - dvd)) / determinant
    dp = vd * did + id_ * dvd + vq * diq + iq * dvq
    dq = vq * did + id_ * dvq - vd * diq - iq * dvd
    feedback = rf + m.kf / m.tf_s * vf
    rows = (
        2 * np.pi * frequency_hz * omega,
        -(dp + 2 * m.ra * (id_ * did + iq * diq) + m.damping * omega) / m.starting_time_s,
        (vf - eq1 - (xd - xd1 - gd) * did) / td1,
        (-ed1 + (xq - xq1 - gq) * diq) / tq1,
        (eq1 - eq2 - (xd1 - xd2 + gd) * did) / td2,
        (ed1 - ed2 + (xq1 - xq2 + gq) * diq) / tq2,
        (np.abs(v) * log_v - vm) / m.tr_s,
        (-m.ka * (vm + feedback) - vr) / m.ta_s,
        -feedback / m.tf_s,
        (vr - saturation_slope * vf) / m.te_s,
        dp,
        dq,
    )
    jacobian = np.empty((len(voltage), len(rows), len(rows)))
    for place, row in enumerate(rows):
        jacobian[:, place] = row
    return jacobian
