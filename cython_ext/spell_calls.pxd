# What `spell_kernels` is called with; `spells` has the mathematics.

from libc.stdint cimport int32_t, int64_t

from .level_rows cimport Table
from .parallel cimport MAX_PARTS

cdef enum:
    CHUNK = 128  # levels whose products are summed apart, which keeps the rounding errors small
    WIDEST_LANES = 4

cdef struct Record:  # of a level of F. Its row of the block of F and Y follows.
    int64_t latest  # of its spells, counted from 1 as the table's rows are
    double unexplained  # its diagonal entry
    double moved  # that of C'C

cdef struct Spell:
    Py_ssize_t level
    double coupling, squares

cdef struct Part:
    char* records
    Spell* spells
    double* couplings  # D^-1/2 E'Y for a chunk of levels
    double* squares  # of Y's columns in that chunk
    double* chunk_sum
    double* total  # this and the last hold a triangle of the block of Y
    int64_t* ends  # of its rows of C
    int32_t* columns
    double* values
    int64_t movers, entries

cdef struct Job:
    Table table
    const double* weights  # D^-1
    Py_ssize_t levels, first, size, record_bytes  # F has `size` columns from `first` on
    const int32_t* slots  # in Y, of the columns without F; negative for the padding
    int others  # their number, rounded up to a multiple of WIDEST_LANES
    Part[MAX_PARTS] parts
    Py_ssize_t[MAX_PARTS + 1] bounds
