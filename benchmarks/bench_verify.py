"""The model checker beside SPIN: the standard set from start to exit, and the search of a large configuration."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mcx.model.stepping import builtin_model
from mcx.verify.configuration import Configuration
from mcx.verify.promela import promela
from mcx.verify.search import peak_bytes, verify
from mcx.verify.standard import standard_set
from tests import spin

LARGE = Configuration(edition="published", moves=4)


def main(directory):
    # This comes first, while the peak of memory is still that of the imports.
    before = peak_bytes()
    large = verify(builtin_model(), LARGE)
    bytes_a_state = (peak_bytes() - before) / large.states
    peer = spin.check(promela(builtin_model(), LARGE).text, directory, "-O2", cycles=False)
    assert peer.states == large.states
    share = peer.search_seconds / large.seconds
    print(f"{LARGE}: {large.states:,} states")
    print(
        f"  mcx   {large.states / large.seconds:>9,.0f} states/s, {bytes_a_state:.0f} bytes a state (target 300)"
    )
    print(f"  SPIN  {peer.states / peer.search_seconds:>9,.0f} states/s, with cc -O2")
    print(f"  mcx has {share:.2f} of SPIN's rate (target 0.05)")

    started = time.perf_counter()
    lines = subprocess.check_output([Path(sys.executable).with_name("mcx"), "verify", "--json"]).splitlines()
    ours = time.perf_counter() - started
    # Without optimisation SPIN is at its fastest here, since it spends most of its time compiling.
    # The export cannot hold affiliation's properties, so SPIN is spared those searches.
    exported = [bounds for bounds in standard_set() if not bounds.procedures]
    reports = [spin.check(promela(builtin_model(), c).text, directory, cycles=False) for c in exported]
    built, searched = sum(r.build_seconds for r in reports), sum(r.search_seconds for r in reports)
    print(
        f"standard set: {len(lines)} configurations, {sum(json.loads(line)['states'] for line in lines):,} states"
    )
    print(f"  mcx   {ours:.1f} s from start to exit (target: SPIN's time, and 60 s)")
    print(
        f"  SPIN  {built + searched:.1f} s: {built:.1f} to generate and compile with -O0, {searched:.1f} to search"
    )
    return int(ours > min(60, built + searched) or share < 0.05 or bytes_a_state > 300)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(Path(temporary)))
