"""Systems that are made from another as it leaves pyident: its predictor, or a settled copy."""

from dataclasses import replace

import casadi as ca

from pyident.engine.system import System


def with_predictor_ports(predictor: System) -> System:
    """Its outputs are called NAME_hat, and a measurement that is not observed may be NaN."""
    kind, count = ca.SX if predictor.function.is_a("SXFunction") else ca.MX, len(predictor.outputs)
    x, given = kind.sym("x", predictor.function.numel_in(0)), kind.sym("u", len(predictor.inputs))
    first = given.numel() - 2 * count
    u, y, observed = ca.vertsplit(given, [0, first, first + count, given.numel()])
    results = predictor.function(x, ca.vertcat(u, ca.if_else(observed, y, 0), observed))
    return replace(
        predictor,
        function=ca.Function("step", [x, given], list(results), ["x", "u"], ["x_next", "y"]),
        outputs=tuple(replace(port, name=f"{port.name}_hat") for port in predictor.outputs),
    )


def predictor_start(predictor: System) -> ca.Function:
    """The first x from the model's own inputs, without the measurements that follow them."""
    unused = 2 * len(predictor.outputs)
    u = ca.MX.sym("u", len(predictor.inputs) - unused)
    x = predictor.start(ca.vertcat(u, ca.DM.zeros(unused)))
    return ca.Function("start", [u], [x], ["u"], ["x"])


def after_settling(system: System, samples: int) -> System:
    """The same system, whose start lies so many samples of its first input later."""
    if not samples:
        return system
    x, u = ca.MX.sym("x", system.function.numel_in(0)), ca.MX.sym("u", len(system.inputs))
    hold, first = ca.Function("hold", [x, u], [system.function(x, u)[0]]), system.start(u)
    # Each function runs the one before twice, so the C grows with the logarithm of the time.
    for bit in range(samples.bit_length()):
        first = hold(first, u) if samples >> bit & 1 else first
        hold = ca.Function(f"hold{bit}", [x, u], [hold(hold(x, u), u)])
    return replace(system, start=ca.Function("start", [u], [first], ["u"], ["x"]))
