import pytest

import halo

LINE = {"frequency": "3 GHz", "array": {"layout": "linear", "elements": 6, "spacing": "50 mm"}}


@pytest.mark.parametrize(
    ("key", "value"), [("search.population", 10**9), ("array.spacing", "50 m")]
)
def test_what_would_exhaust_memory_is_refused_by_its_key(key, value):
    with pytest.raises(halo.InputError, match=f"{key}: .*the limit"):
        halo.optimize(halo.load(LINE).with_values({key: value}), method="ga")
