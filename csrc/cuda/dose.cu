// Products with a packed dose matrix, and the pricing of apertures: a warp to a line.
// A kernel cannot raise an error without a wait, so a damaged line gives NaN.
#include "cuda/block_team.cuh"
#include "cuda/launch.cuh"
#include "shared/dose_operators.h"

namespace torchlcg {
namespace {

// Calls visit(value, position) on some lane for each entry of a line; false if it is damaged.
//
// The warp loads 32 words and finds their windows and values with one running sum. Each half of
// the warp then takes a word at a time, a lane to a position, so that neighbouring lanes touch
// neighbouring values and neighbouring entries of the vector.
template <class Visit>
__device__ bool walk(const Lines& lines, int64_t line, const Visit& visit) {
  constexpr int kCountBits = 10;  // 32 words hold at most 512 entries, and step under 2^21 windows
  constexpr uint32_t kCountMask = (1 << kCountBits) - 1;
  if (!lines.starts_inside(line)) return false;
  const int64_t end = lines.end_word(line);
  const int bit = lane() % kWindow;
  int64_t window = 0, value = lines.first_value(line);
  for (int64_t first = lines.first_word(line); first < end; first += kLanes) {
    const uint32_t word = first + lane() < end ? lines.words[first + lane()] : 0;
    const uint32_t mask = mask_of(word);
    const uint32_t reach = warp_running_sum(step_of(word) << kCountBits | __popc(mask));
    const int64_t used_width = (window + (reach >> kCountBits)) * kWindow + 32 - __clz(mask);
    const bool outside = used_width > lines.width || value + (reach & kCountMask) > lines.value_count;
    if (__ballot_sync(kAllLanes, outside)) return false;
    const int words = lesser<int64_t>(end - first, kLanes);
#pragma unroll 4
    for (int pair = 0; pair < words; pair += 2) {
      const int source = pair + lane() / kWindow;
      const uint32_t from_here = __shfl_sync(kAllLanes, mask, source) >> bit;
      const uint32_t at = __shfl_sync(kAllLanes, reach, source);
      if (from_here & 1) {
        visit(lines.values[value + (at & kCountMask) - __popc(from_here)],
              (window + (at >> kCountBits)) * kWindow + bit);
      }
    }
    const uint32_t whole = __shfl_sync(kAllLanes, reach, kLanes - 1);
    window += whole >> kCountBits;
    value += whole & kCountMask;
  }
  return true;
}

template <class T, class Input>
__device__ T dot_line(const Lines& lines, int64_t line, const Input* vector) {
  if (lines.first_word(line) == lines.end_word(line)) return 0;
  T sum = 0;
  const bool sound = walk(lines, line, [&](T value, int64_t position) { sum += value * vector[position]; });
  return sound ? warp_sum(sum) : T(NAN);
}

template <class T>
__global__ void __launch_bounds__(kThreads, kResidentBlocks)
    dose_dot_kernel(Lines lines, int64_t batch, const T* vectors, const bool* wanted, T* out) {
  each_warp_task(batch * lines.count, [&](int64_t task) {
    const int64_t item = task / lines.count, line = task % lines.count;
    const T product = !wanted || wanted[line] ? dot_line<T>(lines, line, vectors + item * lines.width) : 0;
    if (lane() == 0) out[task] = product;
  });
}

// The order of the atomic additions, and so their rounding, varies from run to run.
template <class T>
__global__ void __launch_bounds__(kThreads, kResidentBlocks)
    dose_sum_kernel(Lines lines, int64_t batch, const T* weights, T* out) {
  each_warp_task(batch * lines.count, [&](int64_t task) {
    const T weight = weights[task];
    if (weight == 0) return;
    T* sum = out + task / lines.count * lines.width;
    const bool sound = walk(lines, task % lines.count, [&](T value, int64_t position) {
      atomicAdd(sum + position, weight * value);
    });
    if (!sound && lane() == 0 && lines.width > 0) atomicAdd(sum, T(NAN));
  });
}

template <class T>
__global__ void __launch_bounds__(kThreads, kResidentBlocks)
    price_beamlets_kernel(Lines columns, BeamGrid grid, const T* gradient, double* prices) {
  each_warp_task(grid.beams * grid.beam_size(), [&](int64_t cell) {
    const int64_t beamlet = grid.cells[cell];
    if (beamlet < 0 || beamlet >= columns.count || !grid.allows(cell / grid.beam_size())) return;
    const double price = dot_line<double>(columns, beamlet, gradient);
    if (lane() == 0) prices[beamlet] = price;
  });
}

// A block to a beam, which it opens as the CPU does, ties included.
__global__ void __launch_bounds__(kThreads, 1)
    open_leaves_kernel(const __grid_constant__ PricingArguments a, double* memory, int64_t scratch) {
  BlockTeam team;
  for (int64_t beam = blockIdx.x; beam < a.grid.beams; beam += gridDim.x) {
    Carver carver{memory + blockIdx.x * scratch};
    BeamPricing<BlockTeam>{{carver, a}, team, a, beam}.run();
  }
}

struct CudaDose {
  template <class T>
  static void dot(const Tensor& out, const Lines& lines, const T* vectors, const bool* wanted) {
    launch_warps(out, out.numel(), dose_dot_kernel<T>, lines, out.size(0), vectors, wanted, data<T>(out));
  }

  template <class T>
  static void sum(Tensor out, const Lines& lines, const T* weights) {
    torch::stable::zero_(out);
    launch_warps(out, out.size(0) * lines.count, dose_sum_kernel<T>, lines, out.size(0), weights,
                 data<T>(out));
  }

  template <class T>
  static void price(Tensor prices, const Lines&, const Lines& columns, const T* gradient,
                    const PricingArguments& a, int64_t scratch) {
    constexpr int64_t kMostScratch = 1 << 25;  // doubles, unless one beam needs more
    torch::stable::zero_(prices);
    launch_warps(prices, a.grid.beams * a.grid.beam_size(), price_beamlets_kernel<T>, columns, a.grid,
                 gradient, a.prices);
    const int64_t blocks = lesser(a.grid.beams, 1 + kMostScratch / (scratch + 1));
    const Tensor memory = allocate<double>(prices, {blocks * scratch});
    launch_blocks(prices, blocks, /*cooperative=*/false, open_leaves_kernel, a, data<double>(memory), scratch);
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torchlcg, CUDA, library) { DoseOperators<CudaDose>::implement(library); }

}  // namespace torchlcg
