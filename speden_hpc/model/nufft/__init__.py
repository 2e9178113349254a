"""The distributed non-uniform FFT behind `Sampler`.

`pruned_fft` transforms slabs into the few planes and rows that the data touch, with the copies of `packing`.
`kernel` samples those planes with the weights of `interpolation`, forms the residual and scatters it back.
`ordering` sorts the observations for it.
"""
