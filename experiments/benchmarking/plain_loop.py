"""The main job as a careful user would write it with SimPy, plain Python and SciPy."""

import math
import random

import numpy as np
import simpy
from scipy.integrate import solve_ivp
from scipy.special import entr

BETA, GAMMA, PERIOD = 2.5, 0.79, 2.0
ACCURACY = {"rtol": 1e-9, "atol": 1e-12}  # stochepi scores its candidates to 1e-9
GAINS = np.array([0, 0.01, 0.035, 0.075, 0.1])
KV, KT = np.repeat(GAINS, 5), np.tile(GAINS, 5)


def _candidates(time, values):
    s, i, _ = np.maximum(values.reshape(3, -1), 0)
    net = BETA * s * i - GAMMA * i
    return np.concatenate([-net - KV * s, net - KT * i, 0.5 * (entr(s) + entr(i))])


def _replicate(population, times, rng):
    s, i, active, rows = round(0.95 * population), round(0.05 * population), 0, []

    def advance(time, until):
        nonlocal s, i
        kv, kt = float(KV[active]), float(KT[active])
        while True:
            first = BETA * s * i / population
            second = first + GAMMA * i
            third = second + kv * s
            total = third + kt * i
            time = time - math.log(1 - rng.random()) / total if total else math.inf
            if time > until:
                return
            pick = rng.random() * total
            if pick < first:
                s, i = s - 1, i + 1
            elif pick < second:
                s, i = s + 1, i - 1
            elif pick < third:
                s -= 1
            else:
                i -= 1

    def supervisor(env):
        nonlocal active
        board = np.repeat([s / population, i / population, 0], 25)
        for time in times:
            since = env.now
            yield env.timeout(time - since)
            advance(since, time)
            if time % PERIOD == 0 and 0 < time < times[-1]:
                board = solve_ivp(_candidates, (0, PERIOD), board, "DOP853", **ACCURACY).y[:, -1]
                scores = board[50:]
                if scores[active] > scores.min() * (1 + 1e-9):
                    active = int(np.argmax(scores <= scores.min() * (1 + 1e-9)))
                    board[:50] = np.repeat([s / population, i / population], 25)
            rows.append((s, i, population - s - i))

    env = simpy.Environment()
    env.run(env.process(supervisor(env)))
    return rows


def plain_loop(scenario):
    population, rng = int(scenario.model.parameters["N"]), random.Random(1)
    times = scenario.times.tolist()
    return lambda replicates: np.array(
        [_replicate(population, times, rng) for _ in range(replicates)]
    )
