import pytest
from hypothesis import given
from hypothesis import strategies as st

from halo.project.ranges import expand_range


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-60:60:60", [-60, 0, 60]),
        (" −1 : 1 ", [-1, 0, 1]),
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("10:0:4", [10, 6, 2]),
        ("0.5:0.6:0.05 lambda", ["0.50 lambda", "0.55 lambda", "0.60 lambda"]),
        ("9:10GHz", ["9 GHz", "10 GHz"]),
        ("1e1:2e1:1e1", [10.0, 20.0]),
        ("C:/data/a.csv", None),
        ("0:5:1:2", None),
        ("0,5:1,5", None),
    ],
)
def test_ranges(text, values):
    assert repr(expand_range(text)) == repr(values)


@given(st.integers(-999, 999), st.integers(0, 200), st.integers(1, 99))
def test_the_last_point_is_never_lost_to_rounding(first, steps, step):
    last = (first + steps * step) / 100
    values = expand_range(f"{first / 100}:{last}:{step / 100}")
    assert (len(values), values[-1]) == (steps + 1, last)


@pytest.mark.parametrize(("text", "message"), [("0:1:0", "zero"), ("0:1e99:1e-99", "coarser")])
def test_impossible_ranges(text, message):
    with pytest.raises(ValueError, match=message):
        expand_range(text)
