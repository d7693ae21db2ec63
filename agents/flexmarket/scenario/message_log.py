"""The setting that decides which messages a run's log keeps."""

from flexmarket.base import Settings

#: A run is long if it has more days or more sessions than these.
_MOST_DAYS, _MOST_SESSIONS = 4, 100


class LogTable(Settings):
    """The `[log]` table."""

    rounds: bool | None = None
    """Whether the log keeps the rounds' signals and plans, and the homes' `schedule` messages. If
    left out, it does unless the run has more than 4 days or 100 sessions."""

    def keeps_rounds(self, hours: float, sessions: int) -> bool:
        """Return whether the log of a run with that many hours and sessions is complete."""
        is_long = round(hours / 24) > _MOST_DAYS or sessions > _MOST_SESSIONS
        return not is_long if self.rounds is None else self.rounds
