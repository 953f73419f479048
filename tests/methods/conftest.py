import warnings

import pytest


@pytest.fixture(autouse=True)
def _coarse_meshes_and_arbitrary_flows():
    """The methods are tested against the discrete equation, whatever that is worth as a model."""
    warnings.filterwarnings("ignore", "u falls to|The velocity (enters|has a divergence)")
