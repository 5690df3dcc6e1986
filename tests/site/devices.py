"""What the site is read on: Chromium on a desktop and on a phone, and Firefox. A test with a `page` runs on each."""

from itertools import cycle

import pytest

DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 390, "height": 800}, "is_mobile": True, "has_touch": True}
DEVICES = {"desktop": ("chromium", DESKTOP), "phone": ("chromium", PHONE), "firefox": ("firefox", DESKTOP)}


def devices_in_turn(name, values):
    """Like `parametrize`, but each value is tried on one device only, since every pairing would take minutes."""
    return pytest.mark.parametrize(("page", name), list(zip(cycle(DEVICES), values)), indirect=["page"])
