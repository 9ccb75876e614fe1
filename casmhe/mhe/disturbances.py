"""The process noise inside the window, between its two forms.

Each entry stores its latest estimate in the variables' own units, so that it moves along with the window. The problem
takes it in standard deviations. Those may depend on the state, and are fixed along the warm start: a solve that could
change them would seek out the states where noise comes cheap.
"""

import casadi as ca

from casmhe.graph.expressions import Vector, zeros
from casmhe.graph.logic import select
from casmhe.graph.tracing import kernel, symbols_like
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.system import PerVariable
from casmhe.mhe.window import Window


def warm_noise(window: Window, start: PerVariable) -> tuple[Vector, Vector]:
    """Entry after entry: the noise's standard deviations, and its warm start in units of them."""
    lifting = window.lifting
    if not lifting.noisy:
        return zeros(0), zeros(0)
    constants, x, found = lifting.dynamics.constants, start, []
    noise_at, cross = kernel(_noise_at, constants), kernel(_crossed, constants)
    follows_path = _depends_on_state(lifting, window.slots()[0])
    for slot in window.slots():
        if follows_path:
            x, spread, w = cross(lifting, x, slot)
        else:
            spread, w = noise_at(lifting, start, slot)
        found.append((spread, w))
    spreads, noise = map(ca.vcat, zip(*found, strict=True))
    return spreads, noise


def with_noise(window: Window, noise: Vector) -> Window:
    """`noise` is entry after entry, in the variables' own units."""
    if not noise.numel():
        return window
    layout = window.lifting.layout
    entries = ca.reshape(ca.vcat(window.nodes()), layout.size, -1)
    entries[layout.positions(lambda entry: entry.noise), :] = ca.reshape(noise, -1, entries.size2())
    return window.with_entries(ca.vec(entries))


def _crossed(lifting: Lifting, x: PerVariable, slot: Slot) -> tuple[PerVariable, Vector, Vector]:
    """Where noise can keep `x` within its bounds, it starts out doing so: the model may not be defined beyond them."""
    dynamics, entry, noisy = lifting.dynamics, lifting.entry(slot), lifting.noisy
    spread = ca.sqrt(ca.densify(dynamics.noise_variance(x, entry.interval)[noisy]))
    undisturbed = dynamics.advance(x, entry.interval)
    disturbed = undisturbed + lifting.x_of(lifting.disturbance(entry.noise))
    wanted = entry.noise + (dynamics.clipped(disturbed) - disturbed)[noisy]
    w = ca.densify(select(spread > 0, wanted / spread, 0))
    return ca.densify(undisturbed + lifting.x_of(lifting.disturbance(spread * w))), spread, w


def _noise_at(lifting: Lifting, x: PerVariable, slot: Slot) -> tuple[Vector, Vector]:
    _, spread, w = _crossed(lifting, x, slot)
    return spread, w


def _depends_on_state(lifting: Lifting, like: Slot) -> bool:
    """If the noise does not, a pass of the model over the window is saved."""
    x = ca.SX.sym("x", lifting.variable_count)
    return bool(ca.depends_on(ca.vcat(_noise_at(lifting, x, symbols_like(ca.SX, like))), x))
