"""Deals the shifts out to the members of a crew, so that each factorisation exists once in it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

from h2flow._runtime import Array, Crew
from h2flow.interfaces import Factorization
from h2flow.linalg._fractions import amplification

Result = TypeVar("Result")
#: What names a factorisation in the store: its shift, or None for that of E.
Key: TypeAlias = complex | None

#: A design holds about as much as this many real factorisations: 7 for a 3D wake, and 18 to 30
#: for the cylinder.
TYPICAL_LOAD = 16
#: The siblings of a shift have these multiples of its real part. They damp nearly as it does, and
#: differ enough that a round at all four magnifies rounding only 230 times.
SIBLINGS = (1.0, 1.3, 1 / 1.3, 1.3**2)
MAX_AMPLIFICATION = 1e3  # A round may cost three of a solve's twelve or more digits.
#: A shift gets siblings once its steps have cost as much as a factorisation. A new one gets them at
#: once if a single plan asks for it this often, since the other members would only wait meanwhile.
HOT_STEPS, HOT_AT_ONCE = 60, 6
#: Where room is short, siblings would soon push other factors out, and have them made again. Only
#: a shift with this share of all steps is then worth it.
DOMINANT = 0.5


class Dealer:
    """Which member holds which factors. All members keep the same record.

    Args:
        crew: The members.
        held: The factors that this member has already.
        room: How many real factorisations fit in a member's budget.
    """

    def __init__(self, crew: Crew, held: Iterable[Key], room: float) -> None:
        self._crew, self._room = crew, room
        self._owners: dict[Key, int] = {}
        self._steps: Counter[complex] = Counter()
        self._families: dict[complex, int] = {}
        members = range(crew.size)
        hands = crew.divide("comparing factors", members, lambda _: list(held))
        keys = dict.fromkeys(key for hand in hands for key in hand)
        holders = {key: [member for member in members if key in hands[member]] for key in keys}
        for key in sorted(keys, key=lambda key: len(holders[key])):
            self._owners[key] = min(holders[key], key=self._load)

    @property
    def width(self) -> int:
        """How many steps at one shift a round can take."""
        return min(self._crew.size, len(SIBLINGS))

    @property
    def is_short_of_room(self) -> bool:
        return self._crew.size * self._room < TYPICAL_LOAD

    def is_own(self, key: Key) -> bool:
        return self._owner(key) == self._crew.member

    def at_owners(self, keys: Sequence[Key], call: Callable[[int], Result]) -> list[Result]:
        """``call(i)`` by the member that holds ``keys[i]``, side by side."""
        return self._crew.divide(("solving", *keys), [self._owner(key) for key in keys], call)

    @contextmanager
    def briefly(self, key: Key) -> Iterator[None]:
        """Factors that are made in the block do not count towards their member's load after it."""
        is_new = key not in self._owners
        try:
            yield
        finally:
            if is_new:
                self._owners.pop(key, None)

    def factorize(self, make: Callable[[], Factorization]) -> Factorization:
        """The factors of some other matrix, on the member with the least load."""
        return _Remote(self._crew, min(range(self._crew.size), key=self._load), make)

    def rounds(
        self, shifts: Sequence[complex], key: Callable[[complex], complex], *, is_paired: bool
    ) -> list[list[complex]]:
        """Sort steps into rounds, in each of which no member has more than one solve.

        ADI steps commute, so their order is free. A few shifts take most steps, and would leave all
        other members waiting. Such a shift is therefore replaced in part by its siblings.
        """
        for each, steps in Counter(map(key, shifts)).items():
            self._count(each, steps)
        rounds: list[list[complex]] = []
        for shift in sorted(shifts, key=lambda shift: self._families.get(key(shift), 1)):
            family = _family(shift)[: self._families.get(key(shift), 1)]
            places = (
                (steps, sibling)
                for steps in rounds
                for sibling in family
                if all(self._owner(key(sibling)) != self._owner(key(other)) for other in steps)
                and amplification([*steps, sibling], is_paired=is_paired) <= MAX_AMPLIFICATION
            )
            if (place := next(places, None)) is None:
                rounds.append([shift])
            else:
                place[0].append(place[1])
        return rounds

    def _count(self, key: complex, steps: int) -> None:
        """Count steps at a shift, and give it siblings on other members if they pay and fit."""
        is_hot = key not in self._owners and steps >= HOT_AT_ONCE
        self._steps[key] += steps
        free = [member for member in range(self._crew.size) if member != self._owner(key)]
        if key in self._families or not (is_hot or self._steps[key] >= HOT_STEPS):
            return
        if self.is_short_of_room and self._steps[key] < DOMINANT * self._steps.total():
            return
        self._families[key] = 1
        for sibling, member in zip(_family(key)[1:], sorted(free, key=self._load), strict=False):
            if sibling not in self._owners and self._load(member) + _size(key) > self._room:
                break
            self._owners.setdefault(sibling, member)
            self._families[key] += 1

    def _owner(self, key: Key) -> int:
        if key not in self._owners:
            self._owners[key] = min(range(self._crew.size), key=self._load)
        return self._owners[key]

    def _load(self, member: int) -> int:
        return sum(_size(key) for key, owner in self._owners.items() if owner == member)


def _size(key: Key) -> int:
    return 2 if key is not None and key.imag else 1


def _family(shift: complex) -> list[complex]:
    return [complex(ratio * shift.real, shift.imag) for ratio in SIBLINGS]


class _Remote(Factorization):
    """Factors that one member holds, and with which it solves for all."""

    def __init__(self, crew: Crew, member: int, make: Callable[[], Factorization]) -> None:
        self._crew, self._members = crew, [member]

        def keep(_: int) -> int:
            self._factors = make()
            return self._factors.nbytes

        (self._nbytes,) = crew.divide("factorising", self._members, keep)

    @property
    def nbytes(self) -> int:
        return self._nbytes

    def solve(self, block: Array, *, adjoint: bool = False) -> Array:
        return self._crew.divide(
            "solving", self._members, lambda _: self._factors.solve(block, adjoint=adjoint)
        )[0]
