import pytest
from selection import small

import latentneuro as ln


@pytest.fixture(scope="session")
def reference():
    """The small sweep, run in this process with nothing saved."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    return small.sweep()


@pytest.fixture
def fitted(monkeypatch):
    """The problems of each call that EM gets."""
    calls, run_many = [], ln.EM.run_many

    def counted(self, problems, *rest):
        calls.append(problems)
        return run_many(self, problems, *rest)

    monkeypatch.setattr(ln.EM, "run_many", counted)
    return calls
