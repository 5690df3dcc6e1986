"""Hides access tokens in text that is about to be shown or saved."""

import base64
import re

MASK = "[masked]"

# An element's text runs to the next tag, so a body that is cut short or has no wrapper is masked too.
_ELEMENT = re.compile(
    r"""(<(?:[\w.-]++:)?[a-z]++-access-token\b[^<>]*+(?<!/)>
         (?>(?:\s*+(?:<!--.{0,200}?-->|<(?:[\w.-]++:)?mc[a-z]++(?:String|URI)\b[^<>]*+(?<!/)>))*)\s*+)
        (?:<!\[CDATA\[(?>(?:[^\]]++|\](?!\]>))*)(?:\]\]>)?|[^<\s]++(?>(?:\s++[^<\s]++)*))""",
    re.VERBOSE | re.DOTALL,
)
_JWT = re.compile(r"(?<![\w-])eyJ[\w-]{8,}+(?:\.[\w-]*+){0,4}", re.ASCII)
_BEARER = re.compile(r"(authorization[ \t]*+:[ \t]*+(?:bearer|basic)[ \t]++)\S++", re.IGNORECASE)
# A password can be guessed at leisure from a Digest response.
_DIGEST = re.compile(r'(\bresponse[ \t]*+=[ \t]*+(?:\\?"|&quot;|&#34;)?)[0-9a-f]{32,}+', re.IGNORECASE)
_QUOTED = re.compile(r'"(.*)"', re.DOTALL)
_BASE64_LINES = re.compile(
    r"^[A-Za-z0-9+/]{40,}+={0,2}(?>(?:\r?\n[A-Za-z0-9+/]++={0,2}(?=\r?$))*)", re.MULTILINE
)


def mask_tokens(text: str) -> str:
    """The text without the content of any access-token element, any JWT, or the credentials in any header."""
    text = _BASE64_LINES.sub(_mask_encoded, text)
    text = _ELEMENT.sub(rf"\1{MASK}", text)
    text = _DIGEST.sub(rf"\1{MASK}", text)
    return _BEARER.sub(rf"\1{MASK}", _JWT.sub(MASK, text))


def mask_quoted(sentence: str) -> str:
    """For our own sentences, which name elements in angle brackets, and hold other people's text only in quotes."""
    return _JWT.sub(MASK, _QUOTED.sub(lambda found: f'"{mask_tokens(found[1])}"', sentence))


def _mask_encoded(found: re.Match[str]) -> str:
    digits = "".join(found[0].split()).partition("=")[0]
    content = base64.b64decode(digits[: len(digits) // 4 * 4])
    return MASK if b"-access-token" in content else found[0]
