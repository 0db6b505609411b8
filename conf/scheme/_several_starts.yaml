defaults: [_genie, _self_]
module:
  beamformer: ${multistart_beamformer}
