"""Carry the estimate to a row; or start it, at the first row and wherever it has gone astray."""

import casadi as ca

from casmhe.graph.expressions import Flag, Scalar, clip, is_finite
from casmhe.graph.logic import all_of, any_of, not_, select
from casmhe.graph.records import record
from casmhe.mhe.system import FirstGuess, PerOutput, PerVariable
from casmhe.mhe.updating import Belief
from casmhe.screening.load import Load
from casmhe.screening.sensors import Sensors

PAST_END = 1  # the overrun at which the model is past a bound
MOST_OVERRUN = 1.1  # just above that, so that it is soon back once the load turns
OVERRUN_FADES_S = 6000  # or a sensor's offset would add up to one in a long rest at a bound


@record
class Prediction:
    mean: PerVariable
    variance: PerVariable
    seed: PerVariable
    overrun: Scalar  # how far the model has been pushed against a bound
    anew: Flag  # its state owes nothing to earlier rows
    restarted: Flag  # the same, because it had gone astray

    @property
    def past_end(self) -> Flag:
        return self.overrun > PAST_END


def predict(
    sensors: Sensors,
    first_guess: FirstGuess,
    last: Belief,
    advanced: PerVariable,
    last_overrun: Scalar,
    load: Load,
    y: PerOutput,
    hint: Scalar,
    started: Flag,
) -> Prediction:
    """`advanced` is the last mean, carried across the interval. `y` bears on it only where it starts anew."""
    dynamics, interval = sensors.dynamics, load.interval
    pushed = last_overrun + sensors.overrun(last.mean, advanced, load.u, y) - interval.duration_s / OVERRUN_FADES_S
    overrun = select(started, clip(pushed, 0, MOST_OVERRUN), 0)
    spoilt = all_of(not first_guess.keeps_parameters, last_overrun > PAST_END, overrun <= PAST_END)
    broken = not_(all_of(is_finite(advanced), is_finite(last.variance)))
    restarted = all_of(started, any_of(last.lost, broken, spoilt, first_guess.rules_out(last.mean)))
    anew = any_of(restarted, not_(started), all_of(load.loses_state, first_guess.keeps_parameters))

    guess = select(started, first_guess.mean_after(last.mean, load.u, y), first_guess.mean(hint, load.u, y))
    mean, widest = select(anew, guess, dynamics.clipped(advanced)), first_guess.std**2
    grown = last.variance + dynamics.noise_variance(last.mean, interval)
    variance = ca.fmin(grown, ca.fmax(widest, last.variance))  # time alone leaves no less known than at the start
    seed = first_guess.seed(mean, ca.sqrt(select(anew, widest, variance)), load.u, y)
    first_std = first_guess.std_given(mean, seed, load.u)
    std_anew = select(started, first_guess.std_after(last.mean, ca.sqrt(last.variance), first_std), first_std)
    return Prediction(
        mean=mean,
        variance=select(anew, std_anew**2, variance),
        seed=seed,
        overrun=select(all_of(anew, overrun <= PAST_END), 0, overrun),
        anew=anew,
        restarted=restarted,
    )
