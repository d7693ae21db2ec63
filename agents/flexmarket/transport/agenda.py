"""The queue of what a link has still to hand to its host."""

import heapq
import itertools
import math

from flexmarket.transport.link import Callback, Delivery

Event = Delivery | Callback


class Agenda:
    """Messages and callbacks by time; those of the same time in the order they were added."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Event]] = []
        self._order = itertools.count()

    @property
    def next_time(self) -> float:
        """When the first event is due; infinity if there is none."""
        return self._heap[0][0] if self._heap else math.inf

    def add(self, time: float, event: Event) -> None:
        heapq.heappush(self._heap, (time, next(self._order), event))

    def handle_next(self) -> Delivery | None:
        """Take the first event: return a message, run a callback."""
        _, _, event = heapq.heappop(self._heap)
        if isinstance(event, Delivery):
            return event
        event()
        return None

    def clear(self) -> None:
        self._heap.clear()
