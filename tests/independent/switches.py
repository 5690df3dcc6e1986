"""How a node can be made to differ: by a choice that the standard leaves open, or by a mistake."""

from .later_switches import LATER_BUGS, LATER_CHOICES
from .switch import AFFILIATION, AUTHORISATION, CLIENT, EVERY, GATEWAY, PARTNER, PRIMARY, Switch

CHOICES = {
    "deauthorisation-answered-after-client": Switch(
        "It answers a deauthorisation only once a client has answered its notification.", (PARTNER,)
    ),
    "migration-ends-home-bindings": Switch(
        "It ends the user's home bindings when it grants a migration.", (PRIMARY,)
    ),
    "third-party-register-only": Switch(
        "It refuses with 403 a REGISTER that comes straight from a client.", (AUTHORISATION, PRIMARY, PARTNER)
    ),
    "register-only-as-multipart": Switch(
        "It takes a client's REGISTER only in a multipart body, under `Event: registration`.",
        (AUTHORISATION, PRIMARY, PARTNER),
    ),
    "binding-keyed-by-client-and-public-id": Switch(
        "One client ID under two public identities makes two bindings.", (AUTHORISATION,)
    ),
    "notifies-only-migrated-clients": Switch(
        "It notifies the clients that sent a migration REGISTER, and not others of that user.", (PARTNER,)
    ),
    "req-type-directly-in-params": Switch(
        "It reads and writes req-type only as a child of the Params element, as 7A.3.6 has it.",
        (PRIMARY, PARTNER, CLIENT),
    ),
    "primary-id-in-own-element": Switch(
        "As a server it wants, and as a client it adds, primary-X-id in a migration REGISTER.",
        (PARTNER, CLIENT),
    ),
    "binds-at-migration": Switch(
        "It binds the client as soon as its migration REGISTER is granted.", (PARTNER,)
    ),
    "third-party-register-always-200": Switch(
        "It answers every third-party REGISTER with 200, whatever the outcome.", (AUTHORISATION, PARTNER)
    ),
    "subscribes-to-reg-event": Switch(
        "After a third-party REGISTER it subscribes at the core to the reg event.", (AUTHORISATION, PARTNER)
    ),
    "sends-100-trying": Switch("It sends 100 Trying at once for every request.", EVERY),
    "compact-headers": Switch("It writes header names in their compact forms.", EVERY),
    "display-names": Switch(
        "It writes display names, with a comma and angle brackets inside the quotes.", EVERY
    ),
    "extra-headers": Switch("It adds Organization, and Server or User-Agent.", EVERY),
    "prefixed-xml": Switch("It indents its XML and gives each namespace a prefix.", EVERY),
    "result-spelt-as-in-schema": Switch(
        "In MCPTT it writes the verdict as migration-autho-result, the schema's name for it.", (PRIMARY,)
    ),
    "short-lifetimes": Switch("It grants a publication or a subscription an hour at most.", (AUTHORISATION,)),
    "minimum-lifetime": Switch(
        "It refuses with 423 a publication or a subscription of under a minute.", (AUTHORISATION,)
    ),
    "token-checked-before-limit": Switch(
        "It checks the token before it counts the bindings of the user whom the token names.",
        (AUTHORISATION,),
    ),
    "entity-tag-checked-first": Switch(
        "It checks SIP-If-Match before it authorises, so a 412 leaves no new binding.", (AUTHORISATION,)
    ),
    "limit-applies-to-renewals": Switch(
        "At the limit it refuses even a client that is already bound.", (AUTHORISATION,)
    ),
    "limit-warning-as-in-7-3-2": Switch(
        "In MCVideo it refuses a REGISTER at the limit with warning 164, as 7.3.2 prints it.",
        (AUTHORISATION,),
    ),
    "multiple-devices-false": Switch(
        "It tells a user's only client so, with multiple-devices-ind set to false.", (AUTHORISATION,)
    ),
    "404-without-warning": Switch(
        "Its 404 to settings from an unbound client has no Warning.", (AUTHORISATION,)
    ),
    "binding-ends-with-publication": Switch(
        "A binding made by PUBLISH ends when the publication expires.", (AUTHORISATION,)
    ),
    "subscription-ends-with-binding": Switch(
        "It terminates a subscription when the subscriber's binding ends.", (AUTHORISATION,)
    ),
    "notify-overtakes-200": Switch("Its NOTIFY leaves before the 200 to the SUBSCRIBE.", (AUTHORISATION,)),
    "refuses-migration-with-403": Switch(
        "It refuses a migration with 403 to the request, and sends no verdict.", (PRIMARY,)
    ),
    "message-answered-202": Switch("It accepts another server's MESSAGE with 202.", (PRIMARY, PARTNER)),
    "silent-primary-gives-480": Switch(
        "It answers the client 480, not 504, when no verdict comes.", (PARTNER,)
    ),
    "stray-message-refused": Switch(
        "It answers 403 to a verdict that nobody awaits, and 404 to an unknown deauthorisation.", (PARTNER,)
    ),
    "admits-only-known-pairs": Switch(
        "It asks the primary only if the lab gives both IDs to one user.", (PARTNER,)
    ),
    "gateway-is-a-proxy": Switch(
        "It forwards as a stateful proxy, keeping the Vias, the Call-ID and the asserted identity.",
        (GATEWAY,),
    ),
    "gateway-answers-202-at-once": Switch(
        "It answers 202 as it forwards, and does not relay the final response.", (GATEWAY,)
    ),
    "client-registers-before-publish": Switch(
        "It registers without a token before it authorises by PUBLISH.", (CLIENT,)
    ),
    "client-puts-settings-first": Switch("Its PUBLISH has the settings before the info body.", (CLIENT,)),
    "client-waits-after-migration": Switch(
        "After a granted migration it authorises only when it is told to.", (CLIENT,)
    ),
    "client-deregisters-when-deauthorised": Switch(
        "It deregisters from the partner after a deauthorisation.", (CLIENT,)
    ),
    "register-affiliates-implicitly": Switch(
        "Authorisation by REGISTER, too, affiliates the client to the profile's groups.", (AFFILIATION,)
    ),
    "own-groups-settled-at-once": Switch(
        "It never shows a group of its own as affiliating or deaffiliating.", (AFFILIATION,)
    ),
    "n2-drops-oldest": Switch(
        "At N2 it leaves the user's oldest group to make room for a new one.", (AFFILIATION,)
    ),
    "subscribes-to-owner-first": Switch(
        "It subscribes to a group's owner before it publishes there.", (AFFILIATION,)
    ),
    "one-client-leaves-with-expires-0": Switch(
        "When one client leaves a group it sends the owner Expires 0, though others remain.", (AFFILIATION,)
    ),
    **LATER_CHOICES,
}

BUGS = {
    "accepts-unsigned-token": Switch("It takes a token whose algorithm is `none`.", (AUTHORISATION, PARTNER)),
    "accepts-unknown-issuer": Switch(
        "It takes, unverified, a token from an issuer that it does not know.", (AUTHORISATION, PARTNER)
    ),
    "accepts-wrong-scope": Switch(
        "It takes a token that lacks the service's scope.", (AUTHORISATION, PARTNER)
    ),
    "accepts-expired-token": Switch("It takes a token that has expired.", (AUTHORISATION, PARTNER)),
    "accepts-bad-signature": Switch(
        "It takes a token that the issuer's key did not sign.", (AUTHORISATION, PARTNER)
    ),
    "register-binds-nobody": Switch("It accepts a REGISTER but makes no binding.", (AUTHORISATION,)),
    "publication-never-expires": Switch("It keeps a publication after its time is up.", (AUTHORISATION,)),
    "log-off-never-answered": Switch("It carries out a log-off but never answers it.", (AUTHORISATION,)),
    "log-off-keeps-binding": Switch(
        "A log-off removes the settings and leaves the binding.", (AUTHORISATION,)
    ),
    "limit-off-by-one": Switch("It authorises one client more than the limit.", (AUTHORISATION,)),
    "limit-answered-403": Switch("It refuses at the limit with 403 in place of 486.", (AUTHORISATION,)),
    "multiple-devices-not-indicated": Switch(
        "It never tells a client that the user has others.", (AUTHORISATION,)
    ),
    "accepts-any-entity-tag": Switch("It takes any SIP-If-Match from a bound client.", (AUTHORISATION,)),
    "settings-create-binding": Switch(
        "Settings without a token bind a client that was never authorised.", (AUTHORISATION,)
    ),
    "anyone-may-subscribe": Switch("It lets anyone subscribe to a user's settings.", (AUTHORISATION,)),
    "changes-not-notified": Switch("It sends no NOTIFY when settings change.", (AUTHORISATION,)),
    "acts-twice-on-retransmission": Switch(
        "It handles a retransmitted request as a new one.", (AUTHORISATION, PRIMARY, PARTNER, GATEWAY)
    ),
    "wrong-cseq": Switch("Its responses have a CSeq number one too high.", EVERY),
    "never-retransmits": Switch(
        "It sends each request only once over UDP.", (PRIMARY, PARTNER, GATEWAY, CLIENT)
    ),
    "grants-unlisted-partner": Switch(
        "It grants a migration to a system that the profile does not list.", (PRIMARY,)
    ),
    "ignores-profile-index": Switch(
        "It decides by the pre-selected profile, whichever was selected.", (PRIMARY,)
    ),
    "false-then-true": Switch("After it sends a refusal it carries on and sends a grant.", (PRIMARY,)),
    "deauthorises-on-forged-token": Switch(
        "It refuses a bad token at home, yet ends the migration of the user named in it.", (PRIMARY,)
    ),
    "return-home-not-told": Switch("It sends no deauthorisation when the user comes home.", (PRIMARY,)),
    "old-partner-not-told": Switch(
        "It sends no deauthorisation when the user moves to another partner.", (PRIMARY,)
    ),
    "asks-primary-on-forged-token": Switch(
        "It refuses a migration with a bad token, yet asks the primary.", (PARTNER,)
    ),
    "verdict-given-to-wrong-user": Switch(
        "It gives a verdict to the oldest waiting REGISTER, whoever sent that.", (PARTNER,)
    ),
    "notification-sent-to-wrong-user": Switch(
        "It sends a notification to another visitor's clients, if there is another.", (PARTNER,)
    ),
    "refusal-taken-as-grant": Switch("It takes any verdict as a grant.", (PARTNER,)),
    "serves-visitor-without-migration": Switch(
        "It authorises a partner ID that has not migrated.", (PARTNER,)
    ),
    "serves-after-deauthorisation": Switch(
        "It notifies the client, but keeps the mapping and the bindings.", (PARTNER,)
    ),
    "client-not-notified": Switch("It does not pass a deauthorisation on to the client.", (PARTNER,)),
    "gateway-never-answers": Switch("It forwards a request but never relays the response.", (GATEWAY,)),
    "gateway-alters-id": Switch("It adds a character to the partner ID that it forwards.", (GATEWAY,)),
    "gateway-hides-refusal": Switch("It answers 200 when the next hop refused.", (GATEWAY,)),
    "gateway-ignores-policy": Switch(
        "It forwards to and from systems that it is not interconnected with.", (GATEWAY,)
    ),
    "client-swaps-ids": Switch(
        "Its migration REGISTER has the primary ID and the partner ID in each other's place.", (CLIENT,)
    ),
    "client-shows-home-token": Switch("It gives the partner the token of its home system.", (CLIENT,)),
    "client-omits-client-id": Switch("It sends its token without its client ID.", (CLIENT,)),
    "client-ignores-refusal": Switch(
        "It goes on to authorise at a partner that refused its migration.", (CLIENT,)
    ),
    "client-ignores-notification": Switch("It neither answers a deauthorisation nor acts on it.", (CLIENT,)),
    "client-logs-off-without-entity-tag": Switch(
        "Its log-off has neither SIP-If-Match nor a body.", (CLIENT,)
    ),
    "affiliation-takes-any-expires": Switch(
        "It takes an affiliation with a short or missing Expires, and never answers 423.", (AFFILIATION,)
    ),
    "anyone-may-affiliate": Switch("It lets anyone publish a user's affiliations.", (AFFILIATION,)),
    "non-member-affiliated": Switch(
        "It affiliates a user to a group of its own of which they are no member.", (AFFILIATION,)
    ),
    "no-implicit-affiliation": Switch(
        "It does not affiliate a client to the profile's groups.", (AFFILIATION,)
    ),
    "n2-counted-per-client": Switch(
        "It applies N2 to each client, and not to all the user's clients together.", (AFFILIATION,)
    ),
    "unlisted-group-kept": Switch(
        "A client stays in a group that its new PUBLISH leaves out.", (AFFILIATION,)
    ),
    "p-id-not-echoed": Switch("Its NOTIFY lacks the p-id of the client's PUBLISH.", (AFFILIATION,)),
    "owner-refusal-ignored": Switch("A group stays affiliating after its owner has refused.", (AFFILIATION,)),
    "owner-not-told-of-leaving": Switch(
        "It does not tell another system's owner that the user has left a group.", (AFFILIATION,)
    ),
    "affiliations-survive-log-off": Switch("A client's affiliations outlast its log-off.", (AFFILIATION,)),
    "affiliations-survive-deauthorisation": Switch(
        "A visitor's affiliations outlast the deauthorisation.", (AFFILIATION,)
    ),
    **LATER_BUGS,
}


class Switches:
    """Called with a switch's name, says whether it is on."""

    def __init__(self, bugs, choices):
        for kind, names, known in (("bug", bugs, BUGS), ("choice", choices, CHOICES)):
            if unknown := sorted(set(names) - set(known)):
                raise ValueError(f"no such {kind}: {', '.join(unknown)}")
        self._on = {name: name in bugs or name in choices for name in BUGS | CHOICES}

    def __call__(self, name):
        return self._on[name]
