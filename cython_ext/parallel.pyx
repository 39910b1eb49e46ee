"""Runs the parts of a piece of work, side by side where that pays.

Work is cut into parts by size and thread count alone. Whether the parts then run side by side or
one after another changes no bit of the result, so that choice may follow the clock.
"""

from cython.parallel cimport prange

from .posix_threads cimport HAS_THREADS
from .workers cimport share_with_workers

import os

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define SO_OPENMP 1
    #else
    #define SO_OPENMP 0
    #define omp_get_max_threads() 1
    #define omp_get_wtime() 0.0
    #endif

    #if SO_OPENMP && _OPENMP >= 201307
    #define so_binds_threads() (omp_get_proc_bind() != omp_proc_bind_false)
    #else
    #define so_binds_threads() 0
    #endif

    #if SO_OPENMP && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 9
    #define so_release_workers() (omp_pause_resource_all(omp_pause_hard) == 0)
    #else
    #define so_release_workers() 0
    #endif
    """
    const bint SO_OPENMP
    int omp_get_max_threads() nogil
    double omp_get_wtime() nogil
    bint so_binds_threads()
    bint so_release_workers() nogil

# A part below this many units (one unit is about one nonzero) does not repay a thread.
cdef int64_t WORK_PER_PART = 20000

# A worker that loses its core to another process holds the caller up for a time slice. Once threads
# have lost TOLERATED_LOSS seconds against serial execution, they rest for a multiple of the loss.
# That starts low, since a worker may stall once on an idle machine too.
cdef double TOLERATED_LOSS = 2e-3
cdef double FIRST_REST_RATIO = 0.4
cdef double REST_RATIO_GROWTH = 4.0
cdef double LARGEST_REST_RATIO = 25.0
cdef double LONGEST_REST = 0.5
cdef double FORGIVEN_AFTER = 1.0

# Shared by all callers without a lock: a lost update costs time, never a result.
cdef double loss = 0.0
cdef double resume_at = -FORGIVEN_AFTER
cdef double rest_ratio = FIRST_REST_RATIO
cdef bint workers_usable = SO_OPENMP
cdef bint workers_released = False

# Under OMP_PROC_BIND our own workers would inherit the one core that their caller is bound to.
cdef bint uses_openmp_workers = not HAS_THREADS or so_binds_threads()

HAS_OPENMP = bool(SO_OPENMP)


cdef void rest(double now) noexcept nogil:
    global loss, resume_at, rest_ratio
    if now > resume_at + FORGIVEN_AFTER:
        rest_ratio = FIRST_REST_RATIO
    else:
        rest_ratio = min(REST_RATIO_GROWTH * rest_ratio, LARGEST_REST_RATIO)
    resume_at, loss = now + min(rest_ratio * loss, LONGEST_REST), 0.0


cdef double share_through_openmp(Task task, void* context, int parts) noexcept nogil:
    """Returns the sum of the parts' times."""
    cdef int part
    cdef double started, seconds = 0.0
    for part in prange(parts, num_threads=parts, schedule="static"):
        started = omp_get_wtime()
        task(context, part)
        seconds += omp_get_wtime() - started
    return seconds


cdef void run_parts(Task task, void* context, int parts) noexcept nogil:
    global loss
    cdef int part
    cdef double started, finished, serial_time
    started = omp_get_wtime() if parts > 1 else 0.0
    if parts <= 1 or not workers_usable or started < resume_at:
        for part in range(parts):
            task(context, part)
        return
    if uses_openmp_workers:
        serial_time = share_through_openmp(task, context, parts)
    else:
        serial_time = share_with_workers(task, context, parts)
    finished = omp_get_wtime()
    loss = max(loss + (finished - started) - serial_time, -2 * TOLERATED_LOSS)
    if loss > TOLERATED_LOSS:
        rest(finished)


cdef int parts_for(int64_t work, int threads) noexcept nogil:
    return <int> max(1, min(work // WORK_PER_PART, threads, <int> MAX_PARTS))


cdef void split_rows(
    const int64_t* offsets, Py_ssize_t rows, int parts, Py_ssize_t* bounds
) noexcept nogil:
    """Cut rows into parts of equal work: a unit for each nonzero and four for each row."""
    cdef Py_ssize_t low, high, middle
    cdef int part
    cdef int64_t share = (offsets[rows] + 4 * rows) // parts
    bounds[0] = 0
    for part in range(1, parts):
        low, high = bounds[part - 1], rows
        while low < high:
            middle = (low + high) // 2
            if offsets[middle] + 4 * middle < share * part:
                low = middle + 1
            else:
                high = middle
        bounds[part] = low
    bounds[parts] = rows


def openmp_threads():
    """OpenMP's own limit, which follows OMP_NUM_THREADS and threadpoolctl."""
    return omp_get_max_threads()


def _before_fork():
    global workers_released
    workers_released = so_release_workers()


def _after_fork_in_child():
    # GNU OpenMP would wait for ever on workers that the child did not inherit.
    global workers_usable
    if uses_openmp_workers and not workers_released:
        workers_usable = False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
