defaults: [_genie, _self_]
id: optimal_paths
label: Optimal paths, chosen by a genie
pilots: ${pilots}
module:
  _target_: risfdd_torch.BestPathsScheme
  num_selected: ${..pilots}
