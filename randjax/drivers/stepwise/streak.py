"""The failed calls since the last one that worked, which may be an outage and not facts."""

from randjax.drivers.checkpoints.journal import Event


class Streak:
    """Holds each failure back until a call that began after it has worked.

    Calls begin in the order of their numbers. They end in any order, and a slow success from
    before an outage must not vouch for the quick failures within it.

    Attributes:
        failures: Those that are held back, in the order in which they ended.
    """

    def __init__(self) -> None:
        self.failures: list[Event] = []
        self._last_to_work = 0

    def add(self, event: Event, *, has_failed: bool) -> list[Event]:
        """Take a finished call, and return the events that can now be stored."""
        if not has_failed:
            self._last_to_work = max(self._last_to_work, event.number)
        if event.number > self._last_to_work:
            self.failures.append(event)
            return []
        if not self.failures:
            return [event]
        cleared = [it for it in self.failures if it.number < self._last_to_work]
        self.failures = [it for it in self.failures if it.number > self._last_to_work]
        return [*cleared, event]
