"""A draft as one HTML page that needs no other file."""

import base64
import hashlib

from mcx.draft.document import Draft, spans
from mcx.render.chart import chart
from mcx.render.markup import render, static


def as_html(draft: Draft) -> bytes:
    script = static("chart.js")
    return render(
        "draft.html",
        draft=draft,
        spans=spans,
        chart=chart,
        style=static("colours.css", "chart.css", "draft.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    ).encode()
