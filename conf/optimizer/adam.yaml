# Adam on the ELBO. null means automatic.
name: adam
batch_size: null
lr: null
