"""The scenarios that are timed. All have 41 output times."""

import numpy as np

import stochepi as se

SEASONAL = "2.5 * (1 + 0.6 * cos(2*pi*0.2*t))"


def _plain(scenario, until=None):
    times = np.linspace(0, until or scenario.times[-1], 41)
    return scenario.replace(times=times, controller=None, loss=None, method="gillespie", seed=1)


def sirc(population, until=40, **parameters):
    return _plain(se.catalog.sirc(population=population, kV=0.1, kT=0.1, **parameters), until)


def supervised(until=40, copies=1):
    """The main job; `copies` multiplies the number of candidates."""
    scenario = se.catalog.sirc()
    if copies > 1:
        bank = se.Grid(kV=np.linspace(0, 0.1, 5 * copies), kT=scenario.controller.bank.values["kT"])
        scenario = scenario.replace(controller=scenario.controller.replace(bank=bank))
    return scenario.replace(times=np.linspace(0, until, 41), seed=1)


def seir():
    moves = {
        "infection": ("S -> E", "0.5 * S * I / 1e5"),
        "onset": ("E -> I", "E / 5"),
        "recovery": ("I -> R", "I / 7"),
    }
    model = se.Model(["S", "E", "I", "R"], moves)
    return _plain(se.Scenario(model, {"S": 99_900, "I": 100}, [0, 160]))


def seiadr():
    """Without its pulses, which the peers lack, and with enough cases to keep it going."""
    scenario = se.catalog.get("seiadr", population=1e6)
    model = scenario.model
    unpulsed = se.Model(model.compartments, model.transitions, model.parameters)
    return _plain(scenario.replace(model=unpulsed))


def hospital():
    """From one exposed person, so that over a quarter of the runs die out at once."""
    return _plain(se.catalog.get("hospital", population=1e5))


def towns(count=20):
    """A ring of SIRS towns with travel: five transitions each."""
    moves, initial = {}, {}
    for k in range(count):
        before, after = (k - 1) % count, (k + 1) % count
        moves |= {
            f"infection{k}": (f"S{k} -> I{k}", f"beta * S{k} * I{k}"),
            f"recovery{k}": (f"I{k} -> R{k}", f"gamma * I{k}"),
            f"waning{k}": (f"R{k} -> S{k}", f"eta * R{k}"),
            f"east{k}": (f"I{k} -> I{after}", f"travel * I{k}"),
            f"west{k}": (f"I{k} -> I{before}", f"travel * I{k}"),
        }
        initial |= {f"S{k}": 1000, f"I{k}": 20 * (k == 0), f"R{k}": 0}
    parameters = {"beta": 5e-4, "gamma": 0.2, "eta": 0.02, "travel": 0.02}
    return _plain(se.Scenario(se.Model(list(initial), moves, parameters), initial, [0, 200]))
