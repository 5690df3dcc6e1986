"""The deployment: lab.toml, and the user profiles and service configurations of TS 24.484."""

import json
import tomllib
from dataclasses import dataclass
from pathlib import Path

from lxml import etree

from .sip import host_of


@dataclass(frozen=True)
class Service:
    name: str
    spelling: str
    scope: str
    limit_warning: int

    @property
    def icsi(self):
        return f"urn:urn-7:3gpp-service.ims.icsi.{self.name}"

    @property
    def info_type(self):
        return f"application/vnd.3gpp.{self.name}-info+xml"


SERVICES = {
    "mcptt": Service("mcptt", "MCPTT", "3gpp:mc:ptt_service", 164),
    "mcvideo": Service("mcvideo", "MCVideo", "3gpp:mc:video_service", 166),
    "mcdata": Service("mcdata", "MCData", "3gpp:mc:data_service", 228),
}


def _number(root, name):
    text = root.findtext(f".//{{*}}{name}")
    return int(text) if text else None


def _address(node):
    host, _, port = node["address"].rpartition(":")
    return host, int(port)


class Profile:
    def __init__(self, root, service):
        self.index = int(root.get("user-profile-index", 1))
        self.preselected = root.find(".//{*}Pre-selected-indication") is not None
        self.limit = _number(root, "user-max-simultaneous-authorizations")
        self.n2 = _number(root, "MaxAffiliationsN2")
        groups = root.iterfind(".//{*}ImplicitAffiliations/{*}entry/{*}uri-entry")
        self.implicit = [each.text.strip() for each in groups if each.text]
        entries = root.iterfind(f".//{{*}}Partner{service.spelling}SystemId")
        self.partners = {host_of("".join(entry.itertext()).strip()) for entry in entries}


class User:
    def __init__(self, table, folder, service):
        self.partner_ids = table.get("partner-ids", [])
        self.public_ids = table.get("public-ids", [])
        roots = [etree.parse(folder / path).getroot() for path in table.get("profiles", [])]
        tag = f"{service.name}-user-profile"
        self.profiles = [Profile(root, service) for root in roots if etree.QName(root).localname == tag]


class System:
    def __init__(self, name, table, folder, service):
        self.name = name
        self.server = _address(table["server"])
        self.gateway = _address(table["gateway"]) if "gateway" in table else None
        self.identity = table.get("identities", {}).get(service.name, f"sip:{service.name}@{name}")
        self.ids = table.get("ids", [])
        self.admits = table.get("admits")
        self.interconnects = table.get("interconnects")
        self.primary_wait = table.get("primary-wait", 16)
        self.issuer = table.get("issuer")
        self.audience = table.get("audience")
        self.signing_key = folder / table["signing-key"] if "signing-key" in table else None
        self.trusts = {
            entry["issuer"]: json.loads((folder / entry["jwks"]).read_bytes())["keys"]
            for entry in table.get("trusts", [])
        }
        self.limit = None
        for path in table.get("configurations", []):
            root = etree.parse(folder / path).getroot()
            if f":{service.name}serviceconfig:" in root.tag.lower():
                self.limit = _number(root, "max-simultaneous-authorizations")


class Lab:
    """What a lab says about one service."""

    def __init__(self, folder, service):
        if service not in SERVICES:
            raise ValueError(f"no such service: {service}")
        folder = Path(folder)
        table = tomllib.loads((folder / "lab.toml").read_text(encoding="utf-8"))
        self.service = SERVICES[service]
        self.gateways = table.get("gateways", True)
        self.affiliation = table.get("supports", {}).get("affiliation", False)
        self.groups = {name: each.get("members", []) for name, each in table.get("groups", {}).items()}
        self.systems = {
            name: System(name, each, folder, self.service) for name, each in table["systems"].items()
        }
        self.users = {name: User(each, folder, self.service) for name, each in table.get("users", {}).items()}

    def system_of(self, uri):
        for system in self.systems.values():
            if uri in system.ids or uri == system.identity:
                return system
        return self.systems.get(host_of(uri))

    def owner_of(self, partner_id):
        """The home ID of the user to whom the lab gives this partner ID."""
        return next((name for name, user in self.users.items() if partner_id in user.partner_ids), None)

    def profile(self, user, index=None):
        """The profile with this index, or else the pre-selected or only one (7.3.3 steps 11 and 12)."""
        profiles = self.users[user].profiles if user in self.users else []
        if index is not None:
            return next((each for each in profiles if each.index == index), None)
        return next((each for each in profiles if each.preselected or len(profiles) == 1), None)
