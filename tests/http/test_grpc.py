from itertools import pairwise
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.http import grpc


@pytest.mark.parametrize(
    ("text", "seconds"), [(b"2H", 7200), (b"250m", 0.25), (b"", inf), (b"1s", inf), (b"9" * 9 + b"S", inf)]
)
def test_timeout_is_read_or_ignored(text, seconds):
    assert grpc.seconds_of(text) == seconds


def test_grpc_web_is_not_grpc():
    kinds = b"application/grpc", b"Application/gRPC+proto", b"application/grpc-web", b"application/grpcx"
    assert list(map(grpc.is_content_type, kinds)) == [True, True, False, False]


@given(st.lists(st.integers(0, 300), min_size=1), st.lists(st.integers(0, 1000)))
def test_largest_message_is_found_wherever_the_body_is_cut(sizes, places):
    body, messages = b"".join(b"\0" + size.to_bytes(4) + b"\xff" * size for size in sizes), grpc.MessageSizes()
    assert max(messages.largest_in(body[a:b]) for a, b in pairwise([0, *sorted(places), None])) == max(sizes)
