"""The kernels can be lowered for a GPU."""

import pytest
from test_joint_distribution import CASES, prepared_case

from jaxsel.mcmc.driver import run
from jaxsel.numerics.draws import make_key

from systems import assert_lowers_for_cuda


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_kernels_lower_for_cuda_without_host_callbacks(case, x64):
    name, kernel = CASES[case]

    def sample(key, data, prior):
        return run(kernel, key, data, prior, draws=10, warmup=10, chains=2).draws

    assert_lowers_for_cuda(lambda *rest: sample(make_key(0), *rest), *prepared_case(name, kernel))
