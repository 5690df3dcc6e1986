from contextlib import ExitStack, closing

import pytest

from tests.live.phone import Phone


@pytest.fixture
def phones():
    """Makes `Phone`s, and closes them after the test."""
    with ExitStack() as stack:

        def phone(*args, **options):
            return stack.enter_context(closing(Phone(*args, **options)))

        phone.accepted = lambda listener: stack.enter_context(closing(Phone.accepted(listener)))
        yield phone
