// The dense solver's arithmetic is written once, for a "team" that owns one item of a batch: a
// vectorising thread on the CPU (cpu/team.h), a block of threads or a whole grid in CUDA.
//
// Every member runs the same control flow on its own copy of each scalar. Memory is written only
// inside the team's calls, each of which is a barrier both on entry and on exit:
//
//   each(n, f)               f(i) for i < n, in any order
//   once(f)                  f() on one member
//   closely(f)               f(few) on a part of the team, a Team::Close, whose barriers are cheap:
//                            for many short calls. f passes its results on through memory
//   sum(n, f), max(n, f)     the sum or largest of the doubles f(i); max of none is -infinity
//   sums(n, f)               four sums at once, of the Sums f(i)
//   select(n, keep, out)     writes the i with keep(i) to out, rising, and returns their number;
//                            out has room for n
//   add_rows(count, n, row, weight, out)     out[j] += sum over r of weight(r) * row(r)[j]
//   dots(count, n, row, a, b, with_a, with_b)   with_a[r] = row(r) . a, and so for b; a row is
//                            a pointer or a Picked
//   add_gram<T>(count, n, entry, out, stride)   out[i][j] += sum over r of entry(r, i) * entry(r, j)
//                            for j >= i, multiplied in T; out is padded(n) square, and the
//                            entries below its diagonal or past n are left undefined
#pragma once

#include "shared/portable.h"

namespace torchlcg {

constexpr double kEpsilon = 2.220446049250313e-16;

struct Sums {
  double a = 0, b = 0, c = 0, d = 0;
};

LCG_SHARED int64_t padded(int64_t size) { return (size + 31) / 32 * 32; }

// Off a power of two, so that the entries of a column do not share a cache set.
LCG_SHARED int64_t matrix_stride(int64_t size) { return padded(size) + 8; }

// Hands out consecutive pieces of a scratch buffer. With no buffer it only measures.
struct Carver {
  double* buffer = nullptr;
  int64_t used = 0;

  template <class T>
  LCG_SHARED T* take(int64_t count) {
    double* piece = buffer ? buffer + used : nullptr;
    used += (count * static_cast<int64_t>(sizeof(T)) + 63) / 64 * 8;
    return reinterpret_cast<T*>(piece);
  }
};

// An array with one part per item of the batch, or with stride 0 one part for all.
template <class T>
struct Batched {
  T* data = nullptr;
  int64_t stride = 0;

  LCG_SHARED T* operator[](int64_t item) const { return data + item * stride; }
};

// Some entries of a row.
template <class T>
struct Picked {
  const T* data;
  const int32_t* places;

  LCG_SHARED T operator[](int64_t i) const { return data[places[i]]; }
  LCG_SHARED Picked operator+(int64_t skipped) const { return {data, places + skipped}; }
};

// The first index of the largest score above `floor`, or -1.
template <class Team, class Score>
LCG_SHARED int64_t best_index(Team& team, int64_t n, double floor, const Score& score) {
  const double best = team.max(n, score);
  if (!(best > floor)) return -1;
  const double first = -team.max(n, [=](int64_t i) {
    return score(i) >= best ? -static_cast<double>(i) : -kInfinity;
  });
  return first < n ? static_cast<int64_t>(first) : -1;
}

template <class Team>
LCG_SHARED void mirror_upper(Team& team, int64_t n, double* matrix, int64_t stride) {
  team.each(n, [=](int64_t i) {
    for (int64_t j = 0; j < i; ++j) matrix[i * stride + j] = matrix[j * stride + i];
  });
}

}  // namespace torchlcg
