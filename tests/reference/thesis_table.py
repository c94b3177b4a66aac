"""The mixtures of Saxena (2016), Table 5.1: weight, mean, and the covariance's scale and entries xx, xy, yy."""

import numpy as np

TABLE = {
    "baseline": [
        (0.3583, (0.0098, -0.0279), 1e-4, (0.0452, 0.0088, 0.9441)),
        (0.4618, (0.0083, -0.0373), 1e-5, (0.2155, -0.1302, 0.1849)),
        (0.1798, (-0.0099, -0.0203), 1e-3, (0.2592, -0.1635, 0.1059)),
    ],
    "silent": [
        (0.1736, (-0.0485, 0.0040), 1e-6, (0.7738, 0.0957, 0.3012)),
        (0.1300, (-0.0533, 0.0057), 1e-6, (0.1082, -0.0190, 0.0077)),
        (0.6964, (-0.0513, 0.0050), 1e-6, (0.8978, -0.2270, 0.1612)),
    ],
    "latent": [
        (0.4678, (0.0169, 0.0086), 1e-3, (0.0040, 0.0218, 0.8044)),
        (0.2630, (-0.0229, 0.0007), 1e-3, (0.5476, -0.0844, 0.1657)),
        (0.2692, (0.0200, -0.0184), 1e-4, (0.0016, 0.0007, 0.2030)),
    ],
    "chronic": [
        (0.2760, (0.0191, -0.0187), 1e-4, (0.0229, -0.0351, 0.3870)),
        (0.1973, (0.0193, 0.0518), 1e-5, (0.0068, 0.0297, 0.3016)),
        (0.5267, (0.0153, 0.0247), 1e-3, (0.0083, 0.0296, 0.2128)),
    ],
}
LABELS = np.repeat(list(TABLE), 25)


def rats(count, rng):
    """`(count, 100, 2)`: 25 samples from each stage in turn."""
    stages = []
    for components in TABLE.values():
        weights = np.array([component[0] for component in components])
        draws = [
            rng.multivariate_normal(mean, scale * np.array([[xx, xy], [xy, yy]]), (count, 25))
            for _, mean, scale, (xx, xy, yy) in components
        ]
        stages.append(np.choose(rng.choice(3, (count, 25, 1), p=weights / weights.sum()), draws))
    return np.concatenate(stages, axis=1)
