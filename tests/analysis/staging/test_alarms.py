import numpy as np
import pytest

import latentneuro as ln
from latentneuro.analysis.staging import early_warning


def scored(high, labels, **rule):
    """One subject as two strings: '#' where the probability is high; 'c' in the stage and '?' where unlabelled."""
    stages = [None if mark == "?" else mark for mark in labels]
    return early_warning([[0.9 if mark == "#" else 0.1 for mark in high]], [stages], "c", **{"sustain": 1} | rule)


@pytest.mark.parametrize(
    ("high", "labels", "rule", "leads", "false_alarms"),
    [
        ("...#######", "......cccc", {}, [3], 0),
        ("...#######", "......cccc", {"sustain": 3}, [1], 0),
        ("........##", "......cccc", {}, [-2], 0),
        ("##........", "......cccc", {}, [np.nan], 1),
        (".##....###", "......cccc", {}, [-1], 1),
        (".##....###", "......cccc", {"horizon": 4}, [5], 0),
        ("#.#.##....", "..........", {"sustain": 2}, [], 1),
        ("####....##", "ccc......c", {}, [1], 0),
        (".#########", "..cc...ccc", {}, [1, 3], 0),
        ("##...#####", "??....c?cc", {}, [1], 0),
    ],
)
def test_leads_and_false_alarms(high, labels, rule, leads, false_alarms):
    result = scored(high, labels, **rule)
    np.testing.assert_array_equal(result.onsets["lead"], leads)
    assert result.subjects["false_alarms"].tolist() == [false_alarms]


def test_times_are_in_the_unit_of_the_interval():
    result = scored("##..######", "......cccc", interval=0.5)
    assert (result.lead_time, result.false_alarm_rate) == (1.0, 1 / 3)
    assert result.subjects["false_alarm_time"].tolist() == [1.0]
    assert "1 warned ahead" in repr(result)


def test_a_table_of_all_stages_is_refused():
    with pytest.raises(ln.InputError, match="own column"):
        early_warning([np.ones((4, 2))], [list("aabb")], "b")
