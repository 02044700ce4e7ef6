"""Limited places as a SimPy resource."""

from collections import OrderedDict
from typing import Any, ClassVar

import simpy


class _Line(OrderedDict[Any, None]):
    """As much of a list as a resource uses, but anyone can leave it in constant time."""

    def append(self, request: Any) -> None:
        self[request] = None

    def remove(self, request: Any) -> None:
        super().pop(request, None)

    def __getitem__(self, position: int) -> Any:
        assert position == 0, "a resource serves only the head of its queue"
        return next(iter(self))

    def pop(self, position: int) -> Any:  # type: ignore[override]
        del self[request := self[position]]
        return request


class Ward(simpy.Resource):
    """Beds, given in order of request. Their number may change, and may be zero."""

    PutQueue: ClassVar[Any] = _Line

    def __init__(self, env: simpy.Environment) -> None:
        super().__init__(env)
        self._capacity = 0
        self.users: Any = _Line()

    def resize(self, beds: int) -> None:
        """New beds fill from the queue at once. Nobody is turned out of one that closes."""
        self._capacity = beds
        while self.put_queue and self.count < beds:
            self._trigger_put(None)

    def give_up(self, request: Any) -> None:
        """Leave the queue, or the bed."""
        if request.triggered:
            self.release(request)
        else:
            request.cancel()
