#include "trainer/report/heat_map.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <set>
#include <vector>

#include "core/text.h"
#include "trainer/report/markup.h"

namespace spantrain::inline report {
namespace {

// In pixels.
constexpr Index kCellWidth = 46;
constexpr Index kCellHeight = 24;
constexpr Index kMargin = 20;
constexpr Index kDepthLabels = 42;
constexpr Index kTitleHeight = 62;
constexpr Index kLengthLabelsHeight = 22;
constexpr Index kLegendHeight = 44;
constexpr Index kLetterWidth = 9;  // of a title, at most
constexpr Index kNarrowest = 660;  // what the legend needs
constexpr Index kWidest = 960;     // panels wrap here

// From orange through cream to blue, which every common kind of colour blindness tells apart.
std::string colour_of(double score) {
  constexpr std::array<std::array<double, 3>, 5> kStops{
      {{166, 66, 8}, {240, 160, 80}, {248, 238, 214}, {140, 190, 218}, {28, 98, 158}}};
  const double at = std::clamp(score, 0.0, 100.0) / 25;
  const size_t stop = std::min<size_t>(static_cast<size_t>(at), 3);
  const auto channel = [&](size_t index) {
    return std::lround(std::lerp(kStops[stop][index], kStops[stop + 1][index], at - static_cast<double>(stop)));
  };
  return fmt::format("#{:02x}{:02x}{:02x}", channel(0), channel(1), channel(2));
}

// Only a full score reads 100.
long shown(double score) { return std::min(std::lround(score), score < 100 ? 99L : 100L); }

// The marks of the two kinds of miss, about their centres.
std::string routing_mark(Index x, Index y, std::string_view colour) {
  return fmt::format(R"(<path class="routing" d="M{} {}l4 7h-8z" fill="{}"/>)", x, y - 4, colour);
}
std::string reading_mark(Index x, Index y, std::string_view colour) {
  return fmt::format(R"(<path class="reading" d="M{} {}h6v6h-6z" fill="{}"/>)", x - 3, y - 3, colour);
}

std::string count_misses(Index routing, Index reading) {
  return fmt::format("misses: {} routing, {} reading", routing, reading);
}

std::string draw_cell(const HeatMapCell& cell, Index x, Index y) {
  const std::string_view ink = cell.score < 10 || cell.score > 90 ? "#fff" : "#14202b";
  const Index middle = y + kCellHeight / 2;
  const std::string marks = (cell.routing_misses > 0 ? routing_mark(x + 8, middle, ink) : "") +
                            (cell.reading_misses > 0 ? reading_mark(x + kCellWidth - 8, middle, ink) : "");
  return fmt::format(R"(<g><title>{} tokens, depth {:.3g}%: score {:.1f}, exact {:.1f}, samples {}{}</title>)"
                     R"(<rect x="{}" y="{}" width="{}" height="{}" rx="3" fill="{}"/>{})"
                     R"(<text x="{}" y="{}" text-anchor="middle" fill="{}">{}</text></g>)"
                     "\n",
                     format_length(cell.length), cell.depth, cell.score, cell.exact, cell.samples,
                     marks.empty() ? "" : "; " + count_misses(cell.routing_misses, cell.reading_misses), x + 1, y + 1,
                     kCellWidth - 2, kCellHeight - 2, colour_of(cell.score), marks, x + kCellWidth / 2, y + 16, ink,
                     shown(cell.score));
}

// One task: a column for each length and a row for each depth.
class Panel {
 public:
  void add(const HeatMapCell& cell) {
    cells_.push_back(cell);
    lengths_.insert(cell.length);
    depths_.insert(cell.depth);
  }

  Index width() const {
    return kDepthLabels +
           std::max({kCellWidth * std::ssize(lengths_), kLetterWidth * std::ssize(task()), 4 * kCellWidth});
  }
  Index height() const { return kTitleHeight + kCellHeight * std::ssize(depths_) + kLengthLabelsHeight; }

  std::string draw() const {
    std::string svg = draw_title();
    for (const double depth : depths_) {
      svg += fmt::format(R"(<text x="{}" y="{}" text-anchor="end">{:.3g}%</text>)", kDepthLabels - 6, y_of(depth) + 16,
                         depth);
    }
    for (const Index length : lengths_) {
      svg += fmt::format(R"(<text x="{}" y="{}" text-anchor="middle">{}</text>)", x_of(length) + kCellWidth / 2,
                         height() - 6, format_length(length));
    }
    for (const HeatMapCell& cell : cells_) svg += draw_cell(cell, x_of(cell.length), y_of(cell.depth));
    return svg;
  }

 private:
  const std::string& task() const { return cells_.front().task; }
  Index x_of(Index length) const {
    return kDepthLabels + kCellWidth * std::distance(lengths_.begin(), lengths_.find(length));
  }
  Index y_of(double depth) const {
    return kTitleHeight + kCellHeight * std::distance(depths_.begin(), depths_.find(depth));
  }

  std::string draw_title() const {
    double samples = 0;
    double score = 0;
    double exact = 0;
    Index routing = 0;
    Index reading = 0;
    for (const HeatMapCell& cell : cells_) {
      const auto weight = static_cast<double>(std::max<Index>(cell.samples, 1));
      samples += weight;
      score += weight * cell.score;
      exact += weight * cell.exact;
      routing += cell.routing_misses;
      reading += cell.reading_misses;
    }
    return fmt::format(R"(<text x="{0}" y="16" font-size="14" font-weight="600" fill="#14202b">{1}</text>)"
                       R"(<text x="{0}" y="35">score {2:.1f} · exact {3:.1f}</text><text x="{0}" y="51">{4}</text>)",
                       kDepthLabels + 1, escape_markup(task()), score / samples, exact / samples,
                       routing + reading > 0 ? count_misses(routing, reading) : "");
  }

  std::vector<HeatMapCell> cells_;
  std::set<Index> lengths_;
  std::set<double> depths_;
};

std::string draw_legend(Index y, Index right) {
  constexpr Index kSwatch = 12;
  const Index left = right - 26 - 11 * kSwatch;
  std::string svg =
      fmt::format(R"(<text x="{0}" y="{1}">Across: context length. Down: depth of the needle.</text>)"
                  R"(<text x="{2}" y="{1}" text-anchor="end">score 0</text><text x="{3}" y="{1}">100</text>)",
                  kMargin, y, left - 5, right - 21);
  for (int step = 0; step <= 10; ++step) {
    svg += fmt::format(R"(<rect x="{}" y="{}" width="{}" height="10" fill="{}"/>)", left + step * kSwatch, y - 9,
                       kSwatch, colour_of(10 * step));
  }
  constexpr Index kSecondMark = 320;
  return svg + fmt::format(R"({0}<text x="{1}" y="{4}">Routing miss: no head had the needle in view.</text>)"
                           R"({2}<text x="{3}" y="{4}">Reading miss: in view, but answered wrongly.</text>)",
                           routing_mark(kMargin + 4, y + 16, "#14202b"), kMargin + 13,
                           reading_mark(kMargin + kSecondMark, y + 16, "#14202b"), kMargin + kSecondMark + 9, y + 20);
}

}  // namespace

std::string heat_map_svg(std::span<const HeatMapCell> cells) {
  std::map<std::string, Panel> panels;
  for (const HeatMapCell& cell : cells) panels[cell.task].add(cell);

  std::string body;
  Index x = kMargin;
  Index y = kMargin;
  Index width = kNarrowest;
  Index bottom = kMargin;
  for (const auto& [task, panel] : panels) {
    if (x > kMargin && x + panel.width() + kMargin > kWidest) {
      x = kMargin;
      y = bottom;
    }
    body += fmt::format("<g transform=\"translate({} {})\">{}</g>\n", x, y, panel.draw());
    x += panel.width() + kMargin;
    width = std::max(width, x);
    bottom = std::max(bottom, y + panel.height() + kMargin);
  }
  // The image brings its own background, so the page's colour does not matter.
  return fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="{1}" viewBox="0 0 {0} {1}" role="img" )"
      R"(aria-label="Retrieval score by context length and needle depth" )"
      R"(font-family="system-ui, 'Segoe UI', Helvetica, Arial, sans-serif" font-size="12" fill="#55626e">)"
      R"(<rect width="{0}" height="{1}" rx="10" fill="#fff"/>{2}{3}</svg>)"
      "\n",
      width, bottom + kLegendHeight, body, draw_legend(bottom + 6, width - kMargin));
}

}  // namespace spantrain::inline report
