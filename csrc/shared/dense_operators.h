// The dense operators up to their launch: checks, outputs and registration, for any device.
// A Backend has a static function for each launch below, and `check_indices` and `on_device`.
#pragma once

#include <optional>
#include <tuple>

#include "shared/arguments.h"
#include "shared/interior.h"
#include "shared/master.h"
#include "shared/newton_parts.h"
#include "shared/price.h"

namespace torchlcg {

// A matrix per item, whose rows are those from `start` on of a longer image.
template <class T>
struct MatrixView {
  int64_t batch, rows, columns;
  Batched<const T> values;
};

struct LoadArguments {
  int64_t slots, image_rows, start, coordinates;
  const int64_t* column;
  const double* sign;
  Batched<const int64_t> held, loaded;
  Batched<double> images;
};

inline int64_t extent(const Tensor& tensor, const char* name, int64_t dimensions, int64_t axis) {
  STD_TORCH_CHECK(tensor.defined() && tensor.dim() == dimensions, name, " must have ", dimensions,
                  " dimensions");
  STD_TORCH_CHECK(tensor.size(axis) < INT32_MAX, name, " is too large on axis ", axis);
  return tensor.size(axis);
}

// An argument of shape (batch, sizes...). A read-only one may have one item for all.
template <class T, class... Sizes>
Batched<T> batched(const Tensor& tensor, const char* name, const Tensor& anchor, int64_t batch,
                   Sizes... sizes) {
  const bool shared = std::is_const_v<T> && extent(tensor, name, 1 + sizeof...(sizes), 0) == 1;
  T* first = checked<std::remove_const_t<T>>(
      tensor, name, {shared ? 1 : batch, static_cast<int64_t>(sizes)...}, anchor);
  return {first, shared ? 0 : (int64_t{1} * ... * sizes)};
}

template <class T, class... Sizes>
Batched<T> output(Tensor& tensor, const Tensor& anchor, int64_t batch, Sizes... sizes) {
  tensor = allocate<T>(anchor, {batch, static_cast<int64_t>(sizes)...});
  return {data<T>(tensor), (int64_t{1} * ... * sizes)};
}

template <class Backend>
struct DenseOperators {
  template <class Body>
  static void with_matrix(const Tensor& matrix, int64_t batch, const Body& body) {
    with_float_type(matrix, "matrix", [&](auto zero) {
      using T = decltype(zero);
      const int64_t rows = extent(matrix, "matrix", 3, 1), columns = extent(matrix, "matrix", 3, 2);
      body(MatrixView<T>{batch, rows, columns,
                         batched<const T>(matrix, "matrix", matrix, batch, rows, columns)});
    });
  }

  static void check_run(int64_t start, int64_t size, int64_t length, const char* name) {
    STD_TORCH_CHECK(start >= 0 && size >= 0 && start <= length && size <= length - start, name,
                    " reaches outside the rows");
  }

  static Batched<const double> rows_from(const Tensor& gradient, int64_t start, const Tensor& matrix) {
    const int64_t length = extent(gradient, "gradient", 2, 1);
    check_run(start, extent(matrix, "matrix", 3, 1), length, "start");
    const auto all = batched<const double>(gradient, "gradient", matrix, gradient.size(0), length);
    return {all.data + start, all.stride};
  }

  static Tensor apply_matrix(Tensor matrix, Tensor point) {
    const int64_t batch = extent(point, "point", 2, 0);
    Tensor image;
    with_matrix(matrix, batch, [&](auto view) {
      const auto x = batched<const double>(point, "point", matrix, batch, view.columns);
      Backend::apply_matrix(matrix, view, x, output<double>(image, matrix, batch, view.rows));
    });
    return image;
  }

  static Tensor pull_back(Tensor matrix, Tensor gradient, int64_t start) {
    const auto rows = rows_from(gradient, start, matrix);
    Tensor direction;
    with_matrix(matrix, gradient.size(0), [&](auto view) {
      Backend::pull_back(matrix, view, rows,
                         output<double>(direction, matrix, view.batch, view.columns));
    });
    return direction;
  }

  static Tensor price(Tensor matrix, Tensor gradient, int64_t start, Tensor direction, Tensor weights,
                      Tensor column, Tensor sign, Tensor lower, Tensor upper, Tensor member,
                      double total, Tensor held, int64_t entrants, Tensor running) {
    const auto rows = rows_from(gradient, start, matrix);
    PriceArguments a;
    const int64_t batch = a.batch = gradient.size(0);
    const int64_t n = a.coordinates = extent(weights, "weights", 2, 1);
    a.columns = extent(matrix, "matrix", 3, 2);
    a.slots = extent(held, "held", 2, 1);
    STD_TORCH_CHECK(a.columns > 0, "matrix must have a column");
    a.entrants = clamped<int64_t>(entrants, 0, n);
    a.total = total;
    a.column = checked<int64_t>(column, "column", {n}, matrix);
    a.sign = checked<double>(sign, "sign", {n}, matrix);
    a.member = checked<bool>(member, "member", {n}, matrix);
    a.running = checked<bool>(running, "running", {batch}, matrix);
    a.weights = batched<const double>(weights, "weights", matrix, batch, n);
    a.lower = batched<const double>(lower, "lower", matrix, batch, n);
    a.upper = batched<const double>(upper, "upper", matrix, batch, n);
    a.held = batched<int64_t>(held, "held", matrix, batch, a.slots);
    a.direction = batched<double>(direction, "direction", matrix, batch, a.columns);
    Backend::check_indices(column, "column", 0, a.columns);
    Backend::check_indices(held, "held", -1, n);
    Tensor report;
    a.report = output<double>(report, matrix, batch, kPriceReportSize);
    with_matrix(matrix, batch, [&](auto view) { Backend::price(matrix, view, rows, a); });
    return report;
  }

  static void load_atoms(Tensor matrix, int64_t start, Tensor held, Tensor loaded, Tensor column,
                         Tensor sign, Tensor images) {
    LoadArguments a;
    const int64_t batch = extent(images, "images", 3, 0);
    a.slots = extent(images, "images", 3, 1);
    a.image_rows = extent(images, "images", 3, 2);
    a.start = start;
    a.coordinates = extent(column, "column", 1, 0);
    a.column = checked<int64_t>(column, "column", {a.coordinates}, matrix);
    a.sign = checked<double>(sign, "sign", {a.coordinates}, matrix);
    a.held = batched<const int64_t>(held, "held", matrix, batch, a.slots);
    a.loaded = batched<const int64_t>(loaded, "loaded", matrix, batch, a.slots);
    a.images = batched<double>(images, "images", matrix, batch, a.slots, a.image_rows);
    with_matrix(matrix, batch, [&](auto view) {
      check_run(start, view.rows, a.image_rows, "start");
      STD_TORCH_CHECK(view.columns > 0, "matrix must have a column");
      Backend::check_indices(column, "column", 0, view.columns);
      Backend::check_indices(held, "held", -1, a.coordinates);
      Backend::load_atoms(matrix, view, a);
    });
  }

  // The table of terms lives on the host, so that it can be checked without a device read.
  static void check_terms(const Tensor& terms, const MasterArguments& a) {
    STD_TORCH_CHECK(terms.is_cpu(), "terms must be on the CPU");
    const auto* table =
        reinterpret_cast<const Term*>(checked<int64_t>(terms, "terms", {a.term_count, 6}, terms));
    for (int64_t t = 0; t < a.term_count; ++t) {
      const Term& term = table[t];
      STD_TORCH_CHECK(term.kind >= 0 && term.kind < kTermKinds, "terms has an unknown kind");
      STD_TORCH_CHECK(term.function >= 0 && term.function < a.functions,
                      "terms has an unknown function");
      STD_TORCH_CHECK(term.sign == 1 || term.sign == -1, "terms has a sign other than 1 or -1");
      check_run(term.row, term.size, a.rows, "terms");
      check_run(term.entry, term.size, a.entries, "terms");
    }
  }

  static std::tuple<Tensor, Tensor, Tensor, Tensor> solve_master(
      Tensor images, Tensor held, Tensor lower, Tensor upper, Tensor member, Tensor terms,
      Tensor parameters, Tensor factors, Tensor shifts, Tensor scales, Tensor target, Tensor weights,
      Tensor image, Tensor centres, Tensor thresholds, Tensor dual_centre, Tensor slopes,
      Tensor tuning, int64_t steps, double least_smoothing) {
    MasterArguments a;
    const int64_t batch = a.batch = extent(weights, "weights", 2, 0);
    const int64_t n = a.coordinates = extent(weights, "weights", 2, 1);
    const int64_t m = a.functions = extent(shifts, "shifts", 2, 1);
    a.slots = extent(images, "images", 3, 1);
    a.rows = extent(images, "images", 3, 2);
    a.term_count = extent(terms, "terms", 2, 0);
    a.entries = extent(parameters, "parameters", 3, 2);
    STD_TORCH_CHECK(m > 0, "shifts must cover at least the objective");
    STD_TORCH_CHECK(steps >= 0, "steps must not be negative");
    a.steps = steps;
    a.least_smoothing = least_smoothing;
    a.member = checked<bool>(member, "member", {n}, images);
    a.held = batched<const int64_t>(held, "held", images, batch, a.slots);
    a.lower = batched<const double>(lower, "lower", images, batch, n);
    a.upper = batched<const double>(upper, "upper", images, batch, n);
    a.parameters = batched<const double>(parameters, "parameters", images, batch, 3, a.entries);
    a.factors = batched<const double>(factors, "factors", images, batch, a.term_count);
    a.shifts = batched<const double>(shifts, "shifts", images, batch, m);
    a.scales = batched<const double>(scales, "scales", images, batch, m);
    a.target = batched<const double>(target, "target", images, batch);
    a.weights = batched<double>(weights, "weights", images, batch, n);
    a.image = batched<double>(image, "image", images, batch, a.rows);
    a.centres = batched<double>(centres, "centres", images, batch, a.entries);
    a.thresholds = batched<double>(thresholds, "thresholds", images, batch, a.term_count);
    a.dual_centre = batched<double>(dual_centre, "dual_centre", images, batch, m);
    a.slopes = batched<double>(slopes, "slopes", images, batch, a.entries);
    a.tuning = batched<double>(tuning, "tuning", images, batch, 2);
    check_terms(terms, a);
    Backend::check_indices(held, "held", -1, n);
    const Tensor table = Backend::on_device(terms, images);
    a.terms = data<const Term>(table);
    Tensor values, row_gradient, duals, report;
    a.values = output<double>(values, images, batch, m);
    a.row_gradient = output<double>(row_gradient, images, batch, a.rows);
    a.duals = output<double>(duals, images, batch, m);
    a.report = output<double>(report, images, batch, kMasterReportSize);
    with_float_type(images, "images", [&](auto zero) {
      using T = decltype(zero);
      Backend::solve_master(images, batched<const T>(images, "images", images, batch, a.slots, a.rows), a);
    });
    return {values, row_gradient, duals, report};
  }

  static Tensor capped_simplex(Tensor point, Tensor caps) {
    Tensor projection;
    with_float_type(point, "point", [&](auto zero) {
      using T = decltype(zero);
      const int64_t batch = extent(point, "point", 2, 0), size = extent(point, "point", 2, 1);
      Backend::capped_simplex(
          point, ProjectionArguments<T>{batch, size,
                                        batched<const T>(point, "point", point, batch, size),
                                        batched<const T>(caps, "caps", point, batch, size),
                                        output<T>(projection, point, batch, size)});
    });
    return projection;
  }

  static std::tuple<Tensor, Tensor, Tensor> newton_system(Tensor images, Tensor slope,
                                                          Tensor curvature) {
    SystemArguments a;
    const int64_t batch = a.batch = extent(slope, "slope", 2, 0);
    a.atoms = extent(images, "images", 3, 1);
    a.rows = extent(images, "images", 3, 2);
    a.slope = batched<const double>(slope, "slope", images, batch, a.rows);
    a.curvature = batched<const double>(curvature, "curvature", images, batch, a.rows);
    Tensor gradient, band_sums, hessian;
    a.gradient = output<double>(gradient, images, batch, a.atoms);
    a.band_sums = output<double>(band_sums, images, batch, a.atoms);
    a.hessian = output<double>(hessian, images, batch, a.atoms, a.atoms);
    with_float_type(images, "images", [&](auto zero) {
      using T = decltype(zero);
      Backend::newton_system(images,
                             batched<const T>(images, "images", images, batch, a.atoms, a.rows), a);
    });
    return {gradient, band_sums, hessian};
  }

  static Tensor bounded_qp(Tensor hessian, Tensor gradient, Tensor low, Tensor high, Tensor member,
                           double slack) {
    QpArguments a;
    const int64_t batch = a.batch = extent(gradient, "gradient", 2, 0);
    const int64_t n = a.size = extent(gradient, "gradient", 2, 1);
    a.slack = slack;
    a.member = checked<bool>(member, "member", {n}, hessian);
    a.hessian = batched<const double>(hessian, "hessian", hessian, batch, n, n);
    a.gradient = batched<const double>(gradient, "gradient", hessian, batch, n);
    a.low = batched<const double>(low, "low", hessian, batch, n);
    a.high = batched<const double>(high, "high", hessian, batch, n);
    Tensor step;
    a.step = output<double>(step, hessian, batch, n);
    Backend::bounded_qp(hessian, a);
    return step;
  }

  static Tensor interior_steps(Tensor hessian, Tensor gradient, Tensor rows, Tensor residual,
                               Tensor missing, Tensor noise, Tensor scales, Tensor point, Tensor slack,
                               Tensor dual, Tensor multipliers, Tensor shrink, Tensor state,
                               double enough, double least, double margin, int64_t steps) {
    InteriorArguments a;
    const int64_t batch = a.batch = extent(point, "point", 2, 0);
    const int64_t n = a.variables = extent(point, "point", 2, 1);
    const int64_t m = a.inequalities = extent(residual, "residual", 3, 2);
    const int64_t p = a.equalities = extent(multipliers, "multipliers", 2, 1);
    STD_TORCH_CHECK(n > 0, "point must have an entry");
    a.enough = enough, a.least = least, a.margin = margin, a.steps = steps;
    a.hessian = batched<const double>(hessian, "hessian", point, batch, n, n);
    a.gradient = batched<const double>(gradient, "gradient", point, batch, n);
    a.rows = batched<const double>(rows, "rows", point, batch, m + p, n);
    a.residual = batched<const double>(residual, "residual", point, batch, 2, m);
    a.missing = batched<const double>(missing, "missing", point, batch, p);
    a.noise = batched<const double>(noise, "noise", point, batch, n + m + p);
    a.scales = batched<const double>(scales, "scales", point, batch, kInteriorScales);
    a.point = batched<double>(point, "point", point, batch, n);
    a.slack = batched<double>(slack, "slack", point, batch, 2, n + m);
    a.dual = batched<double>(dual, "dual", point, batch, 2, n + m);
    a.multipliers = batched<double>(multipliers, "multipliers", point, batch, p);
    a.shrink = batched<double>(shrink, "shrink", point, batch, 2, n + m);
    a.state = batched<int64_t>(state, "state", point, batch);
    Tensor report;
    a.report = output<double>(report, point, batch, 2);
    Backend::interior_steps(point, a);
    return report;
  }

  template <class Library>
  static void implement(Library& library) {
    library.impl("apply_matrix", TORCH_BOX(&apply_matrix));
    library.impl("pull_back", TORCH_BOX(&pull_back));
    library.impl("price", TORCH_BOX(&price));
    library.impl("load_atoms", TORCH_BOX(&load_atoms));
    library.impl("solve_master", TORCH_BOX(&solve_master));
    library.impl("capped_simplex", TORCH_BOX(&capped_simplex));
    library.impl("newton_system", TORCH_BOX(&newton_system));
    library.impl("bounded_qp", TORCH_BOX(&bounded_qp));
    library.impl("interior_steps", TORCH_BOX(&interior_steps));
  }
};

// The doubles of scratch that one team needs.
template <class Scratch, class Arguments>
int64_t scratch_size(const Arguments& arguments) {
  Carver measure;
  Scratch{measure, arguments};
  return measure.used;
}

}  // namespace torchlcg
