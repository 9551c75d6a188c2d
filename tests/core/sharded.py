"""Prints the results of a batch and of a Monte Carlo score, on however many devices there are.

Arguments: the CPU devices of this process, then for several processes a port and a rank.
"""

import json
import re
import sys
from functools import partial
from unittest import mock

import jax
import numpy as np
from jaxlib import _jax

import fracjax as fj
from fracjax._core.compile import Program
from fracjax._core.devices import over_devices, spread

COLLECTIVE = r" (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)[-a-z]*\("


def collectives(paths):
    """How many a batch's programs hold: at their top level, and within loops or calls."""
    real, texts = Program.__call__, []

    def noted(self, *arguments):
        texts.append(self.compiled(*arguments).as_text())
        return real(self, *arguments)

    with mock.patch.object(Program, "__call__", noted):
        fj.fit_batch(fj.models.fbm(), paths, dt=0.5)
    inner, outer = zip(*(text.split("\nENTRY") for text in texts), strict=True)
    return [len(re.findall(COLLECTIVE, "".join(parts))) for parts in (outer, inner)]


def estimates(paths):
    """H by `estimate`, with the paths spread over this process's devices by `shard_map`."""
    mesh, rows = jax.make_mesh((jax.device_count(),), ("rows",)), jax.P("rows")
    hursts = jax.vmap(lambda y: fj.estimate(fj.models.fbm(), y, dt=0.5).params["hurst"])
    with jax.enable_x64(True), jax.set_mesh(mesh):
        spread_out = jax.shard_map(hursts, in_specs=rows, out_specs=rows)
        return np.asarray(jax.jit(spread_out)(jax.device_put(paths, rows))).tolist()


def results():
    paths = np.cumsum(np.random.default_rng(0).standard_normal((5, 41)), axis=1)
    batch = fj.fit_batch(fj.models.fbm(), paths, dt=0.5)
    params = {"rate": 0.5, "mean": 0.0, "sigma": 1.0, "hurst": 0.6}
    score = fj.score(fj.models.ou(), params, paths[0, :9], dt=1.0, method="conditional")
    with over_devices("paths"):
        shards = len(jax.jit(lambda: spread(jax.numpy.ones(8), 0))().sharding.device_set)
    numbers = [*batch.params["hurst"], *batch.stderr["sigma"], score.value["rate"]]
    found = {"shards": shards, "numbers": numbers}
    if jax.local_device_count() == 4:
        found |= {"collectives": collectives(paths), "estimates": estimates(paths[:4])}
    return found


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if len(sys.argv) > 2:
        # Gloo would otherwise listen on whatever address the machine's name resolves to.
        gloo = _jax.make_gloo_tcp_collectives
        _jax.make_gloo_tcp_collectives = partial(gloo, hostname="127.0.0.1")
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[3]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    print(json.dumps(results()))
