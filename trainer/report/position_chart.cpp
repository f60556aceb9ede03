#include "trainer/report/position_chart.h"

#include <fmt/format.h>

#include <algorithm>

#include "core/text.h"

namespace spantrain::inline report {
namespace {

// The plot within the image, in pixels. Each range of positions has a column of its own.
struct PositionPlot {
  static constexpr double kLeftEdge = 52;
  static constexpr double kRightEdge = 910;
  static constexpr double kTopEdge = 30;
  static constexpr double kBottomEdge = 190;

  double columns;
  double lowest;
  double highest;

  double x(double column) const { return kLeftEdge + (kRightEdge - kLeftEdge) * column / columns; }
  double y(double loss) const { return kBottomEdge - (kBottomEdge - kTopEdge) * (loss - lowest) / (highest - lowest); }
};

std::string draw_position_axes(const PositionPlot& plot, std::span<const PositionLoss> ranges) {
  constexpr int kGaps = 4;
  std::string svg;
  for (int tick = 0; tick <= kGaps; ++tick) {
    const double loss = plot.lowest + (plot.highest - plot.lowest) * tick / kGaps;
    svg += fmt::format(R"(<path class="grid" d="M{} {:.1f}H{}"/><text x="{}" y="{:.1f}" text-anchor="end">{:g}</text>)",
                       plot.x(0), plot.y(loss), plot.x(plot.columns), plot.x(0) - 7, plot.y(loss) + 4, loss);
  }
  double column = 0.5;
  for (const PositionLoss& range : ranges) {
    svg += fmt::format(R"(<text x="{:.1f}" y="{}" text-anchor="middle">{}–{}</text>)", plot.x(column++),
                       PositionPlot::kBottomEdge + 19, format_length(range.from), format_length(range.to));
  }
  return svg;
}

std::string draw_losses(const PositionPlot& plot, std::span<const PositionLoss> ranges, const char* name,
                        double label_x) {
  if (ranges.empty()) return "";
  std::string points;
  std::string dots;
  double column = 0.5;
  for (const PositionLoss& range : ranges) {
    const double x = plot.x(column++);
    points += fmt::format("{:.1f},{:.1f} ", x, plot.y(range.loss));
    dots += fmt::format(R"(<circle cx="{:.1f}" cy="{:.1f}" r="3"><title>{}: {:.4f}</title></circle>)", x,
                        plot.y(range.loss), name, range.loss);
  }
  return fmt::format(R"(<g class="{0}"><text x="{1}" y="18">{0}</text><polyline points="{2}"/>{3}</g>)", name, label_x,
                     points, dots);
}

}  // namespace

std::string position_chart(Index length, std::span<const PositionLoss> before, std::span<const PositionLoss> after) {
  const std::span<const PositionLoss> longer = before.size() > after.size() ? before : after;
  if (longer.empty()) return "";
  PositionPlot plot{static_cast<double>(longer.size()), INFINITY, 0};
  for (const std::span<const PositionLoss> curve : {before, after}) {
    for (const PositionLoss& range : curve) {
      plot.lowest = std::min(plot.lowest, std::floor(range.loss));
      plot.highest = std::max(plot.highest, std::floor(range.loss) + 1);
    }
  }
  return fmt::format(
      R"(<svg class="chart" viewBox="0 0 924 220"><text x="{}" y="18">Pieces of {} tokens</text>{}</svg>)", plot.x(0),
      format_length(length),
      draw_position_axes(plot, longer) + draw_losses(plot, before, "before", 810) +
          draw_losses(plot, after, "after", 875));
}

}  // namespace spantrain::inline report
