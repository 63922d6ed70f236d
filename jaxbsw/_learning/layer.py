"""A wavelet as part of a model: an optimiser finds the free parameters of its update, and nothing else."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine import is_traced, stored_levels, to_host
from .._inputs.options import choice
from .._wavelet.changes import check_unchanged
from .._wavelet.wavelet import Wavelet, check_wavelet
from .parameters import Parametrisation, parameters_of


class FixedDesign:
    """What no optimiser may touch. It is part of a layer's structure, so it equals any other with the same numbers."""

    def __init__(self, fixed: Wavelet | Parametrisation) -> None:
        self.fixed = fixed

    @property
    def start(self) -> Wavelet:
        return self.fixed if isinstance(self.fixed, Wavelet) else self.fixed.start

    @functools.cached_property
    def digest(self) -> bytes:
        """It leaves out what a pickle derives anew on loading, which another machine may round otherwise."""
        fixed = to_host(self.fixed)
        w, directions = (fixed, None) if isinstance(fixed, Wavelet) else (fixed.start, fixed.directions)
        levels = [dataclasses.replace(level, gram=None) for level in stored_levels(w.per_level)]  # type: ignore[arg-type]
        defining = dataclasses.replace(
            w, per_level=tuple(levels), transform=dataclasses.replace(w.transform, stencils=())
        )
        leaves, structure = jax.tree.flatten((defining, directions))
        found = hashlib.sha256(f"{structure} {self.start.dtype} {w.transform.multiplied}".encode())
        for leaf in leaves:
            found.update(np.ascontiguousarray(leaf).data)
        return found.digest()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, FixedDesign) and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self.start.transform.layout)

    def __repr__(self) -> str:
        return repr(self.start)


@jax.tree_util.register_pytree_with_keys_class
class Layer:
    """A wavelet that is safe to put in a model: a pytree whose only leaves are the free parameters of the update.

    Whatever an optimiser does to them, `wavelet` inverts exactly and has its vanishing moments. They are those of
    `parametrize`, and start at zero, which stands for ``updates.project(w)``. That is `w` unless it lacks its moments,
    as with ``update="none"``. The rest of the design is static, so a compiled function holds it as constants, and
    compiles again for a layer on another grid.

    Args:
        w: A concrete wavelet.
        train: If false, or if the moments use up the update, the layer has no leaves and holds `w` as it is.

    Examples:
        >>> layer = jaxbsw.Layer(jaxbsw.design_for_samples(np.arange(64.0) ** 1.1, 2, levels=2))
        >>> w = jax.tree.map(lambda leaf: leaf + 0.3, layer).wavelet
        >>> y = np.sin(np.arange(64.0))
        >>> bool(np.allclose(jaxbsw.waverec(jaxbsw.wavedec(y, w), w), y, atol=1e-5))
        True
    """

    _parameters: Any
    _design: FixedDesign

    def __init__(self, w: Wavelet, train: bool = True) -> None:
        check_wavelet(w, "Layer")
        choice(bool(train) if isinstance(train, np.bool_) else train, "train", (True, False))
        if is_traced(w):
            raise ValueError(
                "Layer needs a concrete wavelet, since it keeps the design out of its leaves. Close over the wavelet "
                "instead of passing it to a traced function, or use jaxbsw.parametrize for traced knots."
            )
        check_unchanged(w, "Layer")
        parameters, fixed = parameters_of(w) if train and w.bandwidth > w.moments else (None, w)
        self._parameters, self._design = parameters, FixedDesign(fixed)

    @property
    def wavelet(self) -> Wavelet:
        """The wavelet that the parameters stand for. Each read builds it anew, so read it once for a pass."""
        fixed = self._design.fixed
        if isinstance(fixed, Wavelet):
            return fixed
        # A library may have put each leaf in a box of its own, as Flax does.
        leaves, (directions, structure) = jax.tree.leaves(self._parameters), jax.tree.flatten(fixed.directions)
        found, expected = list(map(jnp.shape, leaves)), [(*moves.shape[:-2], moves.shape[-1]) for moves in directions]
        if found != expected:
            raise ValueError(
                f"The leaves of this layer have the shapes {found}, not {expected}. Read a batch of layers under "
                "jax.vmap, and restore a checkpoint into a layer that was made from the same wavelet."
            )
        if is_traced(leaves):
            fixed = jax.lax.optimization_barrier(fixed)  # or XLA would work on the constants while it compiles
        return fixed(jax.tree.unflatten(structure, leaves))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], FixedDesign]:
        return [(jax.tree_util.GetAttrKey("_parameters"), self._parameters)], self._design

    @classmethod
    def tree_unflatten(cls, design: FixedDesign, children: Any) -> "Layer":
        layer = object.__new__(cls)
        (layer._parameters,), layer._design = children, design
        return layer

    def __repr__(self) -> str:
        return f"Layer({self._design}, train={not isinstance(self._design.fixed, Wavelet)})"
