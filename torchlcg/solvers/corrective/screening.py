"""Replaces each long CVaR by a short one that is nowhere above it.

Near the answer, most rows are plainly in the tail or plainly out of it. Fixing their dual weights
at the cap or at zero leaves one linear term, and a CVaR of the rows near the threshold. Any bound
on that problem holds for the true one, and the two agree wherever the fixed rows stay put.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...functions.cvar import CVaRRows
from ...functions.linear import LinearRows
from ...ops.master_types import Table
from ...ops.thresholds import tail_row
from ...problem.blocks import Block, Blocks, DenseBlock
from ...problem.canonical import CanonicalForm

_FEWEST_ROWS = 8000  # a shorter CVaR is solved faster whole
_MOST_UNEVEN = 30  # a sample of the rows misleads if one weighs more than this many average ones
_EDGE_SAMPLE = 8192


class _Piece(NamedTuple):
    """A term of the shorter problem."""

    kind: int
    function: int
    block: Block
    row: int  # within the block
    sign: int
    parameters: Tensor  # (3, size)
    factor: Tensor


class _LongTerm:
    def __init__(
        self, canonical: CanonicalForm, index: int, block: DenseBlock, count: float
    ) -> None:
        _, self.function, row, entry, size, self.sign = canonical.table.terms[index].tolist()
        self.block, self.count, self.ranks = block, count, canonical.ranks
        self.rows, self.entries = slice(row, row + size), slice(entry, entry + size)
        self.parameters = canonical.table.parameters[0, :, self.entries]
        self.caps, self.offset, _ = self.parameters
        self.factor = canonical.table.factors[0, index]
        self.mass = self.ranks.sum(self.caps.sum()).item()  # 1 / tail; the tail's own mass is 1
        self.sampled = int(max(count / 32, min(count / 4, max(4000, 100 * self.mass))))
        self.inside = self.near = torch.zeros_like(self.caps, dtype=torch.bool)
        self.width = math.inf  # the mass kept on each side of the threshold
        self.threshold = self.caps.new_zeros(())  # of the last shorter CVaR, at its answer

    def _spread(self, wanted: int) -> Tensor:
        """This rank's share of `wanted` rows, jittered so that no period in the data fits them."""
        size = len(self.caps)
        taken = min(size, math.ceil(wanted * size / self.count))
        steps = torch.arange(taken, dtype=torch.float64, device=self.caps.device)
        return ((steps + (steps * 0.6180339887498949).frac()) * (size / max(taken, 1))).long()

    def sample(self) -> list[_Piece]:
        self.kept = self._spread(self.sampled)
        return [self._short(self.mass / self.ranks.sum(self.caps[self.kept].sum()), self.factor)]

    def split(self, image: Tensor, support: int, grow: bool) -> None:
        """Choose the rows near the threshold at this image, given how the last choice fared."""
        losses = torch.add(self.offset, image[self.rows], alpha=self.sign)
        least = (8 * support + 200) * self.mass / self.count
        if self.width == math.inf:  # the error of a sample's answer
            self.width = 2.2 * math.sqrt(support * self.mass / self.sampled)
        else:
            self.width = max(self.width * (2 if grow else 0.25), 4 * self.strayed(losses))
        self.width = max(self.width, least)
        while True:
            high, low = self._edges(losses)
            inside, near = losses > high, (losses <= high) & (losses >= low)
            masses = torch.stack([(self.caps * inside).sum(), (self.caps * near).sum()])
            above, within = self.ranks.sum(masses).tolist()
            if above < 1 - 1e-3 < 1 + 1e-3 < above + within or self.width > self.mass:
                break
            self.width *= 2
        self.inside, self.near, self.left = inside, near, 1 - above

    def _edges(self, losses: Tensor) -> tuple[float, float]:
        """Estimates of the losses above which lie masses of `1 - width` and `1 + width`."""
        rows = self._spread(_EDGE_SAMPLE)
        losses, caps = losses[rows], self.caps[rows]
        edges = losses.new_tensor([1 - self.width, 1 + self.width]) * caps.sum() / self.mass
        if len(rows):
            edges = losses[tail_row(losses.expand(2, -1), caps / edges[:, None])[:, 0]]
        high, low = self.ranks.sum(edges * (len(self.caps) / self.count)).tolist()
        return (
            high if self.width < 1 else math.inf,
            low if 1 + self.width < self.mass else -math.inf,
        )

    def strayed(self, losses: Tensor) -> float:
        """The mass of the fixed rows that are on the wrong side of the shorter CVaR's threshold."""
        wrong = (self.inside != (losses > self.threshold)) & ~self.near
        return self.ranks.sum((self.caps * wrong).sum()).item()

    def pieces(self) -> list[_Piece]:
        self.kept = self.near.nonzero()[:, 0]
        fixed = self.caps * self.inside
        total = DenseBlock(self.block.pull_back(fixed[None], 0))
        parameters = fixed.new_zeros(3, 1)
        parameters[0], parameters[1] = 1, fixed @ self.offset
        linear = _Piece(
            LinearRows.kind, self.function, total, 0, self.sign, parameters, self.factor
        )
        return [self._short(1 / self.left, self.factor * self.left), linear]

    def _short(self, stretch: Tensor | float, factor: Tensor) -> _Piece:
        parameters = self.parameters[:, self.kept]
        parameters[0] = (parameters[0] * stretch).clamp(max=2)
        block = DenseBlock(self.block.matrix[0].index_select(0, self.kept))
        return _Piece(CVaRRows.kind, self.function, block, 0, self.sign, parameters, factor)


class Screen:
    """Makes the shorter problems of a stack. It is false if the stack has no long CVaR."""

    def __init__(self, canonical: CanonicalForm) -> None:
        self.canonical = canonical
        self._long: dict[int, _LongTerm] = {}
        if canonical.batch > 1 or canonical.ranks.total(canonical.blocks.rows) < _FEWEST_ROWS:
            return
        lines = canonical.table.terms[: canonical.nonlinear_terms].tolist()
        for index, (kind, *_, size, _) in enumerate(lines):
            block = self._block(index)[0] if kind == CVaRRows.kind else None
            if block is None or (count := canonical.ranks.total(size)) < _FEWEST_ROWS:
                continue
            if not canonical.ranks.total(float(not isinstance(block, DenseBlock))):
                assert isinstance(block, DenseBlock)
                term = _LongTerm(canonical, index, block, count)
                uneven = (term.caps > _MOST_UNEVEN * term.mass / count).sum()
                if term.mass < count / 20 and not canonical.ranks.sum(uneven):
                    self._long[index] = term

    def __bool__(self) -> bool:
        return bool(self._long)

    def is_whole(self) -> bool:
        """Whether the last shorter problem fixed no row."""
        return all(term.width > term.mass for term in self._long.values())

    def _block(self, index: int) -> tuple[Block, int]:
        """A term's matrix, and its first row there."""
        block, start = self.canonical.block_of(index)
        return block, int(self.canonical.table.terms[index, 2]) - start

    def sample(self) -> CanonicalForm:
        """The problem on a sample of the rows. It proves nothing, but gives a start."""
        return self._assemble({index: term.sample() for index, term in self._long.items()})

    def around(self, image: Tensor, support: int, grow: bool) -> CanonicalForm:
        """A minorant of the problem that is exact near the point with this (rows,) image."""
        for term in self._long.values():
            term.split(image, support, grow)
        return self._assemble({index: term.pieces() for index, term in self._long.items()})

    def narrow(self, shares: Tensor) -> Tensor:
        """The last shorter problem's part of the whole one's (1, entries) `shares`."""
        return torch.nn.functional.pad(shares, (0, 1))[:, self._origins]  # -1 reads the padding

    def widen(self, shares: Tensor, thresholds: Tensor) -> Tensor:
        """The whole problem's shares, from the last shorter one's answer."""
        whole = shares.new_zeros(1, self.canonical.table.parameters.shape[2])
        for index, term in self._long.items():
            whole[0, term.entries] = term.inside
            term.threshold = thresholds[0, self._first_piece[index]]
        whole[:, self._origins[self._real]] = shares[:, self._real]
        return whole

    def _assemble(self, replaced: dict[int, list[_Piece]]) -> CanonicalForm:
        table, device = self.canonical.table, self.canonical.device
        pieces: list[_Piece] = []
        origins = []  # each entry's place in the whole table; -1 for a sum of fixed rows
        self._first_piece = {}
        for index, (kind, function, _, entry, size, sign) in enumerate(table.terms.tolist()):
            self._first_piece[index] = len(pieces)
            if index in replaced:
                pieces += replaced[index]
                sums = torch.full((len(replaced[index]) - 1,), -1, device=device)
                origins += [entry + self._long[index].kept, sums]
            else:
                own = table.parameters[0, :, entry : entry + size], table.factors[0, index]
                pieces.append(_Piece(kind, function, *self._block(index), sign, *own))
                origins.append(torch.arange(entry, entry + size, device=device))
        self._origins = torch.cat(origins)
        self._real = self._origins >= 0
        blocks = Blocks(
            list({id(piece.block): piece.block for piece in pieces}.values()), self.canonical.ranks
        )
        starts = {id(block): start for block, start in blocks.placed}
        terms, entry = [], 0
        for kind, function, block, row, sign, parameters, _ in pieces:
            terms.append(
                [kind, function, starts[id(block)] + row, entry, parameters.shape[1], sign]
            )
            entry += parameters.shape[1]
        shorter = copy.copy(self.canonical)
        shorter.blocks = blocks
        shorter.table = Table(
            torch.tensor(terms, device="cpu"),
            torch.cat([piece.parameters for piece in pieces], 1)[None],
            torch.stack([piece.factor for piece in pieces])[None],
        )
        return shorter
