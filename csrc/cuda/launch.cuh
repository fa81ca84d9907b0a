// Launches on torch's current stream. Nothing here waits for the device.
#pragma once

#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>

#include "cuda/warp.cuh"
#include "shared/arguments.h"

// The stable ABI's way to a stream before torch 2.13. Only a CUDA build of torch has it, so the
// reference is weak: the library then loads under any build, where it can at least be inspected.
extern "C" __attribute__((weak, visibility("default"))) AOTITorchError
aoti_torch_get_current_cuda_stream(int32_t device_index, void** stream);

namespace torchlcg {

inline void check_cuda(cudaError_t status) {
  STD_TORCH_CHECK(status != cudaErrorNoKernelImageForDevice,
                  "torchlcg's CUDA kernels were built for another kind of GPU: reinstall it on this "
                  "machine, or with this GPU's architecture in TORCH_CUDA_ARCH_LIST");
  STD_TORCH_CHECK(status == cudaSuccess, "CUDA error: ", cudaGetErrorString(status));
}

inline int64_t device_attribute(const Tensor& anchor, cudaDeviceAttr attribute) {
  int value = 0;
  check_cuda(cudaDeviceGetAttribute(&value, attribute, anchor.get_device_index()));
  return value;
}

inline cudaStream_t current_stream(const Tensor& anchor) {
  STD_TORCH_CHECK(aoti_torch_get_current_cuda_stream != nullptr, "this build of torch has no CUDA");
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(anchor.get_device_index(), &stream));
  return static_cast<cudaStream_t>(stream);
}

// Runs blocks of kThreads on the device of `anchor`. Temporary tensors may be freed straight
// afterwards: torch reuses their memory only for later work on the same stream.
template <class... Parameters, class... Arguments>
void launch_blocks(const Tensor& anchor, int64_t blocks, bool cooperative, void (*kernel)(Parameters...),
                   const Arguments&... arguments) {
  if (blocks == 0) return;  // CUDA refuses an empty grid
  const torch::stable::accelerator::DeviceGuard guard(anchor.get_device_index());
  cudaLaunchAttribute attribute{};
  attribute.id = cudaLaunchAttributeCooperative;
  attribute.val.cooperative = 1;
  cudaLaunchConfig_t config{};
  config.attrs = &attribute;
  config.numAttrs = cooperative ? 1 : 0;
  config.gridDim = dim3(static_cast<unsigned>(blocks));
  config.blockDim = dim3(kThreads);
  config.stream = current_stream(anchor);
  check_cuda(cudaLaunchKernelEx(&config, kernel, arguments...));
}

// Runs a kernel that shares `tasks` among its warps with each_warp_task.
template <class Kernel, class... Arguments>
void launch_warps(const Tensor& anchor, int64_t tasks, Kernel kernel, const Arguments&... arguments) {
  const int64_t most = 32 * device_attribute(anchor, cudaDevAttrMultiProcessorCount);
  launch_blocks(anchor, lesser(pieces(tasks, kWarps), most), /*cooperative=*/false, kernel, arguments...);
}

}  // namespace torchlcg
