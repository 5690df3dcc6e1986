from contextlib import ExitStack, closing

import pytest

from tests.live.phone import Phone


@pytest.fixture
def phones():
    """Makes `Phone`s, and closes them after the test."""
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(closing(Phone(*args, **options)))
