"""The three lists of MESSAGE kinds, written from the standard's text and not from spec/kinds.toml."""

from tests.wire.kind_samples import (
    ALERT,
    CONTROLLING,
    DEAUTHORISE,
    EMERGENCY,
    GROUPS,
    NON_CONTROLLING,
    ORIGINATING,
    PARTNER,
    PRIMARY,
    PROFILE,
    RESULT,
    TERMINATING,
    USER,
    USERS,
    data,
    info,
    location,
    plain,
    regroup,
    request,
    response,
    signalling,
    wrapped,
)

# A row is the name after "SIP MESSAGE ", with "@" for the service; the function; a match; a near miss.
MBMS_AND_REPORT = [
    (
        "request for an MBMS listening status update",
        "participating",
        info()._replace(uri="sip:mbms@a.example"),
        info(),
    ),
    ("request for location reporting", "participating", location("<Report/>"), location("<Request/>")),
]
TO_THE_CLIENT = [
    (
        "request for location report configuration",
        "client",
        location("<Configuration/>"),
        location("<Report/>"),
    ),
    ("request for location report request", "client", location("<Request/>"), location("<Configuration/>")),
]


def emergencies(noun):
    name = f"{noun} for emergency notification for"
    return [
        (f"{name} originating participating @ function", ORIGINATING, ALERT, info(USER)),
        (f"{name} terminating participating @ function", TERMINATING, EMERGENCY, info(USER)),
        (
            f"{name} controlling @ function",
            CONTROLLING,
            ALERT,
            info(extension=plain("alert-ind-rcvd", "true")),
        ),
    ]


CALL_BACK = [
    (
        "request for private call call-back for originating participating @ function",
        ORIGINATING,
        request("private-call-call-back-cancel-request"),
        request("private-call-call-back-response"),
    ),
    (
        "request for private call call-back for terminating participating @ function",
        TERMINATING,
        response("private-call-call-back-response"),
        response("private-call-call-back-request"),
    ),
    (
        "request for private call call-back request for controlling @ function",
        CONTROLLING,
        request("private-call-call-back-request"),
        request("private-call-call-back-cancel-request"),
    ),
    (
        "request for private call call-back cancel request for controlling @ function",
        CONTROLLING,
        request("private-call-call-back-cancel-request"),
        request("private-call-call-back-request"),
    ),
    (
        "request for private call call-back responses for controlling @ function",
        CONTROLLING,
        response("private-call-call-back-cancel-response"),
        request("private-call-call-back-request"),
    ),
]


def exchange(value, words, words_at_participating=None):
    asks, answers = request(f"{value}-request"), response(f"{value}-response")
    either = f"request for {words_at_participating or words} for"
    return [
        (f"{either} originating participating @ function", ORIGINATING, asks, request(f"{value}-response")),
        (
            f"{either} terminating participating @ function",
            TERMINATING,
            answers,
            response(f"{value}-request"),
        ),
        (f"request for {words} request for controlling @ function", CONTROLLING, asks, answers),
        (f"request for {words} response for controlling @ function", CONTROLLING, answers, asks),
    ]


GROUP_SELECTION = exchange("group-selection-change", "group selection change", "group-selection-change")
REGROUPING = [
    (f"request to {to} @ function to {does} regroup using preconfigured group", function, match, miss)
    for to, function, does, match, miss in [
        (
            "the originating participating",
            ORIGINATING,
            "request creation of a group",
            regroup("create", GROUPS),
            regroup("create", "<groups-for-regroup> </groups-for-regroup>"),
        ),
        (
            "the originating participating",
            ORIGINATING,
            "request creation of a user",
            regroup("create", USERS),
            regroup("create", "<users-for-regroup><!-- none --></users-for-regroup>"),
        ),
        ("the originating participating", ORIGINATING, "remove a", regroup("remove"), regroup("create")),
        (
            "the terminating participating",
            TERMINATING,
            "create a group",
            regroup("create", GROUPS),
            regroup("create", USERS),
        ),
        (
            "the terminating participating",
            TERMINATING,
            "create a user",
            regroup("create", USERS),
            regroup("create", GROUPS),
        ),
        # The lists misprint the media type of these two removals: as the info body, and with a space.
        (
            "the terminating participating",
            TERMINATING,
            "remove a",
            regroup("remove"),
            regroup("remove", suffix="info+xml"),
        ),
        ("the controlling", CONTROLLING, "remove a", regroup("remove"), regroup("remove", group="")),
        (
            "the controlling",
            CONTROLLING,
            "request creation of a group",
            regroup("create", GROUPS),
            regroup("remove", GROUPS),
        ),
        (
            "the controlling",
            CONTROLLING,
            "request creation of a user",
            regroup("create", USERS),
            regroup("create", USERS, group=""),
        ),
        (
            "a non-controlling",
            NON_CONTROLLING,
            "request creation of a group",
            regroup("create", GROUPS),
            regroup("create"),
        ),
        ("the non-controlling", NON_CONTROLLING, "remove a group", regroup("remove"), regroup("removed")),
    ]
]
BINDING = "request for binding of a functional alias with the @ group(s) for the @ user for"
ALIASES = [
    (
        f"{BINDING} originating participating @ function",
        ORIGINATING,
        request("fa-group-binding-req"),
        request("fa-group-binding"),
    ),
    (
        f"{BINDING} controlling @ function",
        CONTROLLING,
        request("fa-group-binding-req"),
        response("fa-group-binding-req"),
    ),
]
MIGRATION = [
    (
        "request for migration service authorization request",
        "primary",
        info(USER + PARTNER, PROFILE),
        info(USER, PROFILE),
    ),
    (
        "request for migration service authorization response",
        "partner",
        info(USER + PARTNER + RESULT),
        info(PARTNER + RESULT),
    ),
]
DEAUTHORISATION = [
    (
        "request for migration service deauthorization notification",
        "partner",
        info(PARTNER, PRIMARY + wrapped("req-type", "String", DEAUTHORISE)),
        info(PARTNER, PRIMARY + wrapped("req-type", "String", DEAUTHORISE.replace("z", "s"))),
    ),
]
DISCOVER, DISCOVERED = (
    info(plain("request-type", "msf-disc-req")),
    info(plain("request-type", "msf-disc-res")),
)
ONLY_MCDATA = [
    (
        "request for standalone SDS for originating participating @ function",
        ORIGINATING,
        data("sds"),
        data("fd"),
    ),
    (
        "request for absolute URI discovery request for participating @ function",
        ORIGINATING,
        data("fd", DISCOVER),
        data("fd", DISCOVERED),
    ),
    (
        "request for absolute URI discovery response for participating @ function",
        TERMINATING,
        data("fd", DISCOVERED),
        data("fd", DISCOVER),
    ),
    (
        "request for absolute URI discovery request for controlling @ function",
        CONTROLLING,
        data("fd", DISCOVER),
        data("sds", DISCOVER),
    ),
    (
        "request for FD using HTTP for originating participating @ function",
        ORIGINATING,
        data("fd"),
        data("sds"),
    ),
    (
        "network notification for FD using HTTP for terminating participating @ function",
        TERMINATING,
        data("fd", signalling(9)),
        data("fd", signalling(6)),
    ),
    (
        "request for standalone SDS for terminating participating @ function",
        TERMINATING,
        data("sds"),
        data("sds", asserted="fd"),
    ),
    (
        "request for FD using HTTP for terminating participating @ function",
        TERMINATING,
        data("fd"),
        data("sds", asserted="fd"),
    ),
    (
        "request for SDS disposition notification for @ server",
        "server",
        data("sds", signalling(5)),
        data("sds", signalling(1)),
    ),
    (
        "request for FD disposition notification for @ server",
        "server",
        data("fd", signalling(6)),
        data("sds", signalling(6)),
    ),
    (
        "request for standalone SDS for controlling @ function",
        CONTROLLING,
        data("sds"),
        data("sds", header="Subject"),
    ),
    ("request for FD using HTTP for controlling @ function", CONTROLLING, data("fd"), data("fd2")),
    (
        "requests indicating delivery of emergency notification",
        TERMINATING,
        info(extension=plain("alert-ind-rcvd", "true")),
        ALERT,
    ),
    (
        "request for list of deferred group communications",
        TERMINATING,
        data("fd", signalling(11)),
        data("fd", signalling(12)),
    ),
    (
        "request for controlling the storage of the @ communications into @ message store",
        "participating",
        request("store-comms-in-msgstore-ctrl-req"),
        request("fa-group-binding-req"),
    ),
]
LISTS = {
    "mcptt": [
        *MBMS_AND_REPORT,
        *emergencies("request"),
        *CALL_BACK,
        *GROUP_SELECTION,
        *exchange("remotely-initiated-group-call", "remotely initiated group call"),
        *exchange("remotely-initiated-private-call", "remotely initiated private call"),
        *REGROUPING,
        *exchange("transfer-private-call", "transfer private call"),
        *exchange("forward-private-call", "forwarding private call"),
        *ALIASES,
        *MIGRATION,
        *DEAUTHORISATION,
    ],
    "mcvideo": [
        *MBMS_AND_REPORT,
        *emergencies("requests"),
        *TO_THE_CLIENT,
        *GROUP_SELECTION,
        *REGROUPING,
        *ALIASES,
        *DEAUTHORISATION,
    ],
    "mcdata": [
        *MBMS_AND_REPORT,
        *TO_THE_CLIENT,
        *ONLY_MCDATA,
        *emergencies("requests"),
        *REGROUPING,
        *ALIASES,
        *MIGRATION,
    ],
}
SIBLINGS = {"mcvideo": MIGRATION, "mcdata": DEAUTHORISATION}
