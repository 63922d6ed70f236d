"""Transform one batch across two processes with jax.distributed, and compare with one process.

Everything runs on this machine's CPU. The coordinator is bound to loopback, since by default it would listen on
every interface. On a cluster, run `worker` on each host with the coordinator's real address.
"""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxbsw

PROCESSES = 2


def problem():
    """Every process designs the same wavelet. It could also `load` one."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.2, 1.8, 300))
    return jaxbsw.design_for_samples(x, levels=3), rng.normal(size=(8, len(x))).astype(np.float32)


def worker(address, rank, folder):
    jax.distributed.initialize(
        address,
        PROCESSES,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
    w, batch = problem()
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ["series"]), PartitionSpec("series"))
    data = jax.make_array_from_process_local_data(sharding, np.split(batch, PROCESSES)[rank], batch.shape)
    coeffs = jax.jit(lambda data: jaxbsw.wavedec(data, w), out_shardings=sharding)(data)
    np.save(Path(folder, f"{rank}.npy"), np.concatenate([part.addressable_data(0) for part in coeffs], axis=1))
    jax.distributed.shutdown()


def main():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    with tempfile.TemporaryDirectory() as folder:
        commands = [[sys.executable, __file__, address, str(rank), folder] for rank in range(PROCESSES)]
        workers = [subprocess.Popen(command, env=environment) for command in commands]
        try:
            if any(process.wait(timeout=180) for process in workers):
                raise RuntimeError("A worker failed; its output is above.")
        finally:
            for process in workers:
                process.kill()
                process.wait()
        shared = np.concatenate([np.load(Path(folder, f"{rank}.npy")) for rank in range(PROCESSES)])
    w, batch = problem()
    with jaxbsw.kernel.disabled():  # a sharded batch runs on pure JAX, and so rounds as this does
        alone = jax.jit(lambda data: jaxbsw.wavedec(data, w))(batch)
    difference = abs(shared - np.concatenate(alone, axis=1)).max()
    print(f"{PROCESSES} processes differ from one by at most {difference:.1e}")
    return difference


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        worker(sys.argv[1], int(sys.argv[2]), sys.argv[3])
