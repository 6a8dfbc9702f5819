# Natural-gradient SVRG. null means automatic.
name: svrg
batch_size: null
step_size: null
