"""The paper's formulas, with its misprints corrected. All but `central_transform` are for a reflecting wall.

The arguments are keys of a study, in the paper's unit of time, in which `unbinding` is 1: `binding` is k, `forward` p,
`backward` q, `cognate_ratio` f, `cognate_unbinding` λ, `loss` μ and `stages` N.
"""

import cmath
import math

from tcell_fem.errors import InputError


def multistage_probability(
    *, stages: int, binding: float, forward: float, backward: float, cognate_ratio: float, loss: float
) -> float:
    """P* = fk / (fk + μ (1 + (1 − (q/p)^(N−1)) / (p − q)))."""
    if stages > 1 and forward == 0:
        return 0.0
    contacts = 1 + _geometric_sum(backward, forward, stages - 1) / forward if stages > 1 and loss else 1
    return cognate_ratio * binding / (cognate_ratio * binding + loss * contacts)


def two_stage_mean_time(*, binding: float, forward: float, backward: float, cognate_ratio: float, loss: float) -> float:
    """τ* of the multistage scheme with N = 2."""
    cognate, stay = cognate_ratio * binding, 1 / (1 + forward)
    return stay + (1 + binding * (1 + forward / backward) + cognate * stay**2) / (loss + cognate * forward * stay)


def contact_time(*, stages: int, forward: float, backward: float) -> float:
    """τ_nAPC = (1 − (p/q)^N) / (1 − p/q), the mean length of one non-cognate contact in the multistage scheme."""
    return _geometric_sum(forward, backward, stages)


def critical_backward(*, binding: float, cognate_ratio: float, loss: float) -> float:
    """q*: with N = 2, τ* falls as p rises from 0, and so has a minimum, when q > q*."""
    cognate = cognate_ratio * binding
    return binding * loss / (cognate * (1 + binding + cognate) + 2 * cognate * loss + loss**2)


def proofreading_probabilities(
    *, stages: int, binding: float, forward: float, cognate_unbinding: float, cognate_ratio: float, loss: float
) -> tuple[float, float]:
    """P_n and P_c: the chances of activation by a non-cognate and by a cognate APC."""
    noncognate = binding * _completed(stages, forward, 1)
    cognate = cognate_ratio * binding * _completed(stages, forward, cognate_unbinding)
    return noncognate / (loss + noncognate + cognate), cognate / (loss + noncognate + cognate)


def proofreading_mean_times(
    *, stages: int, binding: float, forward: float, cognate_unbinding: float, cognate_ratio: float, loss: float
) -> tuple[float, float]:
    """τ_n and τ_c: the time T* until the last binding, plus N − 1 steps."""
    arms = (binding, 1.0), (cognate_ratio * binding, cognate_unbinding)
    ending = loss + sum(rate * _completed(stages, forward, off) for rate, off in arms)
    search = (1 + sum(rate * _wasted_time(stages, forward, off) for rate, off in arms)) / ending
    return search + (stages - 1) / (1 + forward), search + (stages - 1) / (cognate_unbinding + forward)


def specificity(*, stages: int, forward: float, cognate_unbinding: float, cognate_ratio: float) -> float:
    """F_c = f / (f + ((λ + p) / (1 + p))^(N−1)), which holds for any wall."""
    ratio = (cognate_unbinding + forward) / (1 + forward)
    if ratio > 1:
        weight = cognate_ratio * ratio ** (1 - stages)
        return weight / (weight + 1)
    return cognate_ratio / (cognate_ratio + ratio ** (stages - 1)) if cognate_ratio else 0.0


def best_forward(*, stages: int, binding: float, cognate_unbinding: float, loss: float) -> float:
    """p_max, at which P_c is largest for N ≥ 2: inf if P_c only rises with p, and 0 if it only falls."""
    gain, cost = binding * (1 - cognate_unbinding), loss * cognate_unbinding
    if gain <= cost:
        return math.inf
    return 1 / math.expm1(math.log(gain / cost) / stages) if cost else 0.0


def best_stages(*, binding: float, forward: float, cognate_unbinding: float, loss: float) -> int:
    """N_max, at which P_c is largest: the better of the two whole numbers around the continuous optimum."""
    if cognate_unbinding >= 1 or binding == 0 or forward == 0:
        return 1
    if cognate_unbinding == 0 or loss == 0:
        raise InputError("P_c rises with every stage unless both loss and cognate_unbinding are positive")
    delay = math.log1p(cognate_unbinding / forward)
    advantage = math.log1p((1 - cognate_unbinding) / (cognate_unbinding + forward))
    steps = max(0.0, math.log(binding * advantage / (loss * delay)) / (delay + advantage))

    def cost(n: int) -> float:
        return loss * math.exp(n * delay) + binding * math.exp(-n * advantage)

    return 1 + min(math.floor(steps), math.ceil(steps), key=cost)


def central_transform(
    *, activation: complex, decay: complex, diffusivity: float, kappa: float, radius: float = 1.0
) -> complex:
    """Ĵ(s) = k φ (1 − E) / g for a release at the centre of a ball, given `activation` = k φ(s) and `decay` = g(s).

    E = κ z / (z cosh z + (κ − 1) sinh z), with z = a √(g / D) and κ in units of 1/a.
    """
    if kappa == 0:
        return activation / decay
    z, resistance = radius * cmath.sqrt(decay / diffusivity), 1 / (kappa * radius)
    if abs(z) < 1:
        terms = [(n, z ** (2 * n - 2) / math.factorial(2 * n + 1)) for n in range(1, 11)]
        excess = sum((1 + 2 * n * resistance) * term for n, term in terms)  # (1/E − 1) / z²
        return activation * radius**2 / diffusivity * excess / (1 + z * z * excess)
    e = cmath.exp(-z)
    return activation * (1 - 2 * z * e / (resistance * z * (1 + e * e) + (1 - resistance) * (1 - e * e))) / decay


def _geometric_sum(numerator: float, denominator: float, count: int) -> float:
    """1 + r + … + r^(count − 1) for r = numerator / denominator, added up so that r = 1 is no special case."""
    total = 1.0
    for _ in range(count - 1 if numerator else 0):
        total = 1 + total * numerator / denominator if denominator else math.inf
    return total


def _completed(stages: int, forward: float, unbinding: float) -> float:
    """The chance that a proofreading contact reaches its last stage."""
    return (forward / (forward + unbinding)) ** (stages - 1) if unbinding else 1.0


def _wasted_time(stages: int, forward: float, unbinding: float) -> float:
    """The mean time that a proofreading contact spends on failing: the paper's bracket, as a sum that allows λ = 0."""
    failures = sum(stage * _completed(stage, forward, unbinding) for stage in range(1, stages))
    return unbinding * failures / (forward + unbinding) ** 2
