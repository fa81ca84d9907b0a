// Batched products with a packed dose matrix, and the pricing of apertures.
#include "cpu/dose_products.h"

#include <memory>

#include "cpu/team.h"
#include "shared/dose_operators.h"

namespace torchlcg {
namespace {

// sum_lines for a batch, with whole items shared among the threads.
template <class T>
void sum_items(const Lines& lines, const T* weights, int64_t batch, T* out) {
  const int64_t windows = window_count(lines.width);
  const int64_t parts = lesser(batch, parts_for(lines.word_count));
  std::vector<Window<T>> sums(parts * windows);
  std::atomic<int64_t> next{0};
  run_parts(parts, kDamagedLines, [&](int64_t part) {
    Window<T>* sum = sums.data() + part * windows;
    for (int64_t item; (item = next++) < batch;) {
      std::fill_n(sum, windows, Window<T>{});
      if (!add_lines(lines, weights + item * lines.count, 0, lines.count, sum)) return false;
      std::copy_n(reinterpret_cast<const T*>(sum), lines.width, out + item * lines.width);
    }
    return true;
  });
}

// Reads the rows of nonzero gradient or the columns of the allowed beams, whichever are fewer words.
template <class T>
void price_beamlets(const Lines& rows, const Lines& columns, const T* gradient, const BeamGrid& grid,
                    double* prices) {
  const auto wanted = std::make_unique<bool[]>(columns.count);
  for (int64_t beam = 0; beam < grid.beams; ++beam)
    for (int64_t cell = 0; cell < grid.beam_size(); ++cell) {
      const int64_t beamlet = grid.cells[beam * grid.beam_size() + cell];
      STD_TORCH_CHECK(beamlet < columns.count, "cells has a beamlet out of range: ", beamlet);
      if (beamlet >= 0 && grid.allows(beam)) wanted[beamlet] = true;
    }
  if (chosen_words(columns, wanted.get()) <= chosen_words(rows, gradient))
    return dot_lines(columns, gradient, wanted.get(), prices);
  sum_lines(rows, gradient, prices);
  for (int64_t beamlet = 0; beamlet < columns.count; ++beamlet)
    if (!wanted[beamlet]) prices[beamlet] = 0;
}

struct CpuDose {
  template <class T>
  static void dot(const Tensor& out, const Lines& lines, const T* vectors, const bool* wanted) {
    for (int64_t item = 0; item < out.size(0); ++item)
      dot_lines(lines, vectors + item * lines.width, wanted, data<T>(out) + item * lines.count);
  }

  template <class T>
  static void sum(const Tensor& out, const Lines& lines, const T* weights) {
    if (out.size(0) == 1) sum_lines(lines, weights, data<T>(out));
    if (out.size(0) > 1) sum_items(lines, weights, out.size(0), data<T>(out));
  }

  template <class T>
  static void price(const Tensor&, const Lines& rows, const Lines& columns, const T* gradient,
                    const PricingArguments& a, int64_t scratch) {
    price_beamlets(rows, columns, gradient, a.grid, a.prices);
    std::atomic<int64_t> next{0};
    const int64_t parts = lesser(a.grid.beams, parts_for(a.grid.beams * scratch / 8));
    torch::stable::parallel_for(0, parts, 1, [&](int64_t, int64_t) {
      CpuTeam team(1);
      Buffer buffer;
      for (int64_t beam; (beam = next++) < a.grid.beams;) {
        Carver carver{buffer.reserve<double>(scratch)};
        BeamPricing<CpuTeam>{{carver, a}, team, a, beam}.run();
      }
    });
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CPU, library) { DoseOperators<CpuDose>::implement(library); }

}  // namespace torchlcg
