"""The info body (annex F.1; D.1 in TS 24.282) and the poc-settings body (RFC 4354, 7.2.2)."""

from dataclasses import dataclass

from lxml import etree

from .sip import Malformed, number

DEAUTHORISATION = "migration-service-deauthorization-notification"
SETTINGS_TYPE = "application/poc-settings+xml"
POC = "urn:oma:params:xml:ns:poc:poc-settings"
VENDOR = "urn:example:independent"
MCS = "urn:3gpp:mcsSettings:1.0"

# Field of Info: element, wrapper. In the order of the schemas.
ELEMENTS = {
    "token": ("{}-access-token", "String"),
    "request_uri": ("{}-request-uri", "URI"),
    "calling_user": ("{}-calling-user-id", "URI"),
    "client": ("{}-client-id", "String"),
    "multiple_devices": ("multiple-devices-ind", "Boolean"),
    "partner_id": ("partner-{}-id", "URI"),
    "result": ("migration-auth-result", "Boolean"),
    "kind": ("req-type", "String"),
    "primary_id": ("primary-{}-id", "URI"),
    "profile": ("selected-user-profile-index", None),
}
# The fields to which a service's schema gives a place of their own. The others go in anyExt.
COMMON = {"token", "request_uri", "calling_user", "client", "partner_id"}
DECLARED = {"mcptt": COMMON, "mcvideo": COMMON | {"multiple_devices"}, "mcdata": COMMON | {"result"}}
SCHEMA_SPELLING = "migration-autho-result"


@dataclass
class Info:
    token: str | None = None
    request_uri: str | None = None
    client: str | None = None
    multiple_devices: bool | None = None
    partner_id: str | None = None
    result: bool | None = None
    kind: str | None = None
    primary_id: str | None = None
    profile: int | None = None
    calling_user: str | None = None
    encrypted: bool = False

    # The three kinds of MESSAGE that 6.3.1 tells apart.

    @property
    def is_deauthorisation(self):
        return bool(self.kind == DEAUTHORISATION and self.primary_id and self.partner_id)

    @property
    def is_verdict(self):
        return bool(self.request_uri and self.partner_id) and self.result is not None

    @property
    def is_migration_request(self):
        return bool(self.request_uri and self.partner_id) and self.profile is not None and not self.is_verdict


def parse_xml(content):
    try:
        return etree.fromstring(
            content.strip(), etree.XMLParser(resolve_entities=False, remove_comments=True)
        )
    except etree.XMLSyntaxError as error:
        raise Malformed(str(error)) from error


def _text(element):
    return None if element is None else "".join(element.itertext()).strip() or None


def serialise(root, on):
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=on("prefixed-xml"))


class InfoFormat:
    """Reads and writes one service's info body."""

    def __init__(self, service, on):
        self.service, self.on = service, on
        self.namespace = f"urn:3gpp:ns:{service.name}Info:1.0"

    def _tag(self, name):
        return f"{{{self.namespace}}}{name.format(self.service.name)}"

    def read(self, message):
        """The message's info body; an empty one if it has none."""
        info, content = Info(), message.part(self.service.info_type)
        if content is None:
            return info
        root = parse_xml(content)
        for field, (name, wrapper) in ELEMENTS.items():
            element = self._find(root, field, name)
            if element is not None and element.get("type") == "Encrypted":
                info.encrypted = True
            elif text := _text(element):
                if wrapper == "Boolean" and text not in ("true", "1", "false", "0"):
                    raise Malformed("not a boolean")
                value = text in ("true", "1") if wrapper == "Boolean" else text
                setattr(info, field, number(text) if field == "profile" else value)
        return info

    def _find(self, root, field, name):
        # The procedures, the semantics and the schemas disagree on places and on one name, so take any.
        if field == "kind" and self.on("req-type-directly-in-params"):
            return root.find(f"{self._tag('{}-Params')}/{self._tag(name)}")
        other = {"result": SCHEMA_SPELLING, "kind": "request-type"}.get(field, name)
        return next(root.iter(self._tag(name), self._tag(other)), None)

    def write(self, info):
        """A (media type, content) pair."""
        service = self.service.name
        root = etree.Element(
            self._tag("{}info"), nsmap={"mc" if self.on("prefixed-xml") else None: self.namespace}
        )
        params = etree.SubElement(root, self._tag("{}-Params"))
        extension = etree.Element(self._tag("anyExt"))
        for field, (name, wrapper) in ELEMENTS.items():
            value = getattr(info, field)
            if value is None:
                continue
            direct = field in DECLARED[service] or (
                field == "kind" and self.on("req-type-directly-in-params")
            )
            if field == "result" and service == "mcptt" and self.on("result-spelt-as-in-schema"):
                name, direct = SCHEMA_SPELLING, True
            element = etree.SubElement(params if direct else extension, self._tag(name))
            # Only TS 24.379 gives req-type a wrapper.
            if wrapper and (field != "kind" or service == "mcptt"):
                element.set("type", "Normal")
                element = etree.SubElement(element, self._tag("{}" + wrapper))
            element.text = str(value).lower() if wrapper == "Boolean" else str(value)
        if self.on("vendor-element-in-info"):
            etree.SubElement(params, f"{{{VENDOR}}}trace-level", nsmap={"v": VENDOR}).text = "0"
        if len(extension):
            params.append(extension)
        return self.service.info_type, serialise(root, self.on)


@dataclass(frozen=True)
class Settings:
    answer_mode: str | None = None
    profile: int | None = None


def read_settings(message):
    content = message.part(SETTINGS_TYPE)
    if content is None:
        return None
    root = parse_xml(content)
    index = _text(root.find(".//{*}selected-user-profile-index"))
    return Settings(_text(root.find(".//{*}answer-mode")), number(index) if index else None)


def write_settings(by_client, on):
    root = etree.Element(
        f"{{{POC}}}poc-settings", nsmap={"poc" if on("prefixed-xml") else None: POC, "mcs": MCS}
    )
    for client, settings in by_client.items():
        entity = etree.SubElement(root, f"{{{POC}}}entity", id=client)
        if settings.answer_mode:
            group = etree.SubElement(entity, f"{{{POC}}}am-settings")
            etree.SubElement(group, f"{{{POC}}}answer-mode").text = settings.answer_mode
        if settings.profile is not None:
            group = etree.SubElement(entity, f"{{{MCS}}}selected-user-profile-index")
            etree.SubElement(group, f"{{{MCS}}}user-profile-index").text = str(settings.profile)
    return SETTINGS_TYPE, serialise(root, on)
