"""The process noise of a window: its roots and its warm start before a solve, and how it is stored after one."""

import casadi as ca

from casmhe.graph.expressions import LowerTriangle, Vector, nonzeros, stacked, zeros
from casmhe.graph.linalg import solve_significant
from casmhe.graph.logic import any_entry
from casmhe.graph.records import record
from casmhe.graph.tracing import block, kernel, symbols_like, when
from casmhe.mhe.lifting import Lifting, Slot
from casmhe.mhe.system import PerVariable
from casmhe.mhe.window import Window


@record
class _KnownRoot:
    root: LowerTriangle
    inputs: Vector  # all that it follows from


def warm_noise(window: Window, start: PerVariable) -> tuple[Vector, Vector]:
    """Return the entries of the noise's roots, and its warm start in units of those, entry after entry.

    They are fixed along the warm start: a solve that could change them would seek out states where noise comes cheap.
    """
    lifting = window.lifting
    if not lifting.noisy:
        return zeros(0), zeros(0)
    constants, x, found = lifting.dynamics.constants, start, []
    noise_at, cross = kernel(_noise_at, constants), kernel(_crossed, constants)
    follows_path = _depends_on_state(lifting, window.slots()[0])
    known, renewed = None, block(_renewed)
    for slot in window.slots():
        if lifting.dynamics.is_large:  # its root is dear, and on evenly spaced rows often the same as the last
            known = renewed(lifting, x, slot, known)
            x, root, w = cross(lifting, x, slot, known.root)
        elif follows_path:
            x, root, w = cross(lifting, x, slot, None)
        else:
            root, w = noise_at(lifting, start, slot)
        found.append((root, w))
    roots, noise = map(ca.vcat, zip(*found, strict=True))
    return roots, noise


def with_noise(window: Window, roots: Vector, w: Vector) -> Window:
    """Store the noise in the variables' own units. The arguments are as `warm_noise` gives them."""
    if not w.numel():
        return window
    layout, patterns = window.lifting.layout, [window.lifting.noise_pattern] * len(window.slots())
    noise = ca.sparsity_cast(roots, ca.diagcat(*patterns)) @ w
    entries = ca.reshape(ca.vcat(window.nodes()), layout.size, -1)
    entries[layout.positions(lambda entry: entry.noise), :] = ca.reshape(noise, -1, entries.size2())
    return window.with_entries(ca.vec(entries))


def _renewed(lifting: Lifting, x: PerVariable, slot: Slot, last: _KnownRoot | None) -> _KnownRoot:
    constants = lifting.dynamics.constants
    inputs = kernel(lambda x, slot: stacked(*ca.symvar(lifting.noise_root(x, slot))), constants)(x, slot)
    root_at = kernel(lifting.noise_root, constants)
    if last is None:
        return _KnownRoot(root=root_at(x, slot), inputs=inputs)
    root = when(any_entry(inputs != last.inputs), lambda _, x, slot: root_at(x, slot), last.root, x, slot)
    return _KnownRoot(root=root, inputs=inputs)


def _crossed(
    lifting: Lifting, x: PerVariable, slot: Slot, root: LowerTriangle | None
) -> tuple[PerVariable, Vector, Vector]:
    """Cross a slot. Noise starts out keeping `x` within its bounds, since the model may be undefined beyond them."""
    dynamics, entry, noisy = lifting.dynamics, lifting.entry(slot), lifting.noisy
    root = lifting.noise_root(x, slot) if root is None else root
    undisturbed = dynamics.advance(x, entry.interval)
    disturbed = undisturbed + lifting.x_of(lifting.disturbance(entry.noise))
    wanted = entry.noise + (dynamics.clipped(disturbed) - disturbed)[noisy]
    w = solve_significant(root, wanted)
    return ca.densify(undisturbed + lifting.x_of(lifting.disturbance(root @ w))), nonzeros(root), w


def _noise_at(lifting: Lifting, x: PerVariable, slot: Slot) -> tuple[Vector, Vector]:
    _, root, w = _crossed(lifting, x, slot, None)
    return root, w


def _depends_on_state(lifting: Lifting, like: Slot) -> bool:
    """Tell whether the noise depends on the state. If not, a pass of the model over the window is saved."""
    x = ca.SX.sym("x", lifting.variable_count)
    return bool(ca.depends_on(ca.vcat(_noise_at(lifting, x, symbols_like(ca.SX, like))), x))
