from mcx.extension import Command, Exploration, always

SEARCH = Exploration(commands=[Command("go-busy")])


@always("reporter-is-served", "1")
def hears_stranger(change):
    """No report is accepted for a user who has no binding."""
    is_accepted = change.event.event == "status-report" and any(one.accepted for one in change.replies)
    return is_accepted and not change.before.bindings
