"""What the formats share: the result, the templates, and a request as text with placeholders."""

import base64
import re
from functools import cache
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape
from markupsafe import Markup
from msgspec.structs import replace

from mcx.lab.deployment import Lab
from mcx.messages.base import Notification
from mcx.stimuli.steps import Ask
from mcx.stimuli.variations import Form
from mcx.tester.suite.format import Suite
from mcx.tester.suite.requests import Values, write_ask
from mcx.wire.writing import Envelope

PLACEHOLDER = re.compile(r"\{\{(.*?)\}\}")

# A URI cannot hold braces, so this stands in while the request is written.
_ADDRESS = "tester-address.invalid"
_ENVELOPE = Envelope("", "", "", f"SIP/2.0/UDP {_ADDRESS}", "{{branch}}", "{{call-id}}", "1")
_LENGTH = re.compile(r"(?im)^(content-length|l): \d+\r\n")
#: No receiver has the key to these, so any octets do, and fixed ones keep the suite the same.
_CIPHER_VALUE = re.compile(r"(?<=CipherValue>)[^<]+(?=</)")


class Export(NamedTuple):
    #: Each file's text, by its path.
    files: dict[str, str]
    #: How many cases the format cannot hold, by reason.
    left_out: dict[str, int]
    #: For each alternative that the format cannot follow, how many cases it would end early.
    unfollowed: dict[str, int]


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mcx.tester.export"),
        autoescape=select_autoescape(["xml"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    # SIPp knows only XML's named entities, and reads a [ in a text as the start of a keyword.
    environment.filters["attribute"] = lambda text: Markup(escape(text, {'"': "&quot;"}))
    environment.filters["keywordless"] = lambda text: text.replace("[", "(").replace("]", ")")
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


def request_text(ask: Ask, suite: Suite, lab: Lab) -> str:
    """With a `{{placeholder}}` for all that is known only at run time. docs/exports.md lists them."""
    words: list[str] = []

    def numbered(word: str) -> str:
        # XML would escape the & of an ID, so the word itself goes in afterwards.
        words.append(word)
        return f"{{{{{len(words) - 1}}}}}"

    values = Values(numbered, numbered, _ADDRESS)
    wrapping = (lab.endpoint(suite.node).wrapping if ask.wrapped else None) or "bare"
    is_in_dialog = isinstance(ask.message, Notification) or getattr(ask.message, "IN_DIALOG", False)
    envelope = (
        replace(_ENVELOPE, call_id="{{dialog-call-id}}", to_tag="{{dialog-tag}}")
        if is_in_dialog
        else _ENVELOPE
    )
    text = write_ask(ask, suite.service, suite.edition, envelope, values, form=Form(wrapping)).decode()
    if is_in_dialog:
        text = re.sub(r" \S+ ", " {{dialog-target}} ", text, count=1).replace(
            "CSeq: 1 ", "CSeq: {{cseq}} ", 1
        )
    text = re.sub(r"(?<=\{\{)\d+(?=\}\})", lambda number: words[int(number[0])], text)
    text = text.replace(_ENVELOPE.via, "SIP/2.0/{{transport}} {{address}}")
    head, _, body = text.replace(_ADDRESS, "{{address}}").partition("\r\n\r\n")
    # A request inside a body ends where the body does, so it can do without a length of its own.
    body = _CIPHER_VALUE.sub(base64.b64encode(bytes(48)).decode(), _LENGTH.sub("", body))
    return f"{head.rpartition(' ')[0]} {{{{length}}}}\r\n\r\n{body}"
