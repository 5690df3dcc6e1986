"""What docs/architecture.md says of the source, beyond the imports that `make lint` checks."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE, PAGE = ROOT / "src/mcx", (ROOT / "docs/architecture.md").read_text()
#: The settings subscription's requests, events, commands, fields and feature. SUBSCRIBE and dialogs as such are SIP's.
SUBSCRIPTION = re.compile(
    r"\b(Subscribe|Resubscribe|SettingsNotification|Subscriber)\b|[.\"]subscribers\b|\"subscription\""
    r"|subscription(:| =) |subscribe-to-settings|unsubscribe|resubscribe"
    r"|settings-notification|subscription-expired|settings-altered"
)


def test_at_most_ten_files_outside_the_procedures_know_the_settings_subscription():
    outside = [path for path in PACKAGE.rglob("*.py") if not path.is_relative_to(PACKAGE / "procedures")]
    knowing = [path.name for path in outside if SUBSCRIPTION.search(path.read_text())]
    assert "records.py" in knowing and len(knowing) <= 10, knowing


def test_the_page_names_every_package_and_only_files_that_exist():
    assert [
        path.stem for path in PACKAGE.glob("[a-z]*") if path.stem != "py" and f"`{path.stem}`" not in PAGE
    ] == []
    assert [name for name in re.findall(r"`([\w/]+\.py)`", PAGE) if not any(PACKAGE.rglob(name))] == []
