#include "config/sections.h"

#include "config/data_section.h"
#include "kernels/device.h"

namespace spantrain::inline config {
namespace {

Node list_of(const std::vector<std::string>& words) {
  Node list = Node::empty(Node::Kind::list);
  for (const std::string& word : words) list.add("", Node::plain(word));
  return list;
}

Field betas_field(OptimizerRecipe& optimizer) {
  const auto read = [&optimizer](const Node& node) {
    const std::vector<Node> betas = read_items(node);
    if (betas.size() != 2) node.refuse("expected two numbers, as in [0.9, 0.98]");
    optimizer.beta1 = read_number(betas[0], kBelowOne);
    optimizer.beta2 = read_number(betas[1], kBelowOne);
  };
  return {"betas", read, [&optimizer] {
            return list_of({number_node(optimizer.beta1).text, number_node(optimizer.beta2).text});
          }};
}

Field recompute_field(Recompute& recompute) {
  Field field = choice_field("recompute", recompute, {"auto", "true", "false"});
  field.read = [&recompute, read_name = field.read](const Node& node) {
    const auto answer = parse_boolean(node.text);
    if (!answer) return read_name(node);
    recompute = *answer ? Recompute::on : Recompute::off;
  };
  return field;
}

// `auto` is resolved here for the command's device, so a stored recipe always names a real precision.
Field precision_field(DType& precision) {
  const auto read = [&precision](const Node& node) {
    const auto choice = read_choice(node, {"fp32", "bf16", "auto"});
    precision = choice == 0 ? DType::fp32 : choice == 1 ? DType::bf16 : fastest_precision(imitated(Device::meta));
  };
  return {"precision", read, [&precision] { return Node::plain(precision == DType::fp32 ? "fp32" : "bf16"); }};
}

Field patterns_field(std::string key, std::vector<std::string>& patterns) {
  const auto read = [&patterns](const Node& node) {
    patterns.clear();
    if (node.is(Node::Kind::null) || (node.is(Node::Kind::list) && node.children.empty())) return;
    for (const Node& item : read_items(node)) patterns.push_back(read_string(item));
  };
  const auto write = [&patterns] {
    Node list = Node::empty(Node::Kind::list);
    for (const std::string& pattern : patterns) list.add("", Node::string(pattern));
    return list;
  };
  return {std::move(key), read, write};
}

// Any map turns adapters on, unless its rank is 0.
Field lora_field(LoraSettings& lora) {
  constexpr Index kDefaultRank = 16;
  const Fields fields = {count_field("rank", lora.rank, 0), number_field("alpha", lora.alpha, kPositive),
                         patterns_field("targets", lora.targets), patterns_field("also_train", lora.also_train)};
  const auto read = [&lora, fields](const Node& node) {
    if (lora.rank == 0) lora.rank = kDefaultRank;
    read_fields(node, fields);
    if (node.is(Node::Kind::null) || lora.rank == 0) lora = {};
    if (lora.targets.empty()) node.refuse("'targets' is empty; name the linear layers that get an adapter");
  };
  return {"lora", read, [&lora, fields] { return lora.rank > 0 ? write_fields(fields) : Node(); }};
}

// A number of steps, or a share of them such as 0.05 or 5%.
Field warmup_field(OptimizerRecipe& optimizer) {
  const auto read = [&optimizer](const Node& node) {
    const bool is_percent = node.text.ends_with('%');
    const std::optional<double> number = parse_number(node.text.substr(0, node.text.size() - (is_percent ? 1 : 0)));
    const double share = number.value_or(0) / (is_percent ? 100 : 1);
    const bool is_share = share > 0 && share < 1;
    optimizer.warmup = is_share || (is_percent && number == 0) ? 0 : read_count(node, 0);
    optimizer.warmup_share = is_share ? share : 0;
  };
  const auto write = [&optimizer] {
    return optimizer.warmup_share > 0 ? number_node(optimizer.warmup_share)
                                      : Node::plain(std::to_string(optimizer.warmup));
  };
  return {"warmup", read, write};
}

}  // namespace

Field moe_field(MoeRecipe& moe) {
  return section_field("moe", {number_field("bias_rate", moe.bias_rate, kShare),
                               number_field("balance_weight", moe.balance_weight, kNotNegative)});
}

Field optimizer_field(OptimizerRecipe& optimizer) {
  const Fields fields = {choice_field("kind", optimizer.kind, {"adamw", "muon"}),
                         number_field("lr", optimizer.lr, kNotNegative),
                         betas_field(optimizer),
                         number_field("eps", optimizer.eps, kPositive),
                         number_field("weight_decay", optimizer.weight_decay, kNotNegative),
                         number_field("clip", optimizer.clip, kNotNegative),
                         warmup_field(optimizer),
                         choice_field("schedule", optimizer.schedule, {"cosine", "linear", "constant"}),
                         number_field("min_lr_ratio", optimizer.min_lr_ratio, kShare)};
  return section_field("optimizer", fields);
}

Fields tuning_fields(Tuning& tuning) {
  return {precision_field(tuning.precision), patterns_field("freeze", tuning.frozen), lora_field(tuning.lora)};
}

Fields model_settings_fields(ModelSettings& settings) {
  Fields fields = tuning_fields(settings.tuning);
  fields.insert(fields.begin(), seed_field("seed", settings.seed));
  fields.insert(fields.end(), {recompute_field(settings.recompute), count_or_auto_field("chunk", settings.chunk, 0),
                               boolean_field("offload", settings.offload),
                               boolean_field("skip_unread_rows", settings.skip_unread_rows),
                               attention_field(settings.attention), data_field(settings.data)});
  return fields;
}

}  // namespace spantrain::inline config
