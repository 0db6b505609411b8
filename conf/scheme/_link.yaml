defaults: [_genie, _self_]
module:
  acquisition: ${acquisition}
