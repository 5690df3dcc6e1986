"""Graphviz's SVG, made to stand inside a page and follow its theme."""

from lxml import etree
from markupsafe import Markup

from mcx.render.diagrams.drawing import draw
from mcx.render.markup import colours

_SVG = "{http://www.w3.org/2000/svg}"
_XLINK = "{http://www.w3.org/1999/xlink}"


def inline_svg(dot: str, title: str) -> Markup:
    parser = etree.XMLParser(remove_comments=True, resolve_entities=False)
    svg = etree.fromstring(draw(dot, "svg"), parser)
    # Graphviz's own titles are the names of its nodes, which a browser would show as tooltips.
    etree.strip_elements(svg, f"{_SVG}title")
    variables = {colour: f"var(--mcx-{name})" for name, colour in colours().items()}
    for node in list(svg.iter()):
        # Two pictures on one page would have the same ids.
        if (name := node.attrib.pop("id", "")) and node.get("class") in ("node", "edge"):
            node.set("data-name", name)
        for paint in ("fill", "stroke"):
            if variable := variables.get(node.get(paint, "")):
                node.set(paint, variable)
        if address := node.attrib.pop(f"{_XLINK}href", ""):
            node.set("href", address)
        if tooltip := node.attrib.pop(f"{_XLINK}title", ""):
            etree.SubElement(node, f"{_SVG}title").text = str(tooltip)
    # Sphinx marks the words of a search by measuring them, which fails for a tooltip and covers any other text.
    for text in svg.iter(f"{_SVG}text", f"{_SVG}title"):
        text.set("class", "nohighlight")
    width = str(svg.attrib.pop("width", "")).removesuffix("pt")
    del svg.attrib["height"]
    svg.attrib.update({"style": f"--width: {width}px", "role": "group", "aria-label": title})
    return Markup(etree.tostring(svg, encoding="unicode"))
