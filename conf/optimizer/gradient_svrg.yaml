# SVRG on the ordinary gradient of the ELBO. null means automatic.
name: gradient_svrg
batch_size: null
lr: null
