import pytest

import latentneuro as ln


@pytest.mark.parametrize("name", ln.datasets.__all__)
def test_every_simulator_refuses_a_negative_seed(name):
    with pytest.raises(ln.InputError, match="seed"):
        getattr(ln.datasets, name)(seed=-1)
