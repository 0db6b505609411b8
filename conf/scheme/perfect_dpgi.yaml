defaults: [_genie, _self_]
id: perfect_dpgi
label: Perfect DPGI
pilots: ${pilots}
module:
  _target_: risfdd_torch.PerfectGainsScheme
  unselected: mean
  selector:
    _target_: risfdd_torch.PathSelector
    num_selected: ${...pilots}
