"""The cubic smoothing spline as a Gaussian model, solved by passing messages both ways.

The state at a site is the curve's level and slope. Over a gap the slope takes a random walk, with variance
`process_variance` for each unit of length, and the level may take a step of variance `jump`. The posterior mean is
the cubic smoothing spline with penalty ``1 / process_variance``, broken at the jumps.

The banded normal equations of that spline have a condition number that grows as the fourth power of the bandwidth,
and divide by the gaps. Messages do neither, so they survive float32 and near-ties. For the same reason each 2 x 2
matrix carries its determinant, which a subtraction would lose.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from ..._engine import Array, Call, Routine, namespace
from .recurrences import associative_scan

Along = Float[Array, "*batch sites"]


class Message(NamedTuple):
    """A vector and a symmetric matrix: a mean and a covariance going forwards, or their information form going back."""

    level: Any
    slope: Any
    ll: Any
    ls: Any
    ss: Any
    det: Any


class _Link(NamedTuple):
    """A stretch of the series.

    Its data tells ``seen`` of the state x that enters. The state that leaves is ``A x`` plus the Gaussian ``made``.
    """

    a: Any
    b: Any
    c: Any
    d: Any
    det: Any
    made_level: Any
    made_slope: Any
    made_ll: Any
    made_ls: Any
    made_ss: Any
    made_det: Any
    seen_level: Any
    seen_slope: Any
    seen_ll: Any
    seen_ls: Any
    seen_ss: Any
    seen_det: Any

    @property
    def made(self) -> Message:
        return Message(*self[5:11])

    @property
    def seen(self) -> Message:
        return Message(*self[11:])


_NEUTRAL = _Link(1, 0, 0, 1, 1, *[0] * 12)


def _given(own: Message, other: Message, sign: int) -> tuple[Message, tuple[Any, ...]]:
    """With P and J the two matrices: ``K (own + sign P other)`` and ``K P``, and then ``K = (1 + P J)^-1`` itself.

    That conditions a Gaussian on information, and with the roles swapped it blurs information by a Gaussian.
    """
    level, cross, slope = own.ll * other.ll, own.ls * other.ls, own.ss * other.ss
    scale = 1 / (1 + level + 2 * cross + slope + own.det * other.det)
    det = own.det * scale
    ll, ls, ss = own.ll * scale + det * other.ss, own.ls * scale - det * other.ls, own.ss * scale + det * other.ll
    a, d = (1 + cross + slope) * scale, (1 + cross + level) * scale
    b, c = (own.ll * other.ls + own.ls * other.ss) * -scale, (own.ls * other.ll + own.ss * other.ls) * -scale
    score = ll * other.level + ls * other.slope, ls * other.level + ss * other.slope
    held = a * own.level + b * own.slope, c * own.level + d * own.slope
    vector = (held[0] + score[0], held[1] + score[1]) if sign > 0 else (held[0] - score[0], held[1] - score[1])
    return Message(*vector, ll, ls, ss, det), (a, b, c, d, scale)


def _moved(message: Message, a: Any, b: Any, c: Any, d: Any, det: Any, plus: Message) -> Message:
    """``A v`` and ``A P A'``, plus another message."""
    top, bottom = (a * message.ll + b * message.ls, a * message.ls + b * message.ss), c * message.ls + d * message.ss
    ll, ls = top[0] * a + top[1] * b, top[0] * c + top[1] * d
    ss = (c * message.ll + d * message.ls) * c + bottom * d
    mixed = abs(ll * plus.ss + ss * plus.ll - 2 * ls * plus.ls)
    level, slope = (
        a * message.level + b * message.slope + plus.level,
        c * message.level + d * message.slope + plus.slope,
    )
    return Message(level, slope, ll + plus.ll, ls + plus.ls, ss + plus.ss, det * det * message.det + plus.det + mixed)


def _forwards(state: Message, link: _Link) -> Message:
    return _moved(_given(state, link.seen, 1)[0], link.a, link.b, link.c, link.d, link.det, link.made)


def _backwards(information: Message, link: _Link) -> Message:
    return _moved(_given(information, link.made, -1)[0], link.a, link.c, link.b, link.d, link.det, link.seen)


def _join(first: _Link, second: _Link) -> _Link:
    state, (a, b, c, d, det) = _given(first.made, second.seen, 1)
    a, b, c, d = (
        a * first.a + b * first.c,
        a * first.b + b * first.d,
        c * first.a + d * first.c,
        c * first.b + d * first.d,
    )
    matrix = (
        second.a * a + second.b * c,
        second.a * b + second.b * d,
        second.c * a + second.d * c,
        second.c * b + second.d * d,
    )
    made = _moved(state, second.a, second.b, second.c, second.d, second.det, second.made)
    return _Link(*matrix, det * first.det * second.det, *made, *_backwards(second.seen, first))


class Model(NamedTuple):
    """Each array has an entry for each site, or for the gap that follows it. Padding has no weight and no gap.

    Site i observes ``values[i]`` as ``level + lead[i] * slope``, with the inverse variance ``weights[i]``. `vague` is
    the variance of the first level and of the first slope.
    """

    values: Along
    weights: Along
    lead: Along
    gaps: Along
    process_variance: Along
    jump: Along
    vague: Float[Array, "*batch 1"]

    def links(self) -> _Link:
        h, q, w, lead = self.gaps, self.process_variance * self.gaps, self.weights, self.lead
        made = 0, 0, q * h * h / 3 + self.jump, q * h / 2, q, q * (q * h * h / 12 + self.jump)
        seen = w * self.values, w * self.values * lead, w, w * lead, w * lead * lead, 0
        zeros = namespace(self).zeros_like(made[2] + seen[1])
        return _Link(*(part + zeros for part in (1, h, 0, 1, 1, *made, *seen)))

    def start(self) -> Message:
        return Message(0, 0, self.vague, 0, self.vague, self.vague**2)


class Evidence(NamedTuple):
    """Minus twice the log likelihood is the sum of the two."""

    misfit: Float[Array, "*batch 1"]
    complexity: Float[Array, "*batch 1"]


class Posterior(NamedTuple):
    """The `state` at each site. For the gap that follows, `score` holds the gradient of the log likelihood in a step
    of the level and of the slope at its end, and the variance of that gradient."""

    state: Message
    score: Message
    evidence: Evidence


def evidence(model: Model) -> Evidence:
    return _run(model)[0]


def posterior(model: Model) -> Posterior:
    found, (messages,) = _run(model, (2 * len(Message._fields), model.values.shape[-1]))
    parts = [messages[..., row, :] for row in range(messages.shape[-2])]
    return Posterior(Message(*parts[:6]), Message(*parts[6:]), found)


def _run(model: Model, *more: tuple[int, int]) -> tuple[Evidence, list[Array]]:
    sums, *others = _routine(Call(((1, 2), *more)), *(part[..., None, :] for part in model))
    return Evidence(sums[..., 0], sums[..., 1]), others


def _define(call: Call, *arrays: Array) -> list[Array]:
    """The evidence and, if there is a second result, the state and the score."""
    model = Model(*arrays)
    links, forwards = model.links(), (model.start(), _forwards, False)
    if len(call.shapes) == 1:
        return [_evidence(model, *associative_scan(links, _NEUTRAL, _join, forwards))]
    predicted, later = associative_scan(links, _NEUTRAL, _join, forwards, (Message(0, 0, 0, 0, 0, 0), _backwards, True))
    state, score = _given(predicted, _backwards(later, links), 1)[0], _given(later, _forwards(predicted, links), -1)[0]
    return [_evidence(model, predicted), namespace(model).concatenate([*state, *score], axis=-2)]


def _evidence(model: Model, predicted: Message) -> Array:
    xp, lead = namespace(model), model.lead
    variance_ratio = model.weights * (predicted.ll + lead * (2 * predicted.ls + lead * predicted.ss))
    miss = model.weights * (model.values - predicted.level - lead * predicted.slope) ** 2 / (1 + variance_ratio)
    return xp.stack([miss.sum(-1), xp.log1p(variance_ratio).sum(-1)], axis=-1)


_routine = Routine("kalman", _define)
