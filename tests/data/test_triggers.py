import numpy as np
import pytest

import latentneuro as ln
from latentneuro.data.triggers import trigger_events


@pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
@pytest.mark.parametrize(
    ("levels", "lengths", "expected"),
    [
        ([0, 4, 0, 4, 0], [5, 1, 5, 1, 5], [(5, "4"), (11, "4")]),
        ([0, 1, 2, 1, 2], [5] * 5, [(5, "1"), (10, "2"), (15, "1"), (20, "2")]),
        ([0, 2, 66, 2, 66, 2, 0], [5] * 7, [(5, "2"), (10, "66"), (20, "66")]),
        ([0, 8, 12, 4, 0], [5, 1, 9, 1, 5], [(6, "12")]),
        ([0, 1, 2, 0], [5, 1, 1, 5], [(5, "1"), (6, "2")]),
        ([255, 7, 255, 9, 255], [20, 2, 20, 2, 20], [(20, "7"), (42, "9")]),
        ([64, 65, 64, 67, 64], [5] * 5, [(5, "65"), (15, "67")]),
        ([0, 3.3, 0], [5] * 3, [(5, "3.3")]),
    ],
)
def test_only_a_new_code_is_an_event(levels, lengths, expected):
    events = trigger_events(np.repeat(levels, lengths).astype(float), 1.0, "STI")
    assert [(event.onset, event.label) for event in events] == expected


@pytest.mark.parametrize(
    "line",
    [np.random.default_rng(0).normal(size=2000), np.rint(40 * np.sin(np.arange(9000) / 400)), np.arange(999) % 256],
)
def test_an_analogue_line_gives_no_events(line):
    with pytest.warns(ln.FitWarning, match="analogue"):
        assert trigger_events(line, 100.0, "STI") == []
