"""The Kalman filter and smoother in chunks, whatever the device. They take and return what `kalman`'s do."""

from .._support.device import scanning
from .kalman import kalman_filter, kalman_smoother

parallel_filter = scanning("parallel")(kalman_filter)
parallel_smoother = scanning("parallel")(kalman_smoother)
