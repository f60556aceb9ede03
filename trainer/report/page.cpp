#include "trainer/report/page.h"

#include <fmt/format.h>

#include "trainer/report/markup.h"

namespace spantrain::inline report {
namespace {

constexpr std::string_view kStyle = R"(
:root { --ink: #14202b; --soft: #55626e; --line: #dde3e9; --accent: #1c629e; }
body { margin: 0; background: #f3f5f8; color: var(--ink);
       font: 15px/1.5 system-ui, 'Segoe UI', Helvetica, Arial, sans-serif; }
main { max-width: 1000px; margin: 0 auto; padding: 36px 16px; }
h1 { margin: 0 0 20px; font-size: 30px; line-height: 1.2; overflow-wrap: anywhere; }
h1 small { display: block; color: var(--accent); font-size: 14px; line-height: 2; }
h2 { margin: 0; font-size: 18px; }
p { margin: 2px 0 0; color: var(--soft); font-size: 14px; }
section, dl div { background: #fff; border: 1px solid var(--line); border-radius: 10px; }
section { margin-top: 14px; padding: 18px 20px; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(125px, 1fr)); gap: 14px; margin: 0; }
dl div { padding: 12px 16px; }
dt { color: var(--soft); font-size: 13px; }
dd { margin: 0; font-size: 24px; font-weight: 600; }
figure { margin: 12px 0 0; overflow-x: auto; }
figure:empty { display: none; }
svg { display: block; margin: 0 auto; }
.chart { min-width: 720px; font-size: 12px; fill: var(--soft); }
.chart .even { fill: #f1f4f8; }
.chart .odd { fill: #fff; }
.chart .grid { stroke: var(--line); }
.chart polygon { fill: var(--accent); opacity: .16; }
.chart polyline { fill: none; stroke: var(--accent); stroke-width: 1.8; stroke-linejoin: round; }
.chart circle { fill: var(--accent); }
.chart .before { --accent: #b3540c; }
.chart g text { fill: var(--accent); font-weight: 600; }
.prose th, .prose td { text-align: left; white-space: pre-wrap; overflow-wrap: anywhere; vertical-align: top; }
.prose { table-layout: fixed; }
.prose th:first-child { width: 22%; }
td i { color: var(--soft); }
table { width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 10px; border-top: 1px solid var(--line); text-align: right; white-space: nowrap; }
th { border: 0; color: var(--soft); font-weight: 600; }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 9em; }
td span { display: inline-block; min-width: 2em; color: var(--soft); }
.runs { table-layout: fixed; min-width: calc(13em + 8em * var(--runs)); }
.runs th:first-child { width: 15em; }
.runs th, .runs td { white-space: pre-wrap; overflow-wrap: anywhere; vertical-align: top; }
.best { font-weight: 700; }
.key { display: inline-block; width: 22px; height: 8px; margin-right: 6px; stroke: var(--accent); stroke-width: 3; }
.legend { display: inline-block; margin-right: 18px; overflow-wrap: anywhere; }
.going { margin: -12px 0 18px; overflow-wrap: anywhere; }
.going b { color: var(--accent); }
summary { color: var(--accent); cursor: pointer; }
pre { margin: 10px 0 0; font-size: 13px; }
)";

}  // namespace

std::string whole_page(std::string_view kind, std::string_view title, std::string_view head, std::string_view body) {
  return fmt::format(
      R"(<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
{3}<title>{0} · spantrain</title>
<style>{1}</style>
</head>
<body><main>
<h1><small>{4}</small>{0}</h1>
{2}</main></body>
</html>
)",
      escape_markup(title), kStyle, body, head, kind);
}

std::string format_loss(std::optional<double> loss) { return loss ? fmt::format("{:.4f}", *loss) : kNoValue; }
std::string format_share(std::optional<double> share) {
  return share ? fmt::format("{:.1f}%", 100 * *share) : kNoValue;
}

}  // namespace spantrain::inline report
