"""Switches written after the tester, by someone who had not seen it.

Above each bug stands what it breaks. Its one machine is that in whose test it must show first.
"""

from .switch import AUTHORISATION, CLIENT, GATEWAY, PARTNER, PRIMARY, Switch

LATER_BUGS = {
    # 7.3.3 step 9, F.1.3.
    "multiple-devices-counts-all-users": Switch(
        "It tells a user's only client of others, if another user is bound.", (AUTHORISATION,)
    ),
    # 7.3.3 steps 5 and 6.
    "refused-client-stays-bound": Switch(
        "It binds before it checks the token, and a refusal does not undo that.", (AUTHORISATION,)
    ),
    # 7.3.3 step 4.
    "bound-client-token-not-checked": Switch(
        "It does not check the token of a client that is already bound.", (AUTHORISATION,)
    ),
    # 7.3.2 step 2a.
    "register-skips-limit": Switch(
        "It counts a user's clients on PUBLISH, but not on REGISTER.", (AUTHORISATION,)
    ),
    # RFC 3903 section 6 step 5, 7.3.3 step 8.
    "log-off-ends-all-clients": Switch(
        "One client's log-off ends the publications and bindings of the user's others.", (AUTHORISATION,)
    ),
    # RFC 3903 section 4.3.
    "refresh-keeps-old-expiry": Switch(
        "It grants a refresh, yet the publication expires at its first time.", (AUTHORISATION,)
    ),
    # RFC 3903 section 4.3.
    "refresh-clears-settings": Switch(
        "It stores a refresh's empty body in place of the settings.", (AUTHORISATION,)
    ),
    # RFC 3903 section 6 step 6.
    "publish-answer-lacks-expires": Switch("Its 200 to a publication has no Expires.", (AUTHORISATION,)),
    # RFC 6665 4.2.1.4 and 4.4.1.
    "notifies-after-unsubscribe": Switch(
        "It confirms the end of a subscription, and goes on notifying.", (AUTHORISATION,)
    ),
    # RFC 3261 12.2.1.1.
    "notify-repeats-cseq": Switch("Every NOTIFY of a subscription has the same CSeq.", (AUTHORISATION,)),
    # 7A.6.1 step 2, 7A.6.2.
    "refused-migration-recorded": Switch(
        "It records the partner before it decides, so a refusal replaces the real one.", (PRIMARY,)
    ),
    # 7A.6.1 step 1.
    "first-profile-cached": Switch(
        "It decides all of a user's requests by the profile that the first one selected.", (PRIMARY,)
    ),
    # 7A.6.1 step 2, 7A.6.2.
    "one-migration-remembered": Switch(
        "One user's migration overwrites its record of another's.", (PRIMARY,)
    ),
    # 7A.6.2.
    "repeated-migration-deauthorises": Switch(
        "A second grant for the same partner makes it deauthorise the user there.", (PRIMARY,)
    ),
    # 7A.6.2 step 3c.
    "deauthorisation-names-new-id": Switch(
        "Its deauthorisation to the old partner has the user's ID in the new one.", (PRIMARY,)
    ),
    # 7A.6.1 step 2e.
    "verdict-addressed-to-user": Switch(
        "Its grant has the partner ID as Request-URI, not the public service identity.", (PRIMARY,)
    ),
    # 7A.3.5: a visitor is served only after a grant.
    "serves-while-verdict-awaited": Switch(
        "It serves a partner ID from the moment that it asks the primary.", (PARTNER,)
    ),
    # 7A.3.5.
    "delivery-taken-as-grant": Switch("It takes the 2xx to its own MESSAGE as the grant.", (PARTNER,)),
    # One user's token gains nothing for another.
    "token-of-another-visitor-taken": Switch(
        "It does not compare the ID in a good token with the partner ID that migrates.", (PARTNER,)
    ),
    # 7A.3.5 step 2.
    "one-application-remembered": Switch(
        "A second user's migration REGISTER displaces one that waits, which is never answered.", (PARTNER,)
    ),
    # 7A.6.1.
    "always-asks-for-profile-1": Switch(
        "It asks the primary about profile 1, whichever the client selected.", (PARTNER,)
    ),
    # 7A.3.6 step 1: one user's acts never change another's outcome.
    "deauthorisation-ends-all-visits": Switch(
        "One visitor's deauthorisation ends the service of all from that system.", (PARTNER,)
    ),
    # 7A.3.5, TS 23.280 10.6.3.3.1 step 13.
    "deauthorised-for-good": Switch(
        "It never again serves a visitor whom it has deauthorised, even after a new grant.", (PARTNER,)
    ),
    # 7A.3.6 step 2, 7A.2.3.
    "notification-lacks-primary-id": Switch(
        "Its notification to the client has only the partner ID.", (PARTNER,)
    ),
    # TS 23.280 10.6.3.3.1 step 9.
    "gateway-reuses-first-route": Switch(
        "It sends all that leaves its system to the gateway that it first sent to.", (GATEWAY,)
    ),
    # RFC 3261 8.2.6 and 16.7: one user's acts never change another's outcome.
    "gateway-crosses-responses": Switch(
        "With two requests under way, it relays a response to the later one's sender.", (GATEWAY,)
    ),
    # 6.3.1.3, 7A.6.1.
    "gateway-loses-profile-index": Switch(
        "It rebuilds a migration request from the elements that it knows, without the profile index.",
        (GATEWAY,),
    ),
    # RFC 3261 10.2.
    "client-repeats-register-cseq": Switch(
        "Its REGISTERs to one system share a Call-ID and also a CSeq.", (CLIENT,)
    ),
    # RFC 3261 17.1.2.2, TS 23.280 10.6.3.3.1 steps 12 and 13.
    "client-takes-100-as-success": Switch(
        "It takes a provisional response to a REGISTER as its success.", (CLIENT,)
    ),
    # RFC 3903 section 4.5: what the user has ended goes on.
    "client-logs-off-at-home": Switch(
        "While migrated, it sends the removal of its publication to its home server.", (CLIENT,)
    ),
}

LATER_CHOICES = {
    "verdict-overtakes-200": Switch("Its verdict leaves before its answer to the request.", (PRIMARY,)),
    "verdict-takes-a-moment": Switch(
        "It answers a migration request at once, and sends the verdict 0.3 s later.", (PRIMARY,)
    ),
    "unknown-user-answered-404": Switch(
        "It answers 404, with no verdict, to a request about a user whom it does not know.", (PRIMARY,)
    ),
    "deauthorisation-overtakes-200": Switch(
        "It sends the deauthorisation before it answers the client that has come home.", (PRIMARY,)
    ),
    "deauthorisation-tried-again": Switch(
        "After 408, 480 or a 5xx it sends a deauthorisation once more, a second later.", (PRIMARY,)
    ),
    "equal-applications-share-a-request": Switch(
        "It asks once for REGISTERs that wait together with the same IDs and profile.", (PARTNER,)
    ),
    "grant-remembered-for-renewal": Switch(
        "It accepts a migrated client's repeated migration REGISTER without asking again.", (PARTNER,)
    ),
    "subscription-pending-at-first": Switch(
        "Its first NOTIFY says pending and has no body; the active one follows.", (AUTHORISATION,)
    ),
    "probes-client-with-options": Switch(
        "Just after an authorisation it sends OPTIONS to the client, and ignores the outcome.",
        (AUTHORISATION, PRIMARY, PARTNER),
    ),
    "checks-request-uri": Switch(
        "It answers 404 to an initial PUBLISH, SUBSCRIBE or MESSAGE that is not for its public service identity.",
        (AUTHORISATION, PRIMARY, PARTNER),
    ),
    "message-body-in-multipart": Switch(
        "Its MESSAGEs carry the info body as the only part of a multipart/mixed.", (PRIMARY, PARTNER)
    ),
    "vendor-element-in-info": Switch(
        "Its info bodies have an element of its own namespace, where the schema allows one.",
        (AUTHORISATION, PRIMARY, PARTNER, CLIENT),
    ),
    "gateway-passes-migration-only": Switch(
        "It refuses with 403 any MESSAGE that is not one of migration's three.", (GATEWAY,)
    ),
    "client-subscribes-to-settings": Switch(
        "Once authorised by PUBLISH, it subscribes to the user's settings.", (CLIENT,)
    ),
    "client-leaves-home-after-grant": Switch("When its migration is granted it logs off at home.", (CLIENT,)),
}
