// The annealing of leaves on one block, whose threads judge the next trials side by side.
// A kernel cannot raise an error without a wait, so an index out of range gives NaN weights.
#include "cuda/block_team.cuh"
#include "cuda/launch.cuh"
#include "shared/leaves_operator.h"

namespace torchlcg {
namespace {

__global__ void __launch_bounds__(kThreads, 1)
    anneal_leaves_kernel(const __grid_constant__ AnnealingArguments a) {
  BlockTeam team;
  if (Annealer<BlockTeam, kThreads>{team, a}.run()) return;
  team.each(a.apertures, [&](int64_t aperture) { a.weights[aperture] = NAN; });
}

struct CudaLeaves {
  static void anneal(const Tensor& anchor, const AnnealingArguments& arguments) {
    launch_blocks(anchor, 1, /*cooperative=*/false, anneal_leaves_kernel, arguments);
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CUDA, library) { LeavesOperator<CudaLeaves>::implement(library); }

}  // namespace torchlcg
