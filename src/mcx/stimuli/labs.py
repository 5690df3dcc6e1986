"""Variants of the built-in lab."""

from msgspec.structs import replace

from mcx.lab.deployment import Lab

_RETENTION_SECONDS = 5


def further_labs(lab: Lab) -> dict[str, Lab]:
    """For the transitions that the lab's own settings rule out."""
    first, second, *_ = lab.systems
    systems = {name: replace(system, retention=_RETENTION_SECONDS) for name, system in lab.systems.items()}
    systems[first] = replace(systems[first], interconnects=frozenset([second]))
    return {"policies": replace(lab, systems=systems), "protected": replace(lab, protected=lab.hops)}
