// The CUDA launches of the dense operators.
#include "cuda/grid_team.cuh"
#include "cuda/matrix_passes.cuh"

namespace torchlcg {
namespace {

struct Workspace {
  double* memory;  // each team's scratch, and then a GridTeam's posts
  int64_t scratch;
};

// Calls body(team, carver, item) on one whole team for each item.
template <class Team, class Body>
__device__ void each_item(int64_t batch, Workspace workspace, const Body& body) {
  const auto take = [&](Team team, int64_t index, int64_t teams) {
    for (int64_t item = index; item < batch; item += teams) {
      Carver carver{workspace.memory + index * workspace.scratch};
      body(team, carver, item);
    }
  };
  if constexpr (std::is_same_v<Team, GridTeam>) {
    take(GridTeam(workspace.memory + workspace.scratch), 0, 1);
  } else {
    take(BlockTeam{}, blockIdx.x, gridDim.x);
  }
}

struct Items {
  int64_t batch, scratch;
  int64_t length;  // of an item's long loops
};

// Gives each item a block, or a few long items the whole device in turn. Either way, scratch does
// not grow with the batch.
template <class Kernel, class... Arguments>
void launch_items(const Tensor& anchor, Items items, Kernel by_block, Kernel by_grid,
                  const Arguments&... arguments) {
  constexpr int64_t kWorthGridBarriers = 16 * kThreads;  // an estimate, not tuned on a GPU
  const int64_t processors = device_attribute(anchor, cudaDevAttrMultiProcessorCount);
  const bool together = 0 < items.batch && items.batch < lesser(items.length / kWorthGridBarriers, processors) &&
                        device_attribute(anchor, cudaDevAttrCooperativeLaunch);
  // A cooperative launch needs all its blocks resident, which one to a multiprocessor always are.
  const int64_t blocks = together ? lesser(items.length / kThreads, lesser<int64_t>(processors, kThreads))
                                  : lesser(items.batch, 2 * processors);
  const int64_t size = together ? items.scratch + blocks * GridTeam::kPostSize : blocks * items.scratch;
  const Tensor memory = allocate<double>(anchor, {size});
  launch_blocks(anchor, blocks, together, together ? by_grid : by_block,
                Workspace{data<double>(memory), items.scratch}, arguments...);
}

// __grid_constant__ lets the teams refer to the arguments without a copy for each thread.
template <class Team>
__global__ void __launch_bounds__(kThreads, 1)
    price_kernel(Workspace workspace, const __grid_constant__ PriceArguments a) {
  each_item<Team>(a.batch, workspace, [&](Team& team, Carver& carver, int64_t item) {
    price_item(team, a, PriceScratch(carver, a), item);
  });
}

template <class Team, class T>
__global__ void __launch_bounds__(kThreads, 1)
    master_kernel(Workspace workspace, Batched<const T> images, const __grid_constant__ MasterArguments a) {
  each_item<Team>(a.batch, workspace, [&](Team& team, Carver& carver, int64_t item) {
    Master<Team, T>{{carver, a}, team, a, images[item], item}.run();
  });
}

template <class Team, class T>
__global__ void __launch_bounds__(kThreads, 1)
    capped_simplex_kernel(Workspace workspace, const __grid_constant__ ProjectionArguments<T> a) {
  each_item<Team>(a.batch, workspace, [&](Team& team, Carver& carver, int64_t item) {
    project_item(team, a, carver.buffer, item);
  });
}

template <class Team, class T>
__global__ void __launch_bounds__(kThreads, 1)
    newton_system_kernel(Workspace workspace, Batched<const T> images,
                         const __grid_constant__ SystemArguments a) {
  each_item<Team>(a.batch, workspace, [&](Team& team, Carver& carver, int64_t item) {
    system_item(team, a, images[item], SystemScratch(carver, a), item);
  });
}

__global__ void __launch_bounds__(kThreads, 1)
    bounded_qp_kernel(Workspace workspace, const __grid_constant__ QpArguments a) {
  each_item<BlockTeam>(a.batch, workspace, [&](BlockTeam& team, Carver& carver, int64_t item) {
    qp_item(team, a, QpItemScratch(carver, a), item);
  });
}

__global__ void __launch_bounds__(kThreads, 1)
    interior_kernel(Workspace workspace, const __grid_constant__ InteriorArguments a) {
  each_item<BlockTeam>(a.batch, workspace, [&](BlockTeam& team, Carver& carver, int64_t item) {
    Interior<BlockTeam>{{carver, a}, team, a, item}.run();
  });
}

struct CudaDense {
  // Reading them would wait for the device. The kernels stay within their arrays instead.
  static void check_indices(const Tensor&, const char*, int64_t, int64_t) {}

  static Tensor on_device(const Tensor& table, const Tensor& anchor) {
    Tensor copy = allocate<int64_t>(anchor, {table.size(0), table.size(1)});
    return torch::stable::copy_(copy, table, /*non_blocking=*/true);
  }

  template <class T>
  static void apply_matrix(const Tensor& anchor, MatrixView<T> m, Batched<const double> point,
                           Batched<double> image) {
    launch_warps(anchor, m.batch * m.rows, apply_matrix_kernel<T>, m, point, image);
  }

  template <class T>
  static void pull_back(const Tensor& anchor, MatrixView<T> m, Batched<const double> gradient,
                        Batched<double> direction) {
    add_pull_back(anchor, m, gradient, direction.data, /*keep=*/false);
  }

  template <class T>
  static void price(const Tensor& anchor, MatrixView<T> m, Batched<const double> gradient,
                    const PriceArguments& a) {
    add_pull_back(anchor, m, gradient, a.direction.data, /*keep=*/true);
    launch_items(anchor, {a.batch, scratch_size<PriceScratch>(a), a.coordinates},
                 price_kernel<BlockTeam>, price_kernel<GridTeam>, a);
  }

  template <class T>
  static void load_atoms(const Tensor& anchor, MatrixView<T> m, const LoadArguments& a) {
    launch_warps(anchor, m.batch * pieces(m.rows, kLoadRows) * a.slots, load_atoms_kernel<T>, m, a);
  }

  template <class T>
  static void solve_master(const Tensor& anchor, Batched<const T> images, const MasterArguments& a) {
    launch_items(anchor, {a.batch, scratch_size<MasterScratch>(a), a.rows},
                 master_kernel<BlockTeam, T>, master_kernel<GridTeam, T>, images, a);
  }

  template <class T>
  static void capped_simplex(const Tensor& anchor, const ProjectionArguments<T>& a) {
    launch_items(anchor, {a.batch, a.size, a.size}, capped_simplex_kernel<BlockTeam, T>,
                 capped_simplex_kernel<GridTeam, T>, a);
  }

  template <class T>
  static void newton_system(const Tensor& anchor, Batched<const T> images, const SystemArguments& a) {
    launch_items(anchor, {a.batch, scratch_size<SystemScratch>(a), a.rows},
                 newton_system_kernel<BlockTeam, T>, newton_system_kernel<GridTeam, T>, images, a);
  }

  static void bounded_qp(const Tensor& anchor, const QpArguments& a) {
    launch_items(anchor, {a.batch, scratch_size<QpItemScratch>(a), 0}, bounded_qp_kernel,
                 bounded_qp_kernel, a);
  }

  static void interior_steps(const Tensor& anchor, const InteriorArguments& a) {
    launch_items(anchor, {a.batch, scratch_size<InteriorScratch>(a), 0}, interior_kernel,
                 interior_kernel, a);
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CUDA, library) { DenseOperators<CudaDense>::implement(library); }

}  // namespace torchlcg
