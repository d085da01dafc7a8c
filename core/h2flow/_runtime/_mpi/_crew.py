"""Several groups of ranks that take one task together, and divide its solves among them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from h2flow._runtime._errors import SingularError
from h2flow._runtime._mpi._ranks import Elsewhere, Ranks

Result = TypeVar("Result")


class Crew:
    """Every member runs the whole task, except for the calls that ``divide`` gives to one of them.

    The members stay in step because all get the very same results from those calls.

    Attributes:
        ranks: The ranks of all members.
        size: The number of members, which are groups.
        member: The number of this rank's group among them.
        is_apart: Whether this member is inside a call of its own.
        notes: What the task's code keeps for as long as the crew lasts, by any key.
    """

    def __init__(self, ranks: Ranks, group: Ranks) -> None:
        self.ranks, self._group = ranks, group
        self.size, self.member = ranks.size // group.size, ranks.rank // group.size
        self.is_apart = False
        self.notes: dict[Hashable, Any] = {}

    def agree(self, purpose: Hashable) -> None:
        """As ``Ranks.agree``. The group meets first, since a failed rank goes there first."""
        self._group.agree(purpose)
        self.ranks.agree(purpose)

    def divide(
        self, purpose: Hashable, members: Sequence[int], call: Callable[[int], Result]
    ) -> list[Result]:
        """Have ``members[i]`` compute ``call(i)``, side by side, and give every rank all results.

        Raises:
            SingularError: On every member, if a call raised it. Any other error ends the task.
        """
        own: dict[int, Result | SingularError] = {}
        self.is_apart = True
        try:
            for index in (index for index, each in enumerate(members) if each == self.member):
                try:
                    own[index] = call(index)
                except SingularError as error:
                    own[index] = SingularError(str(error))
        except Exception as error:  # The task's handlers would take this member out of step.
            raise Elsewhere(error) from None
        finally:
            self.is_apart = False
        self.agree((purpose, *members))
        found: dict[int, Result | SingularError] = {}
        for member in sorted(set(members)):
            found |= self.ranks._large.bcast(own, member * self._group.size)
        results = []
        for _, result in sorted(found.items()):
            if isinstance(result, SingularError):
                raise result
            results.append(result)
        return results
