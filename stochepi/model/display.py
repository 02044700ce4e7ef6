"""A model as text for the terminal and as equations for a notebook."""

import operator
from typing import Any

from stochepi.model.distributions import describe
from stochepi.model.model import Model, system_of
from stochepi.model.moves import Pulse, Transition
from stochepi.model.nodes import COMPARISONS, Node, fold
from stochepi.model.parser import parse


def as_text(model: Model) -> str:
    rows = [(name, move.move, _timing_text(move)) for name, move in model.transitions.items()]
    rows += [(name, pulse.move, _pulse_text(pulse)) for name, pulse in model.pulses.items()]
    widths = [max((len(row[k]) for row in rows), default=0) for k in (0, 1)]
    lines = [f"Model of {', '.join(model.compartments)} (time in {model.time_unit})"]
    lines += [f"  {name:{widths[0]}}  {move:{widths[1]}}  {how}" for name, move, how in rows]
    lines += [f"  {name} has {count} beds" for name, count in model.beds.items()]
    if model.parameters:
        lines.append("Parameters")
        lines += [f"  {name} = {_value_text(value)}" for name, value in model.parameters.items()]
    return "\n".join(lines)


def _timing_text(move: Transition) -> str:
    if move.queue:
        stand_in = "" if move.stand_in_rate is None else f" (stand-in rate {move.stand_in_rate})"
        return f"when a bed is free{stand_in}"
    if move.duration is not None:
        stand_in = f" (stand-in of {move.stages} stages)" if move.stages else ""
        return f"after {describe(move.duration)}{stand_in}"
    if move.infectiousness is not None:
        return f"at rate {move.rate}, infectiousness {describe(move.infectiousness)}"
    return f"at rate {move.rate}"


def _pulse_text(pulse: Pulse) -> str:
    size = f"count {pulse.count}" if pulse.fraction is None else f"fraction {pulse.fraction}"
    if pulse.at is not None:
        return f"pulse of {size} at {', '.join(f'{time:g}' for time in pulse.at)}"
    start = "" if pulse.start is None else f" from {pulse.start:g}"
    return f"pulse of {size} every {pulse.every:g}{start}"


def _value_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"series of {len(value)} steps from time {value.index[0]:g} to {value.index[-1]:g}"


def as_latex(model: Model) -> str:
    """The mean-field equations, then the parameters that are expressions, then the pulses."""
    import sympy

    system = system_of(model)
    names = (*model.compartments, *model.parameters)

    def written(text: object) -> Any:
        return to_sympy(parse(str(text), names, "expression"))

    def latex(name: str) -> str:
        return str(sympy.latex(sympy.Symbol(name)))

    rates = [
        sympy.Symbol(name) if move.rate is None else written(move.rate)
        for name, move in model.transitions.items()
    ]
    lines = []
    for name, steps in zip(model.compartments, system.change.T.tolist(), strict=True):
        drift = sum(step * rate for step, rate in zip(steps, rates, strict=True))
        lines.append(rf"\frac{{d{latex(name)}}}{{dt}} &= {sympy.latex(drift)}")
    lines += [
        f"{latex(name)} &= {sympy.latex(written(value))}"
        for name, value in model.parameters.items()
        if isinstance(value, str)
    ]
    lines += [
        rf"&\quad {sympy.latex(f'{name}: {pulse.move}, {_pulse_text(pulse)}')}"
        for name, pulse in model.pulses.items()
    ]
    notes = [
        f"{name}: {move.move}, {_timing_text(move)}"
        for name, move in model.transitions.items()
        if name in system.individual
    ]
    notes += [f"{name} has {count} beds" for name, count in model.beds.items()]
    lines += [rf"&\quad {sympy.latex(note)}" for note in notes]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def to_sympy(root: Node, digits: int = 6) -> Any:
    """Build a SymPy expression from the tree. The user's text never reaches SymPy's parser."""
    import sympy

    def truth(value: Any) -> Any:
        return sympy.piecewise_fold(sympy.Ne(value, 0)).simplify()

    operations = {
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow", "neg")},
        **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
        **{name: getattr(sympy, name.title()) for name in ("abs", "min", "max", *COMPARISONS)},
        "div": operator.truediv,
        "entropy": lambda x: -x * sympy.log(x),
        "where": lambda condition, a, b: sympy.Piecewise((a, truth(condition)), (b, True)),
    }

    def visit(node: Node, args: list[Any]) -> Any:
        if node.op == "symbol":
            return sympy.Symbol(node.value, real=True)
        if node.op == "constant":
            whole = node.value.is_integer() and abs(node.value) < 1e15
            return sympy.Integer(int(node.value)) if whole else sympy.Float(node.value, digits)
        value = operations[node.op](*args)
        return sympy.Piecewise((1, value), (0, True)) if node.op in COMPARISONS else value

    return fold([root], visit)[0]
