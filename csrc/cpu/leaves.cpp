// The annealing of leaves on one thread, a trial at a time.
#include "cpu/team.h"
#include "shared/leaves_operator.h"

namespace torchlcg {
namespace {

struct CpuLeaves {
  static void anneal(const Tensor&, const AnnealingArguments& arguments) {
    CpuTeam team(1);
    const bool sound = Annealer<CpuTeam, 1>{team, arguments}.run();
    STD_TORCH_CHECK(sound, "blocks, groups, cells or a leaf has an index out of range");
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CPU, library) { LeavesOperator<CpuLeaves>::implement(library); }

}  // namespace torchlcg
