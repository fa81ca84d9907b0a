// Simulated annealing of leaf positions and intensities, on a quadratic model of the fluence.
// torchlcg/ops/leaves.py describes the arguments, and its reference makes the same moves.
#include <algorithm>
#include <tuple>

#include "shared/arguments.h"

namespace torchlcg {
namespace {

constexpr double kHopeless = 12;  // a rise of this many temperatures is refused without a draw

struct Leaves {
  int64_t aperture, left, right;
};

struct Toggle {
  int64_t aperture, beamlet;
  float sign, amount;
};

struct Annealer {
  const float* gram;
  const int64_t *cells, *beam;
  int64_t *left, *right;
  double* weights;
  int64_t size, apertures, rows, width;
  double temperature;
  uint64_t state;
  std::vector<float> gradient;
  std::vector<float> pulls = std::vector<float>(apertures * size);  // gram @ each open shape
  std::vector<Toggle> toggles = std::vector<Toggle>(4 * width);
  std::vector<int64_t> opened{};
  int64_t toggled = 0;

  void run(int64_t sweeps, bool reweigh) {
    std::vector<std::vector<int64_t>> siblings(apertures);
    for (int64_t a = 0; a < apertures; ++a) {
      for (int64_t b = 0; b < apertures; ++b)
        if (b != a && beam[b] == beam[a]) siblings[a].push_back(b);
      list_open(a);
      for (const int64_t j : opened) add(1, gram + j * size, pulls.data() + a * size);
    }
    for (int64_t sweep = 0; sweep < sweeps; ++sweep)
      for (int64_t a = 0; a < apertures; ++a) {
        for (int64_t row = 0; row < rows; ++row) propose(a, row, siblings[a]);
        if (reweigh && sweep % 2 == 1) move_weight(a);
      }
  }

 private:
  uint32_t draw() {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 32;
  }

  bool accepts(double rise) {
    if (rise < 0) return true;
    return rise < kHopeless * temperature && draw() < 0x1p32 * std::exp(-rise / temperature);
  }

  void add(float factor, const float* __restrict from, float* __restrict to) const {
    const int64_t n = size;
#pragma omp simd
    for (int64_t j = 0; j < n; ++j) to[j] += factor * from[j];
  }

  const int64_t* line(int64_t a, int64_t row) const { return cells + (beam[a] * rows + row) * width; }

  // Returns whether the model covers every open cell.
  bool list_open(int64_t a) {
    bool covered = true;
    opened.clear();
    for (int64_t row = 0; row < rows; ++row)
      for (int64_t cell = left[a * rows + row]; cell < right[a * rows + row]; ++cell) {
        const int64_t j = line(a, row)[cell];
        if (j >= 0) opened.push_back(j);
        covered &= j >= 0;
      }
    return covered;
  }

  void move_weight(int64_t a) {
    if (!list_open(a)) return;
    const float* pull = pulls.data() + a * size;
    double slope = 0, hessian = 0;
    for (const int64_t j : opened) slope += gradient[j], hessian += pull[j];
    if (!(hessian > 0)) return;
    const double change = greater(-slope / hessian, -0.5 * weights[a]);
    weights[a] += change;
    add(change, pull, gradient.data());
  }

  // Lists the cells that a leaf sweeps over. Returns false if one of them may not change.
  bool sweep_leaf(int64_t a, int64_t row, int64_t from, int64_t to, float opening) {
    const float sign = to > from ? opening : -opening;
    for (int64_t cell = lesser(from, to); cell < greater(from, to); ++cell) {
      const int64_t j = line(a, row)[cell];
      if (j < 0) return false;
      toggles[toggled++] = {a, j, sign, static_cast<float>(sign * weights[a])};
    }
    return true;
  }

  void attempt(int64_t row, std::initializer_list<Leaves> moves) {
    toggled = 0;
    for (const auto [a, l, r] : moves) {
      if (l < 0 || l > r || r > width) return;
      if (!sweep_leaf(a, row, left[a * rows + row], l, -1)) return;
      if (!sweep_leaf(a, row, right[a * rows + row], r, 1)) return;
    }
    double rise = 0;
    for (int64_t i = 0; i < toggled; ++i) {
      const Toggle& own = toggles[i];
      const float* column = gram + own.beamlet * size;
      double slope = gradient[own.beamlet] + 0.5 * own.amount * column[own.beamlet];
      for (int64_t k = 0; k < i; ++k) slope += double{toggles[k].amount} * column[toggles[k].beamlet];
      rise += own.amount * slope;
    }
    if (toggled == 0 || !accepts(rise)) return;
    for (int64_t i = 0; i < toggled; ++i) {
      const Toggle& own = toggles[i];
      add(own.amount, gram + own.beamlet * size, gradient.data());
      add(own.sign, gram + own.beamlet * size, pulls.data() + own.aperture * size);
    }
    for (const auto [a, l, r] : moves) left[a * rows + row] = l, right[a * rows + row] = r;
  }

  void propose(int64_t a, int64_t row, const std::vector<int64_t>& siblings) {
    const uint32_t bits = draw();
    const int64_t step = bits & 1 ? 1 : -1, pick = bits >> 16;
    const int64_t kind = (bits >> 1) & (siblings.empty() ? 3 : 7);
    int64_t &l = left[a * rows + row], &r = right[a * rows + row];
    if (kind < 4) {
      if (l == r) l = r = pick * (width + 1) >> 16;  // closed leaves may meet anywhere
      if (kind == 3 && bits & 16) return attempt(row, {{a, l + step, r + step}});
      if (kind == 3) return attempt(row, {{a, l + step, r - step}});
      if (kind == 0 || (kind == 2 && bits & 16)) return attempt(row, {{a, l + step, r}});
      return attempt(row, {{a, l, r + step}});
    }
    // Moves of two apertures change the fluence by only the difference of their intensities.
    const int64_t b = siblings[pick * siblings.size() >> 16];
    const int64_t other_l = left[b * rows + row], other_r = right[b * rows + row];
    if (kind == 4) return attempt(row, {{a, other_l, r}, {b, l, other_r}});
    if (kind == 5) return attempt(row, {{a, l, other_r}, {b, other_l, r}});
    if (kind == 6) return attempt(row, {{a, other_l, other_r}, {b, l, r}});
    attempt(row, {{a, l, r + step}, {b, other_l + step, other_r}});
  }
};

template <class T>
Tensor copied(const Tensor& tensor, const char* name, std::initializer_list<int64_t> shape,
              const Tensor& anchor) {
  const T* from = checked<T>(tensor, name, shape, anchor);
  Tensor out = allocate<T>(anchor, shape);
  std::copy_n(from, out.numel(), data<T>(out));
  return out;
}

std::tuple<Tensor, Tensor, Tensor> anneal_leaves(Tensor gram, Tensor gradient, Tensor cells,
                                                 Tensor beam, Tensor left, Tensor right,
                                                 Tensor weights, double temperature, int64_t sweeps,
                                                 bool reweigh, int64_t seed) {
  const float* slopes = checked<float>(gradient, "gradient", {kAnySize}, gram);
  const int64_t* grid = checked<int64_t>(cells, "cells", {kAnySize, kAnySize, kAnySize}, gram);
  const int64_t* beams = checked<int64_t>(beam, "beam", {kAnySize}, gram);
  const int64_t size = gradient.size(0), count = beam.size(0);
  const int64_t rows = cells.size(1), width = cells.size(2);
  const float* matrix = checked<float>(gram, "gram", {size, size}, gram);
  left = copied<int64_t>(left, "left", {count, rows}, gram);
  right = copied<int64_t>(right, "right", {count, rows}, gram);
  weights = copied<double>(weights, "weights", {count}, gram);
  int64_t *l = data<int64_t>(left), *r = data<int64_t>(right);
  STD_TORCH_CHECK(std::all_of(grid, grid + cells.numel(), [=](int64_t j) { return j < size; }),
                  "cells has a beamlet out of range");
  for (int64_t a = 0; a < count; ++a)
    STD_TORCH_CHECK(0 <= beams[a] && beams[a] < cells.size(0), "beam has an index out of range");
  for (int64_t i = 0; i < count * rows; ++i)
    STD_TORCH_CHECK(0 <= l[i] && l[i] <= r[i] && r[i] <= width, "a leaf is out of range");
  Annealer{matrix, grid, beams, l, r, data<double>(weights), size, count, rows, width, temperature,
           static_cast<uint64_t>(seed), {slopes, slopes + size}}
      .run(sweeps, reweigh);
  return {left, right, weights};
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CPU, library) {
  library.impl("anneal_leaves", TORCH_BOX(&anneal_leaves));
}

}  // namespace torchlcg
