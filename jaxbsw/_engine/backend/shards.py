"""Work on batches that are sharded over explicit mesh axes, or under `shard_map`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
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


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Work on concrete arrays gives concrete ones, even inside a trace or a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    outside = jax.sharding.AbstractMesh((), ()) if mesh.manual_axes else mesh
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(outside):
        yield


def placed_with(tree: T, array: jax.Array) -> T:
    """A copy of `tree` on each device of the concrete `array`."""
    sharding = array.sharding
    if isinstance(sharding, jax.NamedSharding):
        return jax.device_put(tree, sharding.update(spec=jax.P()))
    return jax.device_put(tree, sharding if array.committed and sharding.num_devices == 1 else None)


def sharded_like(result: Any, array: jax.Array, axis: int) -> jax.Array:
    """On the devices of the concrete `array`, and split as that is along all axes but this one."""
    sharding = array.sharding
    if not isinstance(sharding, jax.NamedSharding):
        return placed_with(result, array)
    spec = (None if i == axis else names for i, names in enumerate(sharding.spec))
    return jax.device_put(result, sharding.update(spec=jax.P(*spec)))


def with_hidden_axes_auto(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function` be mapped by `vmap` over an explicit mesh axis.

    Within it, that axis is hidden, and many of JAX's own batching rules fail on it as soon as a mapped array meets one
    that is not. So if no argument shows a sharding, the compiler is left to work out those of the intermediate arrays.
    `function` must not run a user's code, which may rely on explicit axes.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> T:
        shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
        meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        if not mesh.explicit_axes or any(any(sharding.spec) for sharding in shardings):
            return function(*args, **options)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(functools.partial(function, **options), axes=mesh.explicit_axes)
            # JAX 0.10 cannot transpose the change of axes for an array from outside the mesh. This puts it on.
            on_mesh = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (1,))[0], args)
            return automatic(*on_mesh, out_sharding=jax.P())

    return wrapped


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
