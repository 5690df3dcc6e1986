"""What a switch is, and the machines in whose tests one can show."""

from typing import NamedTuple

AUTHORISATION = "service-authorisation"
PRIMARY = "primary-server"
PARTNER = "partner-server"
GATEWAY = "gateway"
CLIENT = "client"
AFFILIATION = "affiliation"
EVERY = (AUTHORISATION, PRIMARY, PARTNER, GATEWAY, CLIENT)


class Switch(NamedTuple):
    says: str
    machines: tuple
