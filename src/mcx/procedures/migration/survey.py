"""Finds the forms in which a node takes the messages of a migration, where the text has none or several."""

from mcx.messages.base import Request
from mcx.outcomes.seen import Replied, Seen, Sent
from mcx.procedures.authorisation.stimuli import authorise
from mcx.procedures.authorisation.survey import wrappings
from mcx.procedures.migration.messages import (
    Deauthorisation,
    MigrationRegister,
    MigrationRequest,
    MigrationResponse,
)
from mcx.procedures.migration.stimuli import PARTNER, PRIMARY, crossings, visit
from mcx.stimuli.scripts import Surveyor, find_form
from mcx.stimuli.setup import Setup
from mcx.stimuli.variations import Form

#: 7A.3.6 has <req-type> in the parameters themselves, and F.1.3 in <anyExt>. No schema has it.
KIND_FORMS = [
    Form(layout=(*place, *content))
    for content in ((), ("plain-kind",))
    for place in ((), ("no-extension",), ("kind-outside",))
]
REQUEST_FORMS = [
    Form(layout=(*name, *place, *content))
    for content in ((), ("plain-index",))
    for place in ((), ("no-extension",))
    for name in ((), ("primary-id",))
]
_NO_FORM = (
    "{}. The text does not say what that REGISTER holds, so this is no fault. See that the node trusts the lab's "
    "tokens and admits the visitor, and put the message into the node's form with --rewrite"
)


def find_forms(setup: Setup, surveyor: Surveyor) -> None:
    if not setup.lab.supports.migration:
        return
    if setup.machine == PARTNER:
        _at_partner(setup, surveyor)
    for system in setup.permitted[:1]:
        request, _, _, notification = crossings(setup, system)
        if setup.machine == PRIMARY:
            ask = setup.from_neighbour(request)
            find_form(
                surveyor, request.event, REQUEST_FORMS, [ask], lambda one: sends(one, MigrationResponse)
            )
        elif setup.machine == "client":
            move = setup.command(
                "migrate", setup.methods[0], system=system, profile_index=setup.profile(system)
            )
            if not find_form(surveyor, "", [Form()], [move], lambda one: sends(one, MigrationRegister)):
                surveyor.give_up(
                    _NO_FORM.format("the client sends no REGISTER that asks to migrate"), "migration"
                )
                return
            told = setup.to_client(system, "ends the migration", notification)
            find_form(
                surveyor,
                notification.event,
                KIND_FORMS,
                [move, told],
                lambda one: _accepts(one, Deauthorisation),
            )


def _at_partner(setup: Setup, surveyor: Surveyor) -> None:
    ask, grant, _, notification = visit(setup)
    forms = [form._replace(layout=other.layout) for other in REQUEST_FORMS for form in wrappings(setup)]
    if not find_form(surveyor, ask.message.event, forms, [ask], lambda one: sends(one, MigrationRequest)):
        surveyor.give_up(
            _NO_FORM.format("no form of the REGISTER for migration makes the server ask the primary")
        )
        return
    surveyor.forms["REGISTER"] = surveyor.forms[ask.message.event]._replace(layout=())
    stay = [ask, grant, *(authorise(setup.device(1), method) for method in setup.methods[:1]), notification]
    find_form(surveyor, notification.message.event, KIND_FORMS, stay, lambda one: sends(one, Deauthorisation))


def sends(seen: Seen, kind: type[Request]) -> bool:
    return isinstance(seen, Sent) and isinstance(seen.request, kind)


def _accepts(seen: Seen, kind: type[Request]) -> bool:
    return isinstance(seen, Replied) and isinstance(seen.to.request, kind) and seen.answer.accepted
