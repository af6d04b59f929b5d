"""Check an installed wheel, in an environment with neither Torch nor JAX."""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import ot_beta

package = Path(ot_beta.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert (package / "py.typed").exists()
assert not find_spec("torch") and not find_spec("jax")
plan = ot_beta.beta_ot([], [], [[0, 1, 1000], [1, 0, 1000]])
np.testing.assert_allclose(plan, [[0.5, 0, 0], [0, 0.5, 0]], atol=1e-3)
assert "ot" not in sys.modules
