defaults: [_codec, _self_]
id: structured
label: Structured
module:
  codec:
    _target_: risfdd_torch.StructuredCodec
    bits: ${...bits}
    bs_ris_paths: ${channel.bs_ris_paths}
    ris_ue_paths: ${channel.ris_ue_paths}
