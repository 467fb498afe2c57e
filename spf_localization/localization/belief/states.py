"""The state machine: a pure function from the belief to the state and its reason."""

from dataclasses import dataclass

from spf_localization.localization.types import Reason, State

# A place becomes `tracking` at the first probability and stays so down to the second.
SURE = 0.99
DOUBTFUL = 0.9
# Somewhere else is worth a search from this probability.
WORTH_A_SEARCH = (1 - SURE) / 3
# A position that no given pose or measured track vouches for must be fixed this well.
_FOUND_STD_M = 0.3
_MIN_SUPPORT = 0.5
_MIN_PIECES = 40
_THROUGH_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What the belief says of its best place. The defaults are for having none."""

    probability: float = 0.0
    position_std_m: float = float("inf")
    # Whether it is the place that was tracked last; whether a given pose led to it.
    was_tracked: bool = False
    is_given: bool = False
    # Whether no sensor at all measured the last step.
    is_coasting: bool = False
    # The map's support along its weakest direction.
    support: float = 0.0
    # The view's pieces off the ground, and the share of them that lie behind mapped surfaces.
    pieces: int = 0
    through_share: float = 0.0
    # Whether it fits better than the best place on a wrong map would.
    beats_chance: bool = False
    search_running: bool = False


def next_state(previous: State, best: Summary, max_std_m: float) -> tuple[State, Reason]:
    """The state after a scan, and why."""
    continues = previous is State.TRACKING and best.was_tracked
    vouched_for = continues or (previous is State.SEARCHING and best.is_given)
    likely = best.probability >= (DOUBTFUL if continues else SURE)
    if best.is_coasting or not vouched_for:
        max_std_m = min(max_std_m, _FOUND_STD_M)
    if likely and best.position_std_m <= max_std_m:
        on_map = best.support > _MIN_SUPPORT
        return State.TRACKING, Reason.ON_MAP if on_map else Reason.DEAD_RECKONING
    state = State.SEARCHING if previous is State.SEARCHING else State.LOST
    if best.was_tracked and best.position_std_m > max_std_m and best.support <= _MIN_SUPPORT:
        return state, Reason.DRIFTED
    return state, _why_not(best, likely)


def _why_not(best: Summary, likely: bool) -> Reason:
    if best.search_running:
        return Reason.SEARCH_RUNNING
    if best.pieces < _MIN_PIECES:
        return Reason.TOO_LITTLE_IN_VIEW
    if not (likely or best.beats_chance):
        return Reason.THROUGH_WALLS if best.through_share > _THROUGH_SHARE else Reason.POOR_FIT
    return Reason.UNCONSTRAINED if likely else Reason.AMBIGUOUS
