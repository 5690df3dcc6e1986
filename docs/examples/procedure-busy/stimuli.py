from mcx.extension import Alphabet

from .messages import StatusReport


def alphabets(setup):
    if setup.machine == "status":
        phone = setup.device(1)
        ids = {"public_id": phone.public_id, "user_id": phone.user_id}
        reports = [phone.sends(f"is {word}", StatusReport(status=word, **ids)) for word in ("busy", "free")]
        yield Alphabet((*setup.coming_and_going(phone), *reports))
    elif setup.machine == "client":
        yield Alphabet((setup.command("go-busy", "publish"),))
