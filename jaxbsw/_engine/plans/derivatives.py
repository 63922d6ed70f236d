"""The derivative and the transpose of a plan, which are plans again.

Both give every variable a *twin*, which holds its tangent or its cotangent.
"""

from collections import defaultdict
from collections.abc import Collection

from .plan import RESULT, Plan, Sum, Term, trimmed


def twin(plan: Plan, variable: int) -> int:
    return variable + len(plan.shapes)


def tangent(plan: Plan, moving: Collection[int]) -> Plan:
    """From the twins of the `moving` inputs to those of the outputs that they move, by the product rule.

    It may also read the inputs and the outputs of `plan`. Other values that it needs, it works out again.
    """
    moved, sums = set(moving), []
    for step in plan.sums:
        terms = [term.renamed({factor: twin(plan, factor)}) for term in step.terms for factor in _among(term, moved)]
        sums.append(step)
        if terms:
            sums.append(Sum(twin(plan, step.target), tuple(terms)))
            moved.add(step.target)
    known = [*plan.inputs, *plan.outputs, *(twin(plan, variable) for variable in moving)]
    return trimmed(plan.shapes * 2, known, sums, [twin(plan, output) for output in plan.outputs if output in moved])


def transpose(plan: Plan, linear: Collection[int], seeded: Collection[int]) -> Plan:
    """From the cotangents of the `seeded` outputs to the twins of the inputs in which `plan` is `linear`.

    The twin of an output collects its given cotangent, which is `seed`, and what later sums send back to it. The
    transpose may also read the other inputs of `plan`.
    """
    unknown = _depending_on(plan, linear)
    shares: dict[int, list[Term]] = defaultdict(list)
    names = {}
    for output in seeded:
        if plan.is_signal(output):
            shares[output].append(Term.copying(seed(plan, output)))
        else:
            names[output] = seed(plan, output)  # weights are never read back
    # The cotangent of an input is complete after its first reader. Finishing it then keeps values short-lived.
    first_reader = {factor: step for step in reversed(plan.sums) for factor in step.factors}

    sums = [step for step in plan.sums if step.target not in unknown]
    for step in reversed(plan.sums):
        if step.target in unknown and shares[step.target]:
            names[step.target] = twin(plan, step.target)
            sums.append(Sum(names[step.target], tuple(shares[step.target])))
        if step.target in names:
            for term in step.terms:
                for factor in _among(term, unknown):
                    shares[factor].append(term.renamed({RESULT: names[step.target], factor: RESULT}))
        finished = [variable for variable in linear if first_reader[variable] is step and shares[variable]]
        sums += [Sum(twin(plan, variable), tuple(shares[variable])) for variable in finished]

    known = [variable for variable in plan.inputs if variable not in linear] + [seed(plan, out) for out in seeded]
    return trimmed(plan.shapes * 3, known, sums, [twin(plan, variable) for variable in linear if shares[variable]])


def seed(plan: Plan, output: int) -> int:
    return output + 2 * len(plan.shapes)


def _among(term: Term, variables: Collection[int]) -> list[int]:
    """The factors of `term` that are among `variables`. A mask has no derivative."""
    return [factor for factor in term.factors if factor in variables and not (term.masks and factor == term.weights)]


def _depending_on(plan: Plan, linear: Collection[int]) -> set[int]:
    found = set(linear)
    for step in plan.sums:
        degree = max(len(_among(term, found)) for term in step.terms)
        if degree > 1:
            raise ValueError("A transform is not linear in its data and its wavelet at once. Use jax.vjp for both.")
        if degree:
            found.add(step.target)
    return found
