// Stands in for the CUDA runtime, so that a C++ compiler builds csrc/cuda unchanged and registers
// its kernels for CPU tensors. fibers.cpp runs them.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>

#include <bit>
#include <cstring>
#include <functional>

#undef STABLE_TORCH_LIBRARY_IMPL
#define STABLE_TORCH_LIBRARY_IMPL(name, key, library) _STABLE_TORCH_LIBRARY_IMPL(name, CPU, library, C10_UID)

#define __global__
#define __device__
#define __grid_constant__
#define __launch_bounds__(...)
#define __noinline__
#define __shared__ static  // one block runs at a time, and keeps none past a grid barrier

struct dim3 {
  unsigned x;
  dim3(unsigned size = 1) : x(size) {}
};
inline dim3 threadIdx, blockIdx, gridDim;

namespace emulation {

// Returns null, or what the kernel did wrong.
const char* run_grid(unsigned blocks, unsigned threads, bool cooperative,
                     const std::function<void()>& kernel);
void wait_for_block(const char* file, int line);
void wait_for_grid(const char* file, int line);
// Returns what each lane of the warp offered.
const uint64_t* exchange_in_warp(unsigned mask, uint64_t offer, int line);

template <class T>
T shuffle(unsigned mask, T value, unsigned source, int line) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof(T));
  std::memcpy(&value, exchange_in_warp(mask, bits, line) + source % 32, sizeof(T));
  return value;
}

constexpr unsigned kMultiprocessors = 3;  // few, so that loops over the grid take several turns
inline int guards = 0, current_stream;

}  // namespace emulation

inline void __syncthreads(const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  emulation::wait_for_block(file, line);
}

template <class T>
T __shfl_sync(unsigned mask, T value, int source, int line = __builtin_LINE()) {
  return emulation::shuffle(mask, value, source, line);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int flipped, int line = __builtin_LINE()) {
  return emulation::shuffle(mask, value, threadIdx.x ^ flipped, line);
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned gap, int line = __builtin_LINE()) {
  return emulation::shuffle(mask, value, threadIdx.x - (threadIdx.x % 32 < gap ? 0 : gap), line);
}

inline unsigned __ballot_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
  const uint64_t* votes = emulation::exchange_in_warp(mask, vote, line);
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= votes[lane] << lane;
  return bits;
}

inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __clz(unsigned bits) { return std::countl_zero(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }

template <class T>
void atomicAdd(T* place, T value) { *place += value; }

using cudaError_t = const char*;
using cudaStream_t = void*;
constexpr cudaError_t cudaSuccess = nullptr;
inline constexpr char cudaErrorNoKernelImageForDevice[] = "no kernel image";
inline const char* cudaGetErrorString(cudaError_t error) { return error; }

enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount, cudaDevAttrCooperativeLaunch };
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  *value = attribute == cudaDevAttrMultiProcessorCount ? emulation::kMultiprocessors : 1;
  return cudaSuccess;
}

struct cudaLaunchAttribute {
  int id;
  struct { int cooperative; } val;
};
constexpr int cudaLaunchAttributeCooperative = 2;

struct cudaLaunchConfig_t {
  cudaLaunchAttribute* attrs;
  unsigned numAttrs;
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               const Arguments&... arguments) {
  static_assert((std::is_trivially_copyable_v<Parameters> && ...));
  if (emulation::guards == 0) return "a launch without a device guard";
  if (config->stream != &emulation::current_stream) return "a launch off the current stream";
  const bool cooperative = config->numAttrs > 0 && config->attrs->val.cooperative;
  return emulation::run_grid(config->gridDim.x, config->blockDim.x, cooperative,
                             [&] { kernel(arguments...); });
}

namespace torch::stable::emulated_accelerator {

struct DeviceGuard {
  explicit DeviceGuard(int) { ++emulation::guards; }
  ~DeviceGuard() { --emulation::guards; }
};

}  // namespace torch::stable::emulated_accelerator

#define accelerator emulated_accelerator
#define aoti_torch_get_current_cuda_stream emulated_current_stream
