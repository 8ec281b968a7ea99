"""Numbers as people type them."""

import pytest

from gateway.config import values
from gateway.config.layers import ConfigError, Layer, validate
from gateway.config.schema import Quota


@pytest.mark.parametrize(
    ("key", "value", "ways"),
    [
        ("rate", "1.000/min", '"1000/min" or "1/min"'),
        ("rate", "12.345/h", '"12345/h" or "12.3450/h"'),
        ("budgets", ["2.500 requests/day"], '"2500 requests/day" or "2.5 requests/day"'),
        ("budgets", ["100.000 eur/month"], '"100000 eur/month" or "100 eur/month"'),
        ("in_flight", "1.000", '"1000" or "1"'),
    ],
)
def test_count_that_may_be_a_thousand_times_as_much_is_refused_with_both_ways_to_write_it(key, value, ways):
    with pytest.raises(ConfigError, match=f"is ambiguous; write {ways}"):
        validate({key: value}, Quota, [Layer("", (), {})])


def test_plain_fractions_and_no_break_spaces_are_read():
    assert [values.rate(text).count for text in ("0.125/s", "1.5/s", "1000.000/s", "2\u00a0/\u00a0s")] == [
        0.125,
        1.5,
        1000,
        2,
    ]
    assert (values.size("1.5\u00a0MB"), values.size("1.250 MB"), values.duration("5\u202fs")) == (
        1_500_000,
        1_250_000,
        5,
    )
