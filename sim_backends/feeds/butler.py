"""The Butler matrix, and commutation of a ring's active sector through it."""

import numpy as np

from drivers.arrays import Complexes, Floats


def _phase_steps_rad(ports: int) -> Floats:
    return (2 * np.arange(ports) - (ports - 1)) * np.pi / ports


def butler(ports: int) -> Complexes:
    """Lossless transfer: input m steps the outputs by (2m + 1 − ports)·180°/ports."""
    transfer: Complexes = np.exp(1j * np.outer(np.arange(ports), _phase_steps_rad(ports)))
    transfer /= np.sqrt(ports)
    return transfer


def commutation_steps_deg(ports: int) -> Floats:
    """The phase to add to each input to move the outputs on by one port.

    The output that wraps round changes sign, which its switch path must undo.
    """
    return -np.degrees(_phase_steps_rad(ports))


def sector_switches(elements: int, active: int, first: int) -> Complexes:
    """(elements, active): connects a network's outputs to `active` elements from `first` on.

    Where the ring is a whole number of sectors, element n is wired to output n mod `active`, as
    with one switch per output. Otherwise outputs go to the sector in order.
    """
    element = (first + np.arange(active)) % elements
    output = element % active if elements % active == 0 else np.arange(active)
    switches = np.zeros((elements, active), complex)
    switches[element, output] = 1
    return switches


def back_solve(transfer: Complexes, outputs: Complexes) -> Complexes:
    """(S, inputs) that give the (S, outputs) wanted, in the least-squares sense."""
    inputs: Complexes = np.linalg.lstsq(transfer, outputs.T, rcond=None)[0].T
    return inputs
