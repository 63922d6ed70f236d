import os

import jax
import numpy as np
import pytest

# The sharding tests need several devices, and JAX fixes their number when it starts.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
# For a machine with a GPU: several processes share it, and the tests' own dense products need all their digits.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_default_matmul_precision", "highest")
# The workers, which inherit this, fill the cores. Further threads of BLAS would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# JAX 0.10 also has an older code generator, which compiles in a third of the time. With this flag, XLA reads its flags
# again for each program.
_HAS_TWO_EMITTERS = jax.__version_info__[:2] == (0, 10)
if _HAS_TWO_EMITTERS:
    _XLA_FLAGS = os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true"

# The modules of the test extra. A machine with a GPU may lack them, so its tests import them where they use them.
_OPTIONAL = {"astropy", "beartype", "cftime", "dask", "equinox", "flax", "matplotlib", "orbax", "pandas", "PIL", "pint"}
_OPTIONAL |= {"polars", "pyarrow", "pywt", "statsmodels", "tensorly", "xarray"}


def _skip_if_optional(error):
    """CI sets the variable, so that a missing package cannot pass as skipped tests."""
    missing = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0]
    if missing in _OPTIONAL and os.environ.get("JAXBSW_TEST_PACKAGES") != "all":
        pytest.skip(f"{missing} is not installed", allow_module_level=True)


class _Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            _skip_if_optional(error.__cause__)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ModuleNotFoundError as error:
        _skip_if_optional(error)
        raise


@pytest.fixture(params=[np.float32, np.float64], ids=["x64_off", "x64_on"])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def tolerance(dtype):
    return 1e-4 if dtype == np.float32 else 1e-10


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def on_cpu():
    """For tests of the kernel, and for those that need several devices, on a machine whose default is a GPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def _compile_quickly(quickly):
    quickly = quickly and os.environ.get("JAXBSW_TEST_COMPILER") != "optimised"
    jax.config.update("jax_disable_most_optimizations", quickly)
    if _HAS_TWO_EMITTERS:
        os.environ["XLA_FLAGS"] = f"{_XLA_FLAGS} --xla_cpu_use_fusion_emitters={str(not quickly).lower()}"


@pytest.fixture
def quick_compiles():
    """For tests whose time goes into compiling large programs that then run on tiny arrays."""
    _compile_quickly(True)
    yield
    _compile_quickly(False)


@pytest.fixture
def full_compiles(quick_compiles):
    """For a test that needs the compiler that users have, in a module that does not."""
    _compile_quickly(False)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust the memory maps that Linux allows one process."""
    yield
    jax.clear_caches()
