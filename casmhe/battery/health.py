"""A real cell: one whose resistance, capacity and current sensor differ from its file, and whose model errs."""

import casadi as ca

from casmhe.battery import condensing
from casmhe.battery.cell import Cell
from casmhe.battery.ecm import Condition
from casmhe.battery.system import FIRST_GUESS, CircuitSystem
from casmhe.solvers.graph import Expr, Values

T = dict(
    g0=0.4,
    gp=0.3,
    gs=0.3,
    kp=1.0,
    ks=1.0,
    cap=0.05,
    off=0.01,
    q0=2.0,
    qp=4.0,
    qs=4.0,
    bias=2.0,
    bsoc=0.1,
    bt=3600.0,
    socq=0.001,
    white=2.0,
    lag0=0.5,
    lagslow=0.5,
    h0=0.5,
    shift=0.0,
    share=0.0,
    dq=0.0,
    hq=0.0,
    out=0.2,
    vq=0.0,
    rest=1.0,
)


class HealthSystem(CircuitSystem):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell, "states", extra=(["ohmic", "fast", "slow", "capacity", "offset"], ["model_error_v"]))
        self.K = K = Values({k: self.constants.add(v) for k, v in T.items()})
        self._range = self.constants.add(cell.soc_range)
        circuit = self.circuit
        self._slow = [len(cell.pairs) > 1 and name == circuit.pair_names[-1] for name in circuit.pair_names] + [True]
        slow = dict(zip([*circuit.pair_names, "depletion"], self._slow))
        lags = {name: size * (K.lagslow if slow.get(name) else K.lag0) for name, size in self.at_1c.items()} | {
            "hysteresis": K.h0
        }
        self._spread = Values(ohmic=K.g0, fast=K.gp, slow=K.gs)
        own = {"capacity": K.cap, "offset": K.off, "model_error_v": K.bias * self.levels.slow_v + 1e-6}
        self.initial_std = self.vector(lags | self._spread | own | {"soc": FIRST_GUESS.soc})
        self.steady_std = self.vector(
            {k: 0.25 * std for k, std in self.named(self.initial_std).items()} | {"soc": 0.01}
        )

    def condition(self, x: Expr) -> Condition:
        n, K = self.named(x), self.K
        return Condition(
            self.circuit.cubics,
            r0_factor=ca.exp(n.ohmic),
            lag_factors=[
                ca.exp(K.ks * n.ohmic + n.slow) if slow else ca.exp(K.kp * n.ohmic + n.fast) for slow in self._slow
            ],
            capacity_factor=ca.exp(n.capacity),
            offset_a=n.offset * self.circuit.capacity_ah,
        )

    def _throughput(self, u, dt, ripple):
        charge = ca.fabs(u[0]) * dt if ripple is None else condensing.RIPPLE.unpack(ripple).throughput_as
        return charge / (3600 * self.circuit.capacity_ah)

    def _decays(self, u, dt, ripple):
        K, q = self.K, self._throughput(u, dt, ripple)
        rates = Values(ohmic=K.q0, fast=K.qp, slow=K.qs)
        d = Values(
            {k: ca.exp(-q * (rates[k] * self.levels.slow_share) ** 2 / (2 * self._spread[k] ** 2)) for k in rates}
        )
        d["model_error_v"] = ca.exp(-q / K.bsoc - dt / K.bt)
        return d

    def advance(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        after = self.named(super().advance(x, u, dt, ripple))
        return self.vector(after | {k: a * after[k] for k, a in self._decays(u, dt, ripple).items()})

    def drift(self, x: Expr, u: Expr, dt: Expr, ripple: Expr = None) -> Expr:
        K, n, q = self.K, self.named(x), self._throughput(u, dt, ripple)
        slope = (self.circuit.ocv_v(n.soc + 0.01) - self.circuit.ocv_v(n.soc - 0.01)) / 0.02
        outside = ca.fmax(ca.fmax(self._range[0] - n.soc, n.soc - self._range[1]), 0)
        pairs = sum(n[k] for k in self.circuit.pair_names)
        spread = self._spread | {
            "model_error_v": ca.sqrt(
                (K.bias * self.levels.slow_v) ** 2
                + (K.shift * slope) ** 2
                + (K.out * outside) ** 2
                + (K.share * self.levels.slow_share * pairs) ** 2
            )
        }
        v = {k: spread[k] ** 2 * (1 - a * a) for k, a in self._decays(u, dt, ripple).items()}
        return self.vector(
            v
            | {
                "soc": K.socq**2 * q,
                "depletion": K.dq**2 * q,
                "hysteresis": K.hq**2 * q,
                self.circuit.pair_names[0]: (K.vq * self.levels.slow_v) ** 2 * q * 3600,
            }
        )

    def measure(self, x: Expr, u: Expr) -> Expr:
        return super().measure(x, u) + self.named(x).model_error_v

    def noise(self, x: Expr, u: Expr, previous_u: Expr) -> Expr:
        return ca.sqrt(self.fast_variance(x, u, previous_u) * (1 + (self.K.white**2 - 1) * (self.levels.slow_v > 0)))

    def quantities(self, x: Expr, u: Expr) -> dict[str, Expr]:
        condition = self.condition(x)
        own = {"capacity_ah": self.circuit.capacity_ah * condition.capacity_factor, "offset_a": condition.offset_a}
        return super().quantities(x, u) | own | {"model_error_v": self.named(x).model_error_v}
