"""What can become of a seed."""

from typing import NamedTuple

RIGHT, UNJUDGED = "right", "unjudged"
UNSOLVED, REFUSED = "unsolved", "refused"
WRONG, FALSE_VERDICT, OTHER_STEPS = "wrong answer", "false verdict", "other steps"
FOREIGN, CRASH, HANG = "foreign exception", "crash", "hang"
# These break a promise. An honest error does not.
FAULTS = (WRONG, FALSE_VERDICT, OTHER_STEPS, FOREIGN, CRASH, HANG)
KINDS = (RIGHT, UNSOLVED, REFUSED, *FAULTS, UNJUDGED)


class Outcome(NamedTuple):
    """`steps` are the Newton steps on the last mesh."""

    kind: str
    detail: str = ""
    steps: int | None = None
