from .bidiagonal cimport Bidiagonalisation


cdef class LSQR(Bidiagonalisation):
    cdef void* w
    cdef void* variance  # if not NULL, sums the squares of w / rho
    cdef double rho_bar, phi_bar
    cdef double rho, theta, phi  # the newest entries of the triangular system
    cdef double floor

    cdef void test_floor(self) noexcept nogil
