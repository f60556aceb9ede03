#include "trainer/report/overlay_chart.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <map>

namespace spantrain::inline report {
namespace {

// The plot within the image, in pixels.
constexpr double kPlotLeft = 60;
constexpr double kPlotRight = 896;
constexpr double kPlotTop = 10;
constexpr double kPlotBottom = 220;
constexpr double kMergedPixels = 4;

constexpr std::size_t kMostDots = 40;
constexpr double kWidestLinear = 20;  // the largest value over the smallest
constexpr double kLargestDrawn = 1e15;

// 1, 2 or 5 times a power of ten, and at least `least`.
double round_gap(double least) {
  const double power = std::pow(10, std::floor(std::log10(least)));
  for (const double factor : {1, 2, 5}) {
    if (factor * power >= least) return factor * power;
  }
  return 10 * power;
}

// Round numbers from below `low` to above `high`, at least `least_gap` apart.
struct Ticks {
  Ticks(double low, double high, double least_gap)
      : gap(round_gap(std::max((high - low) / 6, least_gap))),
        first(std::floor(low / gap)),
        count(std::max(std::lround(std::ceil(high / gap) - first), 1L)) {}

  double at(long tick) const { return (first + static_cast<double>(tick)) * gap; }
  // From 0 at the first tick to 1 at the last.
  double share(double value) const { return (value - at(0)) / (at(count) - at(0)); }

  double gap;
  double first;  // in gaps
  long count;    // of gaps
};

struct Extent {
  void add(double value) {
    low = std::min(low, value);
    high = std::max(high, value);
  }

  double low = kLargestDrawn;
  double high = -kLargestDrawn;
};

class OverlayPlot {
 public:
  OverlayPlot(const Ticks& steps, Extent values)
      : steps_(steps),
        logarithmic_(values.low > 0 && values.high > kWidestLinear * values.low),
        levels_(level(values.low), level(values.high), logarithmic_ ? 1 : least_gap(values)) {}

  double x(double step) const { return kPlotLeft + (kPlotRight - kPlotLeft) * steps_.share(step); }
  double y(double value) const { return y_of_level(level(value)); }

  std::string axes() const {
    std::string svg;
    for (long tick = 0; tick <= levels_.count; ++tick) {
      const double at = levels_.at(tick);
      svg += fmt::format(
          R"(<path class="grid" d="M{} {:.1f}H{}"/><text x="{}" y="{:.1f}" text-anchor="end">{:g}</text>)", kPlotLeft,
          y_of_level(at), kPlotRight, kPlotLeft - 7, y_of_level(at) + 4, logarithmic_ ? std::pow(10, at) : at);
    }
    for (long tick = 0; tick <= steps_.count; ++tick) {
      svg += fmt::format(R"(<text x="{:.1f}" y="{}" text-anchor="middle">{}{:.0f}</text>)", x(steps_.at(tick)),
                         kPlotBottom + 20, tick == 0 ? "step " : "", steps_.at(tick));
    }
    return svg;
  }

 private:
  // A curve that is flat still needs an axis.
  static double least_gap(Extent values) { return values.high == 0 ? 1 : std::abs(values.high) * 1e-3; }
  double level(double value) const { return logarithmic_ ? std::log10(value) : value; }
  double y_of_level(double at) const { return kPlotBottom - (kPlotBottom - kPlotTop) * levels_.share(at); }

  Ticks steps_;
  bool logarithmic_;
  Ticks levels_;
};

Curve merge_neighbours(const Curve& curve, const Ticks& steps) {
  std::map<long, Curve> columns;
  for (const CurvePoint& point : curve) {
    if (std::abs(point.value) < kLargestDrawn)
      columns[std::lround(steps.share(point.step) * (kPlotRight - kPlotLeft) / kMergedPixels)].push_back(point);
  }
  Curve means;
  for (const auto& [column, points] : columns) {
    CurvePoint sum{0, 0};
    for (const CurvePoint& point : points) sum = {sum.step + point.step, sum.value + point.value};
    const auto count = static_cast<double>(points.size());
    means.push_back({sum.step / count, sum.value / count});
  }
  return means;
}

std::string draw_run(const Curve& curve, Index run, const OverlayPlot& plot) {
  std::string points;
  std::string dots;
  for (const auto [step, value] : curve) {
    points += fmt::format("{:.1f},{:.1f} ", plot.x(step), plot.y(value));
    dots += fmt::format(R"(<circle cx="{:.1f}" cy="{:.1f}" r="3"><title>step {:.0f}: {:.4g}</title></circle>)",
                        plot.x(step), plot.y(value), step, value);
  }
  return fmt::format(R"({}><polyline points="{}"/>{}</g>)", open_run_element("g", run), points,
                     curve.size() <= kMostDots ? dots : "");
}

}  // namespace

std::string open_run_element(const char* tag, Index run) {
  // They differ in lightness too, for readers who cannot tell the hues apart.
  constexpr const char* kColours[] = {"#1c629e", "#e08214", "#1b9e77", "#c2185b", "#56b4e9", "#4d4d4d", "#9467bd"};
  constexpr const char* kDashes[] = {"none", "7 3", "2 3"};
  return fmt::format(R"(<{} style="--accent:{}" stroke-dasharray="{}")", tag, kColours[run % std::ssize(kColours)],
                     kDashes[run / std::ssize(kColours) % std::ssize(kDashes)]);
}

std::string overlay_chart(std::span<const Curve> curves) {
  Extent steps;
  for (const Curve& curve : curves) {
    for (const CurvePoint& point : curve) steps.add(point.step);
  }
  if (steps.low > steps.high) return "";
  const Ticks step_ticks(steps.low, steps.high, 1);
  std::vector<Curve> drawn;
  Extent values;
  for (const Curve& curve : curves) {
    for (const CurvePoint& point : drawn.emplace_back(merge_neighbours(curve, step_ticks))) values.add(point.value);
  }
  if (values.low > values.high) return "";
  const OverlayPlot plot(step_ticks, values);
  std::string body = plot.axes();
  for (Index run = 0; run < std::ssize(drawn); ++run) {
    if (!drawn[run].empty()) body += draw_run(drawn[run], run, plot);
  }
  return fmt::format(R"(<svg class="chart" viewBox="0 0 924 {}">{}</svg>)", kPlotBottom + 26, body);
}

}  // namespace spantrain::inline report
