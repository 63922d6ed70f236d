"""Check the options of `denoise` and fill in the defaults."""

import math
from typing import Any

import numpy as np

from .._engine import is_traced
from .._inputs.options import check_order, choice, integer
from .._transforms.thresholding import MODES
from .pilot.method import Method


def check_method(
    order: Any, rule: Any, shrink: Any, threshold: Any, robust: Any, correlated: Any, period: Any, balance: Any
) -> Method:
    for name, flag in (("robust", robust), ("correlated", correlated), ("balance", balance)):
        choice(bool(flag) if isinstance(flag, np.bool_) else flag, name, (True, False))
    if rule is None:
        rule = "bayes" if shrink is None and threshold is None else "universal"
    choice(rule, "rule", ("bayes", "universal", "sure", "lasso"))
    choice(shrink, "shrink", (None, *MODES))
    if shrink is not None and rule not in ("universal", "sure"):
        raise ValueError(f"rule={rule!r} has its own shrinkage. Leave shrink out, or use 'universal' or 'sure'.")
    if threshold is not None and rule not in ("universal", "lasso"):
        raise ValueError(f"rule={rule!r} chooses its own thresholds. Leave threshold out, or use 'universal'.")
    if threshold is not None and (is_traced(threshold) or np.ndim(threshold) or not 0 <= threshold < math.inf):
        raise ValueError(f"threshold must be one concrete number that is not negative, not {threshold!r}.")
    if correlated and (rule != "bayes" or period is not None):
        raise ValueError(
            "correlated=True goes with neither another rule nor a period: the rules assume independent noise, and "
            "folding parts the neighbours in time. Leave one of them out."
        )
    if balance and rule != "lasso":
        raise ValueError("balance=True is for rule='lasso'. The other rules use bases that need none, so leave it out.")
    if order is None:
        order = 2 if rule == "lasso" else (1, 2, 4)
    orders = tuple(check_order(item) for item in (order if np.ndim(order) else [order]))
    if rule == "lasso":
        integer(len(orders), "The number of orders for the lasso", 1, 1)
    elif not orders or not set(orders) <= {1, 2, 4}:
        raise ValueError(f"order must be 1, 2, 4 or several of them, not {order!r}. rule='lasso' takes any.")
    return Method(
        orders=orders,
        rule=rule,
        shrink=shrink or ("garrote" if rule == "sure" else "hard"),
        threshold=None if threshold is None else float(threshold),
        robust=bool(robust),
        correlated=bool(correlated),
        balance=bool(balance),
    )
