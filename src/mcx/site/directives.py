"""The directives that put a diagram, a chart, the explorer or the command line's help on a page."""

import inspect
import pkgutil
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import Any, ClassVar

import click
from docutils import nodes
from docutils.parsers.rst import directives
from markupsafe import Markup
from msgspec.structs import replace
from sphinx.util.docutils import SphinxDirective

from mcx.catalog.findings import spec_findings
from mcx.catalog.services import EDITIONS, SERVICES, Edition, ServiceName, services
from mcx.errors import InputError, one_of
from mcx.lab.runner import run_scenario
from mcx.lab.scenario import Scenario, find_scenario, load_scenario
from mcx.messages.trace import Trace
from mcx.model.stepping import Model
from mcx.render.chart import chart
from mcx.render.comparison import Comparison
from mcx.render.diagrams.dot import Diagram
from mcx.render.findings import masked_entry
from mcx.render.markup import render
from mcx.site import explorer
from mcx.site.explorer.races import races
from mcx.site.explorer.search import SETTINGS
from mcx.site.pictures import inline_svg
from mcx.site.survey import root_from, survey
from mcx.site.variants import varied
from mcx.verify.breaches import with_breaches
from mcx.verify.properties import PROPERTIES

_VARIANTS: dict[str, Callable[[str], Any]] = {
    "service": partial(directives.choice, values=SERVICES),
    "edition": partial(directives.choice, values=EDITIONS),
    "proposal": directives.unchanged_required,
}


class _Generated(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        # What is shown comes from the tables and the code, whose changes Sphinx cannot see.
        self.env.note_reread()
        try:
            return self.generate()
        except InputError as error:
            raise self.error(str(error)) from None

    def generate(self) -> list[nodes.Node]:
        raise NotImplementedError

    def switched(
        self, draw: Callable[[ServiceName, Edition], str], scenario: Scenario | None = None
    ) -> list[nodes.Node]:
        """What `draw` gives for the reader's service and edition, under their switches. An option may fix either."""
        given = self.options | (_fixed_by(scenario) if scenario else {})
        drawn = cache(draw)
        shown = varied("div", lambda s, e: drawn(given.get("service", s), given.get("edition", e)))
        return _html(render("switches.html", services=services(), editions=EDITIONS, fixed=given) + shown)

    @property
    def model(self) -> Model:
        """The standard's, or that of the proposal which the option names."""
        site, name = survey(), self.options.get("proposal")
        return site.proposed[site.full_name("proposal", name)] if name else site.model


def _fixed_by(scenario: Scenario) -> dict[str, Any]:
    named = {"service": scenario.service, "edition": scenario.edition}
    return {name: value for name, value in named.items() if value}


def _html(text: str) -> list[nodes.Node]:
    return [nodes.raw("", str(text), format="html", classes=["no-search"])]


class DiagramDirective(_Generated):
    """A machine's state diagram. With `:outline:`, only its states and bare arrows."""

    required_arguments = 1
    option_spec: ClassVar = {**_VARIANTS, "outline": directives.flag}

    def generate(self) -> list[nodes.Node]:
        return self.switched(self.draw)

    def draw(self, service: ServiceName, edition: Edition) -> Markup:
        name = one_of("machine", self.arguments[0], self.model.tables)
        diagram = Diagram(self.model, name, service, edition, root_from(self.env.docname))
        source = diagram.outline() if "outline" in self.options else diagram.dot()
        return render("diagram.html", picture=inline_svg(source, diagram.table.title))


class ChartDirective(_Generated):
    """The sequence chart of a run of a scenario: a built-in one, or a file."""

    required_arguments = 1
    option_spec: ClassVar = {**_VARIANTS, "no-gateways": directives.flag}

    def generate(self) -> list[nodes.Node]:
        return self.switched(self.draw, self.scenarios[0])

    @cached_property
    def scenarios(self) -> list[Scenario]:
        return [load_scenario(find_scenario(name)) for name in self.arguments]

    def draw(self, service: ServiceName, edition: Edition) -> Markup:
        return self.chart(self.trace(self.scenarios[0], self.model, service, edition), self.model)

    def trace(self, scenario: Scenario, model: Model, service: ServiceName, edition: Edition) -> Trace:
        lab = replace(survey().lab, gateways="no-gateways" not in self.options)
        run = with_breaches if scenario.race else run_scenario
        trace = run(scenario, lab, model, service, edition).trace
        trace.entries = list(map(masked_entry, trace.entries))
        return trace

    def chart(self, trace: Trace, model: Model, start: int = 0) -> Markup:
        name = f"chart{self.env.new_serialno('mcx-chart')}"
        link = partial(survey().address_if_any, self.env.docname, under=model)
        return chart(trace, name, link, model, start)


class ComparisonDirective(ChartDirective):
    """A scenario as the standard runs it, beside the same one, or a second, under a proposal."""

    optional_arguments = 1

    def draw(self, service: ServiceName, edition: Edition) -> Markup:
        if "proposal" not in self.options:
            raise InputError("say which :proposal: to compare the standard with")
        standard = survey().model
        both = Comparison(
            self.trace(self.scenarios[0], standard, service, edition),
            self.trace(self.scenarios[-1], self.model, service, edition),
        )
        charts = {
            "As the standard has it": self.chart(both.before, standard, both.shared),
            f"With {self.options['proposal']}": self.chart(both.after, self.model, both.shared),
        }
        return render("comparison.html", comparison=both, charts=charts)


class ExplorerDirective(_Generated):
    """It stands on the page that `explorer.PAGE` names."""

    def generate(self) -> list[nodes.Node]:
        site = survey()
        models = {explorer.STANDARD: site.model, **site.proposed}
        diagrams = {
            name: {
                m: inline_svg(Diagram(model, m).outline(), table.title) for m, table in model.tables.items()
            }
            for name, model in models.items()
        }
        page = render(
            "explorer.html",
            models={name: name for name in models},
            settings={name: setting.title for name, setting in SETTINGS.items()},
            diagrams=diagrams,
            tables=site.tables,
            services=services(),
            editions=EDITIONS,
        )
        return _html(page)


class RacesDirective(_Generated):
    """The links that make the explorer, on the same page, play each race."""

    def generate(self) -> list[nodes.Node]:
        site = survey()
        address = partial(site.address, self.env.docname, "finding")
        return _html(
            render(
                "races.html",
                races=races(),
                findings=spec_findings(),
                address=address,
                mending=site.mending,
                settings=SETTINGS,
                standard=explorer.STANDARD,
            )
        )


class PropertiesDirective(_Generated):
    """The model checker's properties, as a table. With `:anchors:`, it is the one that links lead to."""

    option_spec: ClassVar = {"anchors": directives.flag}

    def generate(self) -> list[nodes.Node]:
        site = survey()
        address = partial(site.address, self.env.docname, "clause")
        return _html(
            render(
                "properties.html",
                claims=PROPERTIES,
                address=address,
                titles=site.titles["clause"],
                anchors="anchors" in self.options,
            )
        )


class CommandsDirective(_Generated):
    """A section for each command of a click group, which is given as `module:name`."""

    required_arguments = 1

    def generate(self) -> list[nodes.Node]:
        group: click.Group = pkgutil.resolve_name(self.arguments[0])
        root = click.Context(group, info_name=group.name)
        commands = {name: group.get_command(root, name) for name in group.list_commands(root)}
        return [
            self._section(click.Context(command, root, name)) for name, command in commands.items() if command
        ]

    def _section(self, context: click.Context) -> nodes.section:
        command, path = context.command, context.command_path
        section = nodes.section("", nodes.title(text=path), names=[path])
        self.state.document.note_implicit_target(section, section)
        section += _code(" ".join([path, *command.collect_usage_pieces(context)]))
        section.extend(_paragraphs(command.help or ""))
        options = nodes.definition_list(classes=["mcx-options"])
        records = (
            option.get_help_record(context) for option in command.params if isinstance(option, click.Option)
        )
        for names, meaning in filter(None, records):
            term = nodes.term("", "", nodes.literal(text=names))
            options += nodes.definition_list_item("", term, nodes.definition("", _plain(meaning)))
        section += options
        return section


def _paragraphs(text: str) -> Iterator[nodes.Node]:
    """Click's \\b marks a paragraph whose lines are kept: a caption, and indented lines under it."""
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        if not paragraph.startswith("\b"):
            yield _plain(paragraph)
            continue
        kept = paragraph.removeprefix("\b\n")
        caption, _, rest = kept.partition("\n")
        if caption.endswith(":"):
            yield _plain(caption)
            kept = inspect.cleandoc(f"\n{rest}")
        yield _code(kept)


def _plain(text: str) -> nodes.paragraph:
    parts = enumerate(text.split("`"))
    # Smart quotes would turn an option's two hyphens into a dash.
    words = [nodes.literal(text=part) if place % 2 else nodes.Text(part) for place, part in parts]
    return nodes.paragraph("", "", *words, support_smartquotes=False)


def _code(text: str) -> nodes.literal_block:
    return nodes.literal_block(text, text, language="text")
