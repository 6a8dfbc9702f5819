# Variational EM on all rows at once.
name: vbem
