from reference.emissions import gaussian, overdispersed, regression

import latentneuro as ln
from catalogue import Case

CASES = [
    Case("custom", ln.HMM(2, gaussian), "means", ln.HMM(1, gaussian), ln.HMM(12, gaussian), variant=True, slow=True),
    Case("custom-counts", ln.HMM(2, overdispersed, dwell=2), "dispersion", variant=True, slow=True),
    Case(
        "custom-lags",
        ln.HMM(2, regression, n_lags=2, inputs=True),
        "weights",
        n_inputs=2,
        exact_gaps=False,
        left_out=False,
        variant=True,
        slow=True,
    ),
    Case("custom-mixture", ln.MixtureOfHMMs(ln.HMM(2, gaussian), 2), "means", variant=True, slow=True),
]
