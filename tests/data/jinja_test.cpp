#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "data/jinja/evaluator.h"
#include "data/jinja/parser.h"
#include "data/jinja/printing.h"

namespace spantrain {
namespace {

std::string rendered(std::string_view source) {
  const auto variables = nlohmann::ordered_json::parse(
      R"({"m": [{"role": "user", "n": 2}, {"role": "Bot", "n": 1}], "d": {"b": 1.0, "a": [true, null, "é\n'"]}})");
  return jinja::render(jinja::parse(source), jinja::value_of_json(variables).entries()).text;
}

std::string repeat_text(std::string_view text, int times) {
  std::string all;
  for (; times > 0; --times) all += text;
  return all;
}

// The expected texts are what transformers' Jinja environment gives.
TEST_CASE("templates render as Jinja's do") {
  const std::pair<const char*, const char*> cases[] = {
      {"a\n  {% if 1 %}\n b\n  {% endif %}\n {# c #}\n {{ 1 }}\n", "a\n b\n 1"},
      {"a \n{%- if 1 -%}\n b {{- 2 -}} \n {%+ endif +%}\nc", "ab2\nc"},
      {"a\r\n  {%+ if 1 %}b{% endif %}", "a\n  b"},
      {R"({{ 'a\tb\u00e9\x41\101\q' "}}" }})", "a\tbéAA\\q}}"},
      {"{{ 1 + 2 * 3 ** 2 }} {{ -7 // 2 }} {{ -7 % 3 }} {{ 7 / 2 }} {{ 1e16 }} {{ 'a' ~ 1 + 'b' }}",
       "19 -4 2 3.5 1e+16 a1b"},
      {"{{ 1 < 2 < 2 }} {{ not 1 in [1] }} {{ 0 or 'x' }} {{ '' and 1 }}{{ 'y' if 0 }}{{ 1 == 1.0 }}",
       "False False x True"},
      {"{{ 'héllo'[1:-1] }} {{ 'héllo'[::-2] }} {{ 'héllo'[1] }} {{ [1, 2, 3][-2:] }} {{ m.1.n }}",
       "éll olh é [2, 3] 1"},
      {"{{ d }} {{ (1,) }} {{ none }}", R"({'b': 1.0, 'a': [True, None, "é\n'"]} (1,) None)"},
      {"{{ d | tojson }} {{ 'é' | tojson(ensure_ascii=true) }}", R"({"b": 1.0, "a": [true, null, "é\n'"]} "\u00e9")"},
      {"{{ {'b': [], 'a': {'c': 1}} | tojson(indent=1, sort_keys=true) }}",
       "{\n \"a\": {\n  \"c\": 1\n },\n \"b\": []\n}"},
      {"{{ x }}{{ x | length }}{{ d.z is defined }}{{ x | default('-') }}{{ none.a }}{{ 1 in x }}", "0False-False"},
      {"{% set a = 1 %}{% for i in m %}{{ a }}{% set a = 5 %}{% endfor %}{{ a }}", "111"},
      {"{% set s = namespace(n=0) %}{% for i in m %}{% set s.n = s.n + i.n %}{% endfor %}{{ s.n }}", "3"},
      {"{% for i in range(9) if i is odd %}{% if i == 3 %}{% continue %}{% elif i > 5 %}{% break %}{% endif %}"
       "{{ loop.index }}/{{ loop.length }}:{{ loop.previtem }};{% endfor %}{% for i in [] %}{% else %}none{% endfor %}",
       "1/4:;3/4:3;none"},
      {"{% macro f(n, end='.') %}{{ n }}{{ f(n - 1, end=end) if n else end }}{% endmacro %}{{ f(2) | upper }}", "210."},
      {"{{ dict({'a': 1}, **{'b': 2}) }}", "{'a': 1, 'b': 2}"},
      {"{% set t %} a {% endset %}{% set a, b = t | trim, 2 %}{{ a * b }}", "aa"},
      {"{% for k, v in d | dictsort %}{{ k }}{% endfor %}{% for k, v in d.items() %}{{ k }}{% endfor %}", "abba"},
      {"{{ m | sort(attribute='role') | map(attribute='n') | join('+') }} {{ m | selectattr('n', 'gt', 1) | list }}",
       "1+2 [{'role': 'user', 'n': 2}]"},
      {"{{ 'yes' if [] | select else 'no' }} {{ ['a', 'A', 'b'] | unique | list }} {{ '4.7' | int }}",
       "yes ['a', 'b'] 4"},
      {"{{ ' a  b '.split() }} {{ 'a,b,c'.rsplit(',', 1) }} {{ '\u3000a\n'.strip() }}{{ 'xxa'.lstrip('x') }}",
       "['a', 'b'] ['a,b', 'c'] aa"},
      {"{{ 'a\n\nb' | indent(2) }} {{ 'élan VITAL' | capitalize }} {{ d.get('z') }} {{ 'ab'.startswith(('x', 'a')) }}",
       "a\n\n  b Élan vital None True"}};
  for (const auto& [source, text] : cases) {
    const std::string shown = source;
    INFO(shown);
    CHECK(rendered(source) == text);
  }
}

TEST_CASE("a template's faults, and what is not supported, are refused by name and line") {
  const std::pair<const char*, const char*> cases[] = {
      {"\n{% include 'x' %}", "line 2: the tag 'include' is not supported"},
      {"\n\n{{ 1 | wordwrap }}", "line 3: the filter 'wordwrap' is not supported"},
      {"{{ 1 is escaped }}", "the test 'escaped'"},
      {"{{ m.append(1) }}", "'append' is undefined"},
      {"{{ ''.__class__.x }}", "'__class__' is undefined"},
      {"{{ 'a' + x }}", "'x' is undefined"},
      {"{{ raise_exception('roles must alternate') }}", "line 1: roles must alternate"},
      {"{% if 1 %}", "expected 'endif', but the template ends"},
      {"{% break %}", "outside a loop"},
      {"{{ 1 // 0 }}", "division by zero"},
      {"{{ 2 ** 64 }}", "does not fit"}};
  for (const auto& [source, message] : cases) {
    const std::string shown = source;
    INFO(shown);
    CHECK_THROWS_WITH_AS(rendered(source), doctest::Contains(message), InputError);
  }
}

TEST_CASE("a template's time, depth and output are bounded") {
  const auto grown = [](const char* start, const char* step, const char* end = "") {
    return fmt::format("{{% set s = namespace(x={}) %}}{{% for i in range(100) %}}{{% set s.x = {} %}}{{% endfor %}}{}",
                       start, step, end);
  };
  const std::pair<std::string, const char*> cases[] = {
      {"{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}", "too many steps"},
      {"{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}", "nested too deeply"},
      {"{{ " + repeat_text("(", 9999) + " }}", "nested too deeply"},
      {"{{ 1" + repeat_text(" + 1", 9999) + " }}", "nested too deeply"},
      {repeat_text("{% if 1 %}", 9999), "nested too deeply"},
      {"{{ 'abcdefgh' * 999999999999 }}", "writes more than"},
      {"{% set a = 'abcdefgh' * 99999 %}{% for i in range(9999) %}{{ 'z' in a }}{% endfor %}", "too much text"},
      {grown("'a'", "s.x + s.x"), "writes more than"},
      {grown("[1]", "s.x + s.x"), "too many steps"},
      {grown("[]", "[[s.x]]"), "nested more than 128 deep"},
      {grown("[]", "[s.x, s.x]", "{{ s.x == s.x }}"), "too many steps"},
      {grown("1", "s"), "a namespace inside"}};
  for (const auto& [source, message] : cases) {
    const std::string shown = source.substr(0, 100);
    INFO(shown);
    CHECK_THROWS_WITH_AS(rendered(source), doctest::Contains(message), InputError);
  }
}

}  // namespace
}  // namespace spantrain
