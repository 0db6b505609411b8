defaults: [_several_starts, _self_]
bits: ${bits}
module:
  _target_: risfdd_torch.CodecScheme
  acquisition: ${acquisition}
  pnr_db: ${pnr_db}
