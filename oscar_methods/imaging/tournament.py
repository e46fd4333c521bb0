"""A priority queue in which any entry can change its rank: a tournament tree."""

#: A pixel's stage, its place within that stage, and its index. The lowest rank goes first.
Rank = tuple[int, float, int]


class Tournament:
    """The lowest of n ranks, any one of which can be changed in log n steps.

    Unlike a heap, the tree depends only on the present ranks and not on their history. So a scan need not store it.

    Parameters
    ----------
    ranks
        The first rank of each entry.
    """

    def __init__(self, ranks: list[Rank]) -> None:
        self._size = len(ranks)
        # The second half of the list holds the entries. Node k of the first holds the lower of nodes 2k and 2k + 1.
        self._tree = ranks + ranks
        for node in range(self._size - 1, 0, -1):
            self._tree[node] = min(self._tree[2 * node], self._tree[2 * node + 1])

    @property
    def lowest(self) -> Rank:
        """The lowest of all the ranks."""
        return self._tree[1]

    def change(self, index: int, rank: Rank) -> None:
        """Give the entry at `index` a new `rank`."""
        tree = self._tree
        node = self._size + index
        tree[node] = rank
        while node := node // 2:
            tree[node] = min(tree[2 * node], tree[2 * node + 1])
