"""Work on batches that are sharded over explicit mesh axes, or under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

WHOLE_SERIES = "The axis of the signal is sharded. Shard the batch axes only, and keep each series whole."


def varying(tree: T, others: Any = ()) -> T:
    """Under `shard_map`, let each leaf of `tree` vary over every device that any of them, or of `others`, does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    nothing = sum(jnp.zeros_like(leaf, int, shape=()) for leaf in jax.tree.leaves((tree, others)))
    return jax.tree.map(lambda leaf: jnp.where(nothing == 0, leaf, leaf), tree)


def shard_by_shard(function: Callable[..., Any], shared: Any, batched: Any, axes: int) -> Any:
    """``function(shared, batched)``, where the first `axes` axes of `batched` and of the results are a batch.

    If that batch is sharded on explicit mesh axes, each device works on its own part. Sorts, gathers and reshapes
    then need no sharding rules, and nothing is communicated.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(batched)]
    split = [sharding for sharding in shardings if any(sharding.spec)]
    if not split:
        return function(shared, batched)
    if any(any(tuple(sharding.spec)[axes:]) for sharding in split):
        raise ValueError(WHOLE_SERIES)
    mesh, spec = split[0].mesh, jax.P(*tuple(split[0].spec)[:axes])
    batched = jax.tree.map(lambda leaf: jax.reshard(jnp.asarray(leaf), jax.NamedSharding(mesh, spec)), batched)
    return jax.shard_map(function, mesh=mesh, in_specs=(jax.P(), spec), out_specs=spec, check_vma=False)(
        shared, batched
    )
