import pytest

from mcx.inputs.clock import Clock


@pytest.mark.parametrize(
    ("stamps", "elapsed"),
    [
        ([0, 0.5, 0.4, 40], 40),
        ([0, 86_400, 1], 1),
        ([0, 86_400, 86_400.1, 1, 2], 2),
        ([0, -1e9, 2], 2),
        ([0, 3600, 1, 3601, 2], 2),
        ([0, 10, *[-50] * 10, 10], 70),
    ],
    ids=["jitter", "misdated", "two misdated", "dated 1970", "two clocks in turn", "set back"],
)
def test_steady_time(stamps, elapsed):
    clock = Clock()
    for frame, stamp in enumerate(stamps, 1):
        clock.advance(frame, 1e9 + stamp)
    assert clock.now == 1e9 + elapsed
