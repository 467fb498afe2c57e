"""The competing tracks: their evidence over time, and who holds which particles."""

import numpy as np

from spf_localization.localization.belief.inspection import DECISIVE
from spf_localization.localization.inputs.timeline import Frame
from spf_localization.localization.search.candidates import same_place
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.reprojection import reproject
from spf_localization.localization.update.track import Track

MOST_TRACKS = 8
# A track this far behind the leader gives up its particles.
RETIRED = 2 * DECISIVE


class Hypotheses:
    """Tracks, likeliest first. Evidence is in log odds against the leader."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.tracks: list[Track] = []
        self._rng = rng

    @property
    def leader(self) -> Track | None:
        """The likeliest track."""
        return self.tracks[0] if self.tracks else None

    def probabilities(self) -> np.ndarray:
        """Each track's probability, given that one of them is right."""
        odds = np.exp([track.evidence for track in self.tracks])
        return odds / odds.sum()

    def leaders_place(self) -> float:
        """The probability of the leader's place, however many tracks stand there."""
        poses = np.array([track.T_local_base for track in self.tracks])
        return float(self.probabilities()[same_place(poses[0], poses)].sum())

    def advance(self, matcher: Matcher, frame: Frame) -> None:
        """Step every track, and weigh it against the leader on this scan."""
        for track in self.tracks:
            track.advance(matcher, frame)
        for track in self.tracks[1:]:
            track.evidence += _lead(track, self.tracks[0])
        self._rank()

    def admit(self, newcomers: list[Track], particles: int, most: int = MOST_TRACKS) -> None:
        """Let in what a search found, on the strength of this scan, and share the particles out."""
        everyone = [*self.tracks, *newcomers]
        for track in newcomers:
            track.evidence = _lead(track, everyone[0])
        self.tracks = everyone
        self._rank()
        viable = [t for t in self.tracks if t not in newcomers or t.evidence > -RETIRED]
        if any(track in newcomers for track in viable):
            self.tracks = viable[: min(most, particles)]
            for index, track in enumerate(self.tracks):
                track.resize((particles + len(self.tracks) - 1 - index) // len(self.tracks))
        else:
            self.tracks = viable

    def replace_with(self, track: Track, particles: int) -> None:
        """Start afresh from one track."""
        track.evidence, self.tracks = 0.0, [track]
        track.resize(particles)

    def retire(self, matcher: Matcher, frame: Frame, all_rivals: bool = False) -> None:
        """Re-project the particles of tracks that lost, or that ran into a likelier one."""
        if len(self.tracks) < 2 or not matcher.config.reprojection or not frame.sweep.usable:
            return
        kept = self.tracks[:1]
        gifts: dict[Track, list[Track]] = {}
        for track in self.tracks[1:]:
            twins = [k for k in kept if same_place(k.T_local_base, track.T_local_base)]
            if all_rivals or twins or track.evidence < -RETIRED:
                gifts.setdefault((twins or kept)[0], []).append(track)
            else:
                kept.append(track)
        for donor, losers in gifts.items():
            particles = np.concatenate([loser.belief.particles for loser in losers])
            moved = reproject(matcher, particles, donor.mode.mean, frame.sweep, self._rng)
            if moved is None:
                kept += losers
            else:
                donor.adopt(matcher, moved)
        self.tracks = kept

    def _rank(self) -> None:
        self.tracks.sort(key=lambda track: -track.evidence)
        for track in self.tracks[::-1]:
            track.evidence = max(track.evidence - self.tracks[0].evidence, -10 * RETIRED)


def _lead(track: Track, over: Track) -> float:
    if track.inspection is None or over.inspection is None:
        return 0.0
    return track.inspection.evidence_over(over.inspection)
