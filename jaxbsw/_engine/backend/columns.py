"""Routines that treat each column by itself. XLA's own loops for these take several times as long on a CPU."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Float, Inexact

from .arrays import unrolled_sum, window
from .namespaces import Array, namespace
from .routines import Call, Routine


def overlaid(
    parts: Sequence[Inexact[Array, "... _own columns"]], places: Sequence[int], rows: int
) -> Inexact[Array, "... rows columns"]:
    """The sum of matrices that begin on these rows of the result."""
    call = Call(((rows, parts[0].shape[-1]),), tuple(places))
    return (_define_overlay if namespace(parts) is np else _overlay)(call, *parts)[0]


def matvec(matrices: Float[Array, "m n columns"], vectors: Float[Array, "n columns"]) -> Float[Array, "m columns"]:
    """For each column, its matrix times its vector."""
    m, n, columns = matrices.shape
    return _matvec(Call(((m, columns),), (0,)), matrices.reshape(m * n, columns), vectors)[0]


def vecmat(vectors: Float[Array, "m columns"], matrices: Float[Array, "m n columns"]) -> Float[Array, "n columns"]:
    """For each column, the combination of the rows of its matrix that its vector gives."""
    m, n, columns = matrices.shape
    return _matvec(Call(((n, columns),), (1,)), matrices.reshape(m * n, columns), vectors)[0]


def _define_overlay(call: Call, *parts: Array) -> list[Array]:
    placed = (window(part, -place, call.shapes[0][0], -2) for part, place in zip(parts, call.words, strict=True))
    return [sum(placed, start=next(placed))]


def _define_matvec(call: Call, matrices: Array, vectors: Array) -> list[Array]:
    ((rows, columns),), (transposed,) = call.shapes, call.words
    if transposed:
        return [unrolled_sum(matrices.reshape(len(vectors), rows, columns) * vectors[:, None])]
    return [(matrices.reshape(rows, len(vectors), columns) * vectors[None]).sum(1)]


def _overlay_jvp(primals: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> Any:
    moving = [i for i, change in enumerate(tangents) if type(change) is not ad.Zero]
    (found,) = _overlay(call, *primals)
    change = overlaid([tangents[i] for i in moving], [call.words[i] for i in moving], call.shapes[0][0])
    return [found], [jnp.broadcast_to(change, found.shape)]


_overlay = Routine("overlay", _define_overlay)
_matvec = Routine("matvec", _define_matvec, batched=False, multilinear=True)
ad.primitive_jvps[_overlay.primitive] = _overlay_jvp
