"""What is read from paths of discrete states: occupancy, dwell times, timing against behaviour, and matching."""

from .matching import accuracy, match_fits, match_paths, relabel
from .paths import majority_filter
from .surrogates import SurrogateTest, surrogate_test
from .tables import dwell_times, occupancy, reaction_time_correlation, timing, visits

__all__ = [
    "SurrogateTest",
    "accuracy",
    "dwell_times",
    "majority_filter",
    "match_fits",
    "match_paths",
    "occupancy",
    "reaction_time_correlation",
    "relabel",
    "surrogate_test",
    "timing",
    "visits",
]
