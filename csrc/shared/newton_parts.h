// The parts of a Newton step as operators of their own, for callers that must sum over
// processes in between.
#pragma once

#include "shared/bounded_qp.h"
#include "shared/thresholds.h"

namespace torchlcg {

// The arguments are described in torchlcg/ops/newton.py.
template <class T>
struct ProjectionArguments {
  int64_t batch, size;
  Batched<const T> point, caps;
  Batched<T> projection;
};

// `level` is scratch for `size` numbers.
template <class Team, class T>
LCG_SHARED void project_item(Team& team, const ProjectionArguments<T>& a, double* level,
                             int64_t item) {
  const T *point = a.point[item], *caps = a.caps[item];
  const auto cap = [=](int64_t i) { return static_cast<double>(caps[i]); };
  double origin = team.max(a.size, [=](int64_t i) { return static_cast<double>(point[i]); });
  double shift = 0;
  for (int attempt = 0; attempt == 0 || (attempt < 4 && fabs(shift) > 1e3); ++attempt) {
    origin += shift;
    team.each(a.size, [=](int64_t i) { level[i] = point[i] - origin; });
    shift = capped_simplex_shift(team, a.size, level, cap);
  }
  T* projection = a.projection[item];
  team.each(a.size, [=](int64_t i) { projection[i] = cap(i) * clamped(level[i] - shift, 0.0, 1.0); });
}

struct SystemArguments {
  int64_t batch, atoms, rows;
  Batched<const double> slope, curvature;
  Batched<double> gradient, band_sums, hessian;
};

struct SystemScratch {
  double *gram, *root;
  int32_t* band;

  LCG_SHARED SystemScratch(Carver& c, const SystemArguments& a)
      : gram(c.take<double>(padded(a.atoms) * matrix_stride(a.atoms))),
        root(c.take<double>(a.rows)),
        band(c.take<int32_t>(a.rows)) {}
};

template <class Team, class T>
LCG_SHARED void system_item(Team& team, const SystemArguments& a, const T* images, SystemScratch s,
                            int64_t item) {
  const int64_t n = a.atoms, rows = a.rows, stride = matrix_stride(n);
  const double* curvature = a.curvature[item];
  team.dots(n, rows, [=](int64_t j) { return images + j * rows; }, a.slope[item], curvature,
            a.gradient[item], a.band_sums[item]);
  const int64_t count = team.select(rows, [=](int64_t r) { return curvature[r] > 0; }, s.band);
  team.each(count, [=](int64_t b) { s.root[b] = sqrt(curvature[s.band[b]]); });
  team.each(padded(n) * stride, [=](int64_t e) { s.gram[e] = 0; });
  team.template add_gram<T>(
      count, n, [=](int64_t b, int64_t j) { return s.root[b] * images[j * rows + s.band[b]]; },
      s.gram, stride);
  mirror_upper(team, n, s.gram, stride);
  double* hessian = a.hessian[item];
  team.each(n * n, [=](int64_t e) { hessian[e] = s.gram[e / n * stride + e % n]; });
}

struct QpArguments {
  int64_t batch, size;
  double slack;
  const bool* member;
  Batched<const double> hessian, gradient, low, high;
  Batched<double> step;
};

struct QpItemScratch {
  QpScratch qp;
  double* in_sum;

  LCG_SHARED QpItemScratch(Carver& c, const QpArguments& a)
      : qp(c, a.size), in_sum(c.take<double>(a.size)) {}
};

template <class Team>
LCG_SHARED void qp_item(Team& team, const QpArguments& a, QpItemScratch s, int64_t item) {
  team.each(a.size, [&](int64_t j) { s.in_sum[j] = a.member[j]; });
  BoundedQp<Team>{s.qp, team, a.size, a.hessian[item], a.size, a.gradient[item], a.low[item],
                  a.high[item], s.in_sum, a.step[item]}
      .solve(a.slack);
}

}  // namespace torchlcg
