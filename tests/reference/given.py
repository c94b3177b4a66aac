"""A plain forward-backward pass to check fits against."""

import numpy as np
from scipy.special import logsumexp


def forward_backward(initial, tables, log_evidence):
    """log p(x), and filtered and smoothed probabilities. `tables[t]` leads into sample t; one table serves all."""
    with np.errstate(divide="ignore"):
        tables = np.broadcast_to(np.log(tables), (len(log_evidence), len(initial), len(initial)))
        forward, backward = [np.log(initial) + log_evidence[0]], [np.zeros(len(initial))]
    for table, evidence in zip(tables[1:], log_evidence[1:], strict=True):
        forward.append(logsumexp(forward[-1][:, None] + table, 0) + evidence)
    for table, evidence in zip(tables[:0:-1], log_evidence[:0:-1], strict=True):
        backward.insert(0, logsumexp(table + evidence + backward[0], 1))
    total, forward = logsumexp(forward[-1]), np.array(forward)
    return total, np.exp(forward - logsumexp(forward, 1, keepdims=True)), np.exp(forward + backward - total)


def assert_climbs(fit):
    assert not [note for note in fit.warnings if "EM stopped" in note]
    assert (np.diff(fit.history) >= -1e-9 * np.abs(fit.history[1:])).all()
