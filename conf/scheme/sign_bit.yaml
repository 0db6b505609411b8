defaults: [learned, _self_]
id: sign_bit
label: Sign-bit MLP
module:
  codec: {name: sign_bit}
