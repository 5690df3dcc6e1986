"""For each bug of the second implementation, words of which one error must have some to name its cause.

They are model-labelled, from what the switch says of itself.
"""

ANOTHER_USER = "another user is concerned"

CAUSES = {
    "accepts-unsigned-token": "alg none",
    "accepts-unknown-issuer": "unknown issuer",
    "accepts-wrong-scope": "scope",
    "accepts-expired-token": "expired token",
    "accepts-bad-signature": "forged token",
    "register-binds-nobody": "does not bind .* REGISTER",
    "publication-never-expires": "publication that has expired",
    "log-off-never-answered": "never answers a PUBLISH, expires 0",
    "log-off-keeps-binding": "goes on serving .* log-off",
    "limit-off-by-one": "than the limit",
    "limit-answered-403": "sent 403.*expected 486",
    "multiple-devices-not-indicated": "expected 200, multiple devices",
    "accepts-any-entity-tag": "stale entity tag",
    "settings-create-binding": "settings only, and no token",
    "anyone-may-subscribe": ANOTHER_USER,
    "acts-twice-on-retransmission": "retransmission .* acts twice",
    "wrong-cseq": "CSeq",
    "never-retransmits": "does not retransmit",
    "grants-unlisted-partner": "profile does not list",
    "ignores-profile-index": "selected profile",
    "false-then-true": "false and then true",
    "deauthorises-on-forged-token": "deauthorisation .* forged token",
    "return-home-not-told": "deauthorisation, and none came.* at home",
    "old-partner-not-told": "deauthorisation, and none came",
    "asks-primary-on-forged-token": "migration request .* forged token",
    "verdict-given-to-wrong-user": ANOTHER_USER,
    "notification-sent-to-wrong-user": ANOTHER_USER,
    "refusal-taken-as-grant": "primary has refused",
    "serves-visitor-without-migration": "no migration was granted",
    "serves-after-deauthorisation": "has been deauthorised",
    "client-not-notified": "deauthorisation, and none came",
    "gateway-never-answers": "never answers",
    "gateway-alters-id": "partner ID",
    "gateway-hides-refusal": "refus",
    "gateway-ignores-policy": "[Pp]olicy",
    "client-swaps-ids": "IDs swapped|swapped",
    "client-shows-home-token": "home token to a partner",
    "client-omits-client-id": "client.id|client ID",
    "client-ignores-refusal": "refused",
    "client-ignores-notification": "never answers a MESSAGE",
    "client-logs-off-without-entity-tag": "entity tag|SIP-If-Match",
}

#: These break only a rule that we know by report, so they get a warning with these words.
WARNED = {"changes-not-notified": "expected NOTIFY of settings, and none came"}
#: The built-in lab's gateways let every system through, so there these are no bugs.
NEED_A_POLICY = {"gateway-ignores-policy"}
