import os
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from ot_beta._backend import dispatch, kernels, sizes
from ot_beta._solvers import multiscale

# Only tests/backend runs without the development extras, for the sake of `pytest --device cuda`.
if find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=60
    )
    settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--device", choices=("cpu", "cuda"), help="run only tests/backend, on this device"
    )
    parser.addoption("--numba", action="store_true", help="use Numba's kernel in every test")


def pytest_ignore_collect(collection_path, config):
    wanted = config.rootpath / "tests" / "backend"
    related = collection_path.is_relative_to(wanted) or wanted.is_relative_to(collection_path)
    return True if config.getoption("device") and not related else None


def pytest_configure(config):
    if config.getoption("device") and config.args_source == config.ArgsSource.TESTPATHS:
        config.args = ["tests/backend"]
    # The workers inherit this. With a thread pool each, they would fight over the cores.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    if config.getoption("device") != "cuda":
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, when it is imported.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Torch shares the device.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Deterministic products need it.
    if find_spec("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        # Compiling is the suite's largest cost, and XLA's older code generator does it sooner.
        # XLA aborts on a flag that it does not know, so only a release known to have it gets it.
        if jax.__version_info__[:2] == (0, 10):
            flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
            os.environ.setdefault("XLA_FLAGS", flags)


def converter(name, device="cpu"):
    """A function that turns a NumPy array into one of the library `name`."""
    library = pytest.importorskip({"strict": "array_api_strict"}.get(name, name))
    if name == "torch":
        if device == "cuda" and not library.cuda.is_available():
            pytest.skip("Torch has no CUDA device")
        return lambda x: library.tensor(np.asarray(x), device=device)
    if name == "jax":
        try:
            where = library.devices(device)[0]
        except RuntimeError:
            pytest.skip("JAX has no CUDA device")
        return lambda x: library.device_put(np.asarray(x), where)
    if name == "strict":  # Its second device refuses arrays made on the first, as a GPU would.
        return lambda x: library.asarray(x, device=library.Device("device1"))
    return np.asarray


@pytest.fixture(autouse=True)
def _without_numba(request, monkeypatch):
    """Compiling its kernel for every test's types would take minutes."""
    if "dense_pass" not in request.fixturenames and not request.config.getoption("numba"):
        monkeypatch.setattr(kernels, "numba_tools", lambda: None)


@pytest.fixture(autouse=True)
def _without_the_interpreter(request, monkeypatch):
    """Triton's interpreter is slow, so only the tests of its kernels get it."""
    if "fused" not in request.fixturenames and request.config.getoption("device") != "cuda":
        monkeypatch.setattr(kernels, "triton_tools", lambda device: None)


@pytest.fixture(params=["array API", "Numba"])
def dense_pass(request, monkeypatch):
    if request.param == "Numba":
        pytest.importorskip("numba")
    else:
        monkeypatch.setattr(kernels, "numba_tools", lambda: None)
    assert kernels.has_kernel(np.empty(0)) == (request.param == "Numba")


@pytest.fixture(params=["numpy", "torch", "jax"])
def backend(request):
    return converter(request.param)


@pytest.fixture(params=["numpy", "torch", "jax", "strict"])
def any_backend(request):
    return converter(request.param)


@pytest.fixture
def on_accelerator(request, monkeypatch):
    """`converter` for the device of `--device`. Arrays on a CPU take the accelerator's path too."""
    device = request.config.getoption("device") or "cpu"
    monkeypatch.setattr(dispatch, "EMULATE_ACCELERATOR", device == "cpu")
    return lambda name: converter(name, device)


@pytest.fixture(params=["lent to NumPy", "on the accelerator"])
def tensor(request):
    """A function that makes Torch tensors, once for each path that they can take."""
    if request.param == "lent to NumPy":
        return converter("torch")
    return request.getfixturevalue("on_accelerator")("torch")


@pytest.fixture
def resize(monkeypatch):
    """A function that changes the table of sizes for every kind of device."""

    def change(**changes):
        for kind in ("NUMPY", "TORCH_CPU", "JAX_CPU", "ACCELERATOR"):
            monkeypatch.setattr(sizes, kind, replace(getattr(sizes, kind), **changes))

    return change


@pytest.fixture
def small_tiles(resize):
    """Makes problems of 200 points a side span several tiles, and be screened, on every backend."""
    resize(tile=2**14, small_problem=2**15)


@pytest.fixture
def early_subsamples(monkeypatch):
    """Problems of a few hundred points start as large ones do."""
    monkeypatch.setattr("ot_beta._solvers.coupling.FEWEST_SUBSAMPLED", 0)


@pytest.fixture
def levels(monkeypatch, early_subsamples):
    """The number of rows at each level that the regularized solver takes, coarsest first."""
    sizes, solve = [], multiscale.converge_or_rescue

    def noting(geom, *arguments):
        sizes.append(geom.shape[1])
        return solve(geom, *arguments)

    monkeypatch.setattr(multiscale, "converge_or_rescue", noting)
    return sizes
