"""A sample of the table mutants. `python -m tests.verify.mutation` runs them all."""

import pytest

from mcx.model.mutants import mutants
from mcx.model.stepping import builtin_model
from tests.verify.mutation import LISTED, entry_for, fate

EVERY = 25


@pytest.mark.slow
def test_a_property_notices_each_mutant_or_a_reason_says_why_none_does():
    fates = [(mutant, fate(mutant)) for mutant in list(mutants(builtin_model()))[::EVERY]]
    assert [m.id for m, found in fates if not (found.noticed_by or entry_for(m, found.kind) in LISTED)] == []
    assert {found.kind for _, found in fates} == {"noticed", "unreached", "same", "differs"}


def test_each_reason_names_mutants_or_transitions_that_exist():
    entries = {
        entry_for(one, kind) for one in mutants(builtin_model()) for kind in ("unreached", "same", "differs")
    }
    assert LISTED.keys() - entries == set()
