"""The fronts in which a multifrontal method eliminates the unknowns of nested halves of a mesh."""

from typing import NamedTuple, TypeAlias

import numpy as np

from tcell_fem.arrays import Array

Tree: TypeAlias = Array | tuple["Tree", "Tree"]  # some cells, or two halves


class Front(NamedTuple):
    """One dense matrix of the elimination. Its pivots come first, and the rest is passed up the tree."""

    unknowns: Array
    pivots: int
    children: tuple["Front", ...]

    @property
    def flops(self) -> float:
        rest = len(self.unknowns) - self.pivots
        return (len(self.unknowns) ** 3 - rest**3) / 3 + sum(child.flops for child in self.children)

    @property
    def entries(self) -> int:
        """Of the factor."""
        return len(self.unknowns) * self.pivots + sum(child.entries for child in self.children)


class Dissection(NamedTuple):
    tree: Tree
    elements: Array  # (cells, functions): their unknowns, or −1 where a value is fixed
    stiff: bool  # whether flat cells or a steep weight would cost conjugate gradients hundreds of iterations

    def fronts(self) -> Front:
        """An unknown is a pivot of the first front that has met all its cells."""
        sharing = np.bincount(self.elements[self.elements >= 0])

        def front(tree: Tree) -> tuple[Front, Array]:
            children: tuple[Front, ...] = ()
            if isinstance(tree, tuple):
                children, counts = zip(*map(front, tree), strict=True)
                mentions, met = np.concatenate([c.unknowns[c.pivots :] for c in children]), np.concatenate(counts)
            else:
                mentions, met = self.elements[tree][self.elements[tree] >= 0], None
            unknowns, places = np.unique(mentions, return_inverse=True)
            done = (met := np.bincount(places, met)) == sharing[unknowns]
            return Front(np.append(unknowns[done], unknowns[~done]), int(done.sum()), children), met[~done]

        return front(self.tree)[0]
