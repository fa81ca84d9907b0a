// Pricing of apertures: the cheapest opening of a beam that keeps a machine's rules.
#pragma once

#include "shared/team.h"

namespace torchlcg {

struct Opening {
  double value;
  int64_t left, right;  // the open cells are left <= cell < right
};

// Of equally cheap openings, the one that ends first, and then the shortest. A NaN price or a
// beamlet that does not exist makes the value NaN: a bound must not be built on it.
LCG_SHARED Opening cheapest_opening(const int64_t* cells, int64_t size, const double* prices,
                                    int64_t beamlets) {
  Opening best{0, 0, 0};
  double run = 0;
  int64_t left = 0;
  for (int64_t cell = 0; cell < size; ++cell) {
    if (run >= 0) run = 0, left = cell;
    const int64_t beamlet = cells[cell];
    run = beamlet < 0 ? 0 : beamlet < beamlets ? run + prices[beamlet] : NAN;
    if (run != run) return {run, 0, 0};
    if (run < best.value) best = {run, left, cell + 1};
  }
  return best;
}

// The beams' cells, and the rules for opening them. torchlcg/ops/aperture.py describes these.
struct BeamGrid {
  const int64_t* cells;  // (beams, leaf_rows, row_size): a beamlet, or negative for none
  const int64_t* areas;  // (beams, leaf_rows, row_size + 1): the area left of each leaf position
  const int64_t* least;  // (beams,)
  const bool* allowed;   // null allows every beam
  int64_t beams, leaf_rows, row_size;
  bool connected;

  LCG_SHARED bool allows(int64_t beam) const { return !allowed || allowed[beam]; }
  LCG_SHARED int64_t beam_size() const { return leaf_rows * row_size; }

  LCG_SHARED const int64_t* line(int64_t beam, int64_t row) const {
    return cells + (beam * leaf_rows + row) * row_size;
  }

  LCG_SHARED int64_t area(int64_t beam, int64_t row, int64_t left, int64_t right) const {
    const int64_t* before = areas + (beam * leaf_rows + row) * (row_size + 1);
    return before[right] - before[left];
  }
};

struct PricingArguments {
  BeamGrid grid;
  int64_t beamlets, most_least;  // no entry of grid.least is larger
  double transmission;
  double *prices, *totals;
  int64_t *left, *right;
};

struct PricingScratch {
  double *sums, *gaps;  // (leaf_rows, row_size + 1): the prices, and missing cells, left of a leaf
  double* reach;        // (leaf_rows, area, row_size, row_size): see BeamPricing::tabulate

  LCG_SHARED PricingScratch(Carver& carver, const PricingArguments& a)
      : sums(carver.take<double>(a.grid.leaf_rows * (a.grid.row_size + 1))),
        gaps(carver.take<double>(a.grid.leaf_rows * (a.grid.row_size + 1))),
        reach(carver.take<double>(a.grid.connected || a.most_least
                                      ? a.grid.beam_size() * a.grid.row_size * (a.most_least + 1)
                                      : 0)) {}
};

// Takes each row's cheapest opening; if they break a rule, the cheapest that are connected; and if
// those are too small, the cheapest that keep both rules. Each is exact for a relaxation of the
// next, and far quicker.
template <class Team>
struct BeamPricing : PricingScratch {
  Team& team;
  const PricingArguments& a;
  int64_t beam;
  int64_t rows = a.grid.leaf_rows, width = a.grid.row_size, states = 1;
  int64_t *left = a.left + beam * rows, *right = a.right + beam * rows;

  LCG_SHARED void run() {
    double total = 0;
    if (a.grid.allows(beam)) {
      const int64_t least = clamped<int64_t>(a.grid.least[beam], 0, a.most_least);
      double open = open_rows_freely();
      const double leak = a.transmission * sum_prices(), passed = 1 - a.transmission;
      if (leak + passed * open < 0 && a.grid.connected && !is_connected()) open = open_by_table(0);
      if (leak + passed * open < 0 && open_area() < least) open = open_by_table(least);
      total = leak + passed * open;
    }
    if (!(total < 0)) close();
    team.once([&] { a.totals[beam] = total > 0 ? 0 : total; });
  }

 private:
  LCG_SHARED void close() {
    team.each(rows, [&](int64_t row) { left[row] = right[row] = 0; });
  }

  LCG_SHARED double open_rows_freely() {
    team.each(rows, [&](int64_t row) {
      const Opening best = cheapest_opening(a.grid.line(beam, row), width, a.prices, a.beamlets);
      left[row] = best.left, right[row] = best.right, sums[row] = best.value;
    });
    return team.sum(rows, [&](int64_t row) { return sums[row]; });
  }

  LCG_SHARED double sum_prices() {
    team.each(rows, [&](int64_t row) {
      double *sum = sums + row * (width + 1), *gap = gaps + row * (width + 1);
      sum[0] = gap[0] = 0;
      for (int64_t cell = 0; cell < width; ++cell) {
        const int64_t beamlet = a.grid.line(beam, row)[cell];
        const bool exists = 0 <= beamlet && beamlet < a.beamlets;
        sum[cell + 1] = sum[cell] + (exists ? a.prices[beamlet] : 0);
        gap[cell + 1] = gap[cell] + !exists;
      }
    });
    return team.sum(rows, [&](int64_t row) { return sums[row * (width + 1) + width]; });
  }

  LCG_SHARED bool is_connected() {
    const double pieces = team.sum(rows, [&](int64_t row) {
      const int64_t above = greater<int64_t>(row - 1, 0);
      const bool joins = row > 0 && greater(left[row], left[above]) < lesser(right[row], right[above]);
      return left[row] < right[row] && !joins ? 1.0 : 0.0;
    });
    return pieces <= 1;
  }

  LCG_SHARED double open_area() {
    return team.sum(rows, [&](int64_t row) {
      return static_cast<double>(a.grid.area(beam, row, left[row], right[row]));
    });
  }

  LCG_SHARED double* table(int64_t row, int64_t area) const {
    return reach + (row * states + area) * width * width;
  }

  // What the rows above must add to the cells first..last of `row`, to make up `area`.
  LCG_SHARED int64_t lacking(int64_t row, int64_t area, int64_t first, int64_t last) const {
    return clamped<int64_t>(area - a.grid.area(beam, row, first, last + 1), 0, area);
  }

  // The cheapest aperture of at least `area` whose last open row has the cells first..last.
  LCG_SHARED double ending(int64_t row, int64_t area, int64_t first, int64_t last) const {
    const int64_t at = row * (width + 1);
    if (first > last || gaps[at + first] != gaps[at + last + 1]) return kInfinity;
    const int64_t rest = lacking(row, area, first, last);
    const int64_t touching = a.grid.connected ? last * width + first : (width - 1) * width;
    const double above = row > 0 ? table(row - 1, rest)[touching] : kInfinity;
    return sums[at + last + 1] - sums[at + first] + (rest ? above : lesser(above, 0.0));
  }

  // table(row, area)[i * width + j] is the least `ending` with first <= i and last >= j, so one
  // look finds the best of all that touch an opening of the next row.
  LCG_SHARED void tabulate(int64_t row) {
    team.each(states * width, [&](int64_t task) {
      const int64_t area = task / width, first = task % width;
      double best = kInfinity, *line = table(row, area) + first * width;
      for (int64_t last = width - 1; last >= 0; --last) {
        line[last] = best = lesser(best, ending(row, area, first, last));
      }
    });
    team.each(states * width, [&](int64_t task) {
      const int64_t area = task / width, last = task % width;
      double best = kInfinity, *column = table(row, area) + last;
      // Unconnected apertures may skip rows.
      if (!a.grid.connected && row > 0) best = table(row - 1, area)[(width - 1) * width];
      for (int64_t first = 0; first < width; ++first) {
        column[first * width] = best = lesser(best, column[first * width]);
      }
    });
  }

  LCG_SHARED double open_by_table(int64_t area) {
    states = area + 1;
    for (int64_t row = 0; row < rows; ++row) tabulate(row);
    close();
    double value = kInfinity;
    // From the last open row upwards, each time among the rows [begin, end) and touching from..to.
    for (int64_t begin = 0, end = rows, from = 0, to = width - 1; end > 0;) {
      const bool started = value < kInfinity;
      const auto gain = [&](int64_t index) {
        const int64_t first = index / width % width, last = index % width;
        const bool touches = first <= to && last >= from;
        return touches ? -ending(begin + index / (width * width), area, first, last) : -kInfinity;
      };
      const int64_t count = (end - begin) * width * width;
      const int64_t index = best_index(team, count, started && !area ? 0 : -kInfinity, gain);
      if (index < 0) break;
      const int64_t row = begin + index / (width * width);
      const int64_t first = index / width % width, last = index % width;
      if (!started) value = -gain(index);
      team.once([&] { left[row] = first, right[row] = last + 1; });
      area = lacking(row, area, first, last), end = row;
      if (a.grid.connected) begin = row - 1, from = first, to = last;
    }
    return value;
  }
};

}  // namespace torchlcg
