"""Match a data set's classes to a network's outputs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outputs:
    """How many outputs a network has, and each list of names that is known for them."""

    count: int
    namings: tuple[list[str], ...] = ()

    def of(self, classes: list[str]) -> list[int] | None:
        """The output that stands for each class, if that can be told."""
        for naming in self.namings:
            known = {name: index for index, name in enumerate(naming)}
            known = {_plain(name): index for name, index in known.items()} | known
            indices = [known.get(name, known.get(_plain(name), -1)) for name in classes]
            if -1 not in indices and len(set(indices)) == len(classes):
                return indices
        if len(classes) == self.count:
            return list(range(len(classes)))
        if all(name.isdecimal() and int(name) < self.count for name in classes):
            return [int(name) for name in classes]
        return None

    def names(self, classes: list[str]) -> list[str]:
        if self.namings:
            return self.namings[0]
        return classes if len(classes) == self.count else [str(index) for index in range(self.count)]


def _plain(name: str) -> str:
    return name.replace("_", " ").casefold()
