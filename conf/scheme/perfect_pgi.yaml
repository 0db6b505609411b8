defaults: [_several_starts, _self_]
id: perfect_pgi
label: Perfect PGI
module:
  _target_: risfdd_torch.PerfectGainsScheme
