"""One part of the pass that forms a Schur complement from spells."""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from . cimport unrolling  # no-cython-lint
from .arrays cimport fetch
from .lanes cimport LANES, load, minus_multiple, multiple, plus_multiple, store
from .level_rows cimport ROWS_BEHIND, first_column, value_t
from .relay cimport Leg, LegTask, is_first, stretch
from .spell_calls cimport CHUNK, Job, Part, Record, Spell
from .values cimport One, times

cdef double ROUNDING = 1e-15  # of a spell's sum of squares

cdef struct Cursor:  # within a level of E
    int64_t first_row
    Py_ssize_t spells
    Spell* spell  # the latest
    Py_ssize_t level  # of F, in that spell
    double* block_row  # of F and Y, for that level
    double* coupling  # E'Y


cdef inline Record* record_of(const Job* job, const Part* own, Py_ssize_t level) noexcept nogil:
    return <Record*> (own.records + level * job.record_bytes)


cdef inline Py_ssize_t slot_of(const Job* job, Py_ssize_t column) noexcept nogil:
    """Negative outside Y."""
    if <size_t> (column - job.first) < <size_t> job.size:
        return -1
    return job.slots[column if column < job.first else column - job.size]


cdef inline void turn_to(
    const Job* job, const Part* own, Cursor* at, Py_ssize_t level
) noexcept nogil:
    cdef Record* record = record_of(job, own, level)
    if record.latest <= at.first_row:
        fetch(record, job.record_bytes)
        own.spells[at.spells] = Spell(level, 0.0, 0.0)
        at.spells += 1
        record.latest = at.first_row + at.spells
    at.spell, at.level = &own.spells[record.latest - at.first_row - 1], level
    at.block_row = <double*> (record + 1)


cdef inline void add_row(
    const Job* job, const Part* own, Cursor* at, const int32_t* j, const value_t* v,
    Py_ssize_t width,
) noexcept nogil:
    cdef Py_ssize_t k, i, slot, earlier
    cdef double entry = 0.0, of_effect = times(v, width, 1.0)
    for k in range(width):
        if <size_t> (j[k] - job.first) < <size_t> job.size:
            fetch(record_of(job, own, j[k + ROWS_BEHIND * width] - job.first), 128)
            if j[k] - job.first != at.level:
                turn_to(job, own, at, j[k] - job.first)
            entry = times(v, k, 1.0)
            at.spell.coupling += of_effect * entry
            if value_t is not One:
                at.spell.squares += entry * entry
    for k in range(width):
        slot = slot_of(job, j[k])
        if slot >= 0:
            at.coupling[slot] += times(v, k, of_effect)
            if entry != 0:
                at.block_row[slot] += times(v, k, entry)
            if value_t is not One:
                own.squares[slot] += v[k] * v[k]
            for i in range(k):
                earlier = slot_of(job, j[i])
                if earlier >= 0:
                    own.chunk_sum[slot * job.others + earlier] += times(v, k, times(v, i, 1.0))


cdef inline void end_level(
    const Job* job, Part* own, const Cursor* at, double root, bint all_ones
) noexcept nogil:
    """`root` is the level's entry of D^-1/2."""
    cdef bint moves = at.spells > 1 and root != 0
    cdef Record* record
    cdef Spell spell
    cdef double* row
    cdef double* sums
    cdef double entry, squares, left
    cdef Py_ssize_t i, k, registers = job.others // LANES
    for i in range(registers):
        row, sums = at.coupling + LANES * i, own.squares + LANES * i
        if all_ones:
            store(sums, plus_multiple(load(sums), load(row), 1))
        store(row, multiple(load(row), root))
    for k in range(at.spells):
        spell = own.spells[k]
        record, entry = record_of(job, own, spell.level), root * spell.coupling
        squares = spell.coupling if all_ones else spell.squares
        left, row = squares - entry * entry, <double*> (record + 1)
        record.unexplained += left * (left > ROUNDING * squares)
        record.moved += moves * entry * entry
        for i in range(registers):
            store(row, minus_multiple(load(row), load(at.coupling + LANES * i), entry))
            row += LANES
        own.columns[own.entries + k] = <int32_t> (job.first + spell.level)
        own.values[own.entries + k] = entry
    own.entries += moves * at.spells
    own.ends[own.movers] = own.entries
    own.movers += moves


cdef inline void add_chunk(
    const Job* job, Part* own, Py_ssize_t lo, Py_ssize_t hi, const value_t* v, Py_ssize_t width,
    const int32_t* widths,
) noexcept nogil:
    cdef const int32_t* j = job.table.columns + first_column(&job.table, lo)
    cdef Py_ssize_t level
    cdef int64_t row
    cdef Cursor at
    cdef double root
    v += first_column(&job.table, lo) + job.table.starts[lo]
    for level in range(lo, hi):
        at = Cursor(job.table.starts[level], 0, NULL, -1, NULL, NULL)
        at.coupling = own.couplings + (level - lo) * job.others
        root = sqrt(job.weights[level]) if level < job.levels else 0
        for row in range(at.first_row, job.table.starts[level + 1]):
            width = widths[row] if widths else width
            add_row(job, own, &at, j, v, width)
            j, v = j + width, v + width + 1
        end_level(job, own, &at, root, value_t is One)


cdef inline void choose_width(
    const Job* job, Part* own, Py_ssize_t lo, Py_ssize_t hi, const value_t* values
) noexcept nogil:
    if job.table.widths != NULL or job.table.width > 3:
        add_chunk(job, own, lo, hi, values, job.table.width, job.table.widths)
    elif job.table.width == 3:
        add_chunk(job, own, lo, hi, values, 3, NULL)
    elif job.table.width == 2:
        add_chunk(job, own, lo, hi, values, 2, NULL)
    else:
        add_chunk(job, own, lo, hi, values, 1, NULL)


cdef void run_leg(void* context, Leg leg) noexcept nogil:
    cdef Job* shared = <Job*> context
    cdef Job job = shared[0]
    cdef Part own = job.parts[leg.part]
    cdef Py_ssize_t k, lo, end
    cdef int count, others = job.others
    cdef double less = -1, one = 1
    if is_first(leg):
        memset(own.records, 0, job.size * job.record_bytes)
    lo, end = stretch(leg, job.bounds[leg.part], job.bounds[leg.part + 1], CHUNK)
    while lo < end:
        count = min(end - lo, <Py_ssize_t> CHUNK)
        memset(own.couplings, 0, count * others * sizeof(double))
        if job.table.values == NULL:
            choose_width(&job, &own, lo, lo + count, <const One*> job.table.columns)
        else:
            choose_width(&job, &own, lo, lo + count, <const double*> job.table.values)
        if others:
            dsyrk(
                "U", "N", &others, &count, &less, own.couplings, &others, &one, own.chunk_sum,
                &others,
            )
        for k in range(others):
            own.chunk_sum[k * others + k] += own.squares[k]
            own.squares[k] = 0.0
        for k in range(others * others):
            own.total[k], own.chunk_sum[k] = own.total[k] + own.chunk_sum[k], 0.0
        lo += count
    shared.parts[leg.part] = own


cdef LegTask kernel = run_leg
entry = PyCapsule_New(<void*> kernel, NULL, NULL)
