// The CPU launches of the dense operators.
#include <atomic>

#include "cpu/team.h"
#include "shared/dense_operators.h"

namespace torchlcg {
namespace {

// Calls body(team, carver, item) on each item. A batch is shared out by items, which differ in
// cost and so are claimed one by one; a single item gets all the threads.
template <class Body>
void for_items(int64_t batch, int64_t scratch, const Body& body) {
  const int64_t threads = torch::stable::get_num_threads();
  std::atomic<int64_t> next{0};
  const auto work = [&](int64_t, int64_t) {
    CpuTeam team(batch == 1 ? threads : 1);
    Buffer buffer;
    double* memory = buffer.reserve<double>(scratch);
    for (int64_t item; (item = next++) < batch;) {
      Carver carver{memory};
      body(team, carver, item);
    }
  };
  if (batch <= 1 || threads == 1) return work(0, 1);
  torch::stable::parallel_for(0, lesser(batch, threads), 1, work);
}

// Reads only the rows of nonzero gradient: for a CVaR, its tail.
template <class T>
void add_pull_back(CpuTeam& team, Carver& carver, const MatrixView<T>& m, int64_t item,
                   const double* gradient, double* direction) {
  int32_t* rows = carver.take<int32_t>(m.rows);
  const int64_t count = team.select(m.rows, [=](int64_t r) { return gradient[r] != 0; }, rows);
  const T* values = m.values[item];
  team.add_rows(
      count, m.columns, [&](int64_t r) { return values + rows[r] * m.columns; },
      [=](int64_t r) { return gradient[rows[r]]; }, direction);
}

struct Cpu {
  static void check_indices(const Tensor& tensor, const char* name, int64_t least, int64_t end) {
    const int64_t *index = data<const int64_t>(tensor), count = tensor.numel();
    int64_t wrong = 0;
    for (int64_t i = 0; i < count; ++i) wrong += (index[i] < least) | (index[i] >= end);
    STD_TORCH_CHECK(wrong == 0, name, " has an index out of range");
  }

  static Tensor on_device(const Tensor& tensor, const Tensor&) { return tensor; }

  template <class T>
  static void apply_matrix(const Tensor&, MatrixView<T> m, Batched<const double> point,
                           Batched<double> image) {
    for_items(m.batch, m.columns + 8, [&](CpuTeam& team, Carver& carver, int64_t item) {
      const double* x = point[item];
      int32_t* used = carver.take<int32_t>(m.columns);
      const int64_t count = team.select(m.columns, [=](int64_t j) { return x[j] != 0; }, used);
      const bool sparse = 16 * count < m.columns;  // else most cache lines are read anyway
      team.split(m.rows, m.rows * m.columns, [&](int64_t, int64_t begin, int64_t end) {
        // Four far-apart rows at a time, so that the memory system has four streams to fetch.
        const int64_t quarter = (end - begin + 3) / 4;
        for (int64_t r = begin; r < begin + quarter; ++r) {
          const auto at = [&](int64_t q) { return lesser(r + q * quarter, end - 1); };
          const T *p0 = m.values[item] + at(0) * m.columns, *p1 = m.values[item] + at(1) * m.columns;
          const T *p2 = m.values[item] + at(2) * m.columns, *p3 = m.values[item] + at(3) * m.columns;
          const auto product = [=](int64_t j) {
            return Sums{p0[j] * x[j], p1[j] * x[j], p2[j] * x[j], p3[j] * x[j]};
          };
          const Sums sums = sparse ? team.sums(count, [=](int64_t u) { return product(used[u]); })
                                   : team.sums(m.columns, product);
          double* y = image[item];
          y[at(0)] = sums.a, y[at(1)] = sums.b, y[at(2)] = sums.c, y[at(3)] = sums.d;
        }
      });
    });
  }

  template <class T>
  static void pull_back(const Tensor&, MatrixView<T> m, Batched<const double> gradient,
                        Batched<double> direction) {
    for_items(m.batch, m.rows + 8, [&](CpuTeam& team, Carver& carver, int64_t item) {
      std::fill_n(direction[item], m.columns, 0.0);
      add_pull_back(team, carver, m, item, gradient[item], direction[item]);
    });
  }

  template <class T>
  static void price(const Tensor&, MatrixView<T> m, Batched<const double> gradient,
                    const PriceArguments& a) {
    const int64_t scratch = m.rows + 8 + scratch_size<PriceScratch>(a);
    for_items(m.batch, scratch, [&](CpuTeam& team, Carver& carver, int64_t item) {
      add_pull_back(team, carver, m, item, gradient[item], a.direction[item]);
      price_item(team, a, PriceScratch(carver, a), item);
    });
  }

  template <class T>
  static void load_atoms(const Tensor&, MatrixView<T> m, const LoadArguments& a) {
    for_items(m.batch, a.slots + 8, [&](CpuTeam& team, Carver& carver, int64_t item) {
      const int64_t *held = a.held[item], *loaded = a.loaded[item];
      int32_t* slots = carver.take<int32_t>(a.slots);
      const int64_t count = team.select(
          a.slots, [=](int64_t s) { return (held[s] >= 0) & (held[s] != loaded[s]); }, slots);
      team.split(m.rows, 4 * count * m.rows, [&](int64_t, int64_t begin, int64_t end) {
        for (; begin < end; begin += 32) {  // few enough rows to stay in cache for every column
          for (int64_t s = 0; s < count; ++s) {
            const T* source = m.values[item] + a.column[held[slots[s]]];
            const double sign = a.sign[held[slots[s]]];
            double* target = a.images[item] + slots[s] * a.image_rows + a.start;
            for (int64_t r = begin; r < lesser(begin + 32, end); ++r) {
              target[r] = sign * source[r * m.columns];
            }
          }
        }
      });
    });
  }

  template <class T>
  static void solve_master(const Tensor&, Batched<const T> images, const MasterArguments& a) {
    for_items(a.batch, scratch_size<MasterScratch>(a), [&](CpuTeam& team, Carver& carver, int64_t item) {
      Master<CpuTeam, T>{{carver, a}, team, a, images[item], item}.run();
    });
  }

  template <class T>
  static void capped_simplex(const Tensor&, const ProjectionArguments<T>& a) {
    for_items(a.batch, a.size, [&](CpuTeam& team, Carver& carver, int64_t item) {
      project_item(team, a, carver.buffer, item);
    });
  }

  template <class T>
  static void newton_system(const Tensor&, Batched<const T> images, const SystemArguments& a) {
    for_items(a.batch, scratch_size<SystemScratch>(a), [&](CpuTeam& team, Carver& carver, int64_t item) {
      system_item(team, a, images[item], SystemScratch(carver, a), item);
    });
  }

  static void bounded_qp(const Tensor&, const QpArguments& a) {
    for_items(a.batch, scratch_size<QpItemScratch>(a), [&](CpuTeam& team, Carver& carver, int64_t item) {
      qp_item(team, a, QpItemScratch(carver, a), item);
    });
  }

  static void interior_steps(const Tensor&, const InteriorArguments& a) {
    for_items(a.batch, scratch_size<InteriorScratch>(a), [&](CpuTeam& team, Carver& carver, int64_t item) {
      Interior<CpuTeam>{{carver, a}, team, a, item}.run();
    });
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CPU, library) { DenseOperators<Cpu>::implement(library); }

}  // namespace torchlcg
