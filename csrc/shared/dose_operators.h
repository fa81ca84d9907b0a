// The dose operators up to their launch: checks, outputs and registration, for any device.
// A Backend has the static functions `dot`, `sum` and `price`, which fill uninitialised outputs.
#pragma once

#include <optional>
#include <tuple>

#include "shared/aperture.h"
#include "shared/dose_lines.h"

namespace torchlcg {

inline BeamGrid checked_grid(const Tensor& cells, const Tensor& areas, const Tensor& least,
                             bool connected, const Tensor& anchor) {
  const auto* beamlets = checked<int64_t>(cells, "cells", {kAnySize, kAnySize, kAnySize}, anchor);
  const int64_t beams = cells.size(0), rows = cells.size(1), width = cells.size(2);
  return {beamlets, checked<int64_t>(areas, "areas", {beams, rows, width + 1}, anchor),
          checked<int64_t>(least, "least", {beams}, anchor), nullptr, beams, rows, width, connected};
}

template <class Backend>
struct DoseOperators {
  static Tensor dose_dot(Tensor starts, Tensor words, Tensor values, Tensor vectors,
                         std::optional<Tensor> wanted) {
    return with_float_type(vectors, "vectors", [&](auto zero) {
      using T = decltype(zero);
      const T* x = checked<T>(vectors, "vectors", {kAnySize, kAnySize}, vectors);
      const Lines lines = checked_lines(starts, words, values, vectors.size(1), vectors);
      const bool* chosen = wanted ? checked<bool>(*wanted, "wanted", {lines.count}, vectors) : nullptr;
      Tensor out = allocate<T>(vectors, {vectors.size(0), lines.count});
      Backend::dot(out, lines, x, chosen);
      return out;
    });
  }

  static Tensor dose_sum(Tensor starts, Tensor words, Tensor values, Tensor weights, int64_t width) {
    return with_float_type(weights, "weights", [&](auto zero) {
      using T = decltype(zero);
      const Lines lines = checked_lines(starts, words, values, width, weights);
      const T* w = checked<T>(weights, "weights", {kAnySize, lines.count}, weights);
      Tensor out = allocate<T>(weights, {weights.size(0), width});
      Backend::sum(out, lines, w);
      return out;
    });
  }

  static std::tuple<Tensor, Tensor, Tensor, Tensor> best_apertures(
      Tensor row_starts, Tensor row_words, Tensor row_values, Tensor starts, Tensor words,
      Tensor values, Tensor gradient, Tensor cells, Tensor areas, Tensor least, int64_t most_least,
      bool connected, double transmission, std::optional<Tensor> allowed) {
    BeamGrid grid = checked_grid(cells, areas, least, connected, gradient);
    if (allowed) grid.allowed = checked<bool>(*allowed, "allowed", {grid.beams}, gradient);
    STD_TORCH_CHECK(0 <= most_least && most_least <= 1 << 16, "most_least is out of range");
    STD_TORCH_CHECK(0 <= transmission && transmission < 1, "transmission is out of range");
    return with_float_type(gradient, "gradient", [&](auto zero) {
      using T = decltype(zero);
      const T* g = checked<T>(gradient, "gradient", {kAnySize}, gradient);
      const Lines columns = checked_lines(starts, words, values, gradient.size(0), gradient);
      const Lines rows = checked_lines(row_starts, row_words, row_values, columns.count, gradient);
      checked<T>(gradient, "gradient", {rows.count}, gradient);
      const Tensor prices = allocate<double>(gradient, {columns.count});
      const Tensor totals = allocate<double>(gradient, {grid.beams});
      const Tensor left = allocate<int64_t>(gradient, {grid.beams, grid.leaf_rows});
      const Tensor right = allocate<int64_t>(gradient, {grid.beams, grid.leaf_rows});
      const PricingArguments a{grid, columns.count, most_least, transmission, data<double>(prices),
                               data<double>(totals), data<int64_t>(left), data<int64_t>(right)};
      Carver measure;
      PricingScratch{measure, a};
      Backend::price(prices, rows, columns, g, a, measure.used);
      return std::tuple{prices, totals, left, right};
    });
  }

  template <class Library>
  static void implement(Library& library) {
    library.impl("dose_dot", TORCH_BOX(&dose_dot));
    library.impl("dose_sum", TORCH_BOX(&dose_sum));
    library.impl("best_apertures", TORCH_BOX(&best_apertures));
  }
};

}  // namespace torchlcg
