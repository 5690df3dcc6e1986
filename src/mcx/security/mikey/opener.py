"""A process that opens key uploads for `mcx.live.uploads`. It ends when its parent closes the pipe, or dies."""

import pickle
import sys
from contextlib import suppress
from functools import lru_cache


def main() -> None:
    # A ring keeps what it has worked out for its identities.
    ring_in = lru_cache(maxsize=64)(pickle.loads)
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            ring, *arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(ring_in(ring).open(*arguments), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
