"""The operators on packed sparse lines, in torch."""

import torch
from torch import Tensor

WINDOW = 16
LONGEST_STEP = 0xFFFF


def _sums_before(sizes: Tensor) -> Tensor:
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


def _ranges(first: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The members of the ranges [first, first + sizes), and which range each belongs to."""
    owner = torch.repeat_interleave(sizes)
    shift = first - _sums_before(sizes)[:-1]
    return torch.arange(len(owner), device=first.device) + shift[owner], owner


def _encode(line: Tensor, position: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each line's first word, and the words, for entries sorted by line and then position."""
    window = position // WINDOW
    new_line = line.diff(prepend=line.new_full((1,), -1)) != 0
    step = torch.where(new_line, window, window - window.roll(1))
    bridges = (step - 1).clamp(min=0) // LONGEST_STEP
    opens = new_line | (step != 0)
    used = _sums_before(bridges + opens)
    slot = used[1:] - 1
    words = line.new_full((int(used[-1]),), LONGEST_STEP << 16)
    words[slot[opens]] = (step - bridges * LONGEST_STEP)[opens] << 16
    words.index_add_(0, slot, 1 << position % WINDOW)
    return used[_sums_before(torch.bincount(line, minlength=count))], words.int()


def _decode(
    starts: Tensor, words: Tensor, values: Tensor, chosen: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The line, position and value of each entry of the chosen lines."""
    sizes = starts[:, 0].diff()
    sizes = sizes if chosen is None else sizes * chosen
    slot, line = _ranges(starts[:-1, 0], sizes)
    words, first = words[slot], _sums_before(sizes)[:-1]
    steps = _sums_before((words >> 16 & LONGEST_STEP).long())
    window = steps[1:] - steps[first][line]
    bits = 1 << torch.arange(WINDOW, dtype=torch.int32, device=words.device)
    word, bit = (words[:, None] & bits).nonzero(as_tuple=True)
    entries = torch.bincount(line[word], minlength=len(sizes))
    place, line = _ranges(starts[:-1, 1], entries)
    return line, window[word] * WINDOW + bit, values[place]


def pack_reference(
    offsets: Tensor, indices: Tensor, rows: Tensor | None, width: int
) -> tuple[Tensor, Tensor]:
    """The starts and words of the given rows of a CSR matrix, whose values stay in place."""
    first, end = offsets[:-1].long(), offsets[1:].long()
    if rows is not None:
        outside = rows[(rows < 0) | (rows >= len(first))]
        if len(outside):
            raise RuntimeError(f"rows has an index out of range: {int(outside[0])}")
        first, end = first[rows], end[rows]
    if ((first < 0) | (end < first) | (end > len(indices))).any():
        raise RuntimeError("the matrix has row offsets out of range or out of order")
    place, line = _ranges(first, end - first)
    position = indices[place].long()
    disorder = (position.diff() <= 0) & (line.diff() == 0)
    if disorder.any() or ((position < 0) | (position >= width)).any():
        raise RuntimeError("the matrix has column indices out of range, unsorted or repeated")
    first_word, words = _encode(line, position, len(first))
    return torch.stack([first_word, torch.cat([first, first.new_zeros(1)])], 1), words


def flip_reference(
    starts: Tensor, words: Tensor, values: Tensor, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The lines of the transposed matrix."""
    line, position, value = _decode(starts, words, values)
    position, order = position.sort(stable=True)
    first_word, words = _encode(position, line[order], width)
    first_value = _sums_before(torch.bincount(position, minlength=width))
    return torch.stack([first_word, first_value], 1), words, value[order]


def dot_reference(
    starts: Tensor, words: Tensor, values: Tensor, vectors: Tensor, wanted: Tensor | None
) -> Tensor:
    """Each vector's product with each wanted line, and zero for the other lines."""
    line, position, value = _decode(starts, words, values, wanted)
    out = vectors.new_zeros(len(vectors), len(starts) - 1)
    for products, vector in zip(out, vectors, strict=True):
        products.index_add_(0, line, value * vector[position])
    return out


def sum_reference(
    starts: Tensor, words: Tensor, values: Tensor, weights: Tensor, width: int
) -> Tensor:
    """A weighted sum of the lines for each row of weights."""
    out = weights.new_zeros(len(weights), width)
    for total, weight in zip(out, weights, strict=True):
        line, position, value = _decode(starts, words, values, weight != 0)
        total.index_add_(0, position, value * weight[line])
    return out
