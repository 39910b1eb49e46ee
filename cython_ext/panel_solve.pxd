from .substitution_calls cimport SubstitutionKernels

cdef const SubstitutionKernels* kernels
