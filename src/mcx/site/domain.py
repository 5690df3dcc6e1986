"""The `mcx` domain. Its objects go into objects.inv, so that other sites can link to them with intersphinx."""

from collections.abc import Iterator, Set
from typing import Any, ClassVar

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.builders import Builder
from sphinx.domains import Domain, ObjType
from sphinx.environment import BuildEnvironment
from sphinx.roles import XRefRole
from sphinx.util import logging
from sphinx.util.nodes import make_refnode
from sphinx.util.typing import ExtensionMetadata

from mcx.errors import InputError
from mcx.render.places import KINDS, place_of
from mcx.site import directives
from mcx.site.survey import survey

_IN_WORDS = ("machine", "clause", "scenario", "message", "checklist", "suite")


class McxDomain(Domain):
    """It keeps no data: every object and its place follow from the tables and the catalog."""

    name = "mcx"
    label = "mcx-spec"
    object_types: ClassVar = {kind: ObjType(kind, kind) for kind in KINDS}
    roles: ClassVar = {
        kind: XRefRole(innernodeclass=nodes.inline if kind in _IN_WORDS else nodes.literal) for kind in KINDS
    }
    directives: ClassVar = {
        "diagram": directives.DiagramDirective,
        "chart": directives.ChartDirective,
        "comparison": directives.ComparisonDirective,
        "explorer": directives.ExplorerDirective,
        "races": directives.RacesDirective,
        "properties": directives.PropertiesDirective,
        "commands": directives.CommandsDirective,
    }

    def get_objects(self) -> Iterator[tuple[str, str, str, str, str, int]]:
        for kind, titles in survey().titles.items():
            for name, title in titles.items():
                yield name, title, kind, *place_of(kind, name), 1

    def resolve_xref(
        self,
        env: BuildEnvironment,
        fromdocname: str,
        builder: Builder,
        typ: str,
        target: str,
        node: pending_xref,
        contnode: nodes.Element,
    ) -> nodes.reference | None:
        try:
            name = survey().full_name(typ, target)
        except InputError as error:
            logging.getLogger(__name__).warning(str(error), location=node, type="ref", subtype=typ)
            return None
        if not node["refexplicit"] and typ in (*_IN_WORDS, "element"):
            contnode[:] = [nodes.Text(survey().titles[typ][name])]
        elif node["refexplicit"]:
            contnode = nodes.inline(text=contnode.astext())
        return make_refnode(builder, fromdocname, *place_of(typ, name), contnode)

    def resolve_any_xref(self, *_: Any, **__: Any) -> list[tuple[str, nodes.reference]]:
        return []

    def merge_domaindata(self, docnames: Set[str], otherdata: dict[str, Any]) -> None:
        pass


def setup(app: Sphinx) -> ExtensionMetadata:
    """As an extension by itself, it gives another project the roles and none of the pages."""
    app.add_domain(McxDomain)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
