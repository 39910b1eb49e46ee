"""Forms the Schur complement of [E F Y] for a second effect F and a few further columns Y.

A *spell* is the rows that a level of E shares with one of F. The block of F is a diagonal less
C'C, where C has an entry for each spell of the levels that have several. The rows of Y are dense.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t
from libc.string cimport memset

from .arrays cimport doubles, ints, keep, longs, new_doubles, new_ints, new_longs
from .level_rows cimport LevelRows, Table, first_column
from .parallel cimport MARGIN, MAX_PARTS, split_rows
from .relay cimport LegTask, run_relay
from .spell_calls cimport CHUNK, WIDEST_LANES, Job, Part, Record, Spell

import numpy as np

from .cpu import kernel_capsule

cdef LegTask run_leg = <LegTask> PyCapsule_GetPointer(kernel_capsule("spell_kernels"), NULL)

cdef enum:
    SAMPLED = 400  # levels


def spells_per_row(LevelRows rows not None, effect):
    """The entries of C for each of the table's rows, from a sample of levels."""
    cdef Table table = rows.table
    cdef int32_t[1024] latest  # sampled level, for each remainder of F's
    cdef Py_ssize_t sample, level, k, place, spells, first = effect.start, size = len(effect)
    cdef Py_ssize_t entries = 0, height = 0, samples = min(table.groups, <Py_ssize_t> SAMPLED)
    memset(latest, 255, sizeof(latest))
    for sample in range(samples):
        level, spells = sample * table.groups // samples, 0
        for k in range(first_column(&table, level), first_column(&table, level + 1)):
            place = table.columns[k] - first
            if 0 <= place < size and latest[place % 1024] != sample:
                latest[place % 1024], spells = sample, spells + 1
        entries += spells if spells > 1 else 0
        height += table.starts[level + 1] - table.starts[level]
    return entries / <double> max(height, 1)


def formed(LevelRows rows not None, weights, effect, others, int parts):
    """For the table's columns `effect` and the ascending `others`, which must be all that it has.

    Returns C as unsorted (offsets, columns, values), with the table's columns; the diagonals of
    F's block and of C'C; the block of F and Y; and the lower triangle of Y's. `weights` is D^-1,
    and the BLAS must be held to one thread.
    """
    parts = max(1, min(parts, <int> MAX_PARTS))
    cdef Job job
    cdef Part* own
    cdef Py_ssize_t part, height, count = len(others)
    job.table, job.weights, job.levels = rows.table, doubles(weights), len(weights)
    job.first, job.size = effect.start, len(effect)
    job.others = (count + WIDEST_LANES - 1) // WIDEST_LANES * WIDEST_LANES
    job.record_bytes = sizeof(Record) + job.others * sizeof(double)
    slots = np.full(job.table.cols - job.size + 1, -1, np.int32)
    slots[others - job.size * (others >= job.first)] = np.arange(count)
    job.slots, owned, found = ints(slots), [], []
    records = np.empty((parts, job.size, job.record_bytes // 8))
    totals = np.zeros((parts, job.others + MARGIN, job.others))
    split_rows(job.table.starts, job.table.groups, parts, job.bounds)
    for part in range(parts):
        own = &job.parts[part]
        own.records, own.total = <char*> doubles(records[part]), doubles(totals[part])
        own.spells = <Spell*> keep(owned, (rows.largest_group + MARGIN) * sizeof(Spell))
        own.squares = <double*> keep(owned, 8 * (job.others + MARGIN), True)
        own.couplings = <double*> keep(owned, 8 * (CHUNK * job.others + MARGIN))
        own.chunk_sum = <double*> keep(owned, 8 * (job.others * job.others + MARGIN), True)
        height = job.table.starts[job.bounds[part + 1]] - job.table.starts[job.bounds[part]]
        found.append((new_longs(height // 2 + 1), new_ints(height), new_doubles(height)))
        ends, columns, values = found[part]
        own.ends, own.columns, own.values = longs(ends), ints(columns), doubles(values)
        own.movers = own.entries = 0
    with nogil:
        run_relay(run_leg, &job, parts, 4 * job.table.starts[job.table.groups])
    pieces, height = [(np.zeros(1, np.int64), new_ints(0), new_doubles(0))], 0
    for part, (ends, columns, values) in enumerate(found):
        own = &job.parts[part]
        pieces.append((ends[:own.movers] + height, columns[:own.entries], values[:own.entries]))
        height += own.entries
    sums = records[0, :, 1:3 + count]
    for part in range(1, parts):
        sums += records[part, :, 1:3 + count]
    movers = tuple([np.concatenate(arrays) for arrays in zip(*pieces)])
    return movers, sums[:, 0], sums[:, 1], sums[:, 2:], totals.sum(axis=0)[:count, :count]
