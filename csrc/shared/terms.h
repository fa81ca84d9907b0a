// The convex terms that functions are sums of. A term reads v = sign * image on a run of rows.
#pragma once

#include "shared/thresholds.h"

namespace torchlcg {

// One line of the table of terms.
struct Term {
  int64_t kind, function;
  int64_t row;    // its first row in the image
  int64_t entry;  // its first entry in the arrays that hold a number per term and row
  int64_t size, sign;
};

struct TermValue {
  double smoothed;  // what Newton's method minimises
  double minorant;  // the value here of the affine minorant with gradient `slope`
  double upper;     // at least the true value
  double change;    // the derivative along the image's move
};

// A term's own part of each array, and what most terms share. Each struct below has a twin of the
// same name in its file of torchlcg/functions; ops/reference/terms.py describes the methods.
struct TermRows {
  static constexpr bool kCurved = true;

  int64_t size;
  double sign;
  const double *weight, *offset, *ceiling, *image, *move;
  double *centre, *threshold, *slope, *curvature;

  LCG_SHARED double at(int64_t r, double length) const {
    return sign * (image[r] + length * move[r]);
  }

  // The Hessian in v is diag(curvature), less its part along this direction, in which the term is
  // straight. axis_weights() is a multiple of curvature * axis.
  LCG_SHARED double axis(int64_t) const { return 0; }
  LCG_SHARED const double* axis_weights() const { return curvature; }

  template <class Team>
  LCG_SHARED double exact(Team&, double upper, double) const { return upper; }

  // The minorant's value at a zero image (a), and the size of what is summed to use it (b).
  // It is a minorant even if the image has drifted from the point by rounding.
  template <class Team>
  LCG_SHARED Sums intercept(Team& team, double) const {
    const TermRows t = *this;
    return team.sums(size, [=](int64_t r) {
      const double part = t.slope[r] * t.offset[r];
      return Sums{part, fabs(part) + fabs(t.slope[r] * t.image[r])};
    });
  }

  template <class Team>
  LCG_SHARED void recentre(Team&) const {}
};

struct RowValue {
  double value, slope, curvature;
};

// A sum of one smooth function of each row, Row::of(v, weight, offset, ceiling).
template <class Row>
struct SeparableRows : TermRows {
  template <class Team>
  LCG_SHARED TermValue linearise(Team& team, double length, double) const {
    const TermRows t = *this;
    const Sums sums = team.sums(size, [=](int64_t r) {
      const RowValue row = Row::of(t.at(r, length), t.weight[r], t.offset[r], t.ceiling[r]);
      t.slope[r] = row.slope;
      t.curvature[r] = row.curvature;
      return Sums{row.value, row.slope * t.move[r]};
    });
    return {sums.a, sums.a, sums.a, sign * sums.b};
  }

  template <class Team>
  LCG_SHARED Sums intercept(Team& team, double value) const {
    const TermRows t = *this;
    const Sums sums = team.sums(size, [=](int64_t r) {
      const double part = t.slope[r] * t.sign * t.image[r];
      return Sums{part, fabs(part)};
    });
    return {value - sums.a, fabs(value) + 2 * sums.b};
  }
};

// The sum of weight * (v + offset).
struct LinearRows : SeparableRows<LinearRows> {
  static constexpr bool kCurved = false;
  using TermRows::intercept;

  LCG_SHARED static RowValue of(double v, double weight, double offset, double) {
    return {weight * (v + offset), weight, 0};
  }
};

// The sum of weight * (distance of v from [lower, upper])^2.
struct SquaredHingeRows : SeparableRows<SquaredHingeRows> {
  LCG_SHARED static RowValue of(double v, double weight, double lower, double upper) {
    const double excess = v - clamped(v, lower, upper), twice = 2 * weight;
    return {0.5 * twice * excess * excess, twice * excess, (v <= lower) | (v >= upper) ? twice : 0.0};
  }
};

// The sum of weight * log(1 + exp(v + offset)).
struct LogisticRows : SeparableRows<LogisticRows> {
  LCG_SHARED static RowValue of(double v, double weight, double offset, double) {
    const double z = v + offset, small = exp(-fabs(z)), large = 1 / (1 + small);
    return {weight * (greater(z, 0.0) + log1p(small)), weight * large * (z > 0 ? 1 : small),
            weight * small * large * large};
  }
};

// A largest q . (v + offset) - cost(q), smoothed by a prox on q = slope / weight around `centre`.
struct ProxRows : TermRows {
  template <class Team>
  LCG_SHARED void recentre(Team& team) const {
    const TermRows t = *this;
    team.each(size, [=](int64_t r) { t.centre[r] = t.slope[r] / greater(t.weight[r], 1e-300); });
  }
};

// The largest q . (v + offset) over 0 <= q <= weight with sum q = 1. It is smoothed by a prox around
// `centre`, the share of its weight that each row had, over a band of `width`.
struct CVaRRows : ProxRows {
  LCG_SHARED double axis(int64_t) const { return 1; }  // the threshold follows the band's mean

  template <class Team>
  LCG_SHARED TermValue linearise(Team& team, double length, double width) const {
    const TermRows t = *this;
    const double inverse = 1 / width;
    const auto cap = [=](int64_t r) { return t.weight[r]; };
    double cut = *threshold, shift = 0;
    // Levels are measured from the last threshold; after a long move, measure again for accuracy.
    for (int attempt = 0; attempt == 0 || (attempt < 4 && fabs(shift) > 1e3); ++attempt) {
      cut += shift * width;
      team.each(size, [=](int64_t r) {
        t.slope[r] = t.centre[r] + (t.at(r, length) + t.offset[r] - cut) * inverse;
      });
      shift = capped_simplex_shift(team, size, slope, cap);
    }
    const Sums sums = team.sums(size, [=](int64_t r) {
      const double level = t.slope[r] - shift, weight = t.weight[r], centre = t.centre[r];
      const double share = clamped(level, 0.0, 1.0), above = level - centre;
      t.slope[r] = weight * share;
      t.curvature[r] = (level > 0) & (level < 1) ? weight * inverse : 0.0;
      return Sums{weight * share * above, weight * (share - centre) * (share - centre),
                  weight * greater(above, 0.0), weight * share * t.move[r]};
    });
    cut += shift * width;
    team.once([=] { *t.threshold = fabs(cut) < kInfinity ? cut : 0; });
    return {cut + width * (sums.a - 0.5 * sums.b), cut + width * sums.a, cut + width * sums.c,
            sign * sums.d};
  }

  template <class Team>
  LCG_SHARED double exact(Team& team, double, double width) const {
    const TermRows t = *this;
    const auto gain = [=](int64_t r) { return -(t.sign * t.image[r] + t.offset[r]); };
    const double margin = 1.001 * width + 4 * kEpsilon * fabs(*threshold);
    const double cut = weighted_quantile(
        team, size, gain, [=](int64_t r) { return t.weight[r]; }, 1.0, -*threshold - margin,
        -*threshold + margin);
    return team.sum(size, [=](int64_t r) { return t.weight[r] * greater(cut - gain(r), 0.0); }) - cut;
  }
};

// The sum of weight * |v + offset|. Each row has an even part of `width`.
struct L1NormRows : ProxRows {
  template <class Team>
  LCG_SHARED TermValue linearise(Team& team, double length, double width) const {
    const TermRows t = *this;
    const double inverse = size / width;
    const Sums sums = team.sums(size, [=](int64_t r) {
      const double weight = t.weight[r], part = weight * (t.at(r, length) + t.offset[r]);
      const double level = t.centre[r] + part * inverse, share = clamped(level, -1.0, 1.0);
      const double moved = weight > 0 ? share - t.centre[r] : 0.0;
      t.slope[r] = weight * share;
      t.curvature[r] = fabs(level) < 1 ? weight * weight * inverse : 0.0;
      return Sums{share * part, moved * moved, fabs(part), t.slope[r] * t.move[r]};
    });
    return {sums.a - 0.5 * width * sums.b / greater<int64_t>(size, 1), sums.a, sums.c, sign * sums.d};
  }
};

// The Euclidean norm of weight * (v + offset), for weights of 0 or 1. `threshold` holds the length
// of the slopes before they are brought into the unit ball.
struct L2NormRows : ProxRows {
  LCG_SHARED double axis(int64_t r) const { return *threshold > 1 ? slope[r] : 0.0; }
  LCG_SHARED const double* axis_weights() const { return slope; }

  template <class Team>
  LCG_SHARED TermValue linearise(Team& team, double length, double width) const {
    const TermRows t = *this;
    const double inverse = 1 / width;
    const double reach = sqrt(team.sum(size, [=](int64_t r) {
      t.slope[r] = t.weight[r] * (t.centre[r] + (t.at(r, length) + t.offset[r]) * inverse);
      return t.slope[r] * t.slope[r];
    }));
    const double shrink = 1 / greater(reach, 1.0);
    const Sums sums = team.sums(size, [=](int64_t r) {
      const double part = t.weight[r] * (t.at(r, length) + t.offset[r]), slope = shrink * t.slope[r];
      const double moved = slope - t.weight[r] * t.centre[r];
      t.slope[r] = slope;
      t.curvature[r] = t.weight[r] * shrink * inverse;
      return Sums{slope * part, moved * moved, part * part, slope * t.move[r]};
    });
    team.once([=] { *t.threshold = reach; });
    return {sums.a - 0.5 * width * sums.b, sums.a, sqrt(sums.c), sign * sums.d};
  }
};

// The sum of weight * u log u for u = v + offset, which is the largest q u - exp(q - 1). A negative u
// counts as 0: a constraint of its own rules that out.
struct NegEntropyRows : ProxRows {
  static constexpr double kLeastLog = -4;  // explained in functions/neg_entropy.py

  // The root of exp(y) + y = t, by Halley's method from a start that is within 0.4 of it.
  LCG_SHARED static double log_omega(double t) {
    double y = t > 1 ? log(t - 0.7 * log(t)) : t - exp(t) / (1 + 0.7 * exp(t));
    for (int step = 0; step < 3; ++step) {
      const double power = exp(y), newton = (power + y - t) / (power + 1);
      y -= newton / (1 - 0.5 * newton * power / (power + 1));
    }
    return y;
  }

  template <class Team>
  LCG_SHARED TermValue linearise(Team& team, double length, double width) const {
    const TermRows t = *this;
    const double band = width / greater<int64_t>(size, 1), base = 1 + log(band);
    const Sums sums = team.sums(size, [=](int64_t r) {
      const double u = t.at(r, length) + t.offset[r], weight = t.weight[r];
      const double y = log_omega(u / band + t.centre[r] - base);
      const double q = base + (y < kLeastLog ? kLeastLog : y), power = exp(q - 1);
      t.slope[r] = weight * q;
      t.curvature[r] = y < kLeastLog ? 0.0 : weight / (band + power);
      return Sums{weight * (q * u - power), weight * (q - t.centre[r]) * (q - t.centre[r]),
                  weight * u * (u > 0 ? log(u) : base + kLeastLog), t.slope[r] * t.move[r]};
    });
    return {sums.a - 0.5 * band * sums.b, sums.a, sums.c, sign * sums.d};
  }

  template <class Team>
  LCG_SHARED double exact(Team& team, double, double) const {
    const TermRows t = *this;
    return team.sum(size, [=](int64_t r) {
      const double u = t.sign * t.image[r] + t.offset[r];
      return u <= 0 ? 0.0 : t.weight[r] * u * log(u);
    });
  }

  template <class Team>
  LCG_SHARED Sums intercept(Team& team, double value) const {
    const TermRows t = *this;
    const Sums line = TermRows::intercept(team, value);
    const double cost = team.sum(size, [=](int64_t r) {
      return t.weight[r] * exp(t.slope[r] / greater(t.weight[r], 1e-300) - 1);
    });
    return {line.a - cost, line.b + cost};
  }
};

constexpr int64_t kTermKinds = 7;

// Calls body with the rows as the struct of their kind.
template <class Body>
LCG_SHARED auto with_term(int64_t kind, const TermRows& rows, const Body& body) {
  switch (kind) {
    case 0: return body(LinearRows{{rows}});
    case 1: return body(CVaRRows{{rows}});
    case 2: return body(SquaredHingeRows{{rows}});
    case 3: return body(L2NormRows{{rows}});
    case 4: return body(L1NormRows{{rows}});
    case 5: return body(LogisticRows{{rows}});
    default: return body(NegEntropyRows{{rows}});
  }
}

}  // namespace torchlcg
