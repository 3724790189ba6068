"""Match a data set's classes to a network's outputs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outputs:
    """How many outputs a network has, and each list of names that is known for them."""

    count: int
    namings: tuple[list[str], ...] = ()

    def of(self, classes: list[str]) -> list[int] | None:
        """The output that stands for each class, if that can be told."""
        return next(iter(self.numberings(classes).values()), None)

    def numberings(self, classes: list[str]) -> dict[str, list[int]]:
        """The different ways to give each class an output, the likeliest first."""
        named: list[int] = []  # of those classes that are known by name, how far the sorted order is off
        for naming in self.namings:
            known = {name: index for index, name in enumerate(naming)}
            known = {_plain(name): index for name, index in known.items()} | known
            indices = [known.get(name, known.get(_plain(name), -1)) for name in classes]
            if -1 not in indices and len(set(indices)) == len(classes):
                return {"by name": indices}
            named += [index - place for place, index in enumerate(indices) if index >= 0]
        ways = {}
        numbers = [int(name) for name in classes if name.isdecimal()]
        if len(set(numbers)) == len(classes):
            if max(numbers, default=0) < self.count:
                ways["by their numbers"] = numbers
            elif len(classes) == self.count:  # as from 1 to N
                ways["in the order of their numbers"] = [*map(sorted(numbers).index, numbers)]
        contradicts = not ways and 2 * sum(map(bool, named)) > len(named)
        if len(classes) == self.count and list(range(self.count)) not in ways.values() and not contradicts:
            ways["sorted as text, as ImageFolder does"] = list(range(self.count))
        return ways

    def names(self, classes: list[str], indices: list[int] | None) -> list[str]:
        """Of all outputs, given the output of each class."""
        if self.namings:
            return self.namings[0]
        named = dict(zip(indices, classes, strict=True)) if indices else {}
        taken = set(named.values())
        return [named.get(i, f"output {i}" if str(i) in taken else str(i)) for i in range(self.count)]


def _plain(name: str) -> str:
    return name.replace("_", " ").casefold()
