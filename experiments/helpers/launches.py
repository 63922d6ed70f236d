"""Compile for an NVIDIA GPU that need not be there, and count what the optimised program would launch and move."""

import dataclasses
import functools
import math
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

# The SXM models with 80 GB, as XLA describes them. Its choices of fusions and tiles depend on these.
_COMMON = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
GPUS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 }",
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "memory_bandwidth": 2_039_040_000_000,
        "device_memory_size": 85_100_068_864,
        "l2_cache_size": 40 * 2**20,
        "shared_memory_per_core": 164 * 2**10,
        "shared_memory_per_block_optin": 163 * 2**10,
    },
    "H100": {
        "cuda_compute_capability": "{ major: 9 }",
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "memory_bandwidth": 3_352_320_000_000,
        "device_memory_size": 84_978_434_048,
        "l2_cache_size": 50 * 2**20,
        "shared_memory_per_core": 228 * 2**10,
        "shared_memory_per_block_optin": 227 * 2**10,
    },
}
# The kernels are settled before LLVM and ptxas see them, so those need not work hard.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}

# Instructions that only name, order or wait for arrays.
_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_BOOKKEEPING |= {"opt-barrier", "after-all", "add-dependency", "async-done", "copy-done", "fusion-done"}
_EXCERPTS = {"slice", "dynamic-slice", "gather"}

_HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
_INSTRUCTION = re.compile(
    r" +(?P<root>ROOT )?%(?P<name>\S+) = (?P<type>\(.*?\)|\S+) "
    r"(?P<opcode>[a-z\-]+)\((?P<operands>.*?)\)(?P<settings>.*)"
)
_NAME = re.compile(r"%([\w.\-]+)")
_ARRAY = re.compile(r"\b[a-z]+(\d*)\[([\d,]*)\]")


class Counts(NamedTuple):
    """In bytes: the `traffic` of all launches, the `least` that the arguments and results need, and the `scratch`."""

    launches: int
    traffic: int
    least: int
    scratch: int


@dataclasses.dataclass(eq=False)
class Instruction:
    opcode: str
    size: int
    operands: list["Instruction"]
    settings: str
    readers: list["Instruction"] = dataclasses.field(default_factory=list)
    is_root: bool = False


class Program:
    """The text of an optimised HLO module."""

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := _HEADER.fullmatch(line):
                current = self.computations[header["name"]] = {}
                if header["entry"]:
                    self.entry = header["name"]
            elif found := _INSTRUCTION.fullmatch(line):
                current[found["name"]] = _instruction(found, current)

    def launched(self, name=None, repeats=1):
        """Each instruction that starts a kernel, with how often it does.

        A loop of unknown length counts once, and a conditional as its branch with the most launches.
        """
        found = []
        for instruction in self.computations[name or self.entry].values():
            if instruction.opcode == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.settings)
                found += self.launched(_setting(instruction, "body"), repeats * (int(trips[1]) if trips else 1))
                found += [] if trips else self.launched(_setting(instruction, "condition"), repeats)
            elif instruction.opcode in ("call", "conditional", "async-start"):
                callees = filter(self.computations.__contains__, _NAME.findall(instruction.settings))
                found += max((self.launched(callee, repeats) for callee in callees), key=_launches)
            elif instruction.opcode not in _BOOKKEEPING:
                found.append((instruction, repeats))
        return found

    def moved(self, instruction):
        """The bytes of one launch, if it reads each entry of its operands at most once."""
        if not instruction.opcode.startswith("fusion"):
            return instruction.size + sum(operand.size for operand in set(instruction.operands))
        inside = self.computations[_setting(instruction, "calls")].values()
        reads = sum(_read(part) for part in inside if part.opcode == "parameter")
        return reads + sum(_written(part) for part in inside if part.is_root)


def _instruction(found, earlier):
    operands = [earlier[name] for name in _NAME.findall(found["operands"]) if name in earlier]
    new = Instruction(found["opcode"], _bytes(found["type"]), operands, found["settings"], is_root=bool(found["root"]))
    for operand in set(operands):
        operand.readers.append(new)
    return new


def _bytes(spelled):
    """Of a type such as ``(f32[3,4]{1,0}, pred[])``."""
    total = 0
    for bits, shape in _ARRAY.findall(spelled):
        total += math.ceil(int(bits or 8) / 8) * math.prod(map(int, re.findall(r"\d+", shape)))
    return total


def _setting(instruction, key):
    return re.search(rf"\b{key}=%([\w.\-]+)", instruction.settings)[1]


def _launches(launched):
    return sum(repeats for _, repeats in launched)


def _read(array):
    """Slices read a part of an array, and an update in place reads none of it."""
    total = 0
    for reader in array.readers:
        is_source = reader.operands[0] is array
        if reader.opcode == "bitcast" and not reader.is_root:
            total += _read(reader)
        elif is_source and reader.opcode in _EXCERPTS:
            total += reader.size
        elif not (is_source and reader.opcode == "dynamic-update-slice"):
            total += array.size
    return min(total, array.size)


def _written(result):
    if result.opcode == "dynamic-update-slice":
        return result.operands[1].size
    return sum(map(_written, result.operands)) if result.opcode in ("tuple", "bitcast") else result.size


@functools.cache
def _placement(gpu):
    fields = " ".join(f"{name}: {value}" for name, value in (_COMMON | GPUS[gpu]).items())
    config = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    (device,) = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config).devices
    return jax.NamedSharding(jax.sharding.Mesh([device], ["device"]), jax.P())


def compile_for(gpu, function, *arguments):
    """Only the shapes and the dtypes of the `arguments` matter."""
    placed = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=_placement(gpu)), arguments)
    return jax.jit(function).lower(*placed).compile(_UNOPTIMISED)


def count(compiled):
    program, memory = Program(compiled.as_text()), compiled.memory_analysis()
    launched, least = program.launched(), memory.argument_size_in_bytes + memory.output_size_in_bytes
    traffic = sum(program.moved(instruction) * repeats for instruction, repeats in launched)
    return Counts(_launches(launched), traffic, least, memory.temp_size_in_bytes)
