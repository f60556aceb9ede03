#include "trainer/report/stage_chart.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "core/text.h"

namespace spantrain::inline report {
namespace {

// In pixels.
constexpr double kWidth = 920;
constexpr double kLeft = 52;
constexpr double kTop = 24;
constexpr double kLengthLabels = 24;
constexpr double kPointSpacing = 3;
constexpr double kLabelWidth = 28;

constexpr double kSmallestLogged = 1e-5;

// Some neighbouring steps.
struct Point {
  double x;
  double mean;
  double low;
  double high;
};

struct Band {
  const StageRecord* stage;
  double left;
  double width;
  std::vector<Point> points;
};

std::vector<Point> thin(const Band& band, Reading StepRecord::*figure) {
  const Index steps = std::ssize(band.stage->steps);
  const Index groups = std::clamp<Index>(std::lround(band.width / kPointSpacing), 1, steps);
  std::vector<Point> points;
  for (Index group = 0; group < groups; ++group) {
    std::vector<double> values;
    for (Index i = steps * group / groups; i < steps * (group + 1) / groups; ++i) {
      if (const Reading& value = band.stage->steps[i].*figure) values.push_back(*value);
    }
    if (values.empty()) continue;
    const auto [low, high] = std::ranges::minmax(values);
    points.push_back({band.left + band.width * (static_cast<double>(group) + 0.5) / static_cast<double>(groups),
                      std::accumulate(values.begin(), values.end(), 0.0) / static_cast<double>(values.size()), low,
                      high});
  }
  return points;
}

// A curriculum's last stages have a hundredth of the first one's steps, so half of the width is shared out equally.
std::vector<Band> lay_out(std::span<const StageRecord> stages, Reading StepRecord::*figure) {
  double steps = 0;
  for (const StageRecord& stage : stages) steps += static_cast<double>(stage.steps.size());
  std::vector<Band> bands;
  double left = kLeft;
  for (const StageRecord& stage : stages) {
    const double share =
        0.5 / static_cast<double>(stages.size()) + 0.5 * static_cast<double>(stage.steps.size()) / steps;
    Band& band = bands.emplace_back(Band{&stage, left, (kWidth - kLeft) * share, {}});
    band.points = thin(band, figure);
    left += band.width;
  }
  return bands;
}

class Axis {
 public:
  Axis(const std::vector<Band>& bands, ChartScale scale) : logarithmic_(scale == ChartScale::logarithmic) {
    if (!logarithmic_) return;
    std::vector<double> levels;
    for (const Band& band : bands) {
      for (const Point& point : band.points) levels.insert(levels.end(), {level(point.mean), level(point.high)});
    }
    low_ = std::floor(std::ranges::min(levels));
    high_ = std::max(std::ceil(std::ranges::max(levels)), low_ + 1);
  }

  double height() const { return logarithmic_ ? 240 : 140; }
  double y(double value) const {
    return kTop + height() * std::clamp((high_ - level(value)) / (high_ - low_), 0.0, 1.0);
  }

  std::string draw() const {
    std::string svg;
    for (const double value : ticks()) {
      svg += fmt::format(R"(<path class="grid" d="M{} {:.1f}H{}"/><text x="{}" y="{:.1f}" text-anchor="end">{}</text>)",
                         kLeft, y(value), kWidth, kLeft - 7, y(value) + 4,
                         logarithmic_ ? fmt::format("{:g}", value) : fmt::format("{:g}%", 100 * value));
    }
    return svg;
  }

 private:
  double level(double value) const {
    return logarithmic_ ? std::log10(std::clamp(value, kSmallestLogged, 1e9)) : value;
  }

  std::vector<double> ticks() const {
    if (!logarithmic_) return {0, 0.25, 0.5, 0.75, 1};
    std::vector<double> values{std::pow(10, high_)};
    for (long decade = std::lround(low_); decade < std::lround(high_); ++decade) {
      const double power = std::pow(10, decade);
      values.push_back(power);
      if (high_ - low_ <= 2) values.insert(values.end(), {2 * power, 5 * power});
    }
    return values;
  }

  bool logarithmic_;
  double low_ = 0;
  double high_ = 1;
};

std::string draw_bands(const std::vector<Band>& bands, double height) {
  std::string svg = fmt::format(R"(<text x="{0}" y="{1}" text-anchor="end">stage</text>)"
                                R"(<text x="{0}" y="{2}" text-anchor="end">length</text>)",
                                kLeft - 7, kTop - 11, kTop + height + 19);
  double last_label = -kLabelWidth;
  for (const Band& band : bands) {
    const StageRecord& stage = *band.stage;
    svg += fmt::format(
        R"(<rect class="{}" x="{:.1f}" y="{}" width="{:.1f}" height="{}"><title>steps {} to {}</title></rect>)",
        stage.index % 2 == 0 ? "even" : "odd", band.left, kTop, band.width, height, stage.steps.front().step,
        stage.steps.back().step);
    const double middle = band.left + band.width / 2;
    if (middle - last_label < kLabelWidth) continue;
    last_label = middle;
    svg += fmt::format(R"(<text x="{0:.1f}" y="{1}" text-anchor="middle">{2}</text>)"
                       R"(<text x="{0:.1f}" y="{3}" text-anchor="middle">{4}</text>)",
                       middle, kTop - 11, stage.index, kTop + height + 19, format_length(stage.length));
  }
  return svg;
}

std::string draw_curve(const Band& band, const Axis& axis) {
  if (band.points.empty()) return "";
  const auto pair = [&](const Point& point, double value) {
    return fmt::format("{:.1f},{:.1f} ", point.x, axis.y(value));
  };
  std::string means;
  std::string outline;
  std::string dots;
  for (const Point& point : band.points) {
    means += pair(point, point.mean);
    outline = pair(point, point.low) + outline + pair(point, point.high);
    dots += fmt::format(R"(<circle cx="{:.1f}" cy="{:.1f}" r="3"/>)", point.x, axis.y(point.mean));
  }
  const bool sparse =
      band.points.size() == 1 || band.width > 5 * kPointSpacing * static_cast<double>(band.points.size());
  return fmt::format(R"(<polygon points="{}"/><polyline points="{}"/>{})", outline, means, sparse ? dots : "");
}

}  // namespace

std::string stage_chart(std::span<const StageRecord> stages, Reading StepRecord::*figure, ChartScale scale) {
  const std::vector<Band> bands = lay_out(stages, figure);
  if (std::ranges::all_of(bands, [](const Band& band) { return band.points.empty(); })) return "";
  const Axis axis(bands, scale);
  std::string body = draw_bands(bands, axis.height()) + axis.draw();
  for (const Band& band : bands) body += draw_curve(band, axis);
  return fmt::format(R"(<svg class="chart" viewBox="0 0 {} {}">{}</svg>)", kWidth + 4,
                     kTop + axis.height() + kLengthLabels, body);
}

}  // namespace spantrain::inline report
