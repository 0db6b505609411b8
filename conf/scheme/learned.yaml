defaults: [_codec, _self_]
id: learned
label: Learned
module:
  codec:
    _target_: risfdd_torch.pretrained
    name: learned
    bits: ${...bits}
