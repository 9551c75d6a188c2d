"""Which devices run a program, what kind they are, and how arrays are spread over them.

Every branch on the back end asks `device_kind`, so `FRACJAX_DEVICE_KIND` makes a CPU run the
programs that an accelerator would get.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Literal, TypeVar, cast, get_args

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array, Shaped

from fracjax._core.errors import unknown

DeviceKind = Literal["cpu", "gpu", "tpu"]
Axis = Literal["paths", "rows"]
Tree = TypeVar("Tree")

KIND_VARIABLE = "FRACJAX_DEVICE_KIND"

_process_with_devices: int | None = None
"""The id of the process in which this package first asked for a device."""


def check_not_forked() -> None:
    """Refuse to compute in a forked process, which would wait for its parent's threads for ever."""
    if _process_with_devices not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked after JAX had started its threads, so it would hang. Start "
            "workers with multiprocessing.get_context('spawn'), or fit many data sets at once with "
            "fit_batch."
        )


def devices() -> list[jax.Device]:
    """The devices to run on: the one that `jax.default_device` names, or else all, on all hosts."""
    global _process_with_devices
    check_not_forked()
    _process_with_devices = os.getpid()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.devices(chosen)
    return [chosen]


def device_count() -> int:
    """The number of devices over which `over_devices` spreads the work."""
    return len(devices())


def platform() -> str:
    """JAX's name for the hardware that really runs the programs."""
    return devices()[0].platform


def device_kind() -> DeviceKind:
    """The kind of device for which programs are built. An unknown accelerator counts as a GPU."""
    if forced := os.environ.get(KIND_VARIABLE):
        if forced.lower() not in get_args(DeviceKind):
            raise unknown(KIND_VARIABLE, forced, get_args(DeviceKind))
        return cast(DeviceKind, forced.lower())
    name = platform()
    return cast(DeviceKind, name) if name in ("cpu", "tpu") else "gpu"


def on_one_cpu() -> bool:
    """Whether programs are built for a single CPU device, where loops beat batched operations."""
    return device_kind() == "cpu" and jax.sharding.get_abstract_mesh().empty


def has_float64() -> bool:
    """Whether the hardware at hand computes in float64."""
    name = platform()
    return name in ("cpu", "gpu") or (name != "tpu" and _adds_in_float64(devices()[0]))


@cache
def _adds_in_float64(device: jax.Device) -> bool:
    """A back end without float64 either refuses this sum or rounds it to 1."""
    try:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return float(jax.device_put(np.float64(1), device) + 2.0**-40) > 1
    except jax.errors.JaxRuntimeError:
        return False


def on_cpu() -> AbstractContextManager[object]:
    """A block that runs on this host's CPU, unless `JAX_PLATFORMS` has left the CPU out."""
    allowed = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platform() == "cpu" or (allowed and "cpu" not in allowed.split(",")):
        return nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def prefer_cpu() -> AbstractContextManager[object]:
    """A block for one long chain of tiny steps, which a CPU runs faster than an accelerator.

    It runs on the CPU unless the user has chosen a device, a mesh or a kind of device.
    """
    chosen = (
        jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        or not jax.sharding.get_abstract_mesh().empty
        or os.environ.get(KIND_VARIABLE)
    )
    return nullcontext() if chosen else on_cpu()


def over_devices(name: Axis) -> AbstractContextManager[object]:
    """A block in which `spread(..., name)` shards over all of `devices()`."""
    if device_count() == 1:
        return nullcontext()
    mesh = jax.make_mesh((device_count(),), (name,), (AxisType.Auto,), devices=devices())
    return jax.set_mesh(mesh)


def spread(array: Shaped[Array, "..."], axis: int, name: Axis = "paths") -> Shaped[Array, "..."]:
    """Shard one axis of a traced array. Outside `over_devices(name)` this does nothing."""
    if name not in jax.sharding.get_abstract_mesh().auto_axes:
        return array
    spec = PartitionSpec(*[name if i == axis % array.ndim else None for i in range(array.ndim)])
    return jax.lax.with_sharding_constraint(array, spec)


def gather(tree: Tree) -> Tree:
    """Replicate traced results on every device, so that each host can read them."""
    if not jax.sharding.get_abstract_mesh().auto_axes:
        return tree
    return jax.tree.map(lambda leaf: jax.lax.with_sharding_constraint(leaf, PartitionSpec()), tree)
